"""The best `p_idle` and `p_queue` for a query of any number of speed classes, under the mean-field model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from paceline_planner import mean_field, progress
from paceline_planner.fleet import System
from paceline_planner.plan import Plan

_UNSTABLE = 30.0  # stands for the logarithm of an infinite cost
_STARTS = 3
_SAME = 1e-9  # costs that are nearer than this are equal, and the simpler plan stays


def _with(safe: Plan, settings: Sequence[float]) -> Plan:
    """From `p_idle` without its first number, followed by weights for `p_queue`."""
    chances = [round(min(max(float(value), 0.0), 1.0), 12) for value in settings]
    p_idle, weights = chances[: len(safe.query) - 1], chances[len(safe.query) - 1 :]
    weights = [weight * (share > 0) for weight, share in zip(weights, safe.p_queue, strict=True)]
    return replace(safe, p_idle=(1.0, *p_idle), p_queue=tuple(weight / (sum(weights) or 1) for weight in weights))


def _settings(plan: Plan) -> list[float]:
    return [*plan.p_idle[1:], *plan.p_queue]


def between(plan: Plan, safe: Plan, share: float) -> Plan:
    """That share of the way from a plan to Theorem 1's."""
    return _with(safe, [a + share * (b - a) for a, b in zip(_settings(plan), _settings(safe), strict=True)])


def _simple_plans(safe: Plan) -> Iterator[Plan]:
    """The first few classes take requests while they are idle, and the first one or all of those also queue."""
    count = len(safe.query)
    for taking in range(1, count + 1):
        p_idle = [float(index < taking) for index in range(1, count)]
        for queueing in sorted({1, max(1, taking - 1), taking}):
            yield _with(safe, [*p_idle, *(share * (index < queueing) for index, share in enumerate(safe.p_queue))])


def best_plan(system: System, safe: Plan, objective: str) -> Plan:
    """A local search from the best few of the simple plans, among which Theorem 1's is stable at any load."""
    costs = {plan: mean_field.cost(system, plan, objective) for plan in _simple_plans(safe)}
    starts = [plan for plan in sorted(costs, key=costs.__getitem__) if costs[plan] < math.inf][:_STARTS]
    if not starts:
        return safe
    best = starts[0]

    def log_cost(settings: Sequence[float]) -> float:
        nonlocal best
        plan = _with(safe, settings)
        if plan not in costs:
            costs[plan] = mean_field.cost(system, plan, objective)
        if costs[plan] < costs[best] * (1 - _SAME):
            best = plan
        return min(math.log(costs[plan] / costs[starts[0]]), _UNSTABLE)

    for start in progress.track("solving", starts):
        settings = np.array(_settings(start))
        options = {"ftol": 1e-7, "eps": 1e-6, "maxiter": 40}
        optimize.minimize(log_cost, settings, method="SLSQP", bounds=[(0, 1)] * len(settings), options=options)
    return best
