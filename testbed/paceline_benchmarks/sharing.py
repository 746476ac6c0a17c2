"""Several dispatchers with a real store, no other settings and no load reports, beside one and beside HAProxy."""

import asyncio
import itertools
import json
import statistics
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from paceline_benchmarks.cases import TOLD
from paceline_benchmarks.common import print_table, progress, spread
from paceline_benchmarks.curves import FLEETS, LOADS
from paceline_benchmarks.rigs.store import Store
from paceline_dispatcher.settings import tomlfile
from paceline_testbed.emulate import statuses
from paceline_testbed.running import cluster as clusters
from paceline_testbed.running.cluster import Cluster
from paceline_testbed.running.loadgen import Generator
from paceline_testbed.running.processes import Processes, python
from paceline_testbed.running.records import Record
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.contenders import Contender
from paceline_testbed.scenarios.scenario import Scenario, load
from paceline_workers import clock

_LEARNING_S = 60.0  # by which the planning processes have also done their first and largest work
_MEASURED = 2000  # requests
_STARTING_S = 0.5  # for each dispatcher, whose helpers load their libraries meanwhile
_PHASE_S = 25.0


class Team(NamedTuple):
    name: str
    weights: Sequence[int]  # of each balancer's traffic
    shares: bool = False


_ONE, _APART = Team("one", (1,)), Team("apart", (1, 1, 1))
_THREE, _UNEVEN, _EIGHT = Team("three", (1, 1, 1), True), Team("8:1:1", (8, 1, 1), True), Team("eight", (1,) * 8, True)
_HAPROXIES = [Team(name, (1, 1, 1)) for name in TOLD]

Faults = Callable[[Store, Generator], Awaitable[None]]


@dataclass
class Outcome:
    records: list[Record] = field(default_factory=list)
    shown: list[tuple[str, dict[str, Any]]] = field(default_factory=list)  # each team's statuses, in the last stage

    def of(self, team: Team, start_s: float, end_s: float = float("inf")) -> list[Record]:
        return [r for r in self.records if r.contender == team.name and start_s <= r.due_s < end_s]

    def mean_s(self, team: Team, start_s: float, end_s: float = float("inf")) -> float:
        return statistics.fmean(r.response_s for r in self.of(team, start_s, end_s) if not r.error)

    def failed(self) -> int:
        return sum(bool(record.error) for record in self.records)

    def published(self, team: Team, key: str) -> list[float]:
        """For each of its dispatchers, the median."""
        names = [f"{team.name} {number}" for number in range(len(team.weights))]
        figures = ([status[key] for each, status in self.shown if each == name and status[key]] for name in names)
        return [statistics.median(each or [float("nan")]) for each in figures]


def _scenario(fleet: str, stages: Sequence[tuple[float, float]], seed: int, **more: object) -> Scenario:
    """From each stage's load and duration."""
    levels = [{"load": level, "duration": duration_s} for level, duration_s in stages]
    fields = {"workers": load(fleet).workers, "stages": levels, "warm_up": 0, "seed": seed, "dispatchers": 3}
    return tomlfile.validate(Scenario, fields | more)


async def _start(processes: Processes, scenario: Scenario, team: Team, store_url: str) -> tuple[Cluster, list[Cluster]]:
    """Also each dispatcher by itself, for its status."""
    cluster = Cluster(team.name)
    ports = await clusters.workers(processes, scenario, cluster, 1)
    if team in _HAPROXIES:
        cluster.urls, _ = await clusters.balancers(processes, scenario, Contender(team.name, None), ports, False)
        return cluster, []
    flags = [f"--backend=127.0.0.1:{port}" for port in ports] + [f"--share={store_url}"] * team.shares
    command = python("paceline", "serve", *flags, "--listen=0", "--admin=0", "--json")
    urls = await asyncio.gather(*(processes.announcement(processes.start(command)) for _ in team.weights))
    cluster.urls = [each["listen"] for each, weight in zip(urls, team.weights, strict=True) for _ in range(weight)]
    await asyncio.sleep(_STARTING_S * len(urls))
    return cluster, [Cluster(f"{team.name} {number}", admin_url=each["admin"]) for number, each in enumerate(urls)]


async def _no_faults(store: Store, generator: Generator) -> None:
    pass


async def _race(scenario: Scenario, teams: Sequence[Team], faults: Faults = _no_faults) -> Outcome:
    outcome, work = Outcome(), workload.build(scenario)

    async def watch() -> None:
        await generator.until(work.spans[-1].start_s)
        async for found in statuses([each for _, dispatchers in started for each in dispatchers], every_s=3):
            outcome.shown += found.items() if generator.now_s() < work.last_s else ()

    with Processes() as processes:
        store = await Store(processes).start()
        started = [await _start(processes, scenario, team, f"{store.url}/{n}") for n, team in enumerate(teams)]
        generator = Generator(work, 1, scenario.seed, outcome.records.append)
        watching = asyncio.create_task(watch())
        await asyncio.gather(generator.run([cluster for cluster, _ in started]), faults(store, generator))
        watching.cancel()
    return outcome


def _steady(fleet: str, level: float, seed: int, teams: Sequence[Team]) -> dict[str, float]:
    """Each team's mean over that of one dispatcher, and the published figures that are furthest from the truth."""
    capacity_per_s = load(fleet).fleet().capacity_per_s
    stages = [(level, _LEARNING_S), (level, _MEASURED / level / capacity_per_s)]
    outcome = clock.run(_race(_scenario(fleet, stages, seed), [_ONE, *teams]))
    means_s = {team.name: outcome.mean_s(team, _LEARNING_S) for team in (_ONE, *teams)}
    sharing = [team for team in teams if team.shares]
    capacities = [each / capacity_per_s for team in sharing for each in outcome.published(team, "capacity_per_s")]
    predictions = [each / means_s[t.name] for t in sharing for each in outcome.published(t, "predicted_mean_s")]
    figures = {team.name: means_s[team.name] / means_s[_ONE.name] for team in teams} | {
        "Capacity over true": max(capacities, key=lambda ratio: abs(ratio - 1)),
        "The same for one": outcome.published(_ONE, "capacity_per_s")[0] / capacity_per_s,
        "Predicted over measured": max(predictions, key=lambda ratio: abs(ratio - 1)),
        "Failed": outcome.failed(),
    }
    progress(json.dumps({"fleet": fleet, "load": level, "seed": seed, **figures}))
    return figures


def _print(first: str, runs: dict[str, list[dict[str, float]]]) -> None:
    def cell(figures: list[float]) -> str:
        return spread(figures) if len(figures) > 1 else f"{figures[0]:.2f}"

    columns = list(next(iter(runs.values()))[0])
    rows = [[title, *(cell([run[key] for run in each]) for key in columns)] for title, each in runs.items()]
    print_table([first, *columns], rows)
    print()


def sharing(*words: str) -> None:
    """The words are seeds and names of fleets. Eight dispatchers run apart from the rest, on the first two fleets."""
    seeds = [int(word) for word in words if word.isdecimal()] or [1, 2, 3]
    fleets = [word for word in words if not word.isdecimal()] or list(FLEETS)
    for teams, chosen in (([_THREE, _UNEVEN, *_HAPROXIES], fleets), ([_EIGHT], fleets[:2])):
        cases = itertools.product(chosen, LOADS)
        _print("Case", {f"{f} at {level}": [_steady(f, level, seed, teams) for seed in seeds] for f, level in cases})


def _overloaded(fleet: str, seed: int) -> dict[str, float]:
    """Clients hang up after 3 s."""
    scenario = _scenario(fleet, [(0.7, _PHASE_S), (2, _PHASE_S)], seed, clients={"timeout": 3})
    teams = [_THREE, _UNEVEN]
    outcome = clock.run(_race(scenario, teams))
    most = scenario.fleet().capacity_per_s * _PHASE_S
    ends_s = {team.name: [r.due_s + r.response_s for r in outcome.of(team, 0) if not r.error] for team in teams}
    return {name: sum(_PHASE_S <= at_s < 2 * _PHASE_S for at_s in each) / most for name, each in ends_s.items()}


def sharing_overload(*seeds: str) -> None:
    """Goodput over capacity, while twice that arrives."""
    _print("Fleet", {fleet: [_overloaded(fleet, int(seed)) for seed in seeds or "123"] for fleet in FLEETS[:3]})


_PHASES = ("Learning", "Sound", "Killed", "Restarted", "Frozen", "Thawed")


async def _faults(store: Store, generator: Generator) -> None:
    await generator.until(2 * _PHASE_S)
    store.kill()
    await generator.until(3 * _PHASE_S)
    await store.start()
    await generator.until(4 * _PHASE_S)
    store.freeze()
    await generator.until(5 * _PHASE_S)
    store.freeze(False)


def _troubled(fleet: str, seed: int) -> dict[str, float]:
    outcome = clock.run(_race(_scenario(fleet, [(0.8, len(_PHASES) * _PHASE_S)], seed), [_THREE, _APART], _faults))
    spans_s = {name: (number * _PHASE_S, (number + 1) * _PHASE_S) for number, name in enumerate(_PHASES)}
    ratios = {
        name: outcome.mean_s(_THREE, *span_s) / outcome.mean_s(_APART, *span_s) for name, span_s in spans_s.items()
    }
    return ratios | {"Failed": outcome.failed()}


def sharing_faults(*seeds: str) -> None:
    """The mean of three dispatchers whose store fails, over that of three which have none, at load 0.8."""
    _print("Fleet", {fleet: [_troubled(fleet, int(seed)) for seed in seeds or "123"] for fleet in FLEETS[:2]})
