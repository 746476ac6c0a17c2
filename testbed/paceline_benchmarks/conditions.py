"""Paceline with no settings on traffic and backends that do not follow its model, from a cold start."""

import asyncio
import json
import statistics
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from paceline_benchmarks.common import print_table, progress, spread
from paceline_benchmarks.rigs.troubled import POLL
from paceline_benchmarks.side_by_side import Job, side_by_side
from paceline_dispatcher.settings import tomlfile
from paceline_testbed.emulate import statuses
from paceline_testbed.running import cluster as clusters
from paceline_testbed.running.cluster import Cluster
from paceline_testbed.running.loadgen import Generator
from paceline_testbed.running.processes import Processes, python
from paceline_testbed.running.records import Record
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.contenders import LEAST_TIME, Contender
from paceline_testbed.scenarios.mix import RequestClass
from paceline_testbed.scenarios.scenario import Scenario
from paceline_testbed.scenarios.workload import Workload
from paceline_workers import clock

PEERS = ("haproxy-leastconn/unweighted", LEAST_TIME, "haproxy-leastconn")
_LENGTH_S = 100.0
_LEARNING_S = 20.0  # before the prediction is judged
_BUDGET_PER_S, _MOST_RACES = 750, 5

Change = Callable[[Workload, np.random.Generator], Workload]


def _unchanged(work: Workload, rng: np.random.Generator) -> Workload:
    return work


def _mostly_short(work: Workload, rng: np.random.Generator) -> Workload:
    count = len(work.sizes)
    long = rng.permutation(count) < 0.05 * count
    return replace(work, sizes=np.where(long, 17, 0.15) * rng.uniform(0.5, 1.5, count))


def _polls(path: str, work: Workload, rng: np.random.Generator) -> Workload:
    polls = rng.random(len(work.sizes)) < 0.1
    mix = [RequestClass("work", "/", 0.9, 1), RequestClass("poll", path, 0.1, 1)]
    sizes = np.where(polls, POLL + rng.uniform(2, 8, len(polls)), work.sizes)
    return replace(work, sizes=sizes, mix=mix, classes=polls.astype(np.int64))


def _bursts(work: Workload, rng: np.random.Generator) -> Workload:
    due_s = np.sort(np.append(work.due_s, np.repeat(np.arange(2, work.last_s, 5), 120)))
    return replace(work, due_s=due_s, sizes=rng.exponential(size=len(due_s)))


def _clumps(work: Workload, rng: np.random.Generator) -> Workload:
    """Gaps with a squared coefficient of variation of 10."""
    due_s = np.cumsum(rng.gamma(0.1, size=len(work.due_s)))
    return replace(work, due_s=due_s * work.last_s / due_s[-1])


@dataclass(frozen=True)
class Condition:
    workers: Sequence[dict[str, Any]]
    load: float
    change: Change = _unchanged
    trouble: str = ""
    trace: dict[str, Any] | None = None

    def scenario(self, seed: int, length_s: float) -> Scenario:
        level = {"load": self.load, "duration": length_s}
        traffic = {"trace": self.trace | level} if self.trace else {"stages": [level]}
        fields = {"workers": self.workers, "compare": ["auto", *PEERS], "warm_up": 0, "seed": seed}
        return tomlfile.validate(Scenario, fields | traffic)


def _mixed(service_s: float) -> list[dict[str, Any]]:
    return [
        {"count": 2, "service_time": service_s, "cores": 4},
        {"count": 3, "service_time": 2 * service_s, "cores": 2},
    ]


_EQUAL = [{"count": 4, "service_time": 0.2, "cores": 4}]
_POOLS = [{"count": 2, "service_time": 0.15, "slots": 4}, {"count": 3, "service_time": 0.45, "slots": 4}]
_HOME = [{"service_time": 0.5, "slots": 4, "drag": 0.15}, {"service_time": 2.5}]
CONDITIONS = {
    "steady": Condition(_POOLS, 0.7),
    "equal": Condition(_EQUAL, 0.7),
    "mostly-short": Condition(_mixed(0.08), 0.75, _mostly_short),
    "polls": Condition(_mixed(0.16), 0.75, partial(_polls, "/poll")),
    "polls-on-one-path": Condition(_mixed(0.16), 0.75, partial(_polls, "/")),
    "database": Condition(_EQUAL, 0.6, trouble="database"),
    "third-party": Condition(_EQUAL, 0.6, trouble="third party"),
    "pauses": Condition(_POOLS, 0.6, trouble="pauses"),
    "restarts": Condition(_EQUAL, 0.55, trouble="restarts"),
    "bursts": Condition(_POOLS, 0.2, _bursts),
    "clumps": Condition(_POOLS, 0.6, _clumps),
    "home": Condition(_HOME, 0.203),  # 1.2 requests a second
}


@dataclass(frozen=True)
class Outcome:
    means_s: dict[str, float]  # by contender, of the requests that are work
    failed: dict[str, int]
    trusted: float  # the share of the time
    errors: list[float]  # of the prediction at those times, over the measured mean


async def _start(processes: Processes, scenario: Scenario, contender: Contender, trouble: str) -> Cluster:
    shapes = [(m.service_s, m.spec.slots, m.cores, m.spec.drag) for m in scenario.machines()]
    host = processes.start(python("paceline_benchmarks.rigs.troubled", json.dumps([shapes, trouble, scenario.seed])))
    ports = await processes.announcement(host)
    urls, admin_url = await clusters.balancers(processes, scenario, contender, ports, checks=trouble == "restarts")
    return Cluster(contender.name, urls, admin_url, [host])


async def _race(scenario: Scenario, work: Workload, trouble: str) -> Outcome:
    records: list[Record] = []
    shown: list[dict[str, Any]] = []

    async def watch() -> None:
        await generator.until(min(_LEARNING_S, work.last_s / 2))
        async for round_ in statuses(started):
            shown.extend(round_.values() if generator.now_s() < work.last_s else ())

    with Processes() as processes:
        started = [await _start(processes, scenario, contender, trouble) for contender in scenario.contenders()]
        for cluster in started:
            cluster.become([], 1)  # any line starts the trouble
        generator = Generator(work, 1, scenario.seed, records.append)
        watching = asyncio.create_task(watch())
        await generator.run(started)
        watching.cancel()
    own = {c.name: [r for r in records if r.contender == c.name and r.size < POLL] for c in started}
    trusted = [status for status in shown if status["prediction_trusted"]]
    return Outcome(
        means_s={name: statistics.fmean(r.response_s for r in each if not r.error) for name, each in own.items()},
        failed={name: sum(bool(r.error) for r in each) for name, each in own.items()},
        trusted=len(trusted) / len(shown),
        errors=[round(abs(status["predicted_mean_s"] / status["measured_mean_s"] - 1), 3) for status in trusted],
    )


def measure(name: str, condition: Condition, seed: int, length_s: float = _LENGTH_S) -> Outcome:
    scenario = condition.scenario(seed, length_s)
    work = condition.change(workload.build(scenario), np.random.default_rng([seed, 1]))
    outcome = clock.run(_race(scenario, work, condition.trouble))
    progress(json.dumps({"condition": name, "seed": seed, **asdict(outcome)}))
    return outcome


def _row(name: str, runs: Sequence[Outcome]) -> list[object]:
    errors = [error for run in runs for error in run.errors]
    return [
        name,
        *(spread(run.means_s["auto"] / run.means_s[peer] for run in runs) for peer in PEERS),
        f"{statistics.fmean(run.trusted for run in runs):.0%}",
        f"{statistics.median(errors):.0%}" if errors else "–",
        " / ".join(str(sum(run.failed[each] for run in runs)) for each in ("auto", *PEERS)),
    ]


def conditions(*words: str) -> None:
    """The words are seeds, names of conditions, and traces as FILE,TIME_COLUMN,SIZE_COLUMN."""
    seeds = [int(word) for word in words if word.isdecimal()] or [1, 2, 3]
    chosen = {} if CONDITIONS.keys() & set(words) else dict(CONDITIONS)
    for word in words:
        if word in CONDITIONS:
            chosen[word] = CONDITIONS[word]
        elif word.count(",") == 2:
            trace = dict(zip(("file", "time_column", "size_column"), word.split(","), strict=True))
            chosen[trace["file"].rpartition("/")[2]] = Condition(_POOLS, 0.6, trace=trace)
        elif not word.isdecimal():
            raise SystemExit(
                f"{word!r} is no seed, no FILE,TIME_COLUMN,SIZE_COLUMN and none of {', '.join(CONDITIONS)}"
            )
    jobs = [
        Job(partial(measure, name, condition, seed), (1 + len(PEERS)) * _rate_per_s(condition))
        for name, condition in chosen.items()
        for seed in seeds
    ]
    outcomes = iter(side_by_side(jobs, _BUDGET_PER_S, _MOST_RACES))
    print("Paceline's mean over each peer's, and how its prediction fared\n")
    columns = ["Condition", *PEERS, "Trusted", "Median error then", "Failed"]
    print_table(columns, [_row(name, [next(outcomes) for _ in seeds]) for name in chosen])


def _rate_per_s(condition: Condition) -> float:
    work = workload.build(condition.scenario(1, _LENGTH_S))
    return len(condition.change(work, np.random.default_rng(1)).due_s) / _LENGTH_S
