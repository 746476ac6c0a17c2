"""The planning process. It answers at once from analysis or its cache, and simulates in the background."""

import contextlib
import math
import os
import sys
import time
from collections import Counter, deque
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from paceline_dispatcher.planning.forecast import Forecast, forecast
from paceline_dispatcher.planning.process import answer_all
from paceline_dispatcher.planning.questions import Answer, Question
from paceline_planner import Fleet, Plan, System, finite, mean_field

# Shares of one core. Refining may save up its share, so that the first few loads are planned without delay.
_PREDICTING, _REFINING, _SAVED_S = 0.015, 0.02, 10.0


@lru_cache(512)
def _profile(fleet: Fleet) -> NDArray[np.float64]:
    """[backend, feature], in steps that matter to a plan. Learned groups drift, so they cannot be matched."""
    unit_s = fleet.unit_s
    features = [(g.service_s / unit_s, g.slots / g.curve.capacity_per_s / unit_s, g.slots) for g in fleet.groups]
    return np.repeat(np.log(features) / (0.2, 0.15, 0.25), [g.count for g in fleet.groups], axis=0)


def _distance(a: Question, b: Question) -> float:
    """Below 1, the same plan suits both. Only proportions matter, so a fleet that is faster throughout is the same."""

    def shape(q: Question) -> object:
        labels = Counter(g.label for g in q.system.fleet.groups for _ in range(g.count))
        return q.goal, labels, bool(q.system.classes), q.system.probing, q.system.dispatchers > 1

    def proportions(system: System) -> list[float]:
        return [
            math.log1p(system.unclassed.sizes.cv2) / 0.3,
            math.log(0.02 + system.delay_s / system.fleet.unit_s) / 0.7,
        ]

    if shape(a) != shape(b):
        return math.inf
    gaps = [abs(x - y) for x, y in zip(proportions(a.system), proportions(b.system), strict=True)]
    gaps.append(np.sqrt(np.mean((_profile(a.system.fleet) - _profile(b.system.fleet)) ** 2, axis=0)).max())
    return max(abs(a.system.load - b.system.load) / (0.04 - 0.02 * min(a.system.load, 1.0)), *gaps)


def _only_when_idle() -> None:
    """On Linux, this thread then gives way at once to anything else, such as the relay."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


_THREAD = ThreadPoolExecutor(1, initializer=_only_when_idle)  # for all pools


class Solver:
    def __init__(self) -> None:
        self._plans: deque[tuple[Question, Plan]] = deque(maxlen=200)
        self._in_use: tuple[Question, Plan] | None = None
        self._predicted: tuple[Question, Plan, Forecast] | None = None
        self._job: Future[None] | None = None
        self._predict_at = self._refine_at = -math.inf

    def answer(self, question: Question) -> Answer:
        system, simulates = question.system, question.model == "finite" and not question.system.overloaded
        distance = self._recall(question) if simulates and not question.plan else math.inf
        refined = self._in_use[1] if self._in_use and distance < 2 else None
        plan = question.plan or refined or finite.analytic_plan(system, question.goal)
        predicted, last = None, self._predicted
        if simulates and last and last[1].rule is plan.rule and _distance(last[0], question) < 3:
            predicted = last[2]
        if simulates and (self._job is None or self._job.done()):
            if self._job:
                self._job.result()
            now = time.monotonic()
            moved = last is None or predicted is None or (refined and last[1] != plan)
            if (moved and now > self._refine_at) or now > self._predict_at:
                self._job = _THREAD.submit(self._predict, question, plan)
            elif not question.plan and distance >= 1 and now > self._refine_at and finite.can_tune(system.fleet):
                self._job = _THREAD.submit(self._refine, question)
        analysed = mean_field.solve(system, plan) if plan.rule.analysed else None
        return Answer(plan, refined is not None, analysed, *(predicted or ()))

    def _recall(self, question: Question) -> float:
        """Stay with the plan in use for as long as it suits, so that noise does not switch between neighbours."""
        if self._in_use is None or _distance(self._in_use[0], question) >= 1:
            self._in_use = min(list(self._plans), key=lambda kept: _distance(kept[0], question), default=None)
        return _distance(self._in_use[0], question) if self._in_use else math.inf

    def _predict(self, question: Question, plan: Plan) -> None:
        began_s, early = time.thread_time(), time.monotonic() < self._predict_at
        self._predicted = question, plan, forecast(question.system, plan, question.seen, question.measured)
        used_s = min(time.thread_time() - began_s, 0.5)  # the first run also loads or compiles the simulator
        self._predict_at = time.monotonic() + min(used_s / _PREDICTING, 15.0)
        if early:
            self._charge(used_s)

    def _refine(self, question: Question) -> None:
        began_s = time.thread_time()
        self._plans.append((question, finite.best_plan(question.system, question.goal, effort=0.5)))
        self._charge(time.thread_time() - began_s)

    def _charge(self, used_s: float) -> None:
        self._refine_at = max(self._refine_at, time.monotonic() - _SAVED_S / _REFINING) + used_s / _REFINING


if __name__ == "__main__":
    answer_all(lambda: Solver().answer)
