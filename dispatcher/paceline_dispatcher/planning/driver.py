"""The router on an event loop: its timers, and leases for `await`. How to probe is left to a subclass."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Hashable
from time import monotonic

from paceline_dispatcher.planning.live import Helpers, LivePlanner
from paceline_dispatcher.routing.fleet.backend import Backend, State
from paceline_dispatcher.routing.health.ejection import Ejection
from paceline_dispatcher.routing.job import Job, Level, Need, Refusal, need_of
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import (
    ABANDONED,
)
from paceline_dispatcher.routing.traffic.classes import RequestClass
from paceline_dispatcher.settings.config import Config

log = logging.getLogger("paceline")


class NoBackend(ConnectionError):
    """No backend can take the request."""


class _Awaited:
    """A job for `await`."""

    saves_s = 0.0
    fingerprint = None
    level = Level.NORMAL

    def __init__(self, need: Need, kind: RequestClass, client: Hashable) -> None:
        self.client = client
        self.need = need
        self.kind = kind
        self.future: asyncio.Future[Lease] = asyncio.get_running_loop().create_future()

    def granted(self, lease: Lease) -> None:
        if self.future.done():
            lease.release(ABANDONED)
        else:
            self.future.set_result(lease)

    def refused(self, reason: Refusal) -> None:
        if not self.future.done():
            self.future.set_exception(NoBackend(reason.value))


async def keep_running(job: Callable[[], Awaitable[None]]) -> None:
    """A fault in a background job is logged with its traceback, and must not end the job for good."""
    while True:
        try:
            await job()
        except Exception:
            log.exception("a background job failed and is starting again")
            await asyncio.sleep(1)


class Driver:
    def __init__(self, config: Config, clock: Callable[[], float] = monotonic, helpers: Helpers | None = None) -> None:
        self.live = LivePlanner(config, clock, helpers)
        self.router = self.live.router
        self.take_settings(config)
        self.router.admission.wake_at = self._wake_at
        self.router.on_change = self._changed
        self._wakes_at = math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._out: set[Backend] = set()
        self._suspects: set[Backend] = set()

    def take_settings(self, config: Config) -> None:
        """All but the backends."""
        self.config = self.live.decider.settings = config
        self.live.target_s = config.target
        router, health = self.router, config.health
        router.admission.max_waiting = config.limits.waiting
        router.admission.waiting_s = config.timeouts.waiting
        router.admission.no_backend_s = config.timeouts.no_backend
        router.classes.health_path = health.path or ""
        router.ejection = Ejection(health.back_off, health.longest_back_off, health.slow_start)

    def gather(self, backends: list[Backend], then: Callable[[], None]) -> None:
        """Bring these backends' load up to date, within a deadline, and call `then`."""
        raise NotImplementedError

    def submit(self, job: Job) -> None:
        if backends := self.router.submit(job):
            self.probe(job, backends)

    def probe(self, job: Job, backends: list[Backend]) -> None:
        self.gather(backends, lambda: self.router.decide(job))

    async def acquire(
        self, tried: Collection[Backend] = (), kind: RequestClass | None = None, client: Hashable = None
    ) -> Lease:
        """A lease, which the caller must release. Raises NoBackend."""
        kind = kind or self.router.classes.other
        need = need_of(kind)
        for backend, times in Counter(tried).items():
            need = need.after(backend, times > 1)
        job = _Awaited(need, kind, client)
        self.submit(job)
        try:
            return await job.future
        except asyncio.CancelledError:
            self.router.cancel(job, client_left=True)
            if job.future.done() and not job.future.cancelled() and not job.future.exception():
                job.future.result().release(ABANDONED)
            raise

    def _wake_at(self, at: float) -> None:
        """There is one timer. Each pump asks anew for the next time that matters, so only the earliest is kept."""
        if at >= self._wakes_at:
            return
        if self._timer:
            self._timer.cancel()
        self._wakes_at = at
        self._timer = asyncio.get_running_loop().call_later(max(at - self.router.clock(), 0.001), self._wake)

    def _wake(self) -> None:
        self._wakes_at = math.inf
        self.router.pump()

    def _changed(self, backend: Backend) -> None:
        address = backend.endpoint.address
        if not backend.healthy and backend not in self._out:
            self.live.counts["ejections"] += backend.health.state is not State.UNCHECKED
            log.warning("%s is out of service: %s", address, backend.problem)
        elif backend.healthy and backend in self._out:
            log.info("%s is back in service", address)
        elif backend.standing.suspect and backend not in self._suspects:
            log.warning("%s may be broken: %s. If it is that quick, give it the class fast", address, backend.problem)
        elif backend in self._suspects and not backend.standing.suspect:
            log.info("%s answers as the others do again", address)
        self._out = {b for b in (*self._out, backend) if not b.healthy and not b.settings.draining}
        self._suspects = {b for b in (*self._suspects, backend) if b.standing.suspect and not b.settings.draining}
        self.live.decider.review()
