"""When each of a worker's requests starts and finishes. It is given the time, and knows nothing of timers or HTTP.

Up to `slots` run at once and the rest wait in order. With r running and m = min(r, knee), each advances at
m / r / (1 + drag (m − 1)). They all advance alike, so one counter of progress serves for all.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable

Finished = Callable[[float, float], None]  # is given when the request started and when it finished


def knee(slots: int | None, cores: int | None) -> int:
    """How many requests run before they wait or share."""
    return min(filter(None, (slots, cores)), default=1)


def check(slots: int | None, cores: int | None, drag: float, duty: float | None) -> None:
    """Raises ValueError for settings that make no sense together."""
    if duty and (cores or drag):
        raise ValueError("duty computes on this machine's real cores, so it cannot be combined with cores or drag")
    if drag and knee(slots, cores) == 1:
        raise ValueError("drag has no effect on one request at a time; set slots or cores, and neither to 1")


class Schedule:
    def __init__(self, slots: int | None, cores: int | None, drag: float) -> None:
        self.knee = knee(slots, cores)
        self._slots = slots or (None if cores else 1)
        self._drag = drag
        self._at = 0.0
        self._progress_s = 0.0
        self._numbers = itertools.count()
        self._running: list[tuple[float, int, float, Finished]] = []  # a heap, by the progress at which each finishes
        self._waiting: deque[tuple[float, Finished]] = deque()

    def _speed(self) -> float:
        running = len(self._running)
        served = min(running, self.knee)
        return served / running / (1 + self._drag * (served - 1))

    def next_finish_at(self) -> float:
        if not self._running:
            return math.inf
        return self._at + max(0.0, self._running[0][0] - self._progress_s) / self._speed()

    def advance(self, now: float) -> None:
        """Each request finishes when it was due to, however late this is called, so late timers do not add up."""
        while (finish_at := self.next_finish_at()) <= now:
            self._at = finish_at
            self._progress_s, _, started_at, finished = heapq.heappop(self._running)
            finished(started_at, finish_at)
            self._start_next()
        self._progress_s = self._progress_s + (now - self._at) * self._speed() if self._running else 0.0
        self._at = now

    def add(self, now: float, alone_s: float, finished: Finished) -> None:
        self.advance(now)
        self._waiting.append((alone_s, finished))
        self._start_next()

    def resize(self, now: float, cores: int) -> None:
        self.advance(now)
        self.knee = knee(self._slots, cores)

    def _start_next(self) -> None:
        has_room = self._slots is None or len(self._running) < self._slots
        if self._waiting and has_room:
            alone_s, finished = self._waiting.popleft()
            heapq.heappush(self._running, (self._progress_s + alone_s, next(self._numbers), self._at, finished))
