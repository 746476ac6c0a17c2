"""From a job to a lease: admit, filter, choose, score, lease. The relay, the plugins and simulated time drive this."""

import math
from collections.abc import Callable, Mapping
from random import Random

from paceline_dispatcher.routing import scores
from paceline_dispatcher.routing.admission import Admission, Choice
from paceline_dispatcher.routing.backend import Backend, Settings
from paceline_dispatcher.routing.classes import Classes, RequestClass
from paceline_dispatcher.routing.ejection import Ejection
from paceline_dispatcher.routing.estimates import Estimates
from paceline_dispatcher.routing.evidence import EvidenceBatch, Findings
from paceline_dispatcher.routing.job import Job, Need
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import DECLINED, FAILED, SERVED, Outcome
from paceline_dispatcher.routing.peers import Peers
from paceline_dispatcher.routing.pool import Part, Pool, for_stream
from paceline_dispatcher.routing.snapshot import Snapshot
from paceline_dispatcher.routing.suspicion import Suspicion
from paceline_dispatcher.routing.traffic import Traffic
from paceline_dispatcher.routing.trials import Trials
from paceline_dispatcher.routing.validity import Validity
from paceline_planner import Plan
from paceline_planner.choosing import Sample
from paceline_planner.policies.hold import Hold

BRANCHES = ("idle_fast", "idle_slow", "busy_fast", "busy_slow", "trial", "diverted")
_BY_RULE = {True: {"fast": "idle_fast", "slow": "idle_slow"}, False: {"fast": "busy_fast", "slow": "busy_slow"}}
_REPLIED = (SERVED, DECLINED, FAILED)
_HOLD = Hold()

Wait = float  # until when, or until a slot comes free


class Router:
    def __init__(self, plan: Plan, clock: Callable[[], float], rng: Random) -> None:
        self.clock = clock
        self.rng = rng
        self.plan = plan
        self.backends: list[Backend] = []
        self.pool = Pool([], plan)
        self.peers = Peers()
        self.admission = Admission(self)
        self.waiting = self.admission.queue
        self.pump = self.admission.pump
        self.ejection = Ejection()
        self.suspicion = Suspicion()
        self.classes = Classes()
        self.estimates = Estimates()
        self.traffic = Traffic(clock())
        self.validity = Validity(self.classes, self.traffic)
        self.shortfall = self.validity.shortfall
        self.decisions = dict.fromkeys(BRANCHES, 0)
        self.auto = False  # whether the plan is auto's choice, and so keeps to limits whatever its policy
        self.holding = False
        self.probes = False  # whether any backend answers probes
        self.on_change: Callable[[Backend], None] = lambda backend: None  # of its health or standing
        self._trials = Trials(self.estimates, self.admission.doubts, rng)
        self._probing: dict[Job, tuple[Plan, Sample[Backend]]] = {}
        self._rule = plan.rule
        self._limiting = False
        self._afresh = False  # the learner has yet to hear that the curves are to be learned anew

    # The way of a request.

    def submit(self, job: Job) -> list[Backend] | None:
        """Grants, holds or refuses the job, or returns backends to probe before `decide` is called."""
        now, need = self.clock(), job.need
        if self.shortfall.unproven and self._lapsed(now):  # a tick would come too late
            self._start_afresh()
        if not (need.retry or need.free):
            self.traffic.arrived(now, job.kind, not need.lasting)
        if need.prefer and not self._scores_best(job, need.prefer, now):
            need = need._replace(prefer=None)
        behind_others = self._limiting and (self.waiting.jobs or (self.peers.in_step and self.peers.waiting))
        found = None if behind_others else self.choose(job, need, now, now, None)
        if isinstance(found, tuple):
            job.granted(self.lease(job, found, now))
        elif isinstance(found, Sample):
            self._probing[job] = self.plan, found
            return self._worth_probing(found)
        else:
            self.admission.wait(job, need, now)
        return None

    def choose(
        self, job: Job, need: Need, since: float, now: float, rivals: float | None
    ) -> Choice | Sample[Backend] | Wait | None:
        """None if no backend may serve the job. `rivals` is the work that waits with it, if it is in the queue."""
        part = self.pool.within(need)
        if not (part.members or part.reserves):
            return None
        if need.free or (need.asks_stream and job.kind.streams):
            return self._without_slot(job, part), "diverted" if need.retry else None
        if need.prefer and (preferred := self._preferred(job, need.prefer, since, now)):
            return preferred
        if not need.retry and (trial := self._trials.before_policy(need, part, self.pool)):
            return trial, "trial"
        found = self._by_policy(need, part, since, now, rivals)
        if isinstance(found, Backend):
            return self._scored(job, found, part, now)
        if found == math.inf and (trial := self._trials.past_limits(job, need, part, self.pool)):
            return trial, "trial"
        return found

    def would_take(self, need: Need, since: float, now: float, rivals: float) -> Backend | None:
        found = self._by_policy(need, self.pool.within(need), since, now, rivals)
        return found if isinstance(found, Backend) else None

    def lease(self, job: Job, choice: Choice, now: float) -> Lease:
        need, (backend, branch) = job.need, choice
        self.decisions[branch or _BY_RULE[backend.idle][backend.place.speed_class]] += 1
        self.admission.sent()
        if self.pool.suspects:
            self._trials.draw(self.pool)
        lease = Lease(self, backend, job.kind, need.asks_stream, need.free, now)
        lease.pinned = backend is need.home
        lease.in_tokens = need.in_tokens
        self.changed(lease)
        return lease

    def decide(self, job: Job) -> None:
        """Its probes have been answered, or are late."""
        if job not in self._probing:
            return
        now, (plan, sample) = self.clock(), self._probing.pop(job)
        backend = plan.rule.choose(plan, sample)
        if backend.place.tier and self._has_room(backend):
            job.granted(self.lease(job, self._scored(job, backend, self.pool.within(job.need), now), now))
        else:
            self.admission.wait(job, job.need._replace(prefer=None), now)

    def cancel(self, job: Job, client_left: bool = False) -> None:
        self._probing.pop(job, None)
        self.admission.cancel(job, client_left)

    # Its steps.

    def _has_room(self, backend: Backend) -> bool:
        return backend.open or not self._limiting

    @staticmethod
    def _without_slot(job: Job, part: Pool | Part) -> Backend:
        if job.need.asks_stream and job.kind.streams:
            return for_stream(part)
        if job.kind.waits:
            return min(part.members or part.reserves, key=lambda b: b.load.in_flight)
        return min(part.candidates(), key=lambda b: (not b.open, b.cost()))

    def _scores_best(self, job: Job, preferred: Backend, now: float) -> bool:
        part = self.pool.within(job.need)
        in_service = preferred.place.tier is not None and part.allows(preferred)
        return in_service and scores.best(job, (preferred, *part.candidates()), self, now) is preferred

    def _preferred(self, job: Job, backend: Backend, since: float, now: float) -> Choice | Wait | None:
        if not backend.place.tier:
            return None
        if self._has_room(backend) or (self.estimates.stretches(backend) and not job.need.in_tokens):
            return backend, None
        others = filter(self._has_room, self.pool.within(job.need).candidates())
        gives_up_at = since + scores.worth_waiting_s(job, others, self, now)
        return gives_up_at if now < gives_up_at else None

    def _by_policy(
        self, need: Need, part: Pool | Part, since: float, now: float, rivals: float | None
    ) -> Backend | Sample[Backend] | Wait:
        """A policy that sends at once has no rule for a request that has waited or failed."""
        if part.members and not need.retry:
            if self.holding:
                return self._rule.held(part, 1 if rivals is None else rivals, need.cost, since, now)
            if rivals is None:
                return self._pick(part)
            if self._limiting:
                return _HOLD.held(part, rivals, need.cost, since, now)
        return min(filter(self._has_room, part.candidates()), key=Backend.cost, default=math.inf)

    def _pick(self, part: Pool | Part) -> Backend | Sample[Backend] | Wait:
        found = self._rule.pick(self.plan, part, self.rng)
        if isinstance(found, Sample):
            if self.probes and self._worth_probing(found):
                return found
            found = self._rule.choose(self.plan, found)
        return found if self._has_room(found) else -math.inf

    def _worth_probing(self, sample: Sample[Backend]) -> list[Backend]:
        backends = [*sample.first, *sample.slow]
        if len(backends) == 1:
            return []
        if self._rule.asks_only_idle:
            backends = [b for b in backends if b.load.working < b.place.slots]
        return [b for b in backends if b.reporting.probed]

    def _scored(self, job: Job, chosen: Backend, part: Pool | Part, now: float) -> Choice:
        backend = chosen
        if against_s := scores.against(job, chosen, self, now):
            backend = scores.better(job, chosen, against_s, filter(self._has_room, part.members), self, now)
        return backend, "diverted" if job.need.retry or backend is not chosen else None

    @property
    def load(self) -> float:
        fleet = self.pool.fleet
        return self.traffic.rate_per_s / fleet.capacity_per_s if fleet and self.estimates.known else 0.0

    # What leases tell.

    def changed(self, lease: Lease) -> None:
        if self.peers.on_lease:
            self.peers.on_lease(lease, None)

    def gave_up(self, lease: Lease) -> None:
        now = self.clock()
        self.admission.gave_up(lease, now)
        if self.ejection.gave_up(lease.backend, lease, self.backends, now):
            self._changed(lease.backend)

    def broke_off(self, backend: Backend, kind: RequestClass) -> None:
        """Word that a reply was cut short by its backend, after its lease has ended."""
        backend.replies.fail()
        changed = self.suspicion.record(backend, kind, FAILED, 0.0, self.backends)
        if changed | self.ejection.record(backend, FAILED, self.backends, self.clock()):
            self._changed(backend)

    def released(self, lease: Lease, outcome: Outcome, now: float) -> None:
        backend, kind, fleet = lease.backend, lease.kind, self.backends
        took_s = now - lease.sent_at
        changed = False
        if outcome >= FAILED:
            backend.replies.fail()
        if lease.free and outcome is not FAILED:
            self.classes.served_free(kind, took_s, now)
        elif outcome is FAILED or (outcome in _REPLIED and not lease.lasting):
            changed = self.suspicion.record(backend, kind, outcome, took_s / kind.cost, fleet, lease.pinned)
        if (outcome is DECLINED or outcome is FAILED) and not lease.free:
            unworked = 1 - lease.worked(now)
            kind.unworked += unworked
            self.traffic.unworked(unworked)
        changed |= self.ejection.record(backend, outcome, fleet, now)
        self.estimates.record(lease, outcome, took_s)
        self.admission.released(lease)
        if self.peers.on_lease:
            self.peers.on_lease(lease, outcome)
        if changed:
            self._changed(backend)
        elif self.waiting.jobs:
            self.pump()

    # The fleet and the plan. Each of these leaves the pool arranged.

    def take(self, backends: Mapping[Backend, Settings], by_label: bool = False) -> None:
        for backend, settings in backends.items():
            if settings.label != backend.settings.label:  # it is no longer to be judged by how it was
                self.suspicion.forget(backend)
            backend.settings = settings
        self.backends = list(backends)
        self.estimates.name(self.backends)
        self.estimates.guess(self.backends, by_label)
        self.arrange()

    def checked(self, backend: Backend, problem: str | None, reached: bool = True) -> None:
        """An active check passed (no problem) or failed."""
        if self.ejection.checked(backend, problem, self.clock(), reached):
            self._changed(backend)

    def update(self, by_label: bool) -> None:
        """Follow the passing of time."""
        now = self.clock()
        self.classes.update()
        self.validity.follow_sizes(self.estimates.sizes.cv2)
        self.estimates.guess(self.backends, by_label)
        self.estimates.update(self.backends, self.traffic, now, by_label)
        for backend in self.backends:
            backend.load.age(now)
            self.validity.free_slots(backend, now)
            if self.ejection.watch(backend, self.backends, now):
                self._changed(backend)
        if self._lapsed(now):
            self._start_afresh()
        self.admission.update(self.traffic.rate_per_s, now)
        self.arrange()

    def _lapsed(self, now: float) -> bool:
        """Curves that were learned with peers cannot be judged without their counts."""
        return self.validity.check([] if self.peers.unseen else self.pool.members, self.pool.unit_s, now)

    def _start_afresh(self) -> None:
        self._afresh = True
        self.estimates.forget(self.backends)
        self.estimates.guess(self.backends, self.plan.rule.trusts_labels)
        self.arrange()

    def evidence(self, by_label: bool, delay_s: float) -> EvidenceBatch:
        afresh, self._afresh = self._afresh, False
        evidence = [self.estimates.evidence(backend, self.traffic.shared) for backend in self.backends]
        return EvidenceBatch(evidence, by_label, delay_s, afresh=afresh)

    def learned(self, findings: Findings, by_label: bool) -> None:
        if self._afresh:  # they rest on what has been dropped meanwhile
            return
        self.estimates.take(self.backends, findings)
        self.estimates.guess(self.backends, by_label)
        self.suspicion.update(self.backends)
        if self.estimates.known:
            self.classes.take(findings.costs, self.pool.unit_s, self.clock())
        if findings.lingering and self.validity.take_lingering(findings.lingering, self.backends):
            self._start_afresh()
        self.arrange()

    def restore(self, snapshot: Snapshot, by_label: bool) -> None:
        """Start from what another process has learned."""
        self.estimates.restore(self.backends, snapshot)
        self.estimates.guess(self.backends, by_label)
        self.classes.restore(snapshot)
        self.validity.follow_sizes(snapshot.cv2)
        self.arrange()
        self.shortfall.doubt(self.pool.members, self.clock())

    def arrange(self, plan: Plan | None = None) -> None:
        """Take on a new plan, or a change in the backends' health, speed or slots."""
        self.plan = plan = plan or self.plan
        curves_hold = self.validity.curves_hold
        self.pool = Pool(self.backends, plan, self.pool, curves_hold)
        self.pool.start_from(self.peers.position)
        self.traffic.with_peers = bool(self.peers.in_step)
        self._rule = plan.rule
        self.holding = plan.rule.holds
        self._limiting = self.holding or self.auto
        self.probes = any(backend.reporting.probed for backend in self.backends)
        self.admission.arrange(self.backends, self.holding, curves_hold, self.estimates.sizes.cv2)
        for backend in self.backends if self.holding else ():
            backend.load.set_others(0)
        self.pump()

    def _changed(self, backend: Backend) -> None:
        if backend.standing.accused and not backend.healthy:  # when it is back, it gets a new trial
            self.suspicion.try_again(backend)
        self.arrange()
        self.on_change(backend)
