"""JIQ-(d_fast, d_slow) and JSQ-(d_fast, d_slow), exactly as in Gardner et al. (2020).

With a `query` they have any number of speed classes, after Jaleel et al. (2022). Two classes then give the same rule.
"""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from random import Random

from paceline_planner.choosing import B, Pool, Sample, first_idle, some
from paceline_planner.fleet import Fleet, capacity_per_s
from paceline_planner.plan import Goal, Plan, Policy, Search


@dataclass(slots=True)
class _Queried(Sample[B]):
    """`first` has all of them."""

    by_class: Sequence[Sequence[B]] = ()
    coin: float = 0.0  # for `p_idle`
    lot: float = 0.0  # for `p_queue`


def _query(plan: Plan, pool: Pool[B], rng: Random) -> _Queried[B]:
    coin = rng.random()
    by_class = [some(backends, d, rng) for backends, d in zip(pool.classes, plan.query, strict=True)]
    # The slowest class needs no probe if it could get this request neither idle nor busy.
    while any(by_class[:-1]) and coin >= plan.p_idle[len(by_class) - 1] and not plan.p_queue[len(by_class) - 1]:
        by_class.pop()
    if not any(by_class):
        by_class = [some(pool.members, 1, rng)]
    return _Queried([b for backends in by_class for b in backends], by_class=by_class, coin=coin, lot=rng.random())


def _to_queue_at(plan: Plan, by_class: Sequence[Sequence[B]], lot: float) -> Sequence[B]:
    """One of these classes by `p_queue`, or the quickest if none has a share."""
    shares = list(accumulate(share * bool(backends) for share, backends in zip(plan.p_queue, by_class, strict=False)))
    return by_class[bisect(shares, lot * shares[-1])] if shares[-1] else next(filter(None, by_class))


class Paper(Policy):
    """The first plan is Theorem 1's setting."""

    settings = ("d_fast", "d_slow", "p_fast", "p_slow")
    analysed = True
    takes_query = True

    def busy(self, backends: Sequence[B]) -> B:
        raise NotImplementedError

    def pick(self, plan: Plan, pool: Pool[B], rng: Random) -> Sample[B]:
        if plan.query:
            return _query(plan, pool, rng)
        fast, slow = pool.classes
        d_fast, d_slow = plan.d_fast, plan.d_slow
        if not (fast and slow):
            d_fast, d_slow = (max(1, d_fast), 0) if fast else (0, max(1, d_slow))
        elif not (d_fast or d_slow):
            d_fast, d_slow = (1, 0) if rng.random() < plan.p_fast else (0, 1)
        take_idle_slow = not d_fast or rng.random() < plan.p_slow
        queue_at_fast = not d_slow or (d_fast > 0 and rng.random() < plan.p_fast)
        some_slow = some(slow, d_slow, rng) if take_idle_slow or not queue_at_fast else ()
        return Sample(some(fast, d_fast, rng), some_slow, take_idle_slow, queue_at_fast)

    def choose(self, plan: Plan, sample: Sample[B]) -> B:
        if isinstance(sample, _Queried):
            queried: _Queried[B] = sample
            return self._assign(plan, queried)
        if idle := first_idle(sample.first):
            return idle
        if idle := first_idle(sample.slow):
            return idle if sample.take_idle_slow else self.busy(sample.first)
        return self.busy(sample.first if sample.queue_at_fast else sample.slow)

    def _assign(self, plan: Plan, sample: _Queried[B]) -> B:
        busy = sample.by_class
        for index, backends in enumerate(sample.by_class):
            if idle := first_idle(backends):
                busy = sample.by_class[:index]
                if sample.coin < plan.p_idle[index] or not any(busy):
                    return idle
                break
        return self.busy(_to_queue_at(plan, busy, sample.lot))

    def probes(self, plan: Plan) -> bool:
        return bool(plan.query) or plan.d_fast + plan.d_slow > 0

    def first_plan(self, goal: Goal, fleet: Fleet, load: float | None) -> Plan:
        if not goal.query:
            return super().first_plan(goal, fleet, load)
        classes = zip(fleet.by_class(len(goal.query)), goal.query, strict=True)
        capacities = [capacity_per_s(groups) * (d > 0) for groups, d in classes]
        shares = tuple(capacity / (sum(capacities) or 1) for capacity in capacities)
        return Plan(self.name, query=goal.query, p_idle=(1.0,) * len(shares), p_queue=shares)

    def tune(self, search: Search, start: Plan) -> Plan:
        goal = search.goal
        settled = goal.safe or goal.p_slow == 0 or None not in (goal.p_fast, goal.p_slow)
        classes = sum(map(bool, start.by_class(search.system.fleet)))
        return start if settled or classes < 2 else search.probabilities(start)

    def explain(self, plan: Plan, fleet: Fleet) -> str:
        if plan.query:
            idle, queue = (", ".join(f"{p:.0%}" for p in chances) for chances in (plan.p_idle, plan.p_queue))
            return (
                f"a request looks at {', '.join(map(str, plan.query))} backends of the speed classes, quickest first; "
                f"it takes the quickest idle one {idle} of the time, and otherwise queues in the shares {queue}"
            )
        return (
            f"a request looks at {plan.d_fast} fast and {plan.d_slow} slow backends and takes an idle fast one; "
            f"failing that it takes an idle slow one {plan.p_slow:.0%} of the time, and with none idle it queues at "
            f"a fast one {plan.p_fast:.0%} of the time"
        )


class Jiq(Paper, built_in=True):
    name = "jiq"
    asks_only_idle = True

    def busy(self, backends: Sequence[B]) -> B:
        return backends[0]


class Jsq(Paper, built_in=True):
    name = "jsq"

    def busy(self, backends: Sequence[B]) -> B:
        return min(backends, key=lambda backend: backend.fullness(1))
