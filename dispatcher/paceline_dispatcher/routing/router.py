"""From a request to a lease on a backend. The relay, the plugins and simulated time all drive this."""

import math
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Collection, Iterable
from random import Random
from typing import Protocol

from paceline_dispatcher.routing import rules
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.ejection import Ejection, Outcome
from paceline_dispatcher.routing.pool import Pool
from paceline_dispatcher.routing.rules import Sample
from paceline_dispatcher.routing.traffic import Traffic
from paceline_planner import Plan

BRANCHES = ("idle_fast", "idle_slow", "busy_fast", "busy_slow", "trial", "diverted")


class Ticket(Protocol):
    """A request that wants a backend. It gets exactly one of the two calls, unless it is cancelled first."""

    @property
    def tried(self) -> Collection[Backend]: ...

    def granted(self, lease: "Lease") -> None: ...

    def refused(self, reason: str) -> None: ...


class Lease:
    """One request's claim on a backend, and the only place where its count changes."""

    __slots__ = ("_router", "backend", "granted_at", "service_s", "started_at")

    def __init__(self, router: "Router", backend: Backend, now: float) -> None:
        self._router: Router | None = router
        self.backend, self.granted_at = backend, now
        self.service_s: float | None = None  # set on release, if it is known apart from waiting
        self.started_at: float | None = now
        if backend.load >= backend.slots:
            self.started_at = None
            if backend.slots_known and not backend.others:
                backend.queued[self] = None
        backend.sent += 1
        backend.in_flight += 1
        backend.recount()

    def restart_clock(self, now: float) -> None:
        """Time spent connecting or waiting for the client's upload is not the backend's."""
        if self.started_at is not None:
            self.started_at = now

    def release(self, outcome: Outcome) -> None:
        """Releasing twice is harmless."""
        router, self._router = self._router, None
        if router is None:
            return
        backend, now = self.backend, router.clock()
        backend.in_flight -= 1
        backend.released_at = now
        backend.recount()
        if backend.queued:
            # The oldest request waiting there takes over the slot, unless other senders share the queue.
            successor = self if self in backend.queued else next(iter(backend.queued))
            del backend.queued[successor]
            if successor is not self and not router.traffic.shared and outcome is Outcome.SERVED:
                successor.started_at = now
        if outcome is not Outcome.SERVED:
            backend.tally.untimed += 1
        elif self.started_at is None:
            backend.tally.queued += 1
        else:
            self.service_s = now - self.started_at
            backend.tally.timed_s += self.service_s
            backend.tally.timed += 1
            router.timings.append((self.service_s, backend))
        if router.ejection.record(backend, outcome, router.backends, now):
            router.health_changed(backend)
        elif router.waiting:
            router.pump()


class Router:
    def __init__(self, plan: Plan, clock: Callable[[], float], rng: Random) -> None:
        self.clock, self.rng, self.plan = clock, rng, plan
        self.backends: list[Backend] = []
        self.pool = Pool([], plan)
        self.ejection = Ejection()
        self.traffic = Traffic(clock())
        self.max_waiting = 10_000
        self.waiting: OrderedDict[Ticket, float] = OrderedDict()  # held requests, and since when
        self.trials: list[Backend] = []  # each gets one of the next requests, to keep it measured
        self.timings: deque[tuple[float, Backend]] = deque(maxlen=500)
        self.decisions = Counter(dict.fromkeys(BRANCHES, 0))
        self.holding = False
        self.probes = False  # whether any backend answers probes, as of the last `arrange`
        self.on_health_change: Callable[[Backend], None] = lambda backend: None
        self.wake_at: Callable[[float], None] = lambda at: None  # asks the driver to call `pump` then
        self._probing: set[Ticket] = set()
        self._pumping = self._samples = False

    def arrange(self, *, backends: Iterable[Backend] | None = None, plan: Plan | None = None) -> None:
        """Take on new backends or a new plan, or a change in the present backends' health, speed or slots."""
        if backends is not None:
            for backend in self.backends:
                backend.tier = None
            self.backends = list(backends)
        self.plan = plan = plan or self.plan
        self.pool = Pool(self.backends, plan)
        self.holding = plan.policy == "hold" and self.pool.slots_known
        self.probes = any(backend.probed for backend in self.backends)
        self._samples = plan.policy != "hold" and (plan.policy != "sed" or plan.d_fast + plan.d_slow > 0)
        if self.holding:
            for backend in self.backends:
                self.set_others(backend, 0)
        self.pump()

    def health_changed(self, backend: Backend) -> None:
        self.arrange()
        self.on_health_change(backend)

    def set_others(self, backend: Backend, others: int) -> None:
        """`others` is a load report less what this dispatcher had there when it asked.

        Adding the live own count back is what corrects the report for requests sent, and finished, since.
        """
        backend.others = 0 if self.holding else max(0, others)
        backend.recount()

    def submit(self, ticket: Ticket) -> tuple[Sample, list[Backend]] | None:
        """Grants, holds or refuses the request, or returns backends to probe before `decide` is called."""
        now, pool = self.clock(), self.pool
        if not ticket.tried:
            self.traffic.arrived(now)
        if self.trials and not ticket.tried and (trial := self.trials.pop()).tier and trial.load < trial.slots:
            self._grant(ticket, trial, "trial", now)
        elif self.holding or ticket.tried or not pool.members:
            if len(self.waiting) >= self.max_waiting and not ticket.tried and self._held(len(self.waiting) + 1, now):
                ticket.refused("too many requests are waiting")
                return None
            self.waiting[ticket] = now
            if ticket.tried:
                self.waiting.move_to_end(ticket, last=False)
            self.pump()
        elif self._samples:
            sample = rules.sample(self.plan, pool, self.rng)
            if self.probes and (probes := sample.worth_probing()):
                self._probing.add(ticket)
                return sample, probes
            self._grant(ticket, *rules.choose(sample), now)
        else:
            backend = pool.cheapest(self.plan.wait_weight)
            self._grant(ticket, backend, rules.branch(backend), now)
        return None

    def _held(self, waiting: int, now: float) -> bool:
        return self.holding and not isinstance(rules.held(self.pool, waiting, now, now), Backend)

    def decide(self, ticket: Ticket, sample: Sample) -> None:
        if ticket not in self._probing:
            return
        self._probing.remove(ticket)
        backend, branch = rules.choose(sample)
        if backend.tier is None:  # it left service while we were probing
            self.waiting[ticket] = self.clock()
            self.pump()
        else:
            self._grant(ticket, backend, branch, self.clock())

    def cancel(self, ticket: Ticket) -> None:
        self._probing.discard(ticket)
        if self.waiting.pop(ticket, None) is not None:
            self.pump()

    def pump(self) -> None:
        """Send on every waiting request that may go now."""
        if self._pumping:  # a grant can fail at once and come back here
            return
        self._pumping = True
        try:
            while self.waiting and self._advance(*next(iter(self.waiting.items()))):
                pass
        finally:
            self._pumping = False

    def _advance(self, ticket: Ticket, since: float) -> bool:
        now, pool, tried = self.clock(), self.pool, ticket.tried
        backend: Backend | None
        if self.holding and pool.members and not tried:
            # A full queue counts as past every threshold: better a slow backend than a refusal.
            waiting = len(self.waiting)
            found = rules.held(pool, waiting, since if waiting < self.max_waiting else -math.inf, now)
            if not isinstance(found, Backend):
                if found < math.inf:
                    self.wake_at(found)
                return False
            backend = found
        else:
            backend = pool.cheapest_except(tried)
            if self.holding and backend and backend.load >= backend.slots:
                free = (b for b in pool.members if b.load < b.slots and b not in tried)
                if (backend := min(free, key=Backend.cost, default=None)) is None:
                    return False
            backend = backend or next((b for b in self.backends if not b.draining and b not in tried), None)
        del self.waiting[ticket]
        if backend is None:
            ticket.refused("no backend is available")
        else:
            self._grant(ticket, backend, "diverted" if tried else rules.branch(backend), now)
        return True

    def _grant(self, ticket: Ticket, backend: Backend, branch: str, now: float) -> None:
        if now < backend.warm_at and self.rng.random() > self.ejection.warmth(backend, now):
            other = self.pool.cheapest_except([backend, *ticket.tried])
            if other and (other.load < other.slots or not self.holding):
                backend, branch = other, "diverted"
        self.decisions[branch] += 1
        ticket.granted(Lease(self, backend, now))
