"""The mean-field equations for a query of any number of speed classes, after Jaleel et al. (2022).

The unknowns are the shares of each class's backends that are full. Those decide where requests go, and each class must
then be as busy as its requests make it. A share above 1 stands for a class that gets more than it can finish.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from scipy import optimize

from paceline_planner.class_queue import ClassQueue, merged, root, utilisation
from paceline_planner.fleet import System
from paceline_planner.plan import Plan

_EXACT = 1e-11  # of a utilisation
_MOST_SAMPLED = 10_000  # more change the times by less than a thousandth, and the equations run out of digits
_ROUNDS = 12  # each has twice the sweeps of the one before
_STEPS = [i / 8 for i in range(9)]  # in which the lowest root of one class's equation is looked for


class _Equations:
    """Classes that are empty or never sampled have none."""

    def __init__(self, system: System, plan: Plan) -> None:
        classes = plan.by_class(system.fleet)
        used = [i for i, groups in enumerate(classes) if groups and plan.query[i]] or [0]
        self.names = [plan.class_names[i] for i in used]
        self.groups = [merged(classes[i]) for i in used]
        self.loads = [system.rate_per_s / group.capacity_per_s for group in self.groups]  # if it had every request
        self.query = [min(max(1, plan.query[i]), _MOST_SAMPLED) for i in used]
        self.p_idle = [1.0, *(plan.p_idle[i] for i in used[1:])]
        self.p_queue = [plan.p_queue[i] for i in used]
        self._p_queue_up_to = list(accumulate(self.p_queue))

    def flows(self, fulls: Sequence[float]) -> tuple[list[float], list[float], list[float]]:
        """For each class, the shares of all requests that would take a free slot there, that do, and that queue."""
        offered, idle, declined = [], [], []
        reach = 1.0  # the chance that no quicker backend in the sample is idle
        for full, d, p_idle in zip(fulls, self.query, self.p_idle, strict=True):
            found = reach * (1 - min(max(full, 0.0), 1.0) ** d)
            offered.append(reach * p_idle)
            idle.append(found * p_idle)
            declined.append(found * (1 - p_idle))
            reach = max(reach * min(max(full, 0.0), 1.0) ** d, 0.0)
        # A request that declines an idle backend queues at a quicker class, and one that finds none at any class.
        declined.append(reach)
        queued = [0.0] * len(fulls)
        per_share = unshared = 0.0
        for index in reversed(range(len(fulls))):
            if shares := self._p_queue_up_to[index]:
                per_share += declined[index + 1] / shares
            else:
                unshared += declined[index + 1]
            queued[index] = per_share * self.p_queue[index]
        queued[0] += unshared
        return offered, idle, queued

    def _excess(self, index: int, full: float, offered: float, share: float) -> float:
        load, within = self.loads[index], min(max(full, 0.0), 1.0)
        busy = utilisation(within, load * offered, self.query[index], self.groups[index].slots)
        return busy + (full - within) - load * share

    def excesses(self, fulls: Sequence[float]) -> list[float]:
        """How much busier each class is at these shares than its requests would make it."""
        rows = enumerate(zip(fulls, *self.flows(fulls), strict=True))
        return [self._excess(index, full, offered, idle + queued) for index, (full, offered, idle, queued) in rows]

    def settle(self, fulls: list[float], index: int) -> float:
        """The lowest share that suits one class while the others keep theirs."""
        # Its share of the requests is a straight line in the chance that its whole sample is full.
        offered, idle, _ = self.flows([*fulls[:index], 0.0, *fulls[index + 1 :]])
        _, _, queued = self.flows([*fulls[:index], 1.0, *fulls[index + 1 :]])

        def excess(full: float) -> float:
            all_full = full ** self.query[index]
            return self._excess(index, full, offered[index], idle[index] * (1 - all_full) + queued[index] * all_full)

        if excess(0.0) >= 0:
            return 0.0
        step = next((step for step in pairwise(_STEPS) if excess(step[1]) >= 0), None)
        return root(excess, *step) if step else 1 - excess(1.0)


def _solve(equations: _Equations) -> list[float] | None:
    """The classes fill up in turn from an empty fleet. That is sure but slow, so Newton's method finishes it."""
    fulls = [0.0] * len(equations.groups)
    for sweeps in (2**n for n in range(_ROUNDS)):
        for _ in range(sweeps):
            for index, full in enumerate(fulls):
                settled = equations.settle(fulls, index)
                fulls[index] = settled if sweeps == 1 else (full + settled) / 2  # half steps cannot swing for ever
        finished = optimize.root(lambda x: equations.excesses(x.tolist()), fulls, tol=1e-13).x.tolist()
        for found in (fulls, finished):
            # Newton's method can leap to an overloaded solution that the fleet would never reach.
            reachable = max(found) < 1 or max(fulls) >= 1
            if reachable and max(map(abs, equations.excesses(found))) < _EXACT * max(equations.loads):
                return [max(full, 0.0) for full in found]
    return None


def equilibria(system: System, plan: Plan) -> list[list[ClassQueue]]:
    """The one that an empty fleet comes to, if there is any."""
    equations = _Equations(system, plan)
    if (fulls := _solve(equations)) is None:
        return []
    _, idle, queued = equations.flows(fulls)
    classes = []
    for index, (name, group, load) in enumerate(zip(equations.names, equations.groups, equations.loads, strict=True)):
        share = idle[index] + queued[index]
        choices = 1 if plan.rule.asks_only_idle else equations.query[index]
        flow = load * queued[index]
        full = load * share if group.slots == 1 else fulls[index]  # a tiny share is exact only this way
        classes.append(ClassQueue(name, share, group.service_s, group.slots, load * share, full, flow, choices))
    return [classes]
