"""Plans for the fleet as it is: start from the analytic plan and refine it by simulation.

Candidates meet the same arrivals and sizes (common random numbers), so short runs already rank them. Each round drops
the worse ones and gives the rest a longer run.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from paceline_planner import limits, mean_field, optimise, progress, query_optimise
from paceline_planner.errors import InputError, one_of
from paceline_planner.fleet import Fleet, System
from paceline_planner.plan import Goal, Plan
from paceline_planner.prediction import Prediction
from paceline_planner.simulator import simulate

MODELS = ("finite", "mean-field")
_PRECISION, _LONGEST = 0.012, 16e6  # at full effort, a prediction runs until its 95% interval is this share of the mean
_IN_PYTHON = 0.2  # of those lengths, for a user's policy, which runs far more slowly
_NEAR_TIE = 0.004  # of the cost: less than a short run can tell apart
_MEAN_WEIGHT = 0.2  # under the p99 objective, 1% off the p99 is worth 5% on the mean


def analytic_plan(system: System, goal: Goal) -> Plan:
    """The plan to use until simulation has refined it. Takes milliseconds."""
    if goal.rule and goal.rule.analysed:
        return optimise.best_plan(system, goal)
    return goal.first_plan(system.fleet, system.load, alone=system.dispatchers == 1)


def can_tune(fleet: Fleet) -> bool:
    return fleet.count <= limits.TUNED_WORKERS and fleet.slots <= limits.TUNED_SLOTS


def _run_length(system: System, effort: float) -> int:
    """Queues forget their past more slowly at high load and with uneven sizes, so those runs are longer."""
    memory = (1 + system.unclassed.sizes.cv2) / 2 * (0.25 / max(1 - system.load, 0.01)) ** 2
    return int(effort * max(1e6 * min(max(memory, 0.6), 2.0), min(1500 * system.fleet.slots, 6e6)))


def _score(prediction: Prediction, objective: str) -> float:
    """Near its best, p99 hardly differs between plans whose means do, and short runs measure it badly."""
    return prediction.cost(objective) * float(prediction.cost() ** _MEAN_WEIGHT if objective == "p99" else 1.0)


@dataclass
class _Search:
    system: System
    goal: Goal
    effort: float

    def winner(self, plans: Sequence[Plan], effort: float = 1.0) -> Plan:
        system, objective = self.system, self.goal.objective
        left = plans = list(dict.fromkeys(plans))
        if len(plans) > 1 and not can_tune(system.fleet):
            raise InputError(
                f"too large a fleet to tune a plan by simulation: {system.fleet.count:,} workers with "
                f"{system.fleet.slots:,} slots, and the limits are {limits.TUNED_WORKERS:,} and "
                f"{limits.TUNED_SLOTS:,}; use --model mean-field"
            )
        seed = 0
        while len(left) > 1:
            seed += 1
            requests = max(_run_length(system, self.effort * effort) // len(left), 30 * system.fleet.slots)
            tried = progress.track(f"comparing {len(left)} plans", left)
            costs = {plan: _score(simulate(system, plan, requests, seed), objective) for plan in tried}
            ranked = sorted(left, key=lambda plan: costs[plan] * (1 + _NEAR_TIE * plans.index(plan) / len(plans)))
            left = ranked[: math.ceil(len(left) / 3)]
        return left[0]

    def probabilities(self, start: Plan) -> Plan:
        system, goal, fleet = self.system, self.goal, self.system.fleet
        if start.query:
            theorem = goal.first_plan(fleet)
            return self.winner([start, *(query_optimise.between(start, theorem, i / 6) for i in range(1, 7))])

        def safe(plan: Plan) -> Plan:
            return replace(plan, p_fast=fleet.fast_share(plan.k_fast), p_slow=1.0)

        if len(goal.samples()) > 1 or len(fleet.splits()) > 1:
            starts = [
                replace(optimise.best_plan(system, replace(goal, d_fast=d_fast, d_slow=d_slow)), k_fast=k_fast)
                for d_fast, d_slow in goal.samples()
                for k_fast in fleet.splits()
            ]
            start = self.winner([start, *starts, *(goal.pin(safe(plan)) for plan in starts)])
        # A finite fleet does best between the analytic plan and Theorem 1's, or a little to either side.
        at, safe_at = optimise.position(goal, start), optimise.position(goal, safe(start))
        positions = [at + (safe_at - at) * i / 6 for i in range(8)]
        positions += [at + (1 - system.load) * x for x in (-0.3, -0.1, 0.1, 0.2, 0.4)]
        plans = [optimise.path(goal, start)(min(2.0, max(0.0, x))) for x in positions]
        return self.winner([start, *(plan for plan in plans if mean_field.cost(system, plan) < math.inf)])


def best_plan(system: System, goal: Goal | None = None, effort: float = 1.0) -> Plan:
    """The best plan found for this fleet. `effort` scales the length of the simulations."""
    goal = goal or Goal()
    plan = analytic_plan(system, goal)
    if system.overloaded:
        return plan
    search = _Search(system, goal, effort)
    plan = plan.rule.tune(search, plan)
    # A held request reaches its backend a round trip late. When that is long against service, sending at once wins.
    # It can also win on p99, since under hold the same request may first wait and then get a slow backend.
    # And where sizes vary widely, sharing a backend beats waiting behind a long request.
    sharing = system.unclassed.sizes.cv2 > 1.5 and any(group.threads for group in system.fleet.groups)
    doubtful = goal.objective == "p99" or sharing or system.delay_s > 0.05 * system.fleet.groups[0].service_s
    if goal.rule is None and plan.rule.holds and doubtful:
        direct = goal.first_plan(system.fleet, system.load)
        direct = direct.rule.tune(_Search(replace(system, probing=False), goal, effort), direct)
        return search.winner([plan, direct], 0.5)
    return plan


def predict(system: System, plan: Plan, model: str = "finite", effort: float = 1.0) -> Prediction:
    one_of("model", model, MODELS)
    if model == "mean-field":
        return mean_field.solve(system, plan)
    share = 1.0 if plan.rule.compiled else _IN_PYTHON
    requests = _run_length(system, 1.5 * effort * share)
    found = simulate(system, plan, requests)
    shortfall = (found.intervals_s.get("mean", 0.0) / found.cost() / _PRECISION) ** 2
    if effort >= 1 and shortfall > 1.5:
        return simulate(system, plan, int(min(requests * shortfall, _LONGEST * share)))
    return found


def solve(system: System, goal: Goal, model: str = "finite", effort: float = 1.0) -> tuple[Plan, Prediction]:
    """The best plan under a model, and what that model predicts for it."""
    plan = optimise.best_plan(system, goal) if model == "mean-field" else best_plan(system, goal, effort)
    return plan, predict(system, plan, model, effort)
