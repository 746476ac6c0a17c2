"""Active health checks. `routing.health` decides what their results mean."""

import asyncio
import ssl
from time import monotonic

from paceline_dispatcher.http import grpc
from paceline_dispatcher.http.blame import in_words, our_fault
from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.fetch import Sending, fetch
from paceline_dispatcher.routing.fleet.backend import Backend, State
from paceline_dispatcher.routing.health import silence
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.settings.config import Config
from paceline_workers.report import LOAD_PATH

_AT_ONCE = 64
_AGAIN_S = 0.5  # after a failed check
_URGENT_S = 0.1  # while requests wait for any backend at all
_PAGE_BYTES = 4096


class HealthChecks:
    def __init__(self, router: Router, connections: Connections, config: Config) -> None:
        self.config = config
        self._router = router
        self._connections = connections
        self._checked_at: dict[Backend, float] = {}
        self._under_way: set[Backend] = set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as checks:
            while True:
                now = monotonic()
                urgent = self._router.waiting.stranded
                watched = filter(self._needs_checks, self._router.pool.watched)
                self._checked_at = {b: self._checked_at.get(b, 0.0) for b in watched}
                for backend, checked_at in sorted(self._checked_at.items(), key=lambda item: item[1]):
                    if len(self._under_way) < _AT_ONCE and self._due(backend, checked_at, urgent, now):
                        self._under_way.add(backend)
                        self._checked_at[backend] = now
                        checks.create_task(self._check(backend))
                calm = all(b.healthy and not (b.health.failed_checks or b.load.own) for b in self._checked_at)
                await asyncio.sleep(min(_AGAIN_S if calm else _URGENT_S, self.config.health.interval))

    def _needs_checks(self, backend: Backend) -> bool:
        """The kubelet checks a pod, so we do that only once it has given us cause, or if the operator asks."""
        if not backend.endpoint.pod or self.config.health.asks:
            return True
        return not backend.healthy or bool(backend.health.failed_checks) or backend.silence.overdue

    def _due(self, backend: Backend, checked_at: float, urgent: bool, now: float) -> bool:
        settings = self.config.health
        health = backend.health
        if backend in self._under_way:
            return False
        if urgent and health.state in (State.DOWN, State.UNCHECKED):
            return True
        if now < health.ejected_until and not backend.healthy:
            return False
        if not backend.healthy or health.failed_checks or backend.silence.overdue:
            return now > checked_at + min(settings.interval, _AGAIN_S)
        # A served request proves more than a connection does. A health path may know more than either.
        return now > max(checked_at, 0.0 if settings.asks else health.succeeded_at) + settings.interval

    async def _check(self, backend: Backend) -> None:
        began_at = monotonic()
        problem = None
        reached = True
        try:
            if backend.silence.overdue or backend.silence.mute:
                await self._ask_if_alive(backend)
            problem = await self._problem(backend)
        except TimeoutError:
            busy = backend.load.in_flight or backend.load.total or backend.health.succeeded_at > began_at
            if backend.healthy and busy:
                return  # the check may be queued behind real work
            problem = "its health check timed out"
        except OSError as error:
            if our_fault(error):
                return
            problem = f"it cannot be reached: {in_words(error)}"
            reached = isinstance(error, ssl.SSLError)
        finally:
            self._under_way.discard(backend)
        self._router.checked(backend, problem, reached)

    async def _problem(self, backend: Backend) -> str | None:
        settings = self.config.health
        if settings.grpc is not None:
            sending = Sending("POST", grpc.health_request(settings.grpc), content_type=grpc.CONTENT_TYPE)
            return grpc.health_problem(*await self._ask(backend, grpc.HEALTH_PATH, sending), settings.grpc)
        if settings.path:
            status, _ = await self._ask(backend, settings.path)
            return f"its health check answered {status}" if status >= 400 else None
        if backend.settings.http2:
            (await self._connections.links.reach(backend)).say_goodbye()
        else:
            (await self._connections.reach(backend)).transport.close()
        return None

    async def _ask_if_alive(self, backend: Backend) -> None:
        """A frozen process still accepts connections. Any reply to the request for its load report will do, as will
        a closed connection."""
        if self.config.load_source == "local":
            return
        answered = True
        try:
            await fetch(self._connections, backend, LOAD_PATH, _PAGE_BYTES, silence.hung_after_s(backend))
        except OSError as error:
            answered = not isinstance(error, TimeoutError)
        silence.asked(backend, answered)

    async def _ask(self, backend: Backend, path: str, sending: Sending | None = None) -> tuple[int, bytes]:
        """The backend may count the check as a request, and it must not be taken for another sender's."""
        backend.reporting.check(True)
        try:
            return await fetch(self._connections, backend, path, _PAGE_BYTES, self.config.timeouts.connect, sending)
        finally:
            backend.reporting.check(False)
