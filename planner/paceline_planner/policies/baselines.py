"""The policies that the paper compares itself with."""

from random import Random

from paceline_planner.choosing import B, Pool, Sample, first_idle, some, weighted
from paceline_planner.plan import Plan, Policy


class JsqD(Policy, built_in=True):
    name = "jsq-d"
    settings = ("d",)

    def pick(self, plan: Plan, pool: Pool[B], rng: Random) -> Sample[B]:
        return Sample(some(pool.members, plan.d, rng))


class SedD(JsqD, built_in=True):
    name = "sed-d"

    def choose(self, plan: Plan, sample: Sample[B]) -> B:
        return min(sample.first, key=lambda backend: backend.cost())


class WjsqD(Policy, built_in=True):
    name = "wjsq-d"
    settings = ("d",)

    def pick(self, plan: Plan, pool: Pool[B], rng: Random) -> Sample[B]:
        return Sample(weighted(pool, plan.d, rng))


class JiqPlain(Policy, built_in=True):
    name = "jiq-plain"
    asks_only_idle = True

    def pick(self, plan: Plan, pool: Pool[B], rng: Random) -> Sample[B]:
        return Sample(some(pool.members, len(pool.members), rng))

    def choose(self, plan: Plan, sample: Sample[B]) -> B:
        return first_idle(sample.first) or sample.first[0]


class WeightedRandom(Policy, built_in=True):
    name = "random"

    def pick(self, plan: Plan, pool: Pool[B], rng: Random) -> B:
        return weighted(pool, 1, rng)[0]

    def probes(self, plan: Plan) -> bool:
        return False
