"""JIQ and JSQ on infinitely many backends: Gardner et al. (2020), section 4, extended to slots and percentiles.

docs/model.md has the derivations. `full` is the share of a class's backends with no free slot; with one slot it is the
paper's rho.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import optimize, special

from paceline_planner.errors import InputError
from paceline_planner.fleet import Group, System, capacity_per_s
from paceline_planner.plan import Plan
from paceline_planner.policies.paper import Paper
from paceline_planner.prediction import Prediction

_LONGEST = 200  # queue lengths listed; also bounds the JSQ recursion, which can stall in floating point


@dataclass(frozen=True)
class _Class:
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


def _root(f: Callable[[float], float], low: float, high: float) -> float:
    return float(optimize.brentq(f, low, high, xtol=1e-14))


def _full(rho: float, offered: float, d: int, slots: int) -> float:
    """The share of backends that are full, at utilisation `rho`, when the flow `offered` looks at `d` for a slot."""
    if slots == 1 or rho >= 1:
        return rho

    def excess(full: float) -> float:
        erlangs = slots * offered * ((1 - full**d) / (1 - full) if full < 1 else d)
        lost = 1.0  # Erlang's B formula for slots - 1
        for n in range(1, slots):
            lost = erlangs * lost / (n + erlangs * lost)
        return full + (1 - full) * erlangs * (1 - lost) / slots - rho

    return 0.0 if excess(0.0) >= 0 else _root(excess, 0.0, 1.0)


def _merged(groups: Sequence[Group]) -> Group:
    """Several speeds in one class are treated as their average."""
    count = sum(g.count for g in groups)
    slots = sum(g.count * g.slots for g in groups)
    each = round(slots / count)
    return Group(count, count * each / capacity_per_s(groups), each)


def _alone(name: str, group: Group, rate_per_s: float, share: float, d: int, jsq: bool) -> _Class:
    """A class that gets `share` of the requests whatever the other is doing."""
    rho = rate_per_s * share / group.capacity_per_s
    full = _full(rho, rho, d, group.slots)
    return _Class(name, share, group.service_s, group.slots, rho, full, rho * full**d, d if jsq else 1)


def _equilibria(system: System, plan: Plan) -> list[list[_Class]]:
    """Solutions of the utilisation equations, least use of the slow class first."""
    if not isinstance(plan.rule, Paper):
        raise InputError(f"the mean-field model covers jiq and jsq; use the finite model for {plan.policy}")
    fast_groups, slow_groups = system.fleet.classes(plan.k_fast)
    rate = system.rate_per_s
    jsq = not plan.rule.asks_only_idle
    d_fast, d_slow = plan.d_fast, plan.d_slow
    if not (fast_groups and slow_groups):
        name, d = ("fast", d_fast) if fast_groups else ("slow", d_slow)
        return [[_alone(name, _merged(system.fleet.groups), rate, 1.0, max(d, 1), jsq)]]
    fast, slow = _merged(fast_groups), _merged(slow_groups)
    if not (d_fast and d_slow):
        share = 1.0 if d_fast else 0.0 if d_slow else plan.p_fast
        fast_class = _alone("fast", fast, rate, share, max(d_fast, 1), jsq)
        slow_class = _alone("slow", slow, rate, 1 - share, max(d_slow, 1), jsq)
        return [[fast_class, slow_class]]
    on_fast, on_slow = rate / fast.capacity_per_s, rate / slow.capacity_per_s

    def fulls(share: float) -> tuple[float, float]:  # `share` of the requests go to the slow class
        full_fast = _full(on_fast * (1 - share), on_fast, d_fast, fast.slots)
        return full_fast, _full(on_slow * share, on_slow * full_fast**d_fast * plan.p_slow, d_slow, slow.slots)

    def surplus(share: float) -> float:
        full_fast, full_slow = fulls(share)
        none_idle = full_slow**d_slow
        return full_fast**d_fast * ((1 - none_idle) * plan.p_slow + none_idle * (1 - plan.p_fast)) - share

    def classes(share: float) -> list[_Class]:
        full_fast, full_slow = fulls(share)
        past_fast = full_fast**d_fast
        none_idle = full_slow**d_slow
        queued_fast = on_fast * past_fast * ((1 - none_idle) * (1 - plan.p_slow) + none_idle * plan.p_fast)
        queued_slow = on_slow * past_fast * none_idle * (1 - plan.p_fast)
        return [
            _Class(name, part, group.service_s, group.slots, load * part, full, queued, d if jsq else 1)
            for name, part, group, load, full, queued, d in (
                ("fast", 1 - share, fast, on_fast, full_fast, queued_fast, d_fast),
                ("slow", share, slow, on_slow, full_slow, queued_slow, d_slow),
            )
        ]

    low, high = max(0.0, 1 - 1 / on_fast), min(1.0, 1 / on_slow)
    # Only when busy slow backends attract more than idle ones can there be several roots.
    steps = 200 if plan.p_slow < 1 - plan.p_fast else 1
    points = [(x, surplus(x)) for x in (low + (high - low) * i / steps for i in range(steps + 1))]
    roots = [x for x, y in points if y == 0]
    roots += [_root(surplus, a, b) for (a, ya), (b, yb) in pairwise(points) if ya * yb < 0]
    return [classes(share) for share in sorted(roots)]


def _stable(system: System, plan: Plan) -> list[list[_Class]]:
    def settles(c: _Class) -> bool:
        return c.rho < 1 - 1e-12 and (c.queued == 0 or c.queued < c.full * (1 - 1e-12))

    found = _equilibria(system, plan) if not plan.rule.analysed or not system.overloaded else []
    return [classes for classes in found if all(map(settles, classes))]


def _mean_s(classes: list[_Class], cv2: float) -> float:
    return sum(c.share * c.mean_s(cv2) for c in classes if c.share)


def _percentile_s(classes: list[_Class], q: float) -> float:
    high = _mean_s(classes, 1.0) / (1 - q)  # Markov's inequality
    return _root(lambda t: sum(c.share * c.survival(t) for c in classes if c.share) - (1 - q), 0.0, high)


def cost(system: System, plan: Plan, objective: str = "mean") -> float:
    """The figure to minimise, infinite when unstable. The p99 is that of exponential sizes."""
    found = _stable(system, plan)
    if not found:
        return math.inf
    return _percentile_s(found[0], 0.99) if objective == "p99" else _mean_s(found[0], system.unclassed.sizes.cv2)


def solve(system: System, plan: Plan) -> Prediction:
    """Everything the model says of a plan. Percentiles and queue lengths need exponential sizes."""
    found = _stable(system, plan)
    if not found:
        return Prediction(stable=False)
    classes = found[0]
    cv2 = system.unclassed.sizes.cv2
    exponential = system.unclassed.sizes.kind == "exponential"
    added_s = system.delay_s + system.overhead_s + (system.probe_wait_s if plan.d_fast + plan.d_slow else 0.0)
    return Prediction(
        stable=True,
        mean_s=_mean_s(classes, cv2) + added_s,
        p50_s=_percentile_s(classes, 0.5) + added_s if exponential else None,
        p99_s=_percentile_s(classes, 0.99) + added_s if exponential else None,
        utilisation={c.name: c.rho for c in classes},
        class_mean_s={c.name: c.mean_s(cv2) + added_s for c in classes if c.share},
        queue_lengths={c.name: c.lengths() for c in classes} if exponential else {},
        other_rho_slow=found[1][1].rho if len(found) > 1 else None,
    )
