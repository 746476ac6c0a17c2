"""A request whose client has gone, while its backend may still be working on it."""

import asyncio
from time import monotonic

from paceline_dispatcher.http.connections import Channel
from paceline_dispatcher.http.heads import Reply
from paceline_dispatcher.lifecycle.request import Break
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import ABANDONED

_PROMPT_S = 0.25  # a backend that closes this soon did so because we had, and may well work on
_MOST = 64  # connections kept for this at one backend


class Leftover:
    """Holds the lease until the backend answers or closes, or until any request would have timed out."""

    __slots__ = ("_began_at", "_lease", "_timer", "_upstream")

    def __init__(self, upstream: Channel, lease: Lease, timeout_s: float, now: float) -> None:
        self._upstream = upstream
        self._lease = lease
        self._began_at = now
        backend = lease.backend
        left_s = lease.sent_at + timeout_s - now if backend.load.leftovers < _MOST else 0.0
        self._timer = asyncio.get_running_loop().call_later(max(left_s, 0.0), self._end, True)
        upstream.hang_up(self)

    def _end(self, cut_off: bool) -> None:
        self._timer.cancel()
        self._upstream.finish(False)
        self._lease.release(ABANDONED, cut_off)

    def replied(self, reply: Reply, data: bytes, done: bool) -> None:
        if reply.status >= 200 or reply.status == 101:
            self._lease.answered(reply.status, monotonic())
            self._end(not done)

    def received(self, data: bytes, done: bool) -> None:
        """The head has already ended it."""

    def broke(self, reason: str, how: Break) -> None:
        may_work_on = monotonic() - self._began_at < _PROMPT_S or self._lease.backend.reporting.reports
        self._end(may_work_on and how is not Break.UNRECEIVED)

    def regulate(self) -> None:
        """There is nothing more to send."""
