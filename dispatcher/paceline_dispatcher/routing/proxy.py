"""What a proxy that makes the requests itself has observed. It chooses backends by `table`.

There are no leases then, so this is all that changes the counts.
"""

from dataclasses import dataclass
from typing import NamedTuple

from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.classes import RequestClass
from paceline_dispatcher.routing.ejection import told_health
from paceline_dispatcher.routing.router import Router

_ERROR_WEIGHT = 0.1  # of one timing in the work that an error is taken for
_KEPT = 2000  # timings, between two batches of evidence


class Counts(NamedTuple):
    """Read at intervals."""

    backend: Backend
    up: bool
    in_flight: int
    sent: int  # since the last reading
    errors: int  # likewise


class Reply(NamedTuple):
    """Of a request that was timed. It may be one of a sample."""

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
        healthy = [backend.healthy for backend in router.backends]
        for backend, up, in_flight, sent, errors in counts:
            told_health(backend, up)
            router.estimates.told(backend, served=max(0, sent + backend.load.in_flight - in_flight - errors))
            backend.load.set_ours(sent, in_flight)
            router.traffic.counted(sent, router.clock())
            router.traffic.unworked(errors * (1 - self._error_work))
        router.waiting.elsewhere = waiting
        if healthy != [backend.healthy for backend in router.backends]:
            router.arrange()

    def replied(self, reply: Reply) -> None:
        backend, kind = reply.backend, reply.kind
        if not reply.served:
            self._router.estimates.told(backend, failed=1)
            worked = min(1.0, reply.took_s / backend.estimate.service_s)
            kind.unworked += reply.stands_for * (1 - worked)
            self._error_work += _ERROR_WEIGHT * (worked - self._error_work)
        if reply.alone:
            tally = backend.estimate.tally
            tally.uncounted = True
            if reply.served and reply.found_idle and len(tally.spans) < _KEPT:
                tally.spans.append((0, 0, kind.key, reply.took_s))

    @staticmethod
    def changed(event: Began | Ended) -> None:
        recorder = event.backend.recorder
        if isinstance(event, Began):
            event.change = recorder.begin(event.at, event.count, event.kind.key, sampled=False)
            return
        began = event.began
        if began and began.change is not None:
            recorder.close(began.change)
        if event.left is None:
            return
        recorder.change(event.at, event.left, sampled=False)
        if event.served and began and began.change is not None:
            service_s = event.at - began.at if event.found_idle else None
            event.backend.estimate.tally.spans.append((began.change, recorder.last_change, began.kind.key, service_s))
