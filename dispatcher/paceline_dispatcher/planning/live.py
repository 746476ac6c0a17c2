"""The slow loop: estimate, choose how to route, ask the planning process, and swap in its plan."""

import asyncio
import logging
import random
import statistics
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from time import monotonic

from paceline_dispatcher.planning.questions import Answer, PlanningProcess, Question
from paceline_dispatcher.routing.backend import Backend, Settings
from paceline_dispatcher.routing.measurements import Measurements, Recent
from paceline_dispatcher.routing.pool import trusts_labels
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.settings.config import PolicySettings
from paceline_planner import Fleet, Goal, Plan, System
from paceline_planner.plan import first_plan
from paceline_workers.report import LoadReport

log = logging.getLogger("paceline")

TICK_S = 0.5
_SPEEDS_PER_TICK = 200  # larger fleets have their speeds updated every few ticks, which bounds the cost


def _typical(times_s: Iterable[float]) -> float:
    """The mean without the slowest tenth, which is pauses and not the network."""
    ordered = sorted(times_s)
    return statistics.fmean(ordered[: len(ordered) - len(ordered) // 10]) if ordered else 0.0


@dataclass
class Probing:
    """How load reports are going."""

    answers: int = 0
    total_s: float = 0.0
    failures: Counter[str] = field(default_factory=lambda: Counter(late=0, timeout=0, error=0))
    trips_s: deque[float] = field(default_factory=lambda: deque(maxlen=200))
    waits_s: deque[float] = field(default_factory=lambda: deque(maxlen=200))
    delay_s: float = 0.0  # the usual round trip to a backend

    def answered(self, trip_s: float, timed: bool = True) -> None:
        self.answers += 1
        self.total_s += trip_s
        if timed:
            self.trips_s.append(trip_s)


class LivePlanner:
    def __init__(self, settings: PolicySettings) -> None:
        self.settings = settings
        self.router = Router(Plan(), monotonic, random.Random())
        self.speeds = self.router.speeds
        self.measurements = Measurements()
        self.probing = Probing()
        self.counts = Counter(retries=0, ejections=0, planner_restarts=0, reload_failures=0, log_lines_lost=0)
        self.process = PlanningProcess()
        self.system: System | None = None  # as last estimated
        self.answer: Answer | None = None
        self.mode = "probing"  # what auto may do: "alone", "probing" or "counting"
        self.history: deque[tuple[float, float | None, float | None]] = deque(maxlen=300)  # measured and predicted
        self._situation: object = None
        self._due = asyncio.Event()
        self._ticks = 0

    def take_backends(self, backends: Mapping[Backend, Settings]) -> None:
        self.router.take(backends)
        self._update_speeds()
        self.review()

    def reported(self, backend: Backend, report: LoadReport, own: int, finished: int, probed: bool) -> None:
        router = self.router
        before = router.traffic.shared, backend.reporting.slots
        router.reported(backend, report, own, finished, probed)
        if before != (router.traffic.shared, report.slots) or probed > router.probes:
            self.review()
            router.reported(backend, report, own, finished, probed)  # the new plan may take other senders into account

    def recent(self) -> Recent:
        """Over the time for which the arrival rate has held, so that it can be set beside the prediction."""
        return self.measurements.recent(monotonic(), max(self.router.traffic.window.seconds, 2.0))

    def _update_speeds(self) -> None:
        self.router.learn(trusts_labels(self.settings.goal().policy), self.probing.delay_s)

    def _goal(self) -> Goal:
        """The user's goal, narrowed to what is possible now."""
        goal, pool, traffic = self.settings.goal(), self.router.pool, self.router.traffic
        probed = any(backend.reporting.probed for backend in pool.members)
        if self.settings.load_source == "probe" or (probed and not traffic.alone):
            self.mode = "probing" if probed else "counting"
        else:
            self.mode = "alone" if pool.slots_known and not traffic.shared else "counting"
        if goal.policy == "auto" and self.mode != "alone":
            goal = replace(goal, policy="sed")
        if goal.policy == "sed" and not (probed and (self.mode == "probing" or self.settings.policy == "sed")):
            goal = replace(goal, d_fast=0, d_slow=0)
        return goal

    def _safe_plan(self, goal: Goal, fleet: Fleet) -> Plan:
        load = self.router.traffic.rate_per_s / fleet.capacity_per_s if self.speeds.known else None
        plan = first_plan(goal, fleet, load, alone=True)
        if plan.policy == "hold" and load is None:
            return replace(plan, patience=0.0)
        # With unknown slots a count says little about waiting, so it is not given extra weight.
        return plan if self.router.pool.slots_known else replace(plan, wait_weight=1.0)

    def review(self) -> None:
        """After any change: if the plan was made for another fleet or mode, replace it at once with a safe one."""
        router = self.router
        router.arrange()
        goal, fleet = self._goal(), router.pool.fleet
        if fleet is None:
            self.system = self.answer = self._situation = None
            return
        situation = (
            goal,
            router.pool.slots_known,
            self.speeds.known,
            [(g.count, g.slots, g.label) for g in fleet.groups],
        )
        if situation != self._situation or self.answer is None:
            if situation != self._situation:
                self._situation, self.answer = situation, None
                self._due.set()
            router.arrange(plan=self._safe_plan(goal, fleet))
            if (fleet := router.pool.fleet) and (plan := self._safe_plan(goal, fleet)) != router.plan:
                router.arrange(plan=plan)  # the policy decides how labels group the fleet

    def _question(self) -> Question | None:
        router, goal = self.router, self._goal()
        fleet, traffic, pool = router.pool.fleet, router.traffic, router.pool
        if fleet is None or self.speeds.measured < 5:
            self.system = None
            return None
        probed = any(backend.reporting.probed for backend in pool.members)
        self.system = System(
            fleet,
            max(traffic.rate_per_s, 0.001 * fleet.capacity_per_s),
            self.speeds.sizes(),
            dispatchers=min(max(2, round(traffic.senders)), 64) if traffic.shared and goal.policy != "hold" else 1,
            probing=probed and (goal.d_fast, goal.d_slow) != (0, 0),
            delay_s=self.probing.delay_s,
            probe_s=_typical(self.probing.waits_s) if self.probing.waits_s else None,
        )
        modelled = self.speeds.known and (pool.slots_known or trusts_labels(goal.policy))
        guessing = self.system.overloaded or not modelled
        return Question(self.system, goal, self.settings.model, self._safe_plan(goal, fleet) if guessing else None)

    def tick(self) -> None:
        now, traffic = monotonic(), self.router.traffic
        self.probing.delay_s = _typical(self.probing.trips_s)
        was_shared = traffic.shared
        traffic.update(now)
        self.measurements.fold(now)
        self._ticks += 1
        if self._ticks * _SPEEDS_PER_TICK >= len(self.router.backends) or traffic.shared != was_shared:
            self._ticks = 0
            self._update_speeds()
            self.review()
        fleet = self.router.pool.fleet
        if fleet and self.system and abs(traffic.rate_per_s / fleet.capacity_per_s - self.system.load) > 0.05:
            self._due.set()
        if not self.history or now > self.history[-1][0] + 1.5 * TICK_S:
            prediction = self.answer and self.answer.prediction
            measured = self.measurements.mean_s(now, 5.0)
            self.history.append((now, measured, prediction.mean_s if prediction else None))
            self._due.set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self.keep_planning())
            while True:
                await asyncio.sleep(TICK_S)
                self.tick()

    async def keep_planning(self) -> None:
        try:
            while True:
                await self._due.wait()
                self._due.clear()
                situation, question = self._situation, self._question()
                if question and question.plan and question.system.overloaded:
                    self._take(Answer(question.plan))
                elif question:
                    answer = await self._ask(question)
                    if situation == self._situation and answer:
                        self._take(answer)
        finally:
            await self.process.close()

    async def _ask(self, question: Question) -> Answer | None:
        try:
            return await self.process.ask(question)
        except (OSError, EOFError) as error:
            self.counts["planner_restarts"] += 1
            log.warning("the planning process failed (%r); routing goes on with the last plan", error)
            await asyncio.sleep(1)
            return None

    def _take(self, answer: Answer) -> None:
        self.answer = answer
        if answer.plan != self.router.plan:
            self.router.arrange(plan=answer.plan)
