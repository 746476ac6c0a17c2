"""From HAProxy's timings to the trails that curves are learned from. No I/O.

HAProxy tells of a request only when its reply begins, and says how many the server had then. So a server's trail is
followed up to the first moment at which it had more requests than have been told of, and waits there for the rest.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.classes import RequestClass
from paceline_dispatcher.routing.proxy import Began, Ended

_RELEASE_S = 0.003  # HAProxy may count a request for this long after its reply's headers
_PATIENCE, _LEAST_PATIENCE_S = 3.0, 1.0  # for a request that is counted but not told of: times the longest of late
_KEPT = 1000  # times, of which that is the longest
_MANY_UNSEEN, _FEW_UNSEEN = 0.3, 0.15  # shares of the requests at work. The gap keeps the verdict steady


@dataclass(slots=True)
class Timing:
    began_at: float  # at the server, on HAProxy's clock
    ended_at: float
    count: int  # at the server as it ended, itself included
    kind: RequestClass
    served: bool
    was_idle: bool  # it found a free slot
    began: Began | None = None


@dataclass(slots=True)
class _Trail:
    events: list[tuple[float, bool, int, Timing]] = field(default_factory=list)  # a heap: when, and whether a start
    at: float = -math.inf
    known: int = 0  # requests at work that were told of
    unseen: int = 0  # and those that never were: streams past their headers, WebSockets, requests without a reply
    just_ended: deque[float] = field(default_factory=deque)


class Trails:
    def __init__(self, tell: Callable[[Began | Ended], None]) -> None:
        self._tell = tell
        self.whole = True  # whether the timings account for most of the servers' work. If not, nothing is learned here
        self._trails: dict[Backend, _Trail] = {}
        self._order = itertools.count()
        self._times_s: deque[float] = deque(maxlen=_KEPT)
        self._counted = self._unseen = 0.0

    def add(self, backend: Backend, timing: Timing) -> None:
        events = self._trails.setdefault(backend, _Trail()).events
        heapq.heappush(events, (timing.began_at, True, next(self._order), timing))
        heapq.heappush(events, (timing.ended_at, False, next(self._order), timing))
        self._times_s.append(timing.ended_at - timing.began_at)

    def follow(self, backends: Collection[Backend], now: float, memory: int) -> None:
        """Pass on all that is settled. The verdict `whole` rests on about `memory` requests."""
        patience_s = max(_LEAST_PATIENCE_S, _PATIENCE * max(self._times_s, default=0.0))
        self._trails = {b: trail for b, trail in self._trails.items() if b in backends and trail.at <= now}
        for backend, trail in self._trails.items():
            while trail.events:
                at, starts, _, timing = trail.events[0]
                if starts:
                    self._start(backend, trail, timing)
                elif self._missing(trail, timing) and at > now - patience_s:
                    break
                else:
                    self._end(backend, trail, timing, 1 - 1 / memory)
                heapq.heappop(trail.events)

    @staticmethod
    def _missing(trail: _Trail, timing: Timing) -> int:
        while trail.just_ended and trail.just_ended[0] < timing.ended_at - _RELEASE_S:
            trail.just_ended.popleft()
        return max(0, timing.count - trail.known - len(trail.just_ended))

    def _start(self, backend: Backend, trail: _Trail, timing: Timing) -> None:
        trail.known += 1
        if timing.began_at < trail.at:  # it was given up on, and has been counted as unseen
            trail.unseen = max(0, trail.unseen - 1)
            return
        trail.at = timing.began_at
        if self.whole:
            timing.began = Began(backend, trail.at, trail.known + trail.unseen, timing.kind)
            self._tell(timing.began)

    def _end(self, backend: Backend, trail: _Trail, timing: Timing, kept: float) -> None:
        trail.unseen = self._missing(trail, timing)
        trail.known -= 1
        trail.at = max(trail.at, timing.ended_at)
        trail.just_ended.append(trail.at)
        self._counted = kept * self._counted + timing.count
        self._unseen = kept * self._unseen + trail.unseen
        self.whole = self._unseen <= (_MANY_UNSEEN if self.whole else _FEW_UNSEEN) * self._counted
        count = trail.known + trail.unseen if self.whole else None
        self._tell(Ended(backend, trail.at, count, timing.began, timing.served, timing.was_idle))
