"""The sampling policies: which backends to look at, and which of them gets the request.

Samples are in random order and the first of equals is kept, so ties are broken at random.
"""

from bisect import bisect
from collections.abc import Sequence
from random import Random
from typing import NamedTuple

from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.pool import Pool
from paceline_planner import Plan
from paceline_planner.plan import PAPER


class Sample(NamedTuple):
    """The paper's two coins are tossed before probing, so that no probe is sent that they make pointless."""

    plan: Plan
    first: Sequence[Backend]  # the fast ones, under jiq and jsq
    slow: Sequence[Backend] = ()
    take_idle_slow: bool = False
    queue_at_fast: bool = True

    def worth_probing(self) -> list[Backend]:
        backends = [*self.first, *self.slow]
        if len(backends) == 1:
            return []
        if self.plan.policy in ("jiq", "jiq-plain"):  # these ask only "idle?", and our own requests can already say no
            return [b for b in backends if b.reporting.probed and b.load.working < b.place.slots]
        return [b for b in backends if b.reporting.probed]


def _some(backends: list[Backend], d: int, rng: Random) -> list[Backend]:
    """A partial shuffle in place: the cost depends on `d` alone."""
    count, random = len(backends), rng.random
    for i in range(d if d < count else count):
        j = i + int(random() * (count - i))
        backends[i], backends[j] = backends[j], backends[i]
    return backends[:d]


def _weighted(pool: Pool, d: int, rng: Random) -> list[Backend]:
    picked: dict[Backend, None] = {}
    if d >= len(pool.members):
        picked = dict.fromkeys(pool.members)
    while len(picked) < min(d, len(pool.members)):
        picked[pool.members[bisect(pool.weights, rng.random() * pool.weights[-1], hi=len(pool.members) - 1)]] = None
    return _some(list(picked), d, rng)


def sample(plan: Plan, pool: Pool, rng: Random) -> Sample:
    policy, fast, slow, d_fast, d_slow = plan.policy, pool.fast, pool.slow, plan.d_fast, plan.d_slow
    if policy == "sed":
        if fast and slow:
            return Sample(plan, _some(fast, d_fast, rng) + _some(slow, d_slow, rng))
        return Sample(plan, _some(fast or slow, d_fast + d_slow, rng))
    if policy in ("wjsq-d", "random"):
        return Sample(plan, _weighted(pool, plan.d if policy == "wjsq-d" else 1, rng))
    if policy not in PAPER:
        return Sample(plan, _some(pool.members, len(pool.members) if policy == "jiq-plain" else plan.d, rng))
    if not (fast and slow):
        d_fast, d_slow = (max(1, d_fast), 0) if fast else (0, max(1, d_slow))
    elif not (d_fast or d_slow):
        d_fast, d_slow = (1, 0) if rng.random() < plan.p_fast else (0, 1)
    take_idle_slow = not d_fast or rng.random() < plan.p_slow
    queue_at_fast = not d_slow or (d_fast > 0 and rng.random() < plan.p_fast)
    slow_matters = take_idle_slow or not queue_at_fast
    slow_ones = _some(slow, d_slow, rng) if slow_matters else ()
    return Sample(plan, _some(fast, d_fast, rng), slow_ones, take_idle_slow, queue_at_fast)


def _idle(backends: Sequence[Backend]) -> Backend | None:
    for backend in backends:
        if backend.idle:
            return backend
    return None


def _busy(backends: Sequence[Backend], policy: str) -> Backend:
    best = backends[0]
    for backend in backends[1:] if policy == "jsq" else ():
        if (backend.load.total + 1) * best.place.slots < (best.load.total + 1) * backend.place.slots:
            best = backend
    return best


def choose(sample: Sample) -> tuple[Backend, str]:
    """The backend, and the branch of the rule that chose it."""
    plan, first, slow, take_idle_slow, queue_at_fast = sample
    policy = plan.policy
    if policy in PAPER:
        if idle := _idle(first):
            return idle, "idle_fast"
        if idle := _idle(slow):
            return (idle, "idle_slow") if take_idle_slow else (_busy(first, policy), "busy_fast")
        return (_busy(first, policy), "busy_fast") if queue_at_fast else (_busy(slow, policy), "busy_slow")
    if policy in ("sed", "sed-d"):
        weight = plan.wait_weight if policy == "sed" else 1.0
        best = min(first, key=lambda b: b.cost(weight))
    elif policy == "jiq-plain":
        best = _idle(first) or first[0]
    else:
        best = min(first, key=lambda b: b.load.total / b.place.slots)
    return best, branch(best)


def branch(backend: Backend) -> str:
    if backend.idle:
        return "idle_fast" if backend.place.speed_class == "fast" else "idle_slow"
    return "busy_fast" if backend.place.speed_class == "fast" else "busy_slow"


def held(pool: Pool, waiting: int, since: float, now: float) -> Backend | float:
    """`hold`: a backend for the oldest waiting request, or the time at which to ask again.

    A request that has waited as long as an idle backend would have needed to serve it goes there, whatever the
    threshold.
    """
    for tier, (threshold, _) in zip(pool.tiers, pool.gates, strict=True):
        if (backend := tier.least()).idle:
            overdue_at = since + tier.group.service_s
            return backend if waiting > threshold or now >= overdue_at else overdue_at
    for tier, (_, ahead_at) in zip(pool.tiers, pool.gates, strict=True):
        if waiting > ahead_at and tier.least().load.total == tier.group.slots:
            return tier.least()
    return float("inf")
