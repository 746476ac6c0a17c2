"""Shortest expected delay, among a sample of each class or, by own counts, in the whole fleet."""

from dataclasses import replace
from random import Random

from paceline_planner.choosing import B, Pool, Sample, cheapest, some
from paceline_planner.fleet import Fleet
from paceline_planner.plan import Goal, Plan, Policy, Search

_PROBE_BUDGET = 8  # past this, more probes gain little and every one costs the backends a request


class Sed(Policy, built_in=True):
    name = "sed"
    settings = ("d_fast", "d_slow", "wait_weight")
    trusts_labels = False
    can_count = True

    def pick(self, plan: Plan, pool: Pool[B], rng: Random) -> B | Sample[B]:
        if not (plan.d_fast or plan.d_slow):
            return cheapest(pool, plan.wait_weight)
        fast, slow = pool.classes
        if fast and slow:
            return Sample(some(fast, plan.d_fast, rng) + some(slow, plan.d_slow, rng))
        return Sample(some(fast or slow, plan.d_fast + plan.d_slow, rng))

    def choose(self, plan: Plan, sample: Sample[B]) -> B:
        return min(sample.first, key=lambda backend: backend.cost(plan.wait_weight))

    def probes(self, plan: Plan) -> bool:
        return plan.d_fast + plan.d_slow > 0

    def first_plan(self, goal: Goal, fleet: Fleet, load: float | None) -> Plan:
        """The weight is a rough fit to simulated optima."""
        weight = 1.0 if load is None else round(1 + 2 * load, 1)
        return Plan(self.name, *goal.even_split(fleet, _PROBE_BUDGET), wait_weight=weight)

    def tune(self, search: Search, start: Plan) -> Plan:
        fleet = search.system.fleet
        if not search.system.probing:
            start = replace(start, d_fast=0, d_slow=0)
        elif len(fleet.groups) > 1:
            plans = []
            for k_fast in fleet.splits():
                fast = sum(g.count for g in fleet.classes(k_fast)[0])
                for d_fast, d_slow in search.goal.samples(_PROBE_BUDGET):
                    fits = replace(start, d_fast=min(d_fast, fast), d_slow=min(d_slow, fleet.count - fast))
                    plans.append(search.goal.pin(replace(fits, k_fast=k_fast)))
            start = search.winner(sorted(plans, key=lambda plan: plan.d_fast + plan.d_slow), 0.5)
        weights = (start.wait_weight, 0.6, 1.0, 1.4, 2.2, 3.0, 4.5, 8.0) if len(fleet.groups) > 1 else (1.0,)
        return search.winner([replace(start, wait_weight=weight) for weight in weights], 0.5)

    def explain(self, plan: Plan, fleet: Fleet) -> str:
        if probes := plan.d_fast + plan.d_slow:
            return f"each request probes up to {probes} backends and goes where it should finish first"
        return "each request goes where it should finish first, by this dispatcher's counts and the measured speeds"
