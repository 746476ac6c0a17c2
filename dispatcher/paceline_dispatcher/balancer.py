"""Routing with everything that keeps it informed, but no relay: the dispatcher and the Python clients share this."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import replace
from time import monotonic, thread_time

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
from paceline_dispatcher.watching.discovery import Discovery, Found
from paceline_dispatcher.watching.probes import Probes

_FIRST_ANSWERS_S = 0.25  # the start waits this long for them, so that the first requests have something to go by
# Taking on a change costs time for every backend. So in a large fleet, changes are gathered for up to this long, to
# keep that to this share of a core.
_LONGEST_PAUSE_S, _ARRANGING_SHARE = 0.75, 0.01


def _settings(entry: BackendConfig, config: Config, addresses: int) -> Settings:
    """For each of the addresses behind the entry. A canary's share is for all of them together."""
    return Settings(
        label=entry.label,
        name=entry.name,
        slots=entry.slots or config.slots,
        draining=entry.drain,
        headers=tuple((name, value.get_secret_value()) for name, value in entry.headers.items()),
        models=entry.models,
        backup=entry.backup,
        http2=entry.speaks_http2,
        traffic=entry.traffic and entry.traffic / addresses,
    )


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
        self._made: dict[str, dict[Settings, dict[Found, Settings]]] = {}  # by URL, and by what holds for all behind it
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
        await self.discovery.keep_only(set())
        self.live.board.whole.tell(self.discovery, None)
        self._probes.close()
        self.connections.close()

    async def configure(self, config: Config | None = None) -> None:
        """Resolve names again, and take on `config` if given. Backends that stay keep their counts and estimates."""
        async with self._changing:
            if config:
                self.changes.forget_agreed(config)
            settings = self.changes.applied(config) if config else self.config
            working = {b.endpoint.url for b in self.router.backends if b.healthy}
            found = await asyncio.gather(*(self.discovery.find(b.url, b.url in working) for b in settings.backends))
            await self.discovery.keep_only({backend.url for backend in settings.backends})
            self.live.board.whole.tell(self.discovery, self.discovery.problem)
            self.resolved = all(each or b.drain for b, each in zip(settings.backends, found, strict=True))
            if config:
                self._made.clear()
            wanted: dict[Endpoint, Settings] = {}
            for entry, each in zip(settings.backends, found, strict=True):
                wanted |= self._behind(entry, each, settings)
            if config:
                self.given = config
                self._take(settings)
            self.live.decider.take_backends(self._backends(wanted))
            self.listed = [backend for backend in self.router.backends if backend.endpoint in wanted]
            self.live.board.canaries.follow(self.router.backends, monotonic())
            self.on_listed(self.listed)
            self._probes.configure(settings)
            self.connections.expire(monotonic(), set(self.listed))

    def _behind(self, entry: BackendConfig, found: list[Found], config: Config) -> dict[Endpoint, Settings]:
        """Of a large Service, all but a few pods are as they were, and their settings are not made again."""
        usual = _settings(entry, config, len(found) or 1)
        before = self._made.get(entry.url, {}).get(usual, {})
        made = {each: before.get(each) or self._own(each, entry, usual) for each in found}
        self._made[entry.url] = {usual: made}
        removed = self.changes.removed
        return {each.endpoint: own for each, own in made.items() if not (removed and each.endpoint.handle in removed)}

    def _own(self, found: Found, entry: BackendConfig, usual: Settings) -> Settings:
        handle = found.endpoint.handle
        return replace(
            usual,
            name=found.endpoint.pod or usual.name,
            draining=self.changes.draining.get(handle, usual.draining),
            http2=usual.http2 or (found.http2 and entry.http2 is None),
            traffic=self.changes.traffic.get(handle, usual.traffic),
            kinds=found.kinds,
        )

    def _take(self, config: Config) -> None:
        self.take_settings(config)
        self._checks.config = config
        self.connections.configure(config)

    def _backends(self, wanted: dict[Endpoint, Settings]) -> dict[Backend, Settings]:
        known = {backend.endpoint: backend for backend in self.router.backends}
        backends = {}
        for endpoint, settings in wanted.items():
            backend = known.pop(endpoint, None)
            returning = backend is not None and backend.settings.draining and not settings.draining
            if backend is None or returning:
                backend = backend or Backend(endpoint)
                if self.config.health.asks and not (settings.draining or endpoint.in_kubernetes):  # a pod is ready
                    await_check(backend)
            backends[backend] = settings
        # A removed backend stays listed until its last request ends, in case it is added back.
        return backends | {
            b: replace(b.settings, draining=True, traffic=None) for b in known.values() if b.load.own or b.load.lasting
        }

    async def _rediscover(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.discovery.changed.wait(), self.config.health.resolve_interval)
            self.discovery.changed.clear()
            began_s = thread_time()
            await self.configure()
            await asyncio.sleep(min((thread_time() - began_s) / _ARRANGING_SHARE, _LONGEST_PAUSE_S))

    def gather(self, backends: list[Backend], then: Callable[[], None]) -> None:
        self._probes.gather(backends, then)
