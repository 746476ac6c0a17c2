"""Questions about capacity. Each answer plans afresh for every fleet and rate that it tries."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from paceline_planner import finite, progress
from paceline_planner.errors import positive
from paceline_planner.fleet import Fleet, System
from paceline_planner.plan import Goal, Plan
from paceline_planner.prediction import Prediction

_EFFORT = 0.3  # each question needs many plans


@dataclass(frozen=True)
class Planner:
    """Answers for one goal and model. Targets apply to the goal's objective, the mean or p99."""

    goal: Goal
    model: str = "finite"

    def _cost(self, system: System) -> float:
        return finite.solve(system, self.goal, self.model, _EFFORT)[1].cost(self.goal.objective)

    def highest_rate_per_s(self, system: System, target_s: float) -> float | None:
        """None when even a nearly idle fleet misses the target."""
        positive("the target", target_s)
        low, high = 0.001, 1.0
        if self._cost(system.with_load(low)) > target_s:
            return None
        while high - low > 0.004 * low:
            middle = (low + high) / 2
            low, high = (middle, high) if self._cost(system.with_load(middle)) <= target_s else (low, middle)
        return low * system.fleet.capacity_per_s

    def backends_needed(self, system: System, target_s: float, group: int) -> int | None:
        """How many more like `fleet.groups[group]` meet the target. None when no reasonable number does."""
        positive("the target", target_s)
        groups = system.fleet.groups

        def meets(extra: int) -> bool:
            grown = (*groups[:group], replace(groups[group], count=groups[group].count + extra), *groups[group + 1 :])
            return self._cost(replace(system, fleet=Fleet(grown))) <= target_s

        # Enough of them to carry the whole rate at a fifth of their capacity; more would gain next to nothing.
        high = math.ceil(5 * system.rate_per_s / groups[group].curve.capacity_per_s) + 4
        if meets(0):
            return 0
        if not meets(high):
            return None
        low = 0
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if meets(middle) else (middle, high)
        return high

    def without_slow(self, system: System) -> Prediction:
        """The same traffic on the fast class alone."""
        fast = system.fleet.classes()[0]
        if not fast:
            return Prediction(stable=False)
        return finite.solve(replace(system, fleet=Fleet(tuple(fast))), self.goal, self.model)[1]

    def sweep(self, system: System, loads: Iterable[float]) -> list[tuple[float, Plan, Prediction]]:
        swept = progress.track("sweeping", list(loads))
        return [(load, *finite.solve(system.with_load(load), self.goal, self.model, _EFFORT)) for load in swept]
