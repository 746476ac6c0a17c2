"""Which plan is in force: a safe one at once after any change, then the solver's. Runs on the router's clock."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto

from paceline_dispatcher.planning.estimator import Estimator
from paceline_dispatcher.planning.questions import Answer, Demand, Question
from paceline_dispatcher.routing.evidence.batches import EvidenceBatch, Findings
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.routing.fleet.backend import Backend, Settings
from paceline_dispatcher.routing.hosts import reports
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.settings.policy import PolicySettings
from paceline_planner import Curve, Fleet, Goal, Group, Plan, System
from paceline_workers.report import LoadReport

_ENOUGH = 200  # requests behind learned curves, whose speeds are then good to about a tenth
_LOAD_STEP = 0.05  # a change of load that is worth a new plan at once


class Mode(Enum):
    """What auto has to go by."""

    ALONE = auto()  # this dispatcher's counts are the whole truth
    PROBING = auto()
    COUNTING = auto()


def _shown(backend: Backend) -> Curve:
    fit = backend.estimate.fit
    return backend.place.curve if backend.limited else fit.curve._replace(knee=fit.concurrency[0])


class Decider:
    def __init__(self, settings: PolicySettings, router: Router, estimator: Estimator) -> None:
        self.settings = settings
        self.system: System | None = None  # as last asked about
        self.answer: Answer | None = None
        self.situation: object = None  # an answer holds only for the situation of its question
        self.mode = Mode.PROBING
        self._router = router
        self._estimator = estimator

    @property
    def _by_label(self) -> bool:
        rule = self.settings.goal().rule
        return rule is not None and rule.trusts_labels

    @property
    def outdated(self) -> bool:
        fleet = self._router.pool.fleet
        if fleet is None or self.system is None or self.answer is None:
            return True
        return abs(self._router.traffic.rate_per_s / fleet.capacity_per_s - self.system.load) > _LOAD_STEP

    @property
    def too_thin(self) -> bool:
        """Whether too little is known of the backends' curves for a prediction to mean anything."""
        estimates, members = self._router.estimates, self._router.pool.members
        if self._by_label and any(not b.limited and (b.concurrency or 1) > 1 for b in members):
            return True  # the paper's rules take one request to fill these, and the model would take them at their word
        learned = not all(b.told_slots for b in members)
        return learned and not (estimates.known and estimates.measured >= _ENOUGH)

    def take_backends(self, backends: Mapping[Backend, Settings]) -> None:
        self._router.take(backends, self._by_label)
        self.review()

    def reported(self, backend: Backend, report: LoadReport, own: int, finished: int, probed: bool) -> None:
        """A report that was asked for when `own` of our requests were at the backend and `finished` had left."""
        if reports.reported(self._router, backend, report, own, finished, probed):
            self.review()

    def evidence(self) -> EvidenceBatch:
        self._estimator.heed_stall()
        return self._router.evidence(self._by_label, self._estimator.probing.delay_s)

    def learned(self, findings: Findings) -> None:
        self._router.learned(findings, self._by_label)
        self.review()

    def restore(self, snapshot: Snapshot) -> None:
        self._router.restore(snapshot, self._by_label)
        self.review()

    def tick(self) -> None:
        if self._estimator.tick(self._by_label):
            self.review()

    def _goal(self) -> Goal:
        """The user's goal, narrowed to what is possible now."""
        asked, pool, traffic = self.settings.goal(), self._router.pool, self._router.traffic
        probed = any(backend.reporting.probed for backend in pool.members)
        if self.settings.load_source == "probe" or (probed and not traffic.alone):
            self.mode = Mode.PROBING if probed else Mode.COUNTING
        else:
            self.mode = Mode.COUNTING if traffic.shared else Mode.ALONE
        goal = asked if self.mode is Mode.ALONE else asked.settled()
        probes = probed and (self.mode is Mode.PROBING or asked.rule is not None)
        return replace(goal, d_fast=0, d_slow=0) if goal.rule and goal.rule.can_count and not probes else goal

    def _safe_plan(self, goal: Goal, fleet: Fleet) -> Plan:
        """With unknown speeds, the load is unknown too."""
        router = self._router
        known = router.estimates.known
        return goal.first_plan(fleet, router.traffic.rate_per_s / fleet.capacity_per_s if known else None, alone=True)

    def review(self) -> None:
        """After any change: if the plan was made for another fleet or mode, replace it at once with a safe one."""
        router = self._router
        if router.auto != (self.settings.goal().rule is None):
            router.auto = not router.auto
            router.arrange()
        goal, fleet = self._goal(), router.pool.fleet
        if fleet is None:
            self.system = self.answer = self.situation = None
            return
        given = Counter((b.told_slots, b.settings.label) for b in router.pool.members)
        situation = goal, goal.rule, given, router.estimates.known, self.too_thin
        if situation != self.situation:
            self.situation = situation
            self._estimator.fleet_since = router.clock()
            self.answer = None
        if self.answer is None:
            for _ in range(2):  # the policy decides how labels group the fleet, which may call for another plan
                if (fleet := router.pool.fleet) and (plan := self._safe_plan(goal, fleet)) != router.plan:
                    router.arrange(plan)

    def _system(self, goal: Goal) -> System | None:
        router = self._router
        probing = any(b.reporting.probed for b in router.pool.members) and (goal.d_fast, goal.d_slow) != (0, 0)
        alone = not router.traffic.shared or (goal.rule is not None and goal.rule.holds)
        return self._estimator.system(probing, alone)

    def demand(self, target_s: float) -> Demand | None:
        """A backend whose limit is not known counts for as many requests as it has been seen to run."""
        router, goal = self._router, self._goal()
        system = self._system(goal)
        if system is None or router.estimates.measured < _ENOUGH or not router.plan.rule.compiled:
            return None
        alike = Counter((_shown(b), "slow" if b.place.class_index else "fast") for b in router.pool.members)
        fleet = Fleet(tuple(Group.of(count, curve, label) for (curve, label), count in alike.items()))
        return Demand(replace(system, fleet=fleet), goal, target_s, self._estimator.seen())

    def question(self) -> Question | None:
        """What to ask the solver, if it can help."""
        router, goal = self._router, self._goal()
        self.system = system = self._system(goal)
        if system is None:
            return None
        safe = self._safe_plan(goal, system.fleet)
        if system.overloaded or not safe.rule.compiled or self.too_thin:
            self.take(Answer(safe))
            return None
        plan = None if router.estimates.known else safe
        return Question(system, goal, self.settings.model, plan, self._estimator.seen(), router.estimates.measured)

    def take(self, answer: Answer) -> None:
        self.answer = answer
        if answer.plan != self._router.plan:
            self._router.arrange(answer.plan)
