"""Active health checks. `routing.ejection` decides what their results mean."""

import asyncio
from time import monotonic

from paceline_dispatcher.config import Config
from paceline_dispatcher.http.fetch import fetch
from paceline_dispatcher.http.upstream import Connections, our_fault
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.router import Router

_AT_ONCE = 64


class HealthChecks:
    def __init__(self, router: Router, connections: Connections, config: Config) -> None:
        self._router, self._connections, self.config = router, connections, config
        self._checked_at: dict[Backend, float] = {}
        self._under_way: set[Backend] = set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as checks:
            while True:
                now = monotonic()
                self._checked_at = {b: self._checked_at.get(b, 0.0) for b in self._router.backends if not b.draining}
                for backend, checked_at in self._checked_at.items():
                    if self._due(backend, checked_at, now) and len(self._under_way) < _AT_ONCE:
                        self._under_way.add(backend)
                        self._checked_at[backend] = now
                        checks.create_task(self._check(backend))
                await asyncio.sleep(min(0.25, self.config.health.interval))

    def _due(self, backend: Backend, checked_at: float, now: float) -> bool:
        health = self.config.health
        if backend in self._under_way or now < backend.ejected_until:
            return False
        if not backend.healthy or backend.failed_checks:
            return now > checked_at + min(health.interval, 0.5)
        # A served request proves more than a connection does. A health path may know more than either.
        return now > max(checked_at, 0.0 if health.path else backend.succeeded_at) + health.interval

    async def _check(self, backend: Backend) -> None:
        began_at, problem = monotonic(), None
        try:
            if path := self.config.health.path:
                if (status := await self._get(backend, path)) >= 400:
                    problem = f"its health check answered {status}"
            else:
                (await self._connections.connect(backend)).transport.close()
        except TimeoutError:
            if backend.healthy and (backend.load or backend.succeeded_at > began_at):
                return  # the check may be queued behind real work
            problem = "its health check timed out"
        except OSError as error:
            if our_fault(error):
                return
            problem = f"it cannot be reached: {error}"
        finally:
            self._under_way.discard(backend)
        if self._router.ejection.checked(backend, problem, monotonic()):
            self._router.health_changed(backend)

    async def _get(self, backend: Backend, path: str) -> int:
        """The backend may count the check as a request, and it must not be taken for another sender's."""
        backend.checks += 1
        backend.checking = True
        try:
            return (await fetch(self._connections, backend, path, 4096, self.config.timeouts.connect))[0]
        finally:
            backend.checking = False
