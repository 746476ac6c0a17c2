"""The process that finds how many backends would meet a target, for the arrivals that were really seen."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import accumulate, pairwise

from paceline_dispatcher.planning.forecast import rounds
from paceline_dispatcher.planning.process import answer_all
from paceline_dispatcher.planning.questions import Demand, Needed
from paceline_planner import Fleet, Group, finite

_MOST, _MOST_TIMES = 500, 10  # backends that are tried: that many, or that many times the present ones


def _resized(groups: Sequence[Group], count: int) -> list[Group]:
    """In the same proportions."""
    ends = list(accumulate((group.count for group in groups), initial=0))
    steps = pairwise(round(end * count / ends[-1]) for end in ends)
    return [replace(group, count=end - start) for group, (start, end) in zip(groups, steps, strict=True)]


def _fewest(meets: Callable[[int], bool], start: int, most: int) -> int | None:
    """Steps away from `start` grow until they pass the answer. That is quick when it has hardly moved."""
    if not (meets(start) or meets(most)):
        return None
    low, high, step = start - 1, start, 1
    while not meets(high):
        low, high, step = high, min(high + step, most), 2 * step
    while low >= 0 and meets(low):
        low, high, step = max(low - step, -1), low, 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if meets(middle) else (middle, high)
    return high


class Sizer:
    def __init__(self) -> None:
        self._last: Needed = {}

    def answer(self, demand: Demand) -> Needed:
        played, groups = rounds(demand.system, demand.seen), demand.system.fleet.groups

        @cache
        def fleet_meets(fleet: Fleet) -> bool:
            system = replace(played.system, fleet=fleet)
            if system.overloaded:
                return False
            prediction = played._replace(system=system).play(finite.analytic_plan(system, demand.goal))
            return prediction.cost(demand.goal.objective) <= demand.target_s

        def needed(name: str) -> int | None:
            scaled = [group for group in groups if name in ("all", group.label)]
            kept = [group for group in groups if group not in scaled]
            present = sum(group.count for group in scaled)
            most = max(_MOST, _MOST_TIMES * present)

            def meets(count: int) -> bool:
                return bool(count or kept) and fleet_meets(Fleet((*kept, *_resized(scaled, count))))

            return _fewest(meets, min(self._last.get(name) or present, most), most)

        names = ["all", *sorted({str(group.label) for group in groups})]
        self._last = {name: needed(name) for name in names}
        return self._last


if __name__ == "__main__":
    answer_all(lambda: Sizer().answer)
