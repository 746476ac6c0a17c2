"""JIQ and JSQ on infinitely many backends: Gardner et al. (2020), section 4, extended to slots and percentiles.

docs/policies.md has the derivations. The equations for a `query` of any number of classes are in `query_field`.
"""

import math
from itertools import pairwise

from paceline_planner import query_field
from paceline_planner.class_queue import ClassQueue, full_share, merged, root
from paceline_planner.errors import InputError
from paceline_planner.fleet import Group, System
from paceline_planner.plan import Plan
from paceline_planner.policies.paper import Paper
from paceline_planner.prediction import Prediction
from paceline_planner.units import show


def _alone(name: str, group: Group, rate_per_s: float, share: float, d: int, jsq: bool) -> ClassQueue:
    """A class that gets `share` of the requests whatever the other is doing."""
    rho = rate_per_s * share / group.capacity_per_s
    full = full_share(rho, rho, d, group.slots)
    return ClassQueue(name, share, group.service_s, group.slots, rho, full, rho * full**d, d if jsq else 1)


def _equilibria(system: System, plan: Plan) -> list[list[ClassQueue]]:
    """Solutions of the utilisation equations, least use of the slow class first."""
    if not isinstance(plan.rule, Paper):
        raise InputError(f"the mean-field model covers jiq and jsq; use the finite model for {plan.policy}")
    if plan.query:
        return query_field.equilibria(system, plan)
    fast_groups, slow_groups = system.fleet.classes(plan.k_fast)
    rate = system.rate_per_s
    jsq = not plan.rule.asks_only_idle
    d_fast, d_slow = plan.d_fast, plan.d_slow
    if not (fast_groups and slow_groups):
        name, d = ("fast", d_fast) if fast_groups else ("slow", d_slow)
        return [[_alone(name, merged(system.fleet.groups), rate, 1.0, max(d, 1), jsq)]]
    fast, slow = merged(fast_groups), merged(slow_groups)
    if not (d_fast and d_slow):
        share = 1.0 if d_fast else 0.0 if d_slow else plan.p_fast
        fast_class = _alone("fast", fast, rate, share, max(d_fast, 1), jsq)
        slow_class = _alone("slow", slow, rate, 1 - share, max(d_slow, 1), jsq)
        return [[fast_class, slow_class]]
    on_fast, on_slow = rate / fast.capacity_per_s, rate / slow.capacity_per_s

    def fulls(share: float) -> tuple[float, float]:  # `share` of the requests go to the slow class
        full_fast = full_share(on_fast * (1 - share), on_fast, d_fast, fast.slots)
        return full_fast, full_share(on_slow * share, on_slow * full_fast**d_fast * plan.p_slow, d_slow, slow.slots)

    def surplus(share: float) -> float:
        full_fast, full_slow = fulls(share)
        none_idle = full_slow**d_slow
        return full_fast**d_fast * ((1 - none_idle) * plan.p_slow + none_idle * (1 - plan.p_fast)) - share

    def classes(share: float) -> list[ClassQueue]:
        full_fast, full_slow = fulls(share)
        past_fast = full_fast**d_fast
        none_idle = full_slow**d_slow
        queued_fast = on_fast * past_fast * ((1 - none_idle) * (1 - plan.p_slow) + none_idle * plan.p_fast)
        queued_slow = on_slow * past_fast * none_idle * (1 - plan.p_fast)
        return [
            ClassQueue(name, part, group.service_s, group.slots, load * part, full, queued, d if jsq else 1)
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
    roots += [root(surplus, a, b) for (a, ya), (b, yb) in pairwise(points) if ya * yb < 0]
    return [classes(share) for share in sorted(roots)]


def _stable(system: System, plan: Plan) -> list[list[ClassQueue]]:
    def settles(c: ClassQueue) -> bool:
        return c.rho < 1 - 1e-12 and (c.queued == 0 or c.queued < c.full * (1 - 1e-12))

    found = _equilibria(system, plan) if not plan.rule.analysed or not system.overloaded else []
    return [classes for classes in found if all(map(settles, classes))]


def _mean_s(classes: list[ClassQueue], cv2: float) -> float:
    return sum(c.share * c.mean_s(cv2) for c in classes if c.share)


def _percentile_s(classes: list[ClassQueue], q: float) -> float:
    high = _mean_s(classes, 1.0) / (1 - q)  # Markov's inequality
    return root(lambda t: sum(c.share * c.survival(t) for c in classes if c.share) - (1 - q), 0.0, high)


def cost(system: System, plan: Plan, objective: str = "mean") -> float:
    """The figure to minimise, infinite when unstable. The p99 is that of exponential sizes."""
    found = _stable(system, plan)
    if not found:
        return math.inf
    return _percentile_s(found[0], 0.99) if objective == "p99" else _mean_s(found[0], system.unclassed.sizes.cv2)


def _averaged(system: System, plan: Plan) -> tuple[str, ...]:
    notes = []
    for name, groups in zip(plan.class_names, plan.by_class(system.fleet), strict=True):
        if len({(group.service_s, group.slots) for group in groups}) > 1:
            times = ", ".join(show(group.service_s) for group in groups)
            notes.append(
                f"The mean-field formula takes the unlike backends ({times}) of the class {name} as their average, "
                f"and can be far off for that. A query with {len(system.fleet.groups)} numbers tells them apart."
            )
    return tuple(notes)


def solve(system: System, plan: Plan) -> Prediction:
    """Everything the model says of a plan. Percentiles and queue lengths need exponential sizes."""
    found = _stable(system, plan)
    if not found:
        return Prediction(stable=False)
    classes = found[0]
    cv2 = system.unclassed.sizes.cv2
    exponential = system.unclassed.sizes.kind == "exponential"
    added_s = system.delay_s + system.overhead_s + (system.probe_wait_s if plan.rule.probes(plan) else 0.0)
    return Prediction(
        stable=True,
        mean_s=_mean_s(classes, cv2) + added_s,
        p50_s=_percentile_s(classes, 0.5) + added_s if exponential else None,
        p99_s=_percentile_s(classes, 0.99) + added_s if exponential else None,
        utilisation={c.name: c.rho for c in classes},
        class_mean_s={c.name: c.mean_s(cv2) + added_s for c in classes if c.share},
        queue_lengths={c.name: c.lengths() for c in classes} if exponential else {},
        other_rho_slow=found[1][1].rho if len(found) > 1 else None,
        notes=_averaged(system, plan),
    )
