"""From HAProxy's timings to the histories that curves are learned from. No I/O.

HAProxy tells of a request only when its reply begins, and says how many the server had then. So a server's history is
followed up to the first moment at which it had more requests than have been told of, and waits there for the rest.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.hosts.proxy import Began, Ended
from paceline_dispatcher.routing.traffic.classes import RequestClass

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
class _History:
    events: list[tuple[float, bool, int, Timing]] = field(default_factory=list)  # a heap: when, and whether a start
    at: float = -math.inf
    known: int = 0  # requests at work that were told of
    unseen: int = 0  # and those that never were: streams past their headers, WebSockets, requests without a reply
    just_ended: deque[float] = field(default_factory=deque)


class Histories:
    def __init__(self, tell: Callable[[Began | Ended], None]) -> None:
        self._tell = tell
        self.whole = True  # whether the timings account for most of the servers' work. If not, nothing is learned here
        self._histories: dict[Backend, _History] = {}
        self._order = itertools.count()
        self._times_s: deque[float] = deque(maxlen=_KEPT)
        self._counted = self._unseen = 0.0

    def add(self, backend: Backend, timing: Timing) -> None:
        events = self._histories.setdefault(backend, _History()).events
        heapq.heappush(events, (timing.began_at, True, next(self._order), timing))
        heapq.heappush(events, (timing.ended_at, False, next(self._order), timing))
        self._times_s.append(timing.ended_at - timing.began_at)

    def follow(self, backends: Collection[Backend], now: float, memory: int) -> None:
        """Pass on all that is settled. The verdict `whole` rests on about `memory` requests."""
        patience_s = max(_LEAST_PATIENCE_S, _PATIENCE * max(self._times_s, default=0.0))
        self._histories = {b: history for b, history in self._histories.items() if b in backends and history.at <= now}
        for backend, history in self._histories.items():
            while history.events:
                at, starts, _, timing = history.events[0]
                if starts:
                    self._start(backend, history, timing)
                elif self._missing(history, timing) and at > now - patience_s:
                    break
                else:
                    self._end(backend, history, timing, 1 - 1 / memory)
                heapq.heappop(history.events)

    @staticmethod
    def _missing(history: _History, timing: Timing) -> int:
        while history.just_ended and history.just_ended[0] < timing.ended_at - _RELEASE_S:
            history.just_ended.popleft()
        return max(0, timing.count - history.known - len(history.just_ended))

    def _start(self, backend: Backend, history: _History, timing: Timing) -> None:
        history.known += 1
        if timing.began_at < history.at:  # it was given up on, and has been counted as unseen
            history.unseen = max(0, history.unseen - 1)
            return
        history.at = timing.began_at
        if self.whole:
            timing.began = Began(backend, history.at, history.known + history.unseen, timing.kind)
            self._tell(timing.began)

    def _end(self, backend: Backend, history: _History, timing: Timing, kept: float) -> None:
        history.unseen = self._missing(history, timing)
        history.known -= 1
        history.at = max(history.at, timing.ended_at)
        history.just_ended.append(history.at)
        self._counted = kept * self._counted + timing.count
        self._unseen = kept * self._unseen + history.unseen
        self.whole = self._unseen <= (_MANY_UNSEEN if self.whole else _FEW_UNSEEN) * self._counted
        count = history.known + history.unseen if self.whole else None
        self._tell(Ended(backend, history.at, count, timing.began, timing.served, timing.was_idle))
