"""The queue at a backend of one speed class, among infinitely many.

`full` is the share of a class's backends with no free slot; with one slot it is the paper's rho.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import optimize, special

from paceline_planner.fleet import Group, capacity_per_s

_LONGEST = 200  # queue lengths listed; also bounds the JSQ recursion, which can stall in floating point


@dataclass(frozen=True)
class ClassQueue:
    """One class in equilibrium. Flows are shares of the class's capacity."""

    name: str
    share: float  # of all requests
    service_s: float
    slots: int
    rho: float
    full: float
    queued: float  # the flow that finds no free slot
    choices: int  # full backends compared when joining a queue

    def tail(self) -> list[float]:
        """Shares of backends holding at least slots, slots + 1, ... requests."""
        tail = [self.full]
        while tail[-1] > 1e-12 and len(tail) < _LONGEST:
            tail.append(self.queued * (tail[-1] / self.full) ** self.choices)
        return tail

    def waiting(self) -> float:
        """Mean number waiting at a backend, for exponential sizes."""
        if self.queued == 0:
            return 0.0
        return self.queued / (1 - self.queued / self.full) if self.choices == 1 else sum(self.tail()[1:])

    def mean_s(self, cv2: float) -> float:
        """Pollaczek-Khinchine scaling of the wait: exact for JIQ with one slot, otherwise an approximation."""
        return self.service_s * (1 + self.waiting() / (self.rho * self.slots) * (1 + cv2) / 2)

    def lengths(self) -> list[float]:
        offered = self.slots * (self.rho - self.queued) / (1 - self.full)
        counts = np.arange(self.slots)
        free = special.softmax(special.xlogy(counts, max(offered, 0.0)) - special.gammaln(counts + 1))
        return [*(free * (1 - self.full)).tolist(), *(a - b for a, b in pairwise(self.tail()))]

    def survival(self, t: float) -> float:
        """P(response > t) for exponential sizes: an Erlang wait of `stages` at `rate`, then one service."""
        mu = 1 / self.service_s
        served = math.exp(-mu * t)
        if self.queued < 1e-12:
            return served
        if self.choices == 1:  # a geometric number of stages adds up to a single exponential one
            weights, rate = np.array([self.queued]), self.slots * mu * (1 - self.queued / self.full)
        else:
            weights, rate = -np.diff(self.tail()[1:]), self.slots * mu
        stages = np.arange(1, len(weights) + 1)
        poisson = np.exp(special.xlogy(stages, rate * t) - special.gammaln(stages + 1) - min(rate, mu) * t)
        in_service = poisson * special.hyp1f1(stages if rate > mu else 1, stages + 1, -abs(rate - mu) * t)
        waited = float(weights @ (special.gammaincc(stages, rate * t) + in_service))
        return (waited + (self.rho - self.queued) * served) / self.rho


def root(f: Callable[[float], float], low: float, high: float) -> float:
    return float(optimize.brentq(f, low, high, xtol=1e-14))


def utilisation(full: float, offered: float, d: int, slots: int) -> float:
    """Of a class in which that share of backends is full, when the flow `offered` looks at `d` of them for a slot."""
    erlangs = slots * offered * ((1 - full**d) / (1 - full) if full < 1 else d)
    lost = 1.0  # Erlang's B formula for slots - 1
    for n in range(1, slots):
        lost = erlangs * lost / (n + erlangs * lost)
    return full + (1 - full) * erlangs * (1 - lost) / slots


def full_share(rho: float, offered: float, d: int, slots: int) -> float:
    """The inverse of `utilisation`."""
    if slots == 1 or rho >= 1:
        return rho

    def excess(full: float) -> float:
        return utilisation(full, offered, d, slots) - rho

    return 0.0 if excess(0.0) >= 0 else root(excess, 0.0, 1.0)


def merged(groups: Sequence[Group]) -> Group:
    """Several speeds in one class are treated as their average."""
    count = sum(g.count for g in groups)
    slots = sum(g.count * g.slots for g in groups)
    each = round(slots / count)
    return Group(count, count * each / capacity_per_s(groups), each)
