"""The slow loop in real time: asks the learner and the solver, and hands their answers to the decider."""

import asyncio
import logging
import math
import os
import random
import statistics
from collections import Counter, deque
from collections.abc import Callable
from time import monotonic

from paceline_dispatcher.overview.board import Board
from paceline_dispatcher.planning.accuracy import Accuracy
from paceline_dispatcher.planning.decider import Decider
from paceline_dispatcher.planning.estimator import BACKENDS_PER_TICK, TICK_S, Estimator
from paceline_dispatcher.planning.needs import Needs
from paceline_dispatcher.planning.process import A, Line, Process, Q, Restarted
from paceline_dispatcher.planning.questions import Answer, Demand, Needed, Question
from paceline_dispatcher.routing.evidence.batches import EvidenceBatch, Findings
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.settings.policy import PolicySettings
from paceline_planner import Plan
from paceline_planner.errors import counted

log = logging.getLogger("paceline")

SPEEDUP = "PACELINE_EMULATED_SPEEDUP"  # `emulate` sets this variable, so that a user's policy sees the scenario's times

_MISTAKES_S = 10.0  # between two lines in the log about a user's policy
_EAGER_S, _EAGER_REQUESTS = 0.15, 500  # between batches, until this many requests have been measured
_LEARNING_SHARE = 0.04  # of a core. A large fleet has fewer batches
_BUSY_S, _BUSY_SHARE = 0.0005, 0.01  # an event loop that takes this long for each turn needs the core itself
_TURNS = 5
_IDLE_S = 5.0  # without a request. A process may have many such pools, which should cost little
_SIZING_S, _LONGEST_SIZING_S = 3.0, 15.0  # between two counts of the backends that are needed
_SIZING_SHARE = 0.03  # of a core


async def _lag_s(clock: Callable[[], float]) -> float:
    """How long a turn of the event loop takes just now."""
    turns_s = []
    for _ in range(_TURNS):
        began_at = clock()
        await asyncio.sleep(0)
        turns_s.append(clock() - began_at)
    return statistics.median(turns_s)


class Helpers:
    """The processes that all pools share. Each starts at its first question."""

    def __init__(self) -> None:
        self.learner = Process[EvidenceBatch, Findings]("paceline_dispatcher.learning")
        self.solver = Process[Question, Answer]("paceline_dispatcher.planning.solver")
        self.sizer = Process[Demand, Needed]("paceline_dispatcher.planning.sizing")


class LivePlanner:
    def __init__(
        self, settings: PolicySettings, clock: Callable[[], float] = monotonic, helpers: Helpers | None = None
    ) -> None:
        helpers = helpers or Helpers()
        self.router = Router(Plan(), clock, random.Random())
        self.router.sender.speedup = float(os.environ.get(SPEEDUP, 1))
        self.estimator = Estimator(self.router)
        self.decider = Decider(settings, self.router, self.estimator)
        self.measurements = self.estimator.measurements
        self.board = Board(self.router, self.measurements)
        self.probing = self.estimator.probing
        self.learner = helpers.learner.line()
        self.solver = helpers.solver.line()
        self.sizer = helpers.sizer.line()
        self.target_s: float | None = None
        self.needs = Needs()
        self.accuracy = Accuracy()
        self.counts = Counter(retries=0, ejections=0, planner_restarts=0)
        self.history: deque[tuple[float, float | None, float | None]] = deque(maxlen=300)  # measured and predicted
        self.proxy_is_busy = False  # one in another process, whose load our event loop does not show
        self.amend: Callable[[EvidenceBatch], EvidenceBatch] = lambda batch: batch  # with what peers have seen
        self._due = asyncio.Event()
        self._learner_remembers = False
        self._restored = 0
        self._mistakes_logged = 0
        self._next_mistake_at = -math.inf

    @property
    def _idle(self) -> bool:
        return self.router.clock() > self.router.traffic.active_at + _IDLE_S

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from what another process has learned."""
        self.decider.restore(snapshot)
        self._restored += 1
        self._learner_remembers = False

    def tick(self) -> None:
        self.decider.tick()
        now, answer = self.router.clock(), self.decider.answer
        self._log_mistakes(now)
        every_other = not self.history or now > self.history[-1][0] + 1.5 * TICK_S
        if every_other:
            predicted_s = answer.prediction.mean_s if answer and answer.prediction else None
            self.history.append((now, self.measurements.mean_s(now, 5.0), predicted_s))
            self.board.update(predicted_s)
            self.accuracy.compare(self.measurements.mean_s(now, self.estimator.span_s), predicted_s, now)
        if (every_other and not self._idle) or self.decider.outdated:
            self._due.set()

    def _log_mistakes(self, now: float) -> None:
        sender = self.router.sender
        if sender.mistakes > self._mistakes_logged and now >= self._next_mistake_at:
            requests = counted(sender.mistakes - self._mistakes_logged, "request")
            log.error("the policy failed, and %s went to the least loaded backend: %s", requests, sender.last_mistake)
            self._mistakes_logged = sender.mistakes
            self._next_mistake_at = now + _MISTAKES_S

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self.keep_learning())
            group.create_task(self.keep_planning())
            while True:
                await asyncio.sleep(TICK_S)
                self.tick()

    async def keep_learning(self) -> None:
        try:
            await self._ask(self.learner, EvidenceBatch([]))  # so that it is loaded before the first requests end
            while True:
                batch = self.amend(self.decider.evidence())
                lag_s = await _lag_s(self.router.clock) if batch.has_news else 0.0
                pause_s = TICK_S if self.router.estimates.measured > _EAGER_REQUESTS or self._idle else _EAGER_S
                if batch.has_news and (findings := await self._teach(batch._replace(lag_s=lag_s))):
                    self.decider.learned(findings)
                    share = _BUSY_SHARE if lag_s > _BUSY_S or self.proxy_is_busy else _LEARNING_SHARE
                    pause_s *= max(1.0, findings.took_s / share / TICK_S)
                elif self._idle:  # gathering even no evidence takes time for each backend
                    pause_s *= max(1.0, len(self.router.backends) / BACKENDS_PER_TICK)
                await asyncio.sleep(pause_s)
        finally:
            await self.learner.close()

    async def _teach(self, batch: EvidenceBatch) -> Findings | None:
        snapshot = None if self._learner_remembers else self.estimator.snapshot().encode()
        restored = self._restored
        findings = await self._ask(self.learner, batch._replace(snapshot=snapshot))
        findings = findings if restored == self._restored else None
        self._learner_remembers = findings is not None
        return findings

    async def keep_planning(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._keep_solving())
            group.create_task(self._keep_sizing())

    async def _keep_sizing(self) -> None:
        try:
            while True:
                began_at = self.router.clock()
                demand = self.decider.demand(self.target_s) if self.target_s else None
                if demand and (needed := await self._ask(self.sizer, demand)):
                    self.needs.take(demand, needed, self.router.clock())
                took_s = self.router.clock() - began_at
                await asyncio.sleep(min(max(_SIZING_S, took_s / _SIZING_SHARE), _LONGEST_SIZING_S))
        finally:
            await self.sizer.close()

    async def _keep_solving(self) -> None:
        try:
            while True:
                await self._due.wait()
                self._due.clear()
                await self._plan()
        finally:
            await self.solver.close()

    async def _plan(self) -> None:
        situation = self.decider.situation
        question = self.decider.question()
        answer = await self._ask(self.solver, question) if question else None
        if answer and situation == self.decider.situation:
            self.decider.take(answer)

    async def _ask(self, line: Line[Q, A], question: Q) -> A | None:
        try:
            return await line.ask(question)
        except Restarted:
            return None
        except (OSError, EOFError) as error:
            self.counts["planner_restarts"] += 1
            log.warning("a planning process failed (%r); routing goes on with what it last gave", error)
            await asyncio.sleep(1)
            return None
