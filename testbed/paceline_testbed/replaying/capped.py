"""A balancer that gives each backend at most so many requests, and queues the rest in order, as HAProxy's maxconn."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from paceline_planner import Curve
from paceline_testbed.traces.cells import Floats
from paceline_workers.schedule import Schedule

Choose = Callable[[list[int], Mapping[int, int]], int]  # from the backends with room, and every backend's count


class Capped:
    def __init__(self, curves: Mapping[int, Curve], caps: Floats, choose: Choose) -> None:
        self._curves, self._caps, self._choose = curves, caps, choose
        self._schedules = {b: Schedule(max(c.knee, c.threads), c.knee, c.drag) for b, c in curves.items()}
        self._counts = dict.fromkeys(curves, 0)
        self._finish_at = dict.fromkeys(curves, math.inf)
        self._waiting: deque[int] = deque()

    def run(self, arrivals_s: Floats, sizes: Floats, phases: Sequence[tuple[slice, list[int]]]) -> Floats:
        """Each request's response time. The phases have runs of requests, and the backends in service."""
        self._sizes, self._ended_at = sizes, np.zeros(len(sizes))
        for run, self._there in phases:
            for request in range(run.start, run.stop):
                self._advance(arrivals_s[request])
                self._waiting.append(request)
                self._send(arrivals_s[request])
        self._advance(math.inf)
        return self._ended_at - arrivals_s

    def _advance(self, until: float) -> None:
        while (at := self._finish_at[backend := min(self._finish_at, key=self._finish_at.__getitem__)]) < until:
            self._schedules[backend].advance(at)
            self._finish_at[backend] = self._schedules[backend].next_finish_at()
            self._send(at)

    def _send(self, now: float) -> None:
        while self._waiting and (free := [b for b in self._there if self._counts[b] < self._caps[b]]):
            self._start(self._waiting.popleft(), self._choose(free, self._counts), now)

    def _start(self, request: int, backend: int, now: float) -> None:
        def finished(_: float, at: float) -> None:
            self._counts[backend] -= 1
            self._ended_at[request] = at

        self._counts[backend] += 1
        self._schedules[backend].add(now, self._sizes[request] * self._curves[backend].service_s, finished)
        self._finish_at[backend] = self._schedules[backend].next_finish_at()
