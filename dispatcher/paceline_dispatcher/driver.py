"""The router on an event loop: its timers, and leases for `await`. How to probe is left to a subclass."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Collection
from time import monotonic

from paceline_dispatcher.config import Config
from paceline_dispatcher.planning.live import LivePlanner
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.ejection import Outcome
from paceline_dispatcher.routing.router import Lease, Ticket

log = logging.getLogger("paceline")


class NoBackend(ConnectionError):
    """No backend can take the request."""


class _Awaited:
    """A ticket for `await`."""

    def __init__(self, tried: Collection[Backend]) -> None:
        self.tried = tried
        self.future: asyncio.Future[Lease] = asyncio.get_running_loop().create_future()

    def granted(self, lease: Lease) -> None:
        lease.release(Outcome.ABANDONED) if self.future.done() else self.future.set_result(lease)

    def refused(self, reason: str) -> None:
        if not self.future.done():
            self.future.set_exception(NoBackend(reason))


async def keep_running(job: Callable[[], Awaitable[None]]) -> None:
    """A fault in a background job must not end it for good."""
    while True:
        try:
            await job()
        except Exception:
            log.exception("a background job failed and is starting again")
            await asyncio.sleep(1)


class Driver:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.live = LivePlanner(config)
        self.router = self.live.router
        self._wakes_at = math.inf
        self.router.wake_at, self.router.on_health_change = self._wake_at, self._health_changed

    def gather(self, backends: list[Backend], then: Callable[[], None]) -> None:
        """Bring these backends' load up to date, within a deadline, and call `then`."""
        raise NotImplementedError

    def submit(self, ticket: Ticket) -> None:
        if needed := self.router.submit(ticket):
            sample, backends = needed
            self.gather(backends, lambda: self.router.decide(ticket, sample))

    async def acquire(self, tried: Collection[Backend] = ()) -> Lease:
        """A lease, which the caller must release. Raises NoBackend."""
        ticket = _Awaited(tried)
        self.submit(ticket)
        try:
            async with asyncio.timeout(self.config.timeouts.waiting):
                return await ticket.future
        except (asyncio.CancelledError, TimeoutError) as error:
            self.router.cancel(ticket)
            if ticket.future.done() and not ticket.future.cancelled() and not ticket.future.exception():
                ticket.future.result().release(Outcome.ABANDONED)
            if isinstance(error, TimeoutError):
                raise NoBackend("no backend came free in time") from None
            raise

    def _wake_at(self, at: float) -> None:
        def wake() -> None:
            self._wakes_at = math.inf
            self.router.pump()

        if at < self._wakes_at:
            self._wakes_at = at
            asyncio.get_running_loop().call_later(max(at - monotonic(), 0.001), wake)

    def _health_changed(self, backend: Backend) -> None:
        if backend.healthy:
            log.info("%s is back in service", backend.endpoint.address)
        else:
            self.live.counts["ejections"] += 1
            log.warning("%s is out of service: %s", backend.endpoint.address, backend.problem)
        self.live.review()
