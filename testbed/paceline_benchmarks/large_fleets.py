"""Thousands of backends and dozens of dispatchers, in simulated time."""

from dataclasses import replace

from paceline_benchmarks.common import print_table
from paceline_benchmarks.large_sharing import simulate_sharing
from paceline_planner import Fleet, Goal, System, finite, optimise
from paceline_planner.simulator import simulate


def _system(load: float, scale: int = 1) -> System:
    return System.at_load(Fleet.from_ratio(4 * scale, 16 * scale, 5), load)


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
