"""Routing with everything that keeps it informed, but no relay: the dispatcher and the Python clients share this."""

import asyncio
from collections.abc import Callable
from time import monotonic

from paceline_dispatcher.config import Config
from paceline_dispatcher.discovery import Discovery
from paceline_dispatcher.driver import Driver, keep_running
from paceline_dispatcher.health import HealthChecks
from paceline_dispatcher.http.upstream import Connections
from paceline_dispatcher.probes import Probes
from paceline_dispatcher.routing.backend import Backend, Endpoint
from paceline_dispatcher.routing.ejection import Ejection


class Balancer(Driver):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.connections = Connections(config)
        self._probes = Probes(self.live, self.connections, config)
        self._health = HealthChecks(self.router, self.connections, config)
        self._discovery = Discovery()
        self._known: dict[Endpoint, Backend] = {}
        self._changing = asyncio.Lock()
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        await self.configure(self.config)
        await self._probes.first_answers()
        self.live.review()
        jobs = (self.live.run, self._probes.poll, self._health.run, self._rediscover)
        self._tasks = [asyncio.create_task(keep_running(job)) for job in jobs]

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
            # A removed backend stays listed until its last request ends, in case it is added back.
            leaving = {e: b for e, b in self._known.items() if e not in wanted and (b.in_flight or b.open_sockets)}
            self._known = {e: self._known.get(e) or Backend(e) for e in wanted} | leaving
            for endpoint, backend in self._known.items():
                entry = wanted.get(endpoint)
                backend.draining = entry is None or entry.drain
                if entry:
                    backend.label, backend.name = entry.label, entry.name
                    backend.configured_slots = entry.slots or settings.slots
            if config:
                self.config = self._health.config = self.live.settings = config
                self.connections.configure(config)
                self.router.max_waiting, health = config.limits.waiting, config.health
                self.router.ejection = Ejection(health.back_off, health.longest_back_off, health.slow_start)
            self.live.take_backends(self._known.values())
            self._probes.configure(settings)
            self.connections.expire(monotonic(), {b for b in self._known.values() if not b.draining})

    async def _rediscover(self) -> None:
        while True:
            await asyncio.sleep(self.config.health.resolve_interval)
            await self.configure()

    def gather(self, backends: list[Backend], then: Callable[[], None]) -> None:
        self._probes.gather(backends, then)
