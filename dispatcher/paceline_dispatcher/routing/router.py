"""From a job to a lease, and from its outcome to those who learn from it.

The relay, the plugins and tests in simulated time all drive this. Every rule lives in one of the folders beside it.
"""

from collections.abc import Callable, Mapping
from random import Random
from typing import Final

from paceline_dispatcher.routing.admission.admission import Admission
from paceline_dispatcher.routing.admission.peers import Peers
from paceline_dispatcher.routing.admission.queue import Queue
from paceline_dispatcher.routing.choosing.chooser import Chooser
from paceline_dispatcher.routing.evidence import gathering
from paceline_dispatcher.routing.evidence.batches import EvidenceBatch, Findings
from paceline_dispatcher.routing.evidence.estimates import Estimates
from paceline_dispatcher.routing.evidence.shortfall import Shortfall
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.routing.fleet.backend import Backend, Settings, State
from paceline_dispatcher.routing.health import bad_replies, hollow, silence
from paceline_dispatcher.routing.health.ejection import Ejection
from paceline_dispatcher.routing.job import Job, Send
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import DECLINED, FAILED, Outcome
from paceline_dispatcher.routing.traffic.classes import Classes, RequestClass
from paceline_dispatcher.routing.traffic.rate import Traffic
from paceline_planner import Plan
from paceline_planner.choosing import Sample
from paceline_planner.plan import Sender

BRANCHES: Final = ("idle_fast", "idle_slow", "busy_fast", "busy_slow", "trial", "diverted")
# By whether the backend is idle, and whether it is in the quickest class.
_BY_POLICY: Final = {True: {True: "idle_fast", False: "idle_slow"}, False: {True: "busy_fast", False: "busy_slow"}}


class Router:
    def __init__(self, plan: Plan, clock: Callable[[], float], rng: Random) -> None:
        self.clock = clock
        self.rng = rng
        self.plan = plan
        self.backends: list[Backend] = []
        self.auto = False  # whether the plan is auto's choice, and so keeps to limits whatever its policy
        self.peers = Peers()
        self.waiting = Queue()
        self.ejection = Ejection()
        self.classes = Classes()
        self.estimates = Estimates()
        self.shortfall = Shortfall()
        self.traffic = Traffic(clock())
        self.sender = Sender(clock, rng, lambda: self.plan, self.waiting.__len__)
        self.chooser = Chooser(self.sender, self.ejection, self.waiting.waiting_for)
        self.pool = self.chooser.pool
        self.admission = Admission(self.chooser, self.waiting, self.peers, self.classes, self.lease, clock)
        self.pump = self.admission.pump
        self.freed = self.admission.freed
        self.gave_up = self.admission.gave_up
        self.decisions = dict.fromkeys(BRANCHES, 0)
        self.on_change: Callable[[Backend], None] = lambda backend: None  # of its health or its standing
        self._probing: dict[Job, tuple[Callable[[Sample[Backend]], Backend], Sample[Backend]]] = {}

    @property
    def holding(self) -> bool:
        return self.chooser.holding

    # The way of a request.

    def submit(self, job: Job) -> list[Backend] | None:
        """Grants, holds or refuses the job, or returns backends to probe before `decide` is called."""
        now, need, chooser = self.clock(), job.need, self.chooser
        if not (need.retry or need.free):
            self.traffic.arrived(now, job.kind, need.is_planned_for)
        if need.prefer and not chooser.is_best(job, need.prefer, now):
            need = need._replace(prefer=None)
        behind_others = chooser.limiting and (self.waiting.jobs or self.peers.waiting)
        choice = None if behind_others else chooser.choose(job, need, now, now, None)
        if isinstance(choice, Send):
            job.granted(self.lease(job, choice, now))
        elif isinstance(choice, Sample):
            self._probing[job] = chooser.chooses(), choice
            return chooser.worth_probing(choice)
        else:
            self.admission.wait(job, need, now)
        return None

    def decide(self, job: Job) -> None:
        """The job's probes have been answered, or are late."""
        if job not in self._probing:
            return
        now = self.clock()
        if choice := self.chooser.among_probed(job, *self._probing.pop(job), now):
            job.granted(self.lease(job, choice, now))
        else:
            self.admission.wait(job, job.need._replace(prefer=None), now)

    def cancel(self, job: Job, client_left: bool = False) -> None:
        self._probing.pop(job, None)
        self.admission.cancel(job, client_left)

    def lease(self, job: Job, choice: Send, now: float) -> Lease:
        need, backend = job.need, choice.backend
        self.decisions[choice.branch or _BY_POLICY[backend.idle][backend.place.class_index == 0]] += 1
        self.admission.sent()
        if self.pool.sidelined:
            self.chooser.exploration.draw(self.pool, self.admission.full)
        lease = Lease(self, backend, job.kind, need.asks_stream, need.free, now)
        lease.pinned = backend is need.home
        lease.manner = need.manner
        self.changed(lease)
        return lease

    def changed(self, lease: Lease, outcome: Outcome | None = None) -> None:
        self.peers.on_lease(lease, outcome)

    def released(self, lease: Lease, outcome: Outcome, now: float) -> None:
        backend, kind = lease.backend, lease.kind
        took_s = now - lease.sent_at
        if lease.free:
            self.classes.served_free(kind, took_s, now)
        elif outcome in (DECLINED, FAILED):
            unworked = 1 - lease.worked(now)
            kind.unworked += unworked
            self.traffic.unworked(unworked)
        changed = bad_replies.record(lease, outcome, now)
        changed |= self.ejection.record(backend, outcome, self.backends, now)
        gathering.record(lease, outcome, took_s)
        self.admission.released(lease)
        self.changed(lease, outcome)
        if changed:
            self._judged(backend)
        elif self.waiting.jobs:
            self.freed(backend)

    def broke_off(self, backend: Backend, kind: RequestClass) -> None:
        """A host has learned, after the lease had ended, that the backend cut a reply short."""
        now = self.clock()
        changed = bad_replies.compare(backend, kind, True, FAILED, now, now)
        if changed | self.ejection.record(backend, FAILED, self.backends, now):
            self._judged(backend)

    # What changes the way. Each of these leaves the pool arranged.

    def take(self, backends: Mapping[Backend, Settings], by_label: bool = False) -> None:
        for backend, settings in backends.items():
            if settings.label != backend.settings.label and backend.load.sent:  # it is not to be judged by how it was
                bad_replies.forget(backend)
                hollow.relabelled(backend)
            backend.settings = settings
        self.backends = list(backends)
        self.estimates.name(self.backends)
        self.estimates.guess(self.backends, by_label)
        self.arrange()

    def checked(self, backend: Backend, problem: str | None, reached: bool = True) -> None:
        """An active check has passed, if there is no problem, or else has failed."""
        if self.ejection.checked(backend, problem, self.clock(), reached):
            self._judged(backend)

    def update(self, by_label: bool) -> None:
        """Follow the passing of time."""
        now = self.clock()
        self.classes.update()
        for backend in self.backends:
            backend.load.age(now)
            changed = bad_replies.age(backend)
            if silence.watch(backend, self.backends, now):
                changed |= self.ejection.stopped_answering(backend, self.backends, now)
            if changed:
                self._judged(backend)
        self._check_curves(now)
        self.estimates.guess(self.backends, by_label)
        self.estimates.update(self.backends, self.traffic, now)
        self.chooser.exploration.update(self.pool.members, self.traffic.requests, by_label, now)
        self.admission.update(self.traffic.rate_per_s, self.estimates.measured > 0, now)
        self.arrange()

    def _check_curves(self, now: float) -> None:
        if self.peers.unseen:  # curves that were learned together with peers cannot be judged without their counts
            self.shortfall.skip()
        hearsay = self.estimates.hearsay
        self.shortfall.update(self.pool.members, self.admission.round_s(), self.classes.cv2, hearsay, now)
        if hearsay and self.shortfall.found:
            self.estimates.drop(self.backends)
            self.shortfall = Shortfall()

    def evidence(self, by_label: bool, delay_s: float) -> EvidenceBatch:
        evidence = [gathering.take(backend, self.traffic.shared, self.clock()) for backend in self.backends]
        return EvidenceBatch(evidence, by_label, delay_s, start_anew=self.estimates.take_dropped())

    def learned(self, findings: Findings, by_label: bool) -> None:
        self.shortfall.learned()
        self.estimates.take(self.backends, findings)
        self.estimates.guess(self.backends, by_label)
        hollow.follow_estimates(self.backends)
        if self.estimates.known:
            self.classes.take(findings.costs, self.pool.unit_s, self.clock())
        self.arrange()

    def restore(self, snapshot: Snapshot, by_label: bool) -> None:
        """Start from what another process has learned."""
        self.estimates.restore(self.backends, snapshot)
        self.estimates.guess(self.backends, by_label)
        self.classes.restore(snapshot.classes)
        self.arrange()
        self.shortfall.start_counting(self.pool.members, self.clock())

    def arrange(self, plan: Plan | None = None) -> None:
        """Take on a new plan, or a change in the backends' health, speed or slots."""
        self.plan = plan or self.plan
        self.pool = self.chooser.arrange(self.backends, self.plan, self.auto, self.shortfall.slowdown)
        self.pool.start_from(self.peers.position)
        self.chooser.load = self.estimates.known * self.traffic.rate_per_s / self.pool.capacity_per_s
        self.traffic.with_peers = bool(self.peers.in_step)
        self.classes.class_cv2 = self.estimates.sizes.cv2
        if self.holding:  # other senders' requests cannot be waited for, since we never hear of their end
            for backend in self.backends:
                backend.load.set_others(0)
        self.admission.arrange(self.backends)

    def _judged(self, backend: Backend) -> None:
        if backend.health.state is State.DOWN:  # what comes back will be a new process
            bad_replies.forget(backend)
        self.arrange()
        self.on_change(backend)
