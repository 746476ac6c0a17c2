"""The dispatcher's own routing code, driven in simulated time by a plain event loop."""

import heapq
import itertools
import math
import random
from types import SimpleNamespace

from paceline_dispatcher.routing.fleet.backend import Backend, Endpoint, Settings
from paceline_dispatcher.routing.fleet.fit import Fit
from paceline_dispatcher.routing.job import ORDINARY, Level, need_of
from paceline_dispatcher.routing.outcome import (
    SERVED,
)
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.routing.traffic.classes import RequestClass
from paceline_planner import Curve


class Ticket:
    need, saves_s, client, fingerprint = ORDINARY, 0.0, None, None
    level = Level.NORMAL

    def __init__(self, granted, kind=None):
        self.kind = kind or RequestClass("")
        self.granted = granted

    def refused(self, reason):
        raise AssertionError(reason)


class Clock:
    def __init__(self):
        self.now, self._events, self._order, self._pending = 0.0, [], itertools.count(), set()

    def at(self, when, action):
        heapq.heappush(self._events, (when, next(self._order), action))

    def once(self, when, action):
        """However often it is asked for."""
        if (when, action) not in self._pending:
            self._pending.add((when, action))
            self.at(when, lambda: (self._pending.remove((when, action)), action()))

    def advance(self, until):
        while self._events and self._events[0][0] <= until:
            self.now, _, action = heapq.heappop(self._events)
            action()
        self.now = until


class World(Clock):
    """Backends that serve in order of arrival. `true_s` has their real service times, which may be changed."""

    def __init__(self, fleet, plan, seed=1, known=True):
        super().__init__()
        self._traffic = random.Random(seed)
        self.router = Router(plan, lambda: self.now, random.Random(seed + 1))
        self.router.admission.wake_at = lambda when: self.once(when, self.router.pump)
        self.router.admission.no_backend_s = 5.0
        self.true_s, self._free_at = {}, {}
        for group in fleet.groups:
            for _ in range(group.count):
                settings = Settings(group.label if known else None, slots=group.slots)
                backend = Backend(Endpoint("", "", len(self.true_s)), settings)
                backend.estimate.fit = Fit(group.curve if known else Curve(1.0), 1000 * known, group.slots, True)
                backend.estimate.guessed = not known
                self.true_s[backend], self._free_at[backend] = group.service_s, [0.0] * group.slots
        self.backends = list(self.true_s)
        self.router.take({backend: backend.settings for backend in self.backends})

    def submit(self, size, responses, kind=None):
        arrived_at = self.now

        def granted(lease):
            slots = self._free_at[lease.backend]
            done_at = max(self.now, slots[0]) + size * self.true_s[lease.backend]
            heapq.heapreplace(slots, done_at)
            responses.append(done_at - arrived_at)
            self.at(done_at, lambda: lease.release(SERVED))

        ticket = Ticket(granted, kind or self.router.classes.other)
        ticket.need = need_of(ticket.kind)
        assert self.router.submit(ticket) is None

    def run(self, rate_per_s, requests):
        """Poisson arrivals of exponential size."""
        run = SimpleNamespace(arrivals=[], sizes=[], responses=[])
        for _ in range(requests):
            self.advance(self.now + self._traffic.expovariate(rate_per_s))
            run.arrivals.append(self.now)
            run.sizes.append(self._traffic.expovariate(1))
            self.submit(run.sizes[-1], run.responses)
        return run

    def finish(self):
        self.advance(math.inf)
