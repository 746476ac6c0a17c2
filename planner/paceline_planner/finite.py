"""Plans for the fleet as it is: start from the analytic plan and refine it by simulation.

Candidates meet the same arrivals and sizes (common random numbers), so short runs already rank them. Each round drops
the worse ones and gives the rest a longer run.
"""

import math
from dataclasses import replace

from paceline_planner import mean_field, optimise
from paceline_planner.errors import one_of
from paceline_planner.fleet import System
from paceline_planner.plan import PAPER, PROBE_BUDGET, Goal, Plan, Prediction, first_plan
from paceline_planner.simulator import simulate

MODELS = ("finite", "mean-field")
_PRECISION, _LONGEST = 0.012, 16e6  # at full effort, a prediction runs until its 95% interval is this share of the mean
_MEAN_WEIGHT = 0.2  # under the p99 objective, 1% off the p99 is worth 5% on the mean


def analytic_plan(system: System, goal: Goal) -> Plan:
    """The plan to use until simulation has refined it. Takes milliseconds."""
    if goal.policy in PAPER:
        return optimise.best_plan(system, goal)
    return first_plan(goal, system.fleet, system.load, alone=system.dispatchers == 1)


def _run_length(system: System, effort: float) -> int:
    """Queues forget their past more slowly at high load and with uneven sizes, so those runs are longer."""
    memory = (1 + system.sizes.cv2) / 2 * (0.25 / max(1 - system.load, 0.01)) ** 2
    return int(effort * max(1e6 * min(max(memory, 0.6), 2.0), min(1500 * system.fleet.slots, 6e6)))


def _score(prediction: Prediction, objective: str) -> float:
    """Near its best, p99 hardly differs between plans whose means do, and short runs measure it badly."""
    return prediction.cost(objective) * float(prediction.cost() ** _MEAN_WEIGHT if objective == "p99" else 1.0)


def _winner(system: System, goal: Goal, plans: list[Plan], effort: float) -> Plan:
    """Earlier plans are the simpler or cheaper ones, and win near-ties."""
    plans = list(dict.fromkeys(plans))
    left, round_number = plans, 0
    while len(left) > 1:
        round_number += 1
        requests = max(_run_length(system, effort) // len(left), 30 * system.fleet.slots)
        costs = {plan: _score(simulate(system, plan, requests, round_number), goal.objective) for plan in left}
        ranked = sorted(left, key=lambda plan: costs[plan] * (1 + 0.004 * plans.index(plan) / len(plans)))
        left = ranked[: math.ceil(len(left) / 3)]
    return left[0]


def _paper_plan(system: System, goal: Goal, start: Plan, effort: float) -> Plan:
    fast, slow = system.fleet.classes(start.k_fast)
    if not (fast and slow) or goal.p_slow == 0 or None not in (goal.p_fast, goal.p_slow):
        return start
    if len(goal.samples()) > 1 or len(system.fleet.splits()) > 1:
        starts = [
            replace(optimise.best_plan(system, replace(goal, d_fast=d_fast, d_slow=d_slow)), k_fast=k_fast)
            for d_fast, d_slow in goal.samples()
            for k_fast in system.fleet.splits()
        ]
        safe = [goal.pin(replace(s, p_fast=system.fleet.fast_share(s.k_fast), p_slow=1.0)) for s in starts]
        start = _winner(system, goal, [start, *starts, *safe], effort)
    plan_at, at = optimise.path(goal, start), optimise.position(goal, start)
    # A finite fleet does best between the analytic plan and Theorem 1's, or a little to either side.
    safe_at = optimise.position(goal, replace(start, p_fast=system.fleet.fast_share(start.k_fast), p_slow=1.0))
    reach = 1 - system.load
    positions = [at + (safe_at - at) * i / 6 for i in range(8)] + [at + reach * x for x in (-0.3, -0.1, 0.1, 0.2, 0.4)]
    plans = [plan_at(min(2.0, max(0.0, x))) for x in positions]
    return _winner(system, goal, [start, *(p for p in plans if mean_field.cost(system, p) < math.inf)], effort)


def _hold_plan(system: System, goal: Goal, start: Plan, effort: float) -> Plan:
    levels = (start.patience, 0, 0.03, 0.07, 0.13, 0.19, 0.26, 0.38, 0.5, 0.7, 1, 1.4)
    plans = [replace(start, patience=float(patience)) for patience in levels]
    distinct = {tuple(plan.gates(system.fleet)): plan for plan in reversed(plans)}
    # Where the round trips alone would overload the fleet, thresholds can only be compared with them hidden.
    idle_share = system.delay_s * system.rate_per_s / system.fleet.slots
    ahead = 1.0 if system.load + idle_share > 0.97 and system.delay_s else None
    best = _winner(system, goal, [replace(p, ahead=ahead) for p in reversed(distinct.values())], effort)
    if system.delay_s == 0:
        return best
    return _winner(system, goal, [replace(best, ahead=a) for a in (None, 2.0, 1.0, 0.5, 0.25, 0.0)], effort * 0.6)


def _sed_plan(system: System, goal: Goal, start: Plan, effort: float) -> Plan:
    if not system.probing:
        start = replace(start, d_fast=0, d_slow=0)
    elif len(system.fleet.groups) > 1:
        plans = []
        for k_fast in system.fleet.splits():
            fast = sum(g.count for g in system.fleet.classes(k_fast)[0])
            for d_fast, d_slow in goal.samples(PROBE_BUDGET):
                fits = min(d_fast, fast), min(d_slow, system.fleet.count - fast)
                plans.append(goal.pin(replace(start, d_fast=fits[0], d_slow=fits[1], k_fast=k_fast)))
        start = _winner(system, goal, sorted(plans, key=lambda plan: plan.d_fast + plan.d_slow), effort * 0.5)
    weights = (start.wait_weight, 0.6, 1.0, 1.4, 2.2, 3.0, 4.5, 8.0) if len(system.fleet.groups) > 1 else (1.0,)
    return _winner(system, goal, [replace(start, wait_weight=weight) for weight in weights], effort * 0.5)


def best_plan(system: System, goal: Goal | None = None, effort: float = 1.0) -> Plan:
    """The best plan found for this fleet. `effort` scales the length of the simulations."""
    goal = goal or Goal()
    start = analytic_plan(system, goal)
    refine = {"jiq": _paper_plan, "jsq": _paper_plan, "hold": _hold_plan, "sed": _sed_plan}.get(start.policy)
    if refine is None or system.overloaded:
        return start
    plan = refine(system, goal, start, effort)
    # A held request reaches its backend a round trip late. When that is long against service, sending at once wins.
    # It can also win on p99, since under hold the same request may first wait and then get a slow backend.
    doubtful = goal.objective == "p99" or system.delay_s > 0.05 * system.fleet.groups[0].service_s
    if goal.policy == "auto" and plan.policy == "hold" and doubtful:
        direct = _sed_plan(replace(system, probing=False), goal, first_plan(goal, system.fleet, system.load), effort)
        return _winner(system, goal, [plan, direct], effort * 0.5)
    return plan


def predict(system: System, plan: Plan, model: str = "finite", effort: float = 1.0) -> Prediction:
    one_of("model", model, MODELS)
    if model == "mean-field":
        return mean_field.solve(system, plan)
    requests = _run_length(system, 1.5 * effort)
    found = simulate(system, plan, requests)
    shortfall = (found.intervals_s.get("mean", 0.0) / found.cost() / _PRECISION) ** 2
    if effort >= 1 and shortfall > 1.5:
        return simulate(system, plan, int(min(requests * shortfall, _LONGEST)))
    return found


def solve(system: System, goal: Goal, model: str = "finite", effort: float = 1.0) -> tuple[Plan, Prediction]:
    """The best plan under a model, and what that model predicts for it."""
    plan = optimise.best_plan(system, goal) if model == "mean-field" else best_plan(system, goal, effort)
    return plan, predict(system, plan, model, effort)
