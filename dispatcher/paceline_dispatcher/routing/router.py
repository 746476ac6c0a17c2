"""From a job to a lease on a backend. The relay, the plugins and simulated time all drive this."""

import math
from collections.abc import Callable, Mapping
from random import Random

from paceline_dispatcher.routing.backend import Backend, Settings
from paceline_dispatcher.routing.classes import Classes
from paceline_dispatcher.routing.ejection import Ejection
from paceline_dispatcher.routing.estimates import Estimates
from paceline_dispatcher.routing.evidence import Findings, Lesson
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import (
    DECLINED,
    FAILED,
    SERVED,
    UNANSWERED,
    Outcome,
)
from paceline_dispatcher.routing.pool import Part, Pool
from paceline_dispatcher.routing.queue import Job, Lane, Need, Queue
from paceline_dispatcher.routing.suspicion import Suspicion
from paceline_dispatcher.routing.traffic import Traffic
from paceline_planner import Plan
from paceline_planner.choosing import Sample
from paceline_workers.report import LoadReport

BRANCHES = ("idle_fast", "idle_slow", "busy_fast", "busy_slow", "trial", "diverted")
_BY_RULE = {True: {"fast": "idle_fast", "slow": "idle_slow"}, False: {"fast": "busy_fast", "slow": "busy_slow"}}
_PATIENCE = 2.0  # times what a preferred backend saves: a wait that long was misjudged
_HIGHEST_LOAD = 0.85  # that counts against leaving one: beyond it the estimate of the load is too coarse
_REPLIED = (SERVED, DECLINED, FAILED)


class Router:
    def __init__(self, plan: Plan, clock: Callable[[], float], rng: Random) -> None:
        self.clock = clock
        self.rng = rng
        self.plan = plan
        self.backends: list[Backend] = []
        self.pool = Pool([], plan)
        self.waiting = Queue()
        self.ejection = Ejection()
        self.suspicion = Suspicion()
        self.classes = Classes()
        self.estimates = Estimates()
        self.traffic = Traffic(clock())
        self.max_waiting = 10_000
        self.no_backend_s = 5.0
        self.decisions = dict.fromkeys(BRANCHES, 0)
        self.holding = False
        self.probes = False  # whether any backend answers probes, as of the last `arrange`
        self.on_change: Callable[[Backend], None] = lambda backend: None  # of its health or conduct
        self.wake_at: Callable[[float], None] = lambda at: None  # asks the driver to call `pump` then
        self._probing: dict[Job, tuple[Plan, Sample[Backend]]] = {}
        self._suspects_due = 0.0
        self._rule = plan.rule
        self._pumping = self._waits = False

    # The fleet and the plan.

    def take(self, backends: Mapping[Backend, Settings]) -> None:
        for backend, settings in backends.items():
            backend.settings = settings
        self.backends = list(backends)
        self.arrange()

    def arrange(self, plan: Plan | None = None) -> None:
        """Take on a new plan, or a change in the backends' health, speed or slots."""
        self.plan = plan = plan or self.plan
        self.pool = Pool(self.backends, plan, self.pool)
        self._rule = plan.rule
        self.holding = plan.rule.holds
        self._waits = self.holding and any(backend.limited for backend in self.pool.members)
        self.probes = any(backend.reporting.probed for backend in self.backends)
        if self.holding:
            for backend in self.backends:
                backend.load.set_others(0)
                backend.refile()
        self.pump()

    def changed(self, backend: Backend) -> None:
        self.on_change(backend)
        self.arrange()

    def update(self, by_label: bool) -> None:
        """Follow the passing of time. `arrange` must follow."""
        now = self.clock()
        self.classes.update()
        self.estimates.guess(self.backends, by_label)
        self.estimates.update(self.backends, self.traffic, now, by_label, len(self.waiting))
        for backend in self.backends:
            backend.load.age(now)

    def lesson(self, by_label: bool, delay_s: float) -> Lesson:
        return Lesson([self.estimates.evidence(b, self.traffic.shared) for b in self.backends], by_label, delay_s)

    def learned(self, findings: Findings, by_label: bool) -> None:
        """`arrange` must follow."""
        self.estimates.take(self.backends, findings)
        self.estimates.guess(self.backends, by_label)
        self.suspicion.update(self.backends)
        if self.estimates.known:
            self.classes.take(findings.costs, self.pool.unit_s, self.clock())

    # Load reports.

    def reported(self, backend: Backend, report: LoadReport, own: int) -> None:
        self.estimates.reported(backend, report)
        backend.load.report(report.in_flight, own, self.traffic.shared and not self.holding)
        backend.refile()
        self.pump()

    def report_late(self, backend: Backend) -> None:
        """Too busy to answer counts as busy."""
        if not self.holding:
            backend.load.set_others(max(backend.load.others, backend.place.slots))
            backend.refile()

    def report_lost(self, backend: Backend) -> None:
        """Forget what reports said of the present, which is no longer kept up to date."""
        self.estimates.reported(backend, LoadReport())
        backend.load.report(0, 0, False)
        backend.refile()
        self.pump()

    def rests(self, backend: Backend, quiet_s: float) -> bool:
        """Whether to leave it unasked, because no request has come for `quiet_s`. Its last report is then forgotten."""
        if self.clock() < self.traffic.active_at + quiet_s or backend.load.working or self.waiting:
            return False
        self.traffic.pause(backend)
        self.report_lost(backend)
        return True

    # Jobs.

    def submit(self, job: Job) -> list[Backend] | None:
        """Grants, holds or refuses the job, or returns backends to probe before `decide` is called."""
        now, need = self.clock(), job.need
        pool = self.pool if need.among is None else self.pool.within(need.among)
        if not (need.retry or need.free):
            self.traffic.arrived(now)
        if need.prefer and not self._worth_waiting(job, need.prefer):
            need = need._replace(prefer=None)
        if need.retry or need.lasting or need.free or need.prefer or not pool.members:
            self._enqueue(job, need, now)
        elif (self.estimates.trials or self.estimates.stretched or self.pool.suspects) and (trial := self._trial(need)):
            self._grant(job, trial, "trial", now)
        elif not self._waits:
            return self._pick(job, pool, now)
        elif not self.waiting.jobs and isinstance(found := self._rule.held(pool, 1, need.cost, now, now), Backend):
            self._grant(job, found, None, now)
        else:
            self._enqueue(job, need, now)
        return None

    def _worth_waiting(self, job: Job, preferred: Backend) -> bool:
        """Whether what the preferred backend saves makes up for its being slower, or busier, than any other."""
        if not (preferred.place.tier and job.need.allows(preferred)):
            return False

        def takes_s(backend: Backend) -> float:
            curve = backend.place.curve
            queued_s = curve.cost_s(backend.load.total + self.waiting.waiting_for(backend)) - curve.service_s
            again = 0.0 if backend is preferred else self._redoing_s(job) / preferred.place.curve.service_s
            return queued_s + (job.kind.cost + again) * curve.service_s

        return takes_s(preferred) <= min(map(takes_s, self.pool.candidates(job.need.allows)))

    def _redoing_s(self, job: Job) -> float:
        """Work that is done again also delays other requests: in all, by 1 / (1 − load) times its own length."""
        fleet = self.pool.fleet
        load = self.traffic.rate_per_s / fleet.capacity_per_s if fleet and self.estimates.known else 0.0
        return job.saves_s / (1 - min(load, _HIGHEST_LOAD))

    def _pick(self, job: Job, pool: Pool | Part, now: float) -> list[Backend] | None:
        found = self._rule.pick(self.plan, pool, self.rng)
        if isinstance(found, Sample):
            if self.probes and (probes := self._worth_probing(found)):
                self._probing[job] = self.plan, found
                return probes
            found = self._rule.choose(self.plan, found)
        self._grant(job, found, None, now)
        return None

    def _worth_probing(self, sample: Sample[Backend]) -> list[Backend]:
        backends = [*sample.first, *sample.slow]
        if len(backends) == 1:
            return []
        if self._rule.asks_only_idle:
            backends = [b for b in backends if b.load.working < b.place.slots]
        return [b for b in backends if b.reporting.probed]

    def decide(self, job: Job) -> None:
        if job not in self._probing:
            return
        plan, sample = self._probing.pop(job)
        backend = plan.rule.choose(plan, sample)
        if backend.place.tier is None:  # it left service while we were probing
            self._enqueue(job, job.need._replace(prefer=None), self.clock())
        else:
            self._grant(job, backend, None, self.clock())

    def cancel(self, job: Job) -> None:
        self._probing.pop(job, None)
        if self.waiting.remove(job):
            self.pump()

    def _trial(self, need: Need) -> Backend | None:
        """A backend that the rules would pass over, but which needs requests to show what it can do."""
        if suspects := list(filter(need.allows, self.pool.suspects)):
            self._suspects_due += self.pool.suspect_share
            if self._suspects_due >= 1:
                self._suspects_due -= 1
                suspect = min(suspects, key=lambda b: (b.load.total, b.load.released_at))
                return suspect if suspect.open else None
        # A cheap request tells as much as a costly one. But backends with a model of their own may get no cheap ones.
        if need.cost > 1 and len(self.pool.within(need.among).members) == len(self.pool.members):
            return None
        return self.estimates.trial(need.allows, self.pool.tiers)

    def _enqueue(self, job: Job, need: Need, now: float) -> None:
        self.waiting.add(job, need, now)
        self.pump()
        if len(self.waiting) > self.max_waiting and self.waiting.remove(job):
            job.refused("too many requests are waiting")

    def pump(self) -> None:
        """Send on every waiting job that may go now."""
        if self._pumping or not self.waiting.jobs:  # a grant can fail at once and come back here
            return
        self._pumping = True
        try:
            while any(map(self._advance, self.waiting.in_order(self.pool.unit_s))):
                pass
        finally:
            self._pumping = False

    def _advance(self, lane: Lane) -> bool:
        """Grant or refuse the lane's oldest job, if that can be done now."""
        job, since = lane.head()
        now = self.clock()
        found = self._place(job, lane.need, since, now)
        if found is None:
            return self._strand(lane, now)
        lane.stranded_at = None
        if not isinstance(found, Backend):
            if found < math.inf:
                self.wake_at(found)
            return False
        self.waiting.remove(job)
        self._grant(job, found, "diverted" if lane.need.retry else None, now)
        return True

    def _place(self, job: Job, need: Need, since: float, now: float) -> Backend | float | None:
        """A backend, or when to ask again, or None if there is none that may serve it."""
        if need.prefer and need.prefer.place.tier:
            gives_up_at = since + _PATIENCE * self._redoing_s(job)
            if need.prefer.open or not self.holding or self.estimates.stretches(need.prefer):
                return need.prefer
            if now < gives_up_at:
                return gives_up_at
        pool = self.pool.within(need.among)
        slotless = need.lasting or need.free
        if self.holding and pool.members and not (need.retry or slotless):
            # A full queue counts as past every threshold: better a slow backend than a refusal.
            full = len(self.waiting) >= self.max_waiting
            return self._rule.held(pool, self.waiting.rivals(need), need.cost, -math.inf if full else since, now)
        if not (candidates := self.pool.candidates(need.allows)):
            return None
        if need.lasting:
            everyone = list(filter(need.allows, pool.members)) or candidates
            return min(everyone, key=lambda b: (b.load.lasting, b.load.rank, b.load.released_at))
        if need.free:
            return min(candidates, key=lambda b: (not b.open, b.cost()))
        open_now = [b for b in candidates if not (b.capped and self.holding)]
        return min(open_now, key=Backend.cost) if open_now else math.inf

    def _strand(self, lane: Lane, now: float) -> bool:
        """No backend that may serve this lane can be reached. Its jobs wait a while for one to come."""
        job, since = lane.head()
        if lane.stranded_at is None:
            lane.stranded_at = now
        tried_all = bool(lane.need.avoid) and not any(map(lane.need.allows, self.pool.wanted))
        deadline = max(since, lane.stranded_at) + self.no_backend_s
        if now < deadline and not tried_all:
            self.wake_at(deadline)
            return False
        self.waiting.remove(job)
        job.refused("no backend could serve the request" if tried_all else "no backend is available", tried_all)
        return True

    def _grant(self, job: Job, backend: Backend, branch: str | None, now: float) -> None:
        need = job.need
        if (
            now < backend.health.warm_at
            and not (need.lasting or need.prefer)
            and self.rng.random() > self.ejection.warmth(backend, now)
        ):
            others = self.pool.candidates(lambda b: b is not backend and b.place.tier is not None and need.allows(b))
            if open_now := [b for b in others if b.open or not self.holding]:
                backend = min(open_now, key=Backend.cost)
                branch = "diverted"
        self.decisions[branch or _BY_RULE[backend.idle][backend.place.speed_class]] += 1
        job.granted(Lease(self, backend, job.kind, need.lasting, need.free, now))

    # What leases tell.

    def gave_up(self, lease: Lease) -> None:
        if self.ejection.unanswered(lease.backend, lease.sent_at, True, self.backends, self.clock()):
            self.changed(lease.backend)

    def released(self, lease: Lease, outcome: Outcome, now: float) -> None:
        backend, fleet = lease.backend, self.backends
        changed = self.ejection.record(backend, outcome, fleet, now)
        if outcome is UNANSWERED:
            changed |= self.ejection.unanswered(backend, lease.sent_at, False, fleet, now)
        elif lease.free:
            self.classes.served_free(lease.kind, now - lease.sent_at, now)
        elif outcome in _REPLIED and not lease.lasting:
            changed |= self.suspicion.record(backend, outcome, (now - lease.sent_at) / lease.kind.cost, fleet)
        self.estimates.record(lease, outcome)
        if changed:
            self.changed(backend)
        elif self.waiting.jobs:
            self.pump()
