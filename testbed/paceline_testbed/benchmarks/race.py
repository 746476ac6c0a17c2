"""Paceline against every peer, on the same requests at the same time."""

import itertools
import json
import statistics

from paceline_planner.intervals import half_width
from paceline_testbed.benchmarks.common import print_table, progress, run, workers
from paceline_testbed.contenders import PEERS

FLEETS = {  # (count, speed, slots)
    "4 fast, 16 slow": ((4, 5.0, 1), (16, 1.0, 1)),
    "three speeds": ((2, 6.0, 1), (4, 2.5, 1), (8, 1.0, 1)),
    "4 slots": ((2, 3.0, 4), (4, 1.0, 4)),
}
LOADS = (0.3, 0.54, 0.74, 0.9)
_UNIT_S, _RATE_PER_S = 0.12, 90.0  # the shortest unit of time, and the highest rate for each contender
_WARM_UP_S, _DURATION_S = 7.0, 16.0

Times = dict[str, tuple[float, float]]  # mean and p99 by contender


def one(fleet: str, load: float, dispatchers: int, seed: int) -> Times:
    speedup = min(1 / _UNIT_S, _RATE_PER_S / (load * sum(count * slots for count, _, slots in FLEETS[fleet])))
    done = run(
        workers=workers(1, *FLEETS[fleet]),
        stages=[{"duration": _DURATION_S * speedup, "load": load}],
        compare=["auto", *["auto/p99"] * (dispatchers == 1), "peers"],
        **{"speedup": speedup, "warm_up": _WARM_UP_S * speedup, "dispatchers": dispatchers, "seed": seed},
    )
    times = {r.name: (r.whole.mean_response_s or 0.0, r.whole.p99_response_s or 0.0) for r in done.results}
    progress(json.dumps([fleet, load, dispatchers, seed, times]))
    return times


def _against_best(runs: list[Times], ours: str, figure: int) -> str:
    """The best peer is the one that is best over all seeds. The interval is that of the ratios, seed by seed."""
    best = min((peer for peer in PEERS if peer in runs[0]), key=lambda peer: sum(times[peer][figure] for times in runs))
    ratios = [times[ours][figure] / times[best][figure] for times in runs]
    return f"{statistics.fmean(ratios):.2f}" + (f" ± {half_width(ratios):.2f}" if len(runs) > 1 else "")


def tables(results: dict[tuple[str, float, int], list[Times]]) -> None:
    for dispatchers in (1, 4):
        cases = {key[:2]: runs for key, runs in results.items() if key[2] == dispatchers}
        names = [name for name in next(iter(cases.values()))[0] if name != "auto/p99"]
        rows = [
            [
                *case,
                *(f"{statistics.fmean(times[name][0] for times in runs):.2f}" for name in names),
                _against_best(runs, "auto", 0),
                *([_against_best(runs, "auto/p99", 1)] if dispatchers == 1 else []),
            ]
            for case, runs in cases.items()
        ]
        print(f"\nDispatchers: {dispatchers}\n")
        print_table(
            ["Fleet", "Load", *names, "Mean over best peer's", *["p99 over best peer's"] * (dispatchers == 1)], rows
        )


def race(*seeds: str) -> None:
    results: dict[tuple[str, float, int], list[Times]] = {}
    for seed, dispatchers, fleet, load in itertools.product(seeds or "123", (1, 4), FLEETS, LOADS):
        results.setdefault((fleet, load, dispatchers), []).append(one(fleet, load, dispatchers, int(seed)))
    tables(results)
