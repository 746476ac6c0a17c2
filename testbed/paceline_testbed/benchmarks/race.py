"""Paceline against every peer, on the same requests at the same time."""

import itertools
import json
import statistics

from paceline_testbed.benchmarks.common import interval, print_table, progress, run, workers
from paceline_testbed.scenarios.contenders import PEERS

FLEETS = {  # (count, speed, slots)
    "4 fast, 16 slow": ((4, 5.0, 1), (16, 1.0, 1)),
    "three speeds": ((2, 6.0, 1), (4, 2.5, 1), (8, 1.0, 1)),
    "4 slots": ((2, 3.0, 4), (4, 1.0, 4)),
}
LOADS = (0.3, 0.54, 0.74, 0.9)
_UNIT_S = 0.2  # the fleet's mean service time
_WARM_UP_S = 8.0
_SETTLE_S = 3.0  # after each change of load, left out of the figures
_MEASURE_S = 20.0

Times = dict[str, tuple[float, float]]  # mean and p99 by contender


def one(fleet: str, dispatchers: int, seed: int) -> list[Times]:
    """One run through all the loads. The first seconds at each are left out."""
    done = run(
        predict=False,
        workers=workers(1, *FLEETS[fleet]),
        stages=[{"duration": seconds / _UNIT_S, "load": load} for load in LOADS for seconds in (_SETTLE_S, _MEASURE_S)],
        compare=["auto", *["auto/p99"] * (dispatchers == 1), "peers"],
        speedup=1 / _UNIT_S,
        warm_up=_WARM_UP_S / _UNIT_S,
        dispatchers=dispatchers,
        seed=seed,
    )
    by_load = [
        {r.name: (r.stages[i].mean_response_s or 0.0, r.stages[i].p99_response_s or 0.0) for r in done.results}
        for i in range(1, 2 * len(LOADS), 2)
    ]
    progress(json.dumps([fleet, dispatchers, seed, by_load]))
    return by_load


def _against_best(runs: list[Times], ours: str, figure: int) -> str:
    """The best peer is the one that is best over all seeds. The interval is that of the ratios, seed by seed."""
    best = min((peer for peer in PEERS if peer in runs[0]), key=lambda peer: sum(times[peer][figure] for times in runs))
    return interval([times[ours][figure] / times[best][figure] for times in runs])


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
        ratios = ["Mean over best peer's", *["p99 over best peer's"] * (dispatchers == 1)]
        print_table(["Fleet", "Load", *names, *ratios], rows)


def race(*seeds: str) -> None:
    results: dict[tuple[str, float, int], list[Times]] = {}
    for seed, dispatchers, fleet in itertools.product(seeds or "123", (1, 4), FLEETS):
        for load, times in zip(LOADS, one(fleet, dispatchers, int(seed)), strict=True):
            results.setdefault((fleet, load, dispatchers), []).append(times)
    tables(results)
