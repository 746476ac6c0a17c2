"""How well a balancer has served a run's clients, by what those clients saw."""

from statistics import fmean
from typing import NamedTuple

_LOST = 30  # mean service times. A request that is never served costs that, or its client's patience if that is more


class Ending(NamedTuple):
    took_s: float  # from the first try
    served: bool
    patience_s: float | None  # None for a client that stays


class Score(NamedTuple):
    cost_s: float
    served: float  # the share of requests


def endings(clients):
    return [Ending(last.ended_at - began_at, last.served, last.patience_s) for began_at, last in clients.last_tries]


def scores(world, *runs):
    """One for each run's endings. The cost is the mean time of a request, and failing quickly saves nothing.

    A client that never leaves has at least the patience for the longest request of any of the runs. In a closed loop
    quick errors bring more requests, so there the cost is the time from one successful reply to the next.
    """
    longest_s = max(ending.took_s for run in runs for ending in run)
    lost_s = _LOST * world.unit_s

    def cost_s(ending):
        return ending.took_s if ending.served else max(ending.took_s, ending.patience_s or longest_s, lost_s)

    def score(run):
        served = sum(ending.served for ending in run)
        closed = world.pattern == "closed-loop"
        return Score(world.length_s / max(served, 1) if closed else fmean(map(cost_s, run)), served / len(run))

    return [score(run) for run in runs]
