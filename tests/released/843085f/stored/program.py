"""A program with policies of its own, behind the synchronous transport. It takes URLs, and prints what came of each."""

import json
import sys

import httpx

from paceline_planner import Goal, Plan, Policy
from paceline_planner.choosing import Sample
from paceline_plugins.httpx import PacelineSyncTransport


class Last(Policy):
    name = "last"
    simulated = False

    def pick(self, plan, pool, rng):
        return pool.members[-1]


class Sampling(Policy):
    name = "sampling"
    simulated = False

    def pick(self, plan, pool, rng):
        assert len(pool.weights) == len(pool.members)
        return Sample(pool.fast, pool.slow)

    def choose(self, plan, sample):
        return min([*sample.first, *sample.slow], key=lambda b: (not b.idle, b.fullness(1), b.cost(2.0)))


class Holding(Last):
    name = "holding"
    holds = True

    def held(self, pool, waiting, cost, since, now):
        for tier, (threshold, _) in zip(pool.tiers, pool.gates, strict=True):
            backend = tier.least()
            if waiting >= threshold and (backend.idle or not (backend.limited and backend.capped)):
                return backend
        return now + pool.tiers[0].group.service_s * cost


fast, slow = sys.argv[1:]
results = {}
for name in ("last", "sampling", "holding"):
    assert Plan(name).policy == Goal(name).policy == name
    transport = PacelineSyncTransport(fast=[fast], slow=[slow], policy=name, slots=1, trust_env=False)
    with httpx.Client(transport=transport, timeout=60) as client:
        results[name] = {"reply": client.get("http://fleet/").text, "status": transport.status()}
print(json.dumps(results), flush=True)
