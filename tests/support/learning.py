"""Dispatchers that start knowing nothing, before backends that follow curves, in simulated time."""

import heapq
import itertools
import random
from collections import deque

import numpy as np

from paceline_dispatcher.learning.learner import Learner
from paceline_dispatcher.planning.decider import Decider
from paceline_dispatcher.planning.estimator import Estimator
from paceline_dispatcher.routing.fleet.backend import Backend, Endpoint, Settings
from paceline_dispatcher.routing.job import need_of
from paceline_dispatcher.routing.outcome import SERVED
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.settings.policy import PolicySettings
from paceline_planner import Plan, Sizes
from support.simulated import Clock, Ticket


class Server:
    """Its `curve` may be changed."""

    def __init__(self, clock, curve):
        self.curve, self._clock = curve, clock
        self._running, self._waiting, self._order = [], deque(), itertools.count()
        self._work = self._wound_at = self._pace = 0.0
        self._due = None

    def serve(self, size, done):
        self._waiting.append((size * self.curve.service_s, done))
        self._step()

    def _step(self, due=None):
        if due is not None and due is not self._due:
            return
        self._work += (self._clock.now - self._wound_at) * self._pace
        self._wound_at = self._clock.now
        done = heapq.heappop(self._running)[2] if due else None
        while self._waiting and len(self._running) < max(self.curve.knee, self.curve.threads):
            work, then = self._waiting.popleft()
            heapq.heappush(self._running, (self._work + work, next(self._order), then))
        self._due = mark = object()
        if count := len(self._running):
            self._pace = self.curve.rate_per_s(count) * self.curve.service_s / count
            left_s = max(0.0, self._running[0][0] - self._work) / self._pace
            self._clock.at(self._clock.now + left_s, lambda: self._step(mark))
        if done:
            done()


class Dispatcher:
    """The real router, estimator, decider and learner. Plans are the safe ones, as there is no solver."""

    def __init__(self, clock, servers, seed, slots=None, **settings):
        self.router = Router(Plan(), lambda: clock.now, random.Random(f"router {seed}"))
        self.router.admission.wake_at = lambda when: clock.once(when, self.router.pump)
        self.decider = Decider(PolicySettings(**settings), self.router, Estimator(self.router))
        self.servers = {Backend(Endpoint("", "", n)): server for n, server in enumerate(servers)}
        self.decider.take_backends(dict.fromkeys(self.servers, Settings(slots=slots)))
        self._clock, self.learner = clock, Learner()
        clock.at(0.5, self._tick)

    def _tick(self):
        self.decider.tick()
        self.decider.learned(self.learner.learn(self.decider.evidence()))
        self._clock.at(self._clock.now + 0.5, self._tick)

    @property
    def fits(self):
        return [backend.estimate.fit for backend in self.servers]


class Site:
    """Each way to a backend takes about `trip_s` / 2."""

    def __init__(self, fleet, seed=1, dispatchers=1, sizes=None, trip_s=0.001, **settings):
        self.clock, self._rng, self._trip_s = Clock(), random.Random(seed), trip_s
        self._mix = random.Random(f"classes {seed}")
        self.draw_size = (sizes or Sizes()).sampler(random.Random(f"sizes {seed}"))
        self.servers = [Server(self.clock, group.curve) for group in fleet.groups for _ in range(group.count)]
        self.dispatchers = [Dispatcher(self.clock, self.servers, seed + n, **settings) for n in range(dispatchers)]
        self.arrivals_s, self.sizes, self.names, self.responses_s = [], [], [], []

    def _travel(self, action):
        self.clock.at(self.clock.now + self._trip_s * self._rng.uniform(0.3, 0.7), action)

    def submit(self, size, name="GET /0"):
        index, dispatcher = len(self.sizes), self._rng.choice(self.dispatchers)
        self.arrivals_s.append(self.clock.now)
        self.sizes.append(size)
        self.responses_s.append(np.nan)

        def granted(lease):
            def replied():
                self.responses_s[index] = self.clock.now - self.arrivals_s[index]
                lease.release(SERVED)

            self._travel(lambda: dispatcher.servers[lease.backend].serve(size, lambda: self._travel(replied)))

        ticket = Ticket(granted)
        ticket.kind = dispatcher.router.classes.of(name)
        ticket.need = need_of(ticket.kind)
        self.names.append(name)
        dispatcher.router.submit(ticket)

    def run(self, rate_per_s, requests, classes=((1, 1),)):
        """`classes` has a share and a cost for each."""
        for _ in range(requests):
            self.clock.advance(self.clock.now + self._rng.expovariate(rate_per_s))
            index = self._mix.choices(range(len(classes)), [share for share, _ in classes])[0]
            self.submit(classes[index][1] * self.draw_size(), f"GET /{index}")

    def finish(self):
        """Every response time."""
        while np.isnan(self.responses_s).any():
            self.clock.advance(self.clock.now + 1)
        return np.array(self.responses_s)
