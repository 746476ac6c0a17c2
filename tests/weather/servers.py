"""Simulated backends. They share no code with the planner's model, so that it is not tested against itself."""

import asyncio
import heapq
import itertools
from collections import deque

from paceline_workers.report import LoadReport


class Server:
    """It runs up to `slots` requests on `cores`, each slowed by `drag` for every other. The rest wait their turn.

    When a client leaves it works on, and `closes` the connection at once, as many servers do, or else still answers.
    """

    def __init__(self, service_s, slots=None, cores=None, drag=0.0, reports=False, closes=True):
        self.service_s = service_s
        self.slots = slots or (10**6 if cores else 1)
        self.cores = cores or self.slots
        self.drag = drag
        self.reports = reports
        self.closes = closes
        self.status_of = lambda request: request.status  # an error is sent at once
        self.frozen = False
        self.stopped = False  # it refuses connections
        self.arrivals = self.completions = self.most = 0
        self.busy_s = 0.0
        self._running, self._waiting, self._order = [], deque(), itertools.count()
        self._done_s = self._at = self._pace = 0.0
        self._timer = None

    @property
    def knee(self):
        return min(self.slots, self.cores)

    @property
    def capacity_per_s(self):
        return self.knee / (self.service_s * (1 + self.drag * (self.knee - 1)))

    @property
    def count(self):
        return self.arrivals - self.completions

    def report(self):
        return LoadReport(self.count, self.knee, self.arrivals, self.completions, self.busy_s)

    def serve(self, request, answer):
        """`answer` is called with the status."""
        self.arrivals += 1
        self.most = max(self.most, self.count)
        status = self.status_of(request)
        if not self.frozen and (status >= 400 or not request.size):
            self.completions += 1
            return answer(status)
        self._waiting.append((request.size * self.service_s, lambda: answer(status)))
        self._step()

    def freeze(self, frozen=True):
        self.frozen = frozen
        self._step()

    def _step(self, finishing=False):
        loop = asyncio.get_running_loop()
        self._done_s += (loop.time() - self._at) * self._pace
        self._at = loop.time()
        finished = heapq.heappop(self._running) if finishing else None
        while self._waiting and len(self._running) < self.slots:
            work_s, then = self._waiting.popleft()
            heapq.heappush(self._running, (self._done_s + work_s, next(self._order), work_s, then))
        if self._timer:
            self._timer.cancel()
        self._pace = 0.0
        if self._running and not self.frozen:
            computing = min(len(self._running), self.cores)
            self._pace = computing / len(self._running) / (1 + self.drag * (computing - 1))
            self._timer = loop.call_later(max(0.0, self._running[0][0] - self._done_s) / self._pace, self._step, True)
        if finished:
            self.completions += 1
            self.busy_s += finished[2]
            finished[3]()


def fleet(*groups, **common):
    """From pairs of a count and the arguments of a `Server`."""
    return [Server(**options, **common) for count, options in groups for _ in range(count)]


def capacity_per_s(servers):
    return sum(server.capacity_per_s for server in servers)


FLEETS = {
    "one-at-a-time": ((4, {"service_s": 0.06}), (16, {"service_s": 0.3})),
    "pools": ((2, {"service_s": 0.1, "slots": 4}), (4, {"service_s": 0.3, "slots": 4})),
    "more-cores": ((2, {"service_s": 0.25, "cores": 16}), (4, {"service_s": 0.25, "cores": 2})),
    "small-quick": ((3, {"service_s": 0.1, "cores": 2}), (2, {"service_s": 0.25, "cores": 12})),
    "batching": ((2, {"service_s": 0.2, "slots": 32, "drag": 0.03}), (4, {"service_s": 0.5, "slots": 8, "drag": 0.1})),
}
