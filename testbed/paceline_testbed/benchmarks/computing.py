"""The solvers, the simulator and the trace reader."""

import os
import random
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

from paceline_planner import Fleet, Goal, Plan, System, finite, optimise
from paceline_planner.simulator import simulate
from paceline_testbed.benchmarks.common import cost_of, peak_mb, print_table, spread
from paceline_testbed.benchmarks.large_sharing import simulate_sharing
from paceline_testbed.running.processes import Processes


def _system(load: float, scale: int = 1) -> System:
    return System.at_load(Fleet.from_ratio(4 * scale, 16 * scale, 5), load)


def _timed(job: Callable[[], object]) -> float:
    began_at = time.perf_counter()
    job()
    return time.perf_counter() - began_at


def _simulated_per_s(scale: int) -> float:
    return 4e6 / _timed(partial(simulate, _system(0.74, scale), Plan(), 4_000_000))


def _ciw_per_s(system: System) -> float:
    """The same fleet and rule in Ciw: node 1 only routes."""
    import ciw

    class Rule(ciw.routing.NodeRouting):  # type: ignore[misc]
        def next_node(self, _: object) -> object:
            nodes = self.simulation.nodes
            samples = (random.sample(part, 2) for part in (nodes[2:6], nodes[6:22]))
            fast, slow = (min(sample, key=lambda node: node.number_of_individuals) for sample in samples)
            return slow if fast.number_of_individuals and not slow.number_of_individuals else fast

    services = [ciw.dists.Exponential(1 / g.service_s) for g in system.fleet.groups for _ in range(g.count)]
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(system.rate_per_s), *[None] * 20],
        service_distributions=[ciw.dists.Deterministic(0), *services],
        number_of_servers=[1] * 21,
        routing=ciw.routing.NetworkRouting([Rule(), *(ciw.routing.Leave() for _ in services)]),
    )
    return 10_000 / _timed(lambda: ciw.Simulation(network).simulate_until_max_customers(10_000))


def solvers() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    simulate(_system(0.74), Plan(), 1_000_000)
    before_mb = peak_mb("self")
    simulate(_system(0.74), Plan(), 30_000_000)
    grown_mb = peak_mb("self") - before_mb
    rounds = [(_simulated_per_s(1), _simulated_per_s(50), _ciw_per_s(_system(0.74))) for _ in range(5)]
    loads = (0.1, 0.3, 0.54, 0.74, 0.9, 0.98, 0.999)
    optimising = [_timed(partial(optimise.best_plan, _system(load), Goal(p))) for load in loads for p in ("jiq", "jsq")]
    cases = (("jsq", 1), ("auto", 1), ("auto", 4))
    systems = [(replace(_system(load), dispatchers=n, delay_s=0.005), Goal(p)) for load in (0.3, 0.9) for p, n in cases]
    planning = [_timed(partial(finite.best_plan, *pair)) for pair in systems]
    rows = [
        ("Mean-field optimisation, loads 0.1 to 0.999, ms", spread((s * 1e3 for s in optimising), ".1f")),
        ("Finite plan, jsq and auto, loads 0.3 and 0.9, s", spread(planning)),
        ("Simulator, JSQ-(2,2), 20 servers, million requests a second", spread(r[0] / 1e6 for r in rounds)),
        ("The same over Ciw", spread((r[0] / r[2] for r in rounds), ",.0f")),
        ("1,000 servers over 20", spread(r[1] / r[0] for r in rounds)),
        ("Growth in memory from 1 to 30 million requests, MB", f"{grown_mb:.1f}"),
    ]
    print_table(("What", "Result"), rows)


def large_trace() -> None:
    rows = []
    rng = random.Random(1)
    simulate(_system(0.5), Plan(), 1000)  # fills the compiler's cache
    with Processes() as processes:
        for count in (500_000, 1_000_000, 2_000_000):
            at = datetime(2024, 1, 1)
            lines = (
                f"{(at := at + timedelta(seconds=rng.expovariate(5)))},{rng.randrange(1, 900)}\n" for _ in range(count)
            )
            file = processes.file("time,size\n" + "".join(lines), ".csv")
            flags = ["--k-fast=4", "--k-slow=16", "--ratio=5", "--load=0.7"]
            rows.append((f"{count:,}", *cost_of("simulate", *flags, "--trace", file)))
    print_table(("Rows", "Load, plan and simulate", "Peak memory"), rows)


def large_fleets() -> None:
    """Mean response time on 400 fast and 1,600 slow backends at load 0.74, with a round trip of 1% of the unit."""
    rows = []
    holding = finite.best_plan(replace(_system(0.74, 100), delay_s=0.01), Goal("hold"), 0.3)
    for dispatchers in (1, 4, 16, 64):
        system = replace(_system(0.74, 100), dispatchers=dispatchers, delay_s=0.01)
        counting = replace(system, probing=False)
        probed = Goal("sed").first_plan(system.fleet, 0.74)
        cases = [
            (system, finite.best_plan(system, Goal(), 0.3)),
            (system, optimise.best_plan(system)),
            (counting, optimise.best_plan(system)),
            (counting, replace(probed, d_fast=0, d_slow=0)),
        ]
        means = [simulate(*case, 3_000_000).mean_s for case in cases]
        shared = simulate_sharing(system, holding)
        cells = ["unstable" if mean is None else f"{mean:.2f}" for mean in (*means, shared.mean_s)]
        rows.append([dispatchers, *cells, f"{shared.messages_per_s:,.0f}", f"{shared.bytes_per_s / 1e6:.2f}"])
    ways = "auto, load reports", "jsq, probes", "jsq, own counts", "auto, own counts", "auto, sharing"
    print_table(("Dispatchers", *ways, "Messages a second to the store", "MB a second to it"), rows)
