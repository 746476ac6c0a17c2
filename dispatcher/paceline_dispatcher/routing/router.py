"""From a job to a lease on a backend. The relay, the plugins and simulated time all drive this."""

import math
from collections.abc import Callable, Mapping
from random import Random

from paceline_dispatcher.routing.admission import Admission, Choice
from paceline_dispatcher.routing.backend import Backend, Settings
from paceline_dispatcher.routing.classes import Classes, RequestClass
from paceline_dispatcher.routing.ejection import Ejection
from paceline_dispatcher.routing.estimates import Estimates
from paceline_dispatcher.routing.evidence import Findings, Lesson
from paceline_dispatcher.routing.job import Job, Need
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import (
    DECLINED,
    FAILED,
    SERVED,
    Outcome,
)
from paceline_dispatcher.routing.pool import Part, Pool
from paceline_dispatcher.routing.suspicion import Suspicion
from paceline_dispatcher.routing.traffic import Traffic
from paceline_planner import Plan
from paceline_planner.choosing import Sample
from paceline_planner.policies.hold import Hold
from paceline_workers.report import LoadReport

BRANCHES = ("idle_fast", "idle_slow", "busy_fast", "busy_slow", "trial", "diverted")
_BY_RULE = {True: {"fast": "idle_fast", "slow": "idle_slow"}, False: {"fast": "busy_fast", "slow": "busy_slow"}}
_PATIENCE = 2.0  # times what a preferred backend saves: a wait that long was misjudged
_HIGHEST_LOAD = 0.85  # that counts against leaving one: beyond it the estimate of the load is too coarse
_ERRORS = (DECLINED, FAILED)
_REPLIED = (SERVED, *_ERRORS)
_HOLD = Hold()


class Router:
    def __init__(self, plan: Plan, clock: Callable[[], float], rng: Random) -> None:
        self.clock = clock
        self.rng = rng
        self.plan = plan
        self.backends: list[Backend] = []
        self.pool = Pool([], plan)
        self.admission = Admission(self)
        self.waiting = self.admission.queue
        self.pump = self.admission.pump
        self.ejection = Ejection()
        self.suspicion = Suspicion()
        self.classes = Classes()
        self.estimates = Estimates()
        self.traffic = Traffic(clock())
        self.decisions = dict.fromkeys(BRANCHES, 0)
        self.auto = False  # whether the plan is auto's choice, and so keeps to limits whatever its policy
        self.holding = False
        self.probes = False  # whether any backend answers probes, as of the last `arrange`
        self.on_change: Callable[[Backend], None] = lambda backend: None  # of its health or conduct
        self._probing: dict[Job, tuple[Plan, Sample[Backend]]] = {}
        self._suspects_turn = False
        self._scout: Lease | None = None
        self._rule = plan.rule
        self._limiting = False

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
        self.admission.arrange(self.backends, self.holding)
        self._limiting = self.holding or self.auto
        self.probes = any(backend.reporting.probed for backend in self.backends)
        if self.holding:
            for backend in self.backends:
                backend.load.set_others(0)
                backend.refile()
        self.pump()

    def changed(self, backend: Backend) -> None:
        if backend.conduct.accused and not backend.healthy:  # when it is back, it gets a new trial
            self.suspicion.try_again(backend)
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
            if self.ejection.watch(backend, self.backends, now):
                self.changed(backend)
        self.admission.update(self.traffic.rate_per_s, now)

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
        ordinary = not (need.retry or need.lasting or need.free or need.prefer)
        if not (ordinary and pool.members) or (self.waiting.jobs and self._limiting):
            self.admission.wait(job, need, now)
        elif trial := self._trial(need):
            job.granted(self.lease(job, (trial, "trial"), now))
        elif not self.holding:
            return self._pick(job, pool, now)
        elif isinstance(found := self._rule.held(pool, 1, need.cost, now, now), Backend):
            job.granted(self.lease(job, (found, None), now))
        else:
            self.admission.wait(job, need, now)
        return None

    def _send(self, job: Job, found: Backend, now: float) -> None:
        """To the backend that the rule has found, if that has room and is still in service."""
        if found.place.tier and self._has_room(found):
            job.granted(self.lease(job, (found, None), now))
        else:
            self.admission.wait(job, job.need._replace(prefer=None), now)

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
        self._send(job, found, now)
        return None

    def _worth_probing(self, sample: Sample[Backend]) -> list[Backend]:
        backends = [*sample.first, *sample.slow]
        if len(backends) == 1:
            return []
        if self._rule.asks_only_idle:
            backends = [b for b in backends if b.load.working < b.place.slots]
        return [b for b in backends if b.reporting.probed]

    def decide(self, job: Job) -> None:
        if job in self._probing:
            plan, sample = self._probing.pop(job)
            self._send(job, plan.rule.choose(plan, sample), self.clock())

    def cancel(self, job: Job, client_left: bool = False) -> None:
        self._probing.pop(job, None)
        self.admission.cancel(job, client_left)

    def _trial(self, need: Need) -> Backend | None:
        """A backend that the rules would pass over, but which needs requests to show what it can do."""
        if self._suspects_turn and (suspects := [b for b in self.pool.suspects if b.open and need.allows(b)]):
            return min(suspects, key=lambda b: (b.load.total, b.load.released_at))
        if not (self.estimates.trials or self.estimates.stretched):
            return None
        # A cheap request tells as much as a costly one. But backends with a model of their own may get no cheap ones.
        if need.cost > 1 and len(self.pool.within(need.among).members) == len(self.pool.members):
            return None
        return self.estimates.trial(need.allows, self.pool.tiers)

    # For admission.

    def choose(self, job: Job, need: Need, since: float, now: float) -> Choice | float | None:
        """A backend with room, or when to ask again, or None if there is none that may serve the job."""
        if need.prefer and need.prefer.place.tier:
            gives_up_at = since + _PATIENCE * self._redoing_s(job)
            if self._has_room(need.prefer) or self.estimates.stretches(need.prefer):
                return need.prefer, None
            if now < gives_up_at:
                return gives_up_at
        pool = self.pool.within(need.among)
        lasting = need.asks_stream and bool(job.kind.streams)
        if self._limiting and pool.members and not (need.retry or need.free or lasting):
            if trial := self._trial(need):
                return trial, "trial"
            rule = self._rule if self.holding else _HOLD
            found = rule.held(pool, self.waiting.rivals(need), need.cost, since, now)
            if isinstance(found, Backend):
                return found, None
            return found if found < math.inf else self._past_limits(job, need)
        if not (candidates := self.pool.candidates(need.allows)):
            return None
        branch = "diverted" if need.retry else None
        if lasting:
            return self._for_stream(need, candidates), branch
        if need.free:
            return min(candidates, key=lambda b: (not b.open, b.cost())), branch
        if with_room := list(filter(self._has_room, candidates)):
            return min(with_room, key=Backend.cost), branch
        return self._past_limits(job, need)

    def _has_room(self, backend: Backend) -> bool:
        return backend.open or not self._limiting

    def _for_stream(self, need: Need, candidates: list[Backend]) -> Backend:
        everyone = list(filter(need.allows, self.pool.members)) or candidates
        return min(everyone, key=lambda b: (b.load.lasting, b.load.rank, b.load.released_at))

    def _past_limits(self, job: Job, need: Need) -> Choice | float:
        """Only to find something out: whether a limit is true, or whether a new class gets the streams it asks for."""
        scouting = self._scout is not None and self._scout in self._scout.backend.load.unanswered
        if need.asks_stream and job.kind.streams is None and not scouting:
            return self._for_stream(need, self.pool.candidates(need.allows)), "trial"
        backend = self.admission.doubts.with_room(need.allows)
        return (backend, "trial") if backend else math.inf

    def lease(self, job: Job, choice: Choice, now: float) -> Lease:
        need = job.need
        backend, branch = choice
        lasting = need.asks_stream and bool(job.kind.streams)
        if (
            now < backend.health.warm_at
            and not (lasting or need.prefer)
            and self.rng.random() > self.ejection.warmth(backend, now)
        ):
            others = self.pool.candidates(lambda b: b is not backend and b.place.tier is not None and need.allows(b))
            if with_room := list(filter(self._has_room, others)):
                backend = min(with_room, key=Backend.cost)
                branch = "diverted"
        # The lot for the next request is drawn now, so that it cannot depend on what that asks for.
        self._suspects_turn = bool(self.pool.suspects) and self.rng.random() < self.pool.suspect_share
        self.decisions[branch or _BY_RULE[backend.idle][backend.place.speed_class]] += 1
        self.admission.sent()
        lease = Lease(self, backend, job.kind, lasting, need.free, now)
        if need.asks_stream:
            lease.asks_stream = True
            if job.kind.streams is None and branch == "trial":
                self._scout = lease
        return lease

    # What leases tell.

    def gave_up(self, lease: Lease) -> None:
        now = self.clock()
        self.admission.gave_up(lease, now)
        if self.ejection.gave_up(lease.backend, lease, self.backends, now):
            self.changed(lease.backend)

    def broke_off(self, backend: Backend, kind: RequestClass) -> None:
        """Word that a reply was cut short by its backend, after its lease has ended."""
        changed = self.suspicion.record(backend, kind, FAILED, 0.0, self.backends)
        if changed | self.ejection.record(backend, FAILED, self.backends, self.clock()):
            self.changed(backend)

    def released(self, lease: Lease, outcome: Outcome, now: float) -> None:
        backend, kind, fleet = lease.backend, lease.kind, self.backends
        took_s = now - lease.sent_at
        changed = False
        if lease.free and outcome is not FAILED:
            self.classes.served_free(kind, took_s, now)
        elif outcome is FAILED or (outcome in _REPLIED and not lease.lasting):
            changed = self.suspicion.record(backend, kind, outcome, took_s / kind.cost, fleet)
        if outcome in _ERRORS and not lease.free:
            unworked = 1 - lease.worked(now)
            kind.unworked += unworked
            self.traffic.unworked(unworked)
        changed |= self.ejection.record(backend, outcome, fleet, now)
        self.estimates.record(lease, outcome)
        self.admission.released(lease)
        if changed:
            self.changed(backend)
        elif self.waiting.jobs:
            self.pump()
