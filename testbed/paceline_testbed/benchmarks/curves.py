"""Paceline with no settings, on workers that report nothing, against peers that were told the truth or nothing."""

import statistics
from collections.abc import Sequence

from paceline_testbed.benchmarks.cases import TOLD, Case, Outcome, best_told, race_all
from paceline_testbed.benchmarks.common import interval, print_table
from paceline_testbed.scenarios.contenders import PICKER, PLUGIN, UNTOLD
from paceline_testbed.scenarios.scenario import Event, load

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


def _halved(fleet: str) -> Case:
    """One large backend loses half its cores, which brings the load to 0.8. The peers know that from the start."""
    scenario = load(fleet)
    cores = max(group.cores or 0 for group in scenario.workers) // 2
    event = Event(at=0, action="resize", workers="large", cores=cores)
    rate_per_s = 0.8 * scenario.model_copy(update={"events": (event,)}).fleet(0).capacity_per_s
    at_s = _LEARNING / rate_per_s
    more = {"events": [event.model_copy(update={"at": at_s})], "told_at_s": at_s}
    stages = (_LEARNING, _LEARNING, _MEASURED)
    return Case(f"{fleet}, cores halved", scenario.workers, rate_per_s, stages, ("auto", *TOLD), more)


def _over(runs: list[Outcome], peer: str, key: str = _MEAN, stage: int = -1, ours: str = "auto") -> list[float]:
    return [run.figure(ours, key, stage) / run.figure(peer, key, stage) for run in runs]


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


def _print_against_told(outcomes: Outcomes, ours: str = "auto") -> None:
    rows = [
        [
            title,
            best := best_told(runs),
            interval(_over(runs, best, ours=ours)),
            interval(_over(runs, best, _P99, ours=ours)),
            interval([run.figure(ours, "published_mean_s") / run.figure(ours) for run in runs]),
            interval([run.figure(ours, "published_capacity_per_s") / run.capacity_per_s for run in runs]),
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


def plugin_curves(*seeds: str) -> None:
    """The same for HAProxy with the plugin."""
    names = (PLUGIN, *TOLD)
    outcomes = race_all([_steady(fleet, 0.8, names) for fleet in ("pools", "more-cores")], seeds or "123")
    _print_times(outcomes, names)
    _print_against_told(outcomes, PLUGIN)


def curves_changes(*seeds: str) -> None:
    names = ("auto", *TOLD)
    cases = [_halved("more-cores"), _halved("small-quick")]
    outcomes = race_all(cases, seeds or "123")
    _print_times(outcomes, names)
    _print_against_told(outcomes)


def envoy_curves(*seeds: str) -> None:
    """As `curves`, through a real Envoy that asks the picker."""
    names = (PICKER, *TOLD)
    outcomes = race_all([_steady(fleet, level, names) for fleet in FLEETS for level in LOADS], seeds or "123")
    _print_times(outcomes, names)
    _print_against_told(outcomes, PICKER)
