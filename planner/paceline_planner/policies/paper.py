"""JIQ-(d_fast, d_slow) and JSQ-(d_fast, d_slow), exactly as in Gardner et al. (2020)."""

from collections.abc import Sequence
from random import Random

from paceline_planner.choosing import B, Pool, Sample, first_idle, some
from paceline_planner.fleet import Fleet
from paceline_planner.plan import Plan, Policy, Search


class Paper(Policy):
    """The first plan is Theorem 1's setting."""

    settings = ("d_fast", "d_slow", "p_fast", "p_slow")
    analysed = True

    def busy(self, backends: Sequence[B]) -> B:
        raise NotImplementedError

    def pick(self, plan: Plan, pool: Pool[B], rng: Random) -> Sample[B]:
        d_fast, d_slow = plan.d_fast, plan.d_slow
        if not (pool.fast and pool.slow):
            d_fast, d_slow = (max(1, d_fast), 0) if pool.fast else (0, max(1, d_slow))
        elif not (d_fast or d_slow):
            d_fast, d_slow = (1, 0) if rng.random() < plan.p_fast else (0, 1)
        take_idle_slow = not d_fast or rng.random() < plan.p_slow
        queue_at_fast = not d_slow or (d_fast > 0 and rng.random() < plan.p_fast)
        slow = some(pool.slow, d_slow, rng) if take_idle_slow or not queue_at_fast else ()
        return Sample(some(pool.fast, d_fast, rng), slow, take_idle_slow, queue_at_fast)

    def choose(self, plan: Plan, sample: Sample[B]) -> B:
        if idle := first_idle(sample.first):
            return idle
        if idle := first_idle(sample.slow):
            return idle if sample.take_idle_slow else self.busy(sample.first)
        return self.busy(sample.first if sample.queue_at_fast else sample.slow)

    def probes(self, plan: Plan) -> bool:
        return plan.d_fast + plan.d_slow > 0

    def tune(self, search: Search, start: Plan) -> Plan:
        goal = search.goal
        settled = goal.p_slow == 0 or None not in (goal.p_fast, goal.p_slow)
        return start if settled or not all(search.system.fleet.classes(start.k_fast)) else search.probabilities(start)

    def explain(self, plan: Plan, fleet: Fleet) -> str:
        return (
            f"a request looks at {plan.d_fast} fast and {plan.d_slow} slow backends and takes an idle fast one; "
            f"failing that it takes an idle slow one {plan.p_slow:.0%} of the time, and with none idle it queues at "
            f"a fast one {plan.p_fast:.0%} of the time"
        )


class Jiq(Paper):
    name = "jiq"
    asks_only_idle = True

    def busy(self, backends: Sequence[B]) -> B:
        return backends[0]


class Jsq(Paper):
    name = "jsq"

    def busy(self, backends: Sequence[B]) -> B:
        return min(backends, key=lambda backend: backend.fullness(1))
