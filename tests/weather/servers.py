"""Simulated backends. They share no code with the planner's model, so that it is not tested against itself."""

import asyncio
import heapq
import itertools
import math
from collections import deque
from types import SimpleNamespace

from paceline_workers.report import LoadReport

BROKEN = 0  # in place of a status: the connection was closed without a reply
_QUERY = SimpleNamespace(size=1.0, status=200, inner=None)  # what a server asks of its database
_COLD, _WARMING = 4.0, 40  # after a restart, requests take this much longer, and that fades over about this many


class Server:
    """It runs up to `slots` requests on `cores`, each slowed by `drag` for every other. The rest wait their turn.

    With `thrash`, it finishes that share less for each time that its cores are overbooked. A request then keeps its
    slot for `calls_s`, or until the `database` that it shares with other servers has answered. When a client leaves it
    works on, and `closes` the connection at once, as many servers do, or else still answers.

    A request with an `inner` one is no work. It takes no slot, and is answered when the inner one has been.
    """

    def __init__(self, service_s, slots=None, cores=None, drag=0.0, thrash=0.0, reports=False, closes=True):
        self.service_s = service_s
        self.slots = slots or (10**6 if cores else 1)
        self.cores = cores or self.slots
        self.drag = drag
        self.thrash = thrash
        self.reports = reports
        self.closes = closes
        self.calls_s = 0.0
        self.spread_call = lambda calls_s: calls_s  # gives one request's own time
        self.database = None
        self.status_of = lambda request: request.status
        self.fails_late = False  # an error comes after the work, and not at once
        self.hollow = False  # it answers 200 at once, without doing the work
        self.waits_s = lambda request: 0.0  # in place of any work, and without a slot, as a long poll does
        self.frozen = False
        self.answers_checks = True
        self.stopped = False  # it refuses connections
        self.arrivals = self.completions = self.most = 0
        self.busy_s = 0.0
        self._restarted = False
        self._running, self._waiting, self._order = [], deque(), itertools.count()
        self._calling, self._awaiting = {}, {}  # work that waits for something else: with its slot, and without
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
        if self.stopped:
            return answer(BROKEN)
        self.arrivals += 1
        self.most = max(self.most, self.count)
        status = self.status_of(request)
        works = status < 400 or (self.fails_late and status != request.status)
        if not self.frozen and (self.hollow or not works or not request.size):
            self.completions += 1
            request.hollow = self.hollow
            return answer(status)
        if request.inner and works:
            return self._await_inner(request, (0.0, answer, status))
        if waits_s := self.waits_s(request):
            return asyncio.get_running_loop().call_later(waits_s, self._answer, (0.0, answer, status), waits_s)
        self._waiting.append((request.size * self.service_s * works, answer, status))
        self._step()

    def _await_inner(self, request, work):
        def ended(inner):
            if self._awaiting.pop(work, None):
                self._resume(work if inner.served else (*work[:2], 502))

        self._awaiting[work] = True
        request.inner(self).add_done_callback(lambda ending: ended(ending.result()))

    def freeze(self, frozen=True, answers_checks=False):
        self.frozen = frozen
        self.answers_checks = answers_checks or not frozen
        self._step()

    def resize(self, factor):
        """It has that many times the workers from now on."""
        self.slots *= factor
        self.cores *= factor
        self.drag /= factor
        self._step()

    def stop(self):
        """It drops what it has, and will start cold."""
        self.stopped = self._restarted = True
        self.arrivals = self.completions = 0
        self.busy_s = 0.0
        dropped = [*(work for _, _, work in self._running), *self._waiting, *self._calling, *self._awaiting]
        self._running, self._waiting, self._calling, self._awaiting = [], deque(), {}, {}
        self._step()
        for _, answer, _ in dropped:
            answer(BROKEN)

    def _step(self, finishing=False):
        loop = asyncio.get_running_loop()
        self._done_s += (loop.time() - self._at) * self._pace
        self._at = loop.time()
        finished = heapq.heappop(self._running)[2] if finishing else None
        if finished and (self.calls_s or self.database):
            self._call(finished)
            finished = None
        while self._waiting and len(self._running) + len(self._calling) < self.slots:
            work_s, *rest = self._waiting.popleft()
            work = (work_s * (1 + self._restarted * _COLD * math.exp(-self.completions / _WARMING)), *rest)
            heapq.heappush(self._running, (self._done_s + work[0], next(self._order), work))
        if self._timer:
            self._timer.cancel()
        self._pace = 0.0
        if self._running and not self.frozen:
            computing = min(len(self._running), self.cores)
            share = computing / len(self._running)
            self._pace = share / (1 + self.drag * (computing - 1)) / min(1 + self.thrash * (1 / share - 1), 3)
            self._timer = loop.call_later(max(0.0, self._running[0][0] - self._done_s) / self._pace, self._step, True)
        if finished:
            self._answer(finished)

    def _call(self, work):
        loop = asyncio.get_running_loop()
        self._calling[work] = loop.time()
        if self.database:
            self.database.serve(_QUERY, lambda status: self._called(work))
        else:
            loop.call_later(self.spread_call(self.calls_s), self._called, work)

    def _called(self, work):
        if work in self._calling:
            self._resume(work, asyncio.get_running_loop().time() - self._calling.pop(work))

    def _resume(self, work, called_s=0.0):
        if self.frozen:
            self._waiting.appendleft((0.0, *work[1:]))
        else:
            self._answer(work, called_s)
        self._step()

    def _answer(self, work, called_s=0.0):
        work_s, answer, status = work
        self.completions += 1
        self.busy_s += work_s + called_s
        answer(status)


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
