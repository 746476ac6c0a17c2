"""Paceline with no settings, on workers that report nothing, against peers that were told the truth or nothing."""

import statistics
from collections.abc import Sequence

from paceline_benchmarks.cases import TOLD, Case, Outcome, best_told, race_all
from paceline_benchmarks.common import interval, print_table
from paceline_testbed.scenarios.contenders import UNTOLD
from paceline_testbed.scenarios.scenario import load

FLEETS = ("one-at-a-time", "pools", "more-cores", "small-quick", "batching")
LOADS = (0.4, 0.8)
_COLD = 500  # requests
_LEARNING = 2000
_MEASURED = 2000
_MEAN = "mean_response_s"
_P99 = "p99_response_s"

Outcomes = dict[str, list[Outcome]]


def _steady(fleet: str, level: float, contenders: Sequence[str]) -> Case:
    scenario = load(fleet)
    rate_per_s = level * scenario.fleet().capacity_per_s
    stages = (_COLD, _LEARNING - _COLD, _MEASURED)
    return Case(f"{fleet} at {level}", scenario.workers, rate_per_s, stages, contenders)


def _over(runs: list[Outcome], peer: str, key: str = _MEAN, stage: int = -1) -> list[float]:
    return [run.figure("auto", key, stage) / run.figure(peer, key, stage) for run in runs]


def _print_times(outcomes: Outcomes, names: Sequence[str]) -> None:
    rows = [
        [
            title,
            *(interval([1000 * run.figure(name) for run in runs], ".0f") for name in names),
            sum(stage.failures for run in runs for stage in run.stages[names[0]]),
            sum(stage.failures for run in runs for name in names[1:] for stage in run.stages[name]),
            f"{max(run.added for run in runs):.1%}",
        ]
        for title, runs in outcomes.items()
    ]
    print("\nMean response time in ms, over the last requests\n")
    print_table(["Case", *names, f"Failed, {names[0]}", "Failed, peers", "Most added by the machine"], rows)


def _print_against_told(outcomes: Outcomes) -> None:
    rows = [
        [
            title,
            best := best_told(runs),
            interval(_over(runs, best)),
            interval(_over(runs, best, _P99)),
            interval([run.figure("auto", "published_mean_s") / run.figure("auto") for run in runs]),
            interval([run.figure("auto", "published_capacity_per_s") / run.capacity_per_s for run in runs]),
        ]
        for title, runs in outcomes.items()
    ]
    print("\nPaceline over the best HAProxy that was told the truth, and its own figures over the true ones\n")
    print_table(["Case", "Best", "Mean", "p99", "Predicted over measured", "Learned capacity over true"], rows)


def _print_against_untold(outcomes: Outcomes) -> None:
    ratios = {
        title: [*(_over(runs, peer) for peer in UNTOLD), _over(runs, UNTOLD[0], stage=0)]
        for title, runs in outcomes.items()
    }
    ratios["Geometric mean"] = [
        [statistics.geometric_mean(one_seed) for one_seed in zip(*column, strict=True)]
        for column in zip(*ratios.values(), strict=True)
    ]
    print("\nPaceline's mean over that of the peers that were told nothing\n")
    columns = ["Case", *UNTOLD, f"First {_COLD} requests, over {UNTOLD[0]}"]
    print_table(columns, ([title, *map(interval, row)] for title, row in ratios.items()))


def curves(*seeds: str) -> None:
    names = ("auto", *TOLD, *UNTOLD)
    outcomes = race_all([_steady(fleet, level, names) for fleet in FLEETS for level in LOADS], seeds or "123")
    _print_times(outcomes, names)
    _print_against_told(outcomes)
    _print_against_untold(outcomes)
