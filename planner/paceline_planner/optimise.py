"""The best settings for JIQ and JSQ under the mean-field model.

For a given use of the slow class, it is always better to reach it through idle backends than through queues. So the
optimum lies on one path: p_slow rises from 0 to 1 with p_fast = 1, then p_fast falls from 1 to 0 with p_slow = 1.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from scipy import optimize

from paceline_planner import mean_field, progress, query_optimise
from paceline_planner.errors import InputError
from paceline_planner.fleet import System
from paceline_planner.plan import Goal, Plan


def path(goal: Goal, plan: Plan) -> Callable[[float], Plan]:
    """The plans that the goal leaves open, by a position from 0 (least use of slow backends) to 2 (most)."""
    if goal.p_slow is not None or plan.d_fast + plan.d_slow == 0:
        return lambda at: goal.pin(replace(plan, p_fast=1 - at / 2))
    if goal.p_fast is not None:
        return lambda at: replace(plan, p_slow=at / 2)
    return lambda at: replace(plan, p_fast=min(1.0, 2 - at), p_slow=min(1.0, at))


def position(goal: Goal, plan: Plan) -> float:
    """Where a plan lies on its `path`."""
    if goal.p_slow is not None or plan.d_fast + plan.d_slow == 0:
        return 2 * (1 - plan.p_fast)
    return 2 * plan.p_slow if goal.p_fast is not None else plan.p_slow + 1 - plan.p_fast


def _best_probabilities(system: System, goal: Goal, safe: Plan) -> Plan:
    if goal.safe or (goal.p_fast is not None and goal.p_slow is not None):
        return safe
    if goal.p_slow == 0 or not all(system.fleet.classes(safe.k_fast)):
        return goal.pin(replace(safe, p_fast=1.0))
    plan_at = path(goal, safe)

    def cost(at: float) -> float:
        return mean_field.cost(system, plan_at(at), goal.objective)

    # The safe plan joins the grid because near load 1 only a thin strip around it is stable.
    grid = sorted({i / 10 for i in range(21)} | {position(goal, safe)})
    costs = [cost(at) for at in grid]
    index = costs.index(min(costs))
    if costs[index] == math.inf:
        return safe
    best = grid[index]

    def stable_towards(edge: float) -> float:
        if cost(edge) < math.inf:
            return edge
        inside = best
        for _ in range(24):
            middle = (inside + edge) / 2
            inside, edge = (middle, edge) if cost(middle) < math.inf else (inside, middle)
        return inside

    bounds = stable_towards(grid[max(index - 1, 0)]), stable_towards(grid[min(index + 1, len(grid) - 1)])
    found = optimize.minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-7})
    return plan_at(float(found.x) if found.fun < costs[index] * (1 - 1e-12) else best)


def _starts(system: System, goal: Goal) -> list[Plan]:
    """Theorem 1's setting for every way of splitting the probes and the fleet that the goal allows."""
    policy = goal.settled(analytic=True).policy
    return [
        goal.pin(Plan(policy, d_fast, d_slow, system.fleet.fast_share(k_fast), 1.0, k_fast=k_fast))
        for k_fast in system.fleet.splits()
        for d_fast, d_slow in goal.samples()
    ]


def _cheapest(system: System, goal: Goal, plans: list[Plan]) -> Plan:
    best = min(plans, key=lambda plan: mean_field.cost(system, plan, goal.objective))
    if mean_field.cost(system, best) < math.inf:
        return best
    return goal.settled(analytic=True).first_plan(system.fleet)


def best_plan(system: System, goal: Goal | None = None) -> Plan:
    """The best (p_fast, p_slow), and the best (d_fast, d_slow) if the goal has a budget `d`. Or those of its query."""
    goal = goal or Goal("jsq")
    if goal.query:
        safe = goal.first_plan(system.fleet)
        return safe if goal.safe else query_optimise.best_plan(system, safe, goal.objective)
    starts = progress.track("solving", _starts(system, goal))
    return _cheapest(system, goal, [_best_probabilities(system, goal, safe) for safe in starts])


def heuristic_plan(system: System, goal: Goal | None = None) -> Plan:
    """The best of the seven candidates in section 7 of the paper."""
    goal = goal or Goal("jsq")
    if goal.query or goal.safe:
        raise InputError("the heuristic chooses the probabilities for two speed classes; leave out query and safe")
    plans = []
    for safe in _starts(system, goal):
        share = system.fleet.fast_share(safe.k_fast)
        pairs = [(1.0, 0.0)] + [(p_fast, p_slow) for p_slow in (1 - share, 1.0) for p_fast in (1.0, share, 0.0)]
        plans += [goal.pin(replace(safe, p_fast=p_fast, p_slow=p_slow)) for p_fast, p_slow in pairs]
    return _cheapest(system, goal, plans)
