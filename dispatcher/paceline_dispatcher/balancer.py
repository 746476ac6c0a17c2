"""Routing with everything that keeps it informed, but no relay: the dispatcher and the Python clients share this."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from time import monotonic

from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.planning.driver import Driver, keep_running
from paceline_dispatcher.routing.backend import Backend, Endpoint, Settings, State
from paceline_dispatcher.routing.ejection import await_check
from paceline_dispatcher.settings.config import BackendConfig, Config
from paceline_dispatcher.watching.checks import HealthChecks
from paceline_dispatcher.watching.discovery import Discovery
from paceline_dispatcher.watching.probes import Probes

_FIRST_ANSWERS_S = 0.25  # the start waits this long for them, so that the first requests have something to go by


def _settings(entry: BackendConfig, config: Config) -> Settings:
    headers = tuple((name, value.get_secret_value()) for name, value in entry.headers.items())
    return Settings(entry.label, entry.name, entry.slots or config.slots, entry.drain, headers, entry.models)


class Balancer(Driver):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.connections = Connections(config)
        self._probes = Probes(self.live, self.connections, config)
        self._checks = HealthChecks(self.router, self.connections, config)
        self._discovery = Discovery()
        self._changing = asyncio.Lock()
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        await self.configure(self.config)
        self._probes.ask_all()
        jobs = (self.live.run, self._probes.poll, self._checks.run, self._rediscover)
        self._tasks = [asyncio.create_task(keep_running(job)) for job in jobs]
        deadline = monotonic() + _FIRST_ANSWERS_S
        while monotonic() < deadline and (self._probes.under_way or any(map(self._unheard, self.router.pool.wanted))):
            await asyncio.sleep(0.005)
        self.live.decider.review()

    @staticmethod
    def _unheard(backend: Backend) -> bool:
        return backend.health.state is State.UNCHECKED and not backend.health.failed_checks

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._probes.close()
        self.connections.close()

    async def configure(self, config: Config | None = None) -> None:
        """Resolve names again, and take on `config` if given. Backends that stay keep their counts and estimates."""
        async with self._changing:
            settings = config or self.config
            working = {b.endpoint.url for b in self.router.backends if b.healthy}
            found = await asyncio.gather(
                *(self._discovery.endpoints(b.url, b.url in working) for b in settings.backends)
            )
            wanted = {e: entry for entry, endpoints in zip(settings.backends, found, strict=True) for e in endpoints}
            if config:
                self._take(config)
            self.live.decider.take_backends(self._backends(wanted))
            self._probes.configure(settings)
            self.connections.expire(monotonic(), set(self.router.pool.wanted))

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
                if self.config.health.path and not entry.drain:
                    await_check(backend)
            backends[backend] = _settings(entry, self.config)
        # A removed backend stays listed until its last request ends, in case it is added back.
        return backends | {
            b: replace(b.settings, draining=True) for b in known.values() if b.load.own or b.load.lasting
        }

    async def _rediscover(self) -> None:
        while True:
            await asyncio.sleep(self.config.health.resolve_interval)
            await self.configure()

    def gather(self, backends: list[Backend], then: Callable[[], None]) -> None:
        self._probes.gather(backends, then)
