"""Cheap and costly requests: Paceline with no settings, against HAProxies that were told the true fleet."""

import math

from paceline_testbed.benchmarks.cases import TOLD, Case, Outcome, best_told, race_all
from paceline_testbed.benchmarks.common import interval, print_table
from paceline_testbed.scenarios.scenario import load

_FLEETS = ("one-at-a-time", "pools")
_NAMES = ("auto", *TOLD)
_LOAD = 0.8
_LEARNING = 2000  # requests
_MEASURED = 5000


def _case(fleet: str) -> Case:
    scenario = load(fleet)
    rate_per_s = _LOAD * scenario.fleet().capacity_per_s
    more = {"requests": load("unequal").requests}
    return Case(f"{fleet} at {_LOAD}", scenario.workers, rate_per_s, (_LEARNING, _MEASURED), _NAMES, more)


def _of_class(run: Outcome, name: str, kind: str, key: str) -> float:
    figures = next(each for each in run.stages[name][-1].request_classes if each["name"] == kind)
    return figures[key] or math.nan


def _times(title: str, runs: list[Outcome], name: str) -> list[object]:
    columns = [[run.figure(name) for run in runs]]
    for kind in ("cheap", "costly"):
        columns += [[_of_class(run, name, kind, key) for run in runs] for key in ("mean_response_s", "p99_response_s")]
    times = [interval([1000 * time_s for time_s in column], ".0f") for column in columns]
    return [title, name, *times, sum(stage.failures for run in runs for stage in run.stages[name])]


def _ratios(title: str, runs: list[Outcome]) -> list[object]:
    def costly_p99_s(run: Outcome, name: str) -> float:
        return _of_class(run, name, "costly", "p99_response_s")

    best = best_told(runs)
    return [
        title,
        best,
        interval([run.figure("auto") / run.figure(best) for run in runs]),
        interval([costly_p99_s(run, "auto") / costly_p99_s(run, best) for run in runs]),
        interval([run.figure("auto", "published_mean_s") / run.figure("auto") for run in runs]),
        f"{max(run.added for run in runs):.1%}",
    ]


def classes(*seeds: str) -> None:
    outcomes = race_all([_case(fleet) for fleet in _FLEETS], seeds or "123")
    print(f"\nResponse times in ms, over the last {_MEASURED:,} requests\n")
    columns = ["Case", "Contender", "Mean", "Cheap, mean", "Cheap, p99", "Costly, mean", "Costly, p99", "Failed"]
    print_table(columns, (_times(title, runs, name) for title, runs in outcomes.items() for name in _NAMES))
    print("\nPaceline over the HAProxy with the lowest mean, and its own prediction over its measured mean\n")
    columns = ["Case", "Best", "Mean", "Costly, p99", "Predicted over measured", "Most added by the machine"]
    print_table(columns, (_ratios(title, runs) for title, runs in outcomes.items()))
