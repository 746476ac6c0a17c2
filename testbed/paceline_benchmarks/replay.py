"""`paceline replay`: how near its figures come to live runs."""

import asyncio
import multiprocessing
import statistics
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

from paceline_benchmarks.common import print_table, progress, spread
from paceline_benchmarks.curves import FLEETS
from paceline_benchmarks.rigs.recording import record
from paceline_benchmarks.side_by_side import end_with_parent
from paceline_testbed.replaying.replay import replay
from paceline_testbed.scenarios.contenders import contenders
from paceline_testbed.scenarios.scenario import load
from paceline_testbed.traces import logs

_LOAD = 0.7
_LEARNING, _LOGGED = 2000, 3000  # requests
_WRITERS = ("nginx", "haproxy", "caddy")  # those with least-connections, one for each seed
_AT_ONCE = 3  # runs


class _Run(NamedTuple):
    fleet: str
    log: list[str]
    live_s: list[float]  # Paceline's response times, in order of arrival


def _recorded(fleet: str, seed: int, writer: str) -> _Run:
    duration_s = (_LEARNING + _LOGGED) / (_LOAD * load(fleet).fleet().capacity_per_s)
    scenario = load(fleet, {"stages": [{"duration": duration_s, "load": _LOAD}], "warm_up": 0, "seed": seed})
    (live,) = contenders(scenario, ["auto"])
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "access.log")
        records = asyncio.run(record(scenario, writer, log, [live]))
        lines = log.read_text().splitlines(keepends=True)
    progress(f"{fleet}, {writer}: {sum(bool(each.error) for each in records)} failed")
    return _Run(fleet, lines, [each.response_s for each in sorted(records) if each.contender == live.name])


def _ratios(run: _Run, requests: slice) -> tuple[float, float, float, bool]:
    """The check, the promise and the capacity over what they should be, and whether the range holds the live mean."""
    reader = logs.Reader()
    reader.take(["".join(run.log[requests])], run.fleet)
    result = replay(reader.finish())
    forecast, live_s = result.forecast, statistics.fmean(run.live_s[requests])
    assert forecast
    return (
        forecast.check.mean_s / result.logged.mean_s,
        forecast.paceline.mean_s / live_s,
        forecast.capacity_per_s / load(run.fleet).fleet().capacity_per_s,
        forecast.low.mean_s <= live_s <= forecast.high.mean_s,
    )


def _print_accuracy(runs: Sequence[_Run]) -> None:
    rows = []
    for fleet in FLEETS:
        own = [run for run in runs if run.fleet == fleet]
        *settled, within = zip(*(_ratios(run, slice(-_LOGGED, None)) for run in own), strict=True)
        cold = spread(_ratios(run, slice(_LOGGED))[1] for run in own)
        rows.append([fleet, *map(spread, settled), f"{sum(within)} of {len(own)}", cold])
    columns = ("Check over logged", "Promised over live", "Capacity over true", "Live in the range")
    print_table(("Fleet", *columns, "Promised over live, from cold"), rows)


def _all_recorded(seeds: Sequence[str]) -> list[_Run]:
    jobs = [(fleet, int(seed), writer) for seed, writer in zip(seeds, cycle(_WRITERS)) for fleet in FLEETS]
    with ProcessPoolExecutor(_AT_ONCE, multiprocessing.get_context("fork"), end_with_parent) as pool:
        return list(pool.map(_recorded, *zip(*jobs, strict=True)))


def replay_accuracy(*seeds: str) -> None:
    _print_accuracy(_all_recorded(seeds or "456"))
