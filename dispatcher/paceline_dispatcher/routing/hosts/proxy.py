"""What a proxy that makes the requests itself has observed. It chooses backends by `table`.

There are no leases then, so this is all that changes the counts.
"""

from dataclasses import dataclass
from typing import NamedTuple

from paceline_dispatcher.routing.evidence import gathering
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.health.ejection import told_health
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.routing.traffic.classes import RequestClass

# The weight of one timed error in the share of a request that errors count as.
_ERROR_WEIGHT = 0.1


class Counts(NamedTuple):
    """A backend's counters, which are read at intervals."""

    backend: Backend
    up: bool
    in_flight: int
    sent: int  # since the last reading
    errors: int  # likewise


class Reply(NamedTuple):
    """The reply to a request that was timed, which may be one of a sample."""

    backend: Backend
    kind: RequestClass
    stands_for: int
    served: bool
    took_s: float  # at the backend
    alone: bool  # no `Began` and `Ended` will tell of it
    found_idle: bool


@dataclass(slots=True, eq=False)
class Began:
    """A backend's count rose. These and `Ended` come in order of time, on the proxy's clock."""

    backend: Backend
    at: float
    count: int
    kind: RequestClass
    change: int | None = None  # for `Proxy` to note


class Ended(NamedTuple):
    backend: Backend
    at: float
    left: int | None  # the count after it, or None if that cannot be told
    began: Began | None
    served: bool
    found_idle: bool


class Proxy:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._error_work = 0.0  # the share of a request that an error has lately been

    def counted(self, counts: list[Counts], waiting: int) -> None:
        router = self._router
        changed = False
        for backend, up, in_flight, sent, errors in counts:
            changed |= told_health(backend, up)
            gathering.told(backend, served=max(0, sent + backend.load.in_flight - in_flight - errors))
            backend.load.set_ours(sent, in_flight)
            router.traffic.counted(sent, router.clock())
            router.traffic.unworked(errors * (1 - self._error_work))
        router.waiting.elsewhere = waiting
        if changed:
            router.arrange()

    def replied(self, reply: Reply) -> None:
        backend, kind = reply.backend, reply.kind
        if not reply.served:
            gathering.told(backend, failed=1)
            worked = min(1.0, reply.took_s / backend.estimate.service_s)
            kind.unworked += reply.stands_for * (1 - worked)
            self._error_work += _ERROR_WEIGHT * (worked - self._error_work)
        if reply.alone:
            gathering.told_time(backend, kind.key, reply.took_s * reply.served * reply.found_idle)

    @staticmethod
    def changed(event: Began | Ended) -> None:
        recorder = event.backend.recorder
        if isinstance(event, Began):
            event.change = recorder.begin(event.at, event.count, event.kind.key, sampled=False)
            return
        began = event.began
        recorder.close(began.change if began else None)
        if event.left is None:
            return
        recorder.change(event.at, event.left, sampled=False)
        if event.served and began and began.change is not None:
            service_s = event.at - began.at if event.found_idle else None
            event.backend.tally.spans.append((began.change, recorder.last_change, began.kind.key, service_s))
