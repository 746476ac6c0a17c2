"""Routing with everything that keeps it informed, but no relay: the dispatcher and the Python clients share this."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from time import monotonic

from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.outbox import Outbox
from paceline_dispatcher.planning.driver import Driver, keep_running
from paceline_dispatcher.planning.live import Helpers
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.routing.fleet.backend import Backend, Endpoint, Settings, State
from paceline_dispatcher.routing.health.ejection import await_check
from paceline_dispatcher.settings.changes import Changes
from paceline_dispatcher.settings.config import BackendConfig, Config
from paceline_dispatcher.watching.checks import HealthChecks
from paceline_dispatcher.watching.discovery import Discovery
from paceline_dispatcher.watching.probes import Probes

_FIRST_ANSWERS_S = 0.25  # the start waits this long for them, so that the first requests have something to go by


def _settings(entry: BackendConfig, config: Config) -> Settings:
    headers = tuple((name, value.get_secret_value()) for name, value in entry.headers.items())
    return Settings(
        label=entry.label,
        name=entry.name,
        slots=entry.slots or config.slots,
        draining=entry.drain,
        headers=headers,
        models=entry.models,
        backup=entry.backup,
        http2=entry.speaks_http2,
        traffic=entry.traffic,
    )


def _divided(entry: BackendConfig, addresses: int) -> BackendConfig:
    """A canary's share is for all the addresses behind its name together."""
    return entry.model_copy(update={"traffic": entry.traffic / addresses}) if entry.traffic else entry


class Balancer(Driver):
    def __init__(self, config: Config, helpers: Helpers | None = None, outbox: Outbox | None = None) -> None:
        super().__init__(config, helpers=helpers)
        self.given = config  # without the changes
        self.changes = Changes()
        self.listed: list[Backend] = []  # without those that were removed, and only finish their requests
        self.resolved = True  # every name has an address
        self.on_listed: Callable[[list[Backend]], None] = lambda backends: None
        self.connections = Connections(config, outbox)
        self._probes = Probes(self.live, self.connections, config)
        self._checks = HealthChecks(self.router, self.connections, config)
        self.discovery = Discovery()
        self._changing = asyncio.Lock()
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self, snapshot: Snapshot | None = None) -> None:
        await self.configure(self.given)
        if snapshot:
            self.live.restore(snapshot)
        self._probes.ask_all()
        jobs = (self.live.run, self._probes.poll, self._checks.run, self._rediscover)
        self._tasks = [asyncio.create_task(keep_running(job)) for job in jobs]
        deadline = monotonic() + _FIRST_ANSWERS_S
        while monotonic() < deadline and (self._probes.under_way or any(map(self._unheard, self.router.pool.watched))):
            await asyncio.sleep(0.005)
        self.live.decider.review()

    @staticmethod
    def _unheard(backend: Backend) -> bool:
        return backend.health.state is State.UNCHECKED and not backend.health.failed_checks

    def stop_planning(self) -> None:
        """Routing goes on with the plan and the curves that it has."""
        self._tasks[0].cancel()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._probes.close()
        self.connections.close()

    async def configure(self, config: Config | None = None) -> None:
        """Resolve names again, and take on `config` if given. Backends that stay keep their counts and estimates."""
        async with self._changing:
            if config:
                self.changes.forget_agreed(config)
            settings = self.changes.applied(config) if config else self.config
            working = {b.endpoint.url for b in self.router.backends if b.healthy}
            found = await asyncio.gather(
                *(self.discovery.endpoints(b.url, b.url in working) for b in settings.backends)
            )
            self.resolved = all(each or b.drain for b, each in zip(settings.backends, found, strict=True))
            wanted = {
                endpoint: self.changes.at(endpoint.address, _divided(entry, len(endpoints)))
                for entry, endpoints in zip(settings.backends, found, strict=True)
                for endpoint in endpoints
                if endpoint.address not in self.changes.removed
            }
            if config:
                self.given = config
                self._take(settings)
            self.live.decider.take_backends(self._backends(wanted))
            self.listed = [backend for backend in self.router.backends if backend.endpoint in wanted]
            self.live.board.canaries.follow(self.router.backends, monotonic())
            self.on_listed(self.listed)
            self._probes.configure(settings)
            self.connections.expire(monotonic(), set(self.listed))

    def _take(self, config: Config) -> None:
        self.take_settings(config)
        self._checks.config = config
        self.connections.configure(config)

    def _backends(self, wanted: dict[Endpoint, BackendConfig]) -> dict[Backend, Settings]:
        known = {backend.endpoint: backend for backend in self.router.backends}
        backends = {}
        for endpoint, entry in wanted.items():
            backend = known.pop(endpoint, None)
            returning = backend is not None and backend.settings.draining and not entry.drain
            if backend is None or returning:
                backend = backend or Backend(endpoint)
                if self.config.health.asks and not entry.drain:
                    await_check(backend)
            backends[backend] = _settings(entry, self.config)
        # A removed backend stays listed until its last request ends, in case it is added back.
        return backends | {
            b: replace(b.settings, draining=True, traffic=None) for b in known.values() if b.load.own or b.load.lasting
        }

    async def _rediscover(self) -> None:
        while True:
            await asyncio.sleep(self.config.health.resolve_interval)
            await self.configure()

    def gather(self, backends: list[Backend], then: Callable[[], None]) -> None:
        self._probes.gather(backends, then)
