"""What a researcher relies on: the speed of a policy in Python, and the prediction for three speed classes."""

import itertools
import time
from random import Random
from typing import Any

from paceline_benchmarks.common import print_table, run, spread, workers
from paceline_planner import Fleet, Plan, Policy, Sample, System
from paceline_planner.simulator import simulate

_REQUESTS, _ROUNDS = 500_000, 5
_UNIT_S = 0.12


class ShorterOfTwo(Policy):
    name = "shorter of two"

    def pick(self, plan: Plan, pool: Any, rng: Random) -> Any:
        return min(rng.choices(pool.members, k=2), key=lambda backend: backend.requests)


class ProbesFour(Policy):
    name = "probes four"

    def pick(self, plan: Plan, pool: Any, rng: Random) -> Any:
        return Sample(rng.sample(pool.members, 4))


class ShortestOfAll(Policy):
    name = "shortest of all"

    def pick(self, plan: Plan, pool: Any, rng: Random) -> Any:
        return min(pool.members, key=lambda backend: backend.requests)


def own_policy() -> None:
    """On 100 backends. The policies take turns, so that they meet the same noise."""
    system = System.at_load(Fleet.from_ratio(20, 80, 2), 0.7)
    names = [ShorterOfTwo.name, ProbesFour.name, ShortestOfAll.name, "jsq-d"]
    rates: dict[str, list[float]] = {name: [] for name in names}
    simulate(system, Plan(), 1000)  # loads the kernel
    for _, name in itertools.product(range(_ROUNDS), names):
        began_at = time.perf_counter()
        simulate(system, Plan(name), _REQUESTS)
        rates[name].append(_REQUESTS / (time.perf_counter() - began_at))
    print_table(("Policy", "Requests a second"), ([name, spread(rates[name], ",.0f")] for name in names))


def three_classes() -> None:
    """Six workers each at speeds 5:2:1, whose classes the dispatcher has to learn."""
    fleet = workers(1, (6, 5, 1), (6, 2, 1), (6, 1, 1))
    compare = ["jiq-(1,1,1)/safe", "jsq-(2,2,2)"]
    rows = []
    for load in (0.5, 0.8):
        stages = [{"duration": 140 / _UNIT_S, "load": load}]
        for result in run(workers=fleet, speedup=1 / _UNIT_S, stages=stages, warm_up=100, compare=compare).results:
            found = result.whole
            measured, predicted = found.mean_response_s or 0.0, found.predicted_mean_s or 0.0
            times = f"{measured:.3f} ± {found.interval_s:.3f}", f"{predicted:.3f}", f"{measured / predicted - 1:+.1%}"
            rows.append([result.name, load, *times, f"{found.simulated_mean_s:.3f}"])
    print_table(("Policy", "Load", "Measured", "Predicted", "Gap", "These requests, simulated"), rows)
