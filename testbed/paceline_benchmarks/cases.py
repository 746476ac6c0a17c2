"""Races from a cold start, several at a time, each in a process of its own."""

import json
import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial

from paceline_benchmarks.common import progress, run
from paceline_benchmarks.side_by_side import Job, side_by_side
from paceline_testbed.results.figures import Figures
from paceline_testbed.scenarios.scenario import Workers

TOLD = ("haproxy-first", "haproxy-leastconn")
_BUDGET_PER_S = 600  # requests, over all the races under way; each takes about 1.2 ms of processor time
_MOST_RACES = 4
_MOST_ADDED = 0.05  # a race in which the machine adds more than this to service times is run again, more slowly
_SPEEDUPS = (1.0, 0.5, 0.25)


@dataclass(frozen=True)
class Case:
    title: str
    workers: Sequence[Workers]
    rate_per_s: float
    stages: Sequence[int]  # the requests in each
    contenders: Sequence[str]

    @property
    def traffic_per_s(self) -> float:
        return self.rate_per_s * len(self.contenders)


@dataclass(frozen=True)
class Outcome:
    stages: dict[str, list[Figures]]  # by contender
    capacity_per_s: float  # the true one, at the end
    added: float  # what this machine added to a request, over its service time

    def figure(self, name: str, key: str = "mean_response_s", stage: int = -1) -> float:
        return getattr(self.stages[name][stage], key) or math.nan


def best_told(runs: list[Outcome]) -> str:
    """The one with the lowest mean over all seeds."""
    return min(TOLD, key=lambda peer: sum(run.figure(peer) for run in runs))


def _race_once(case: Case, seed: int, speedup: float) -> Outcome:
    done = run(
        predict=False,
        at_once=len(case.contenders),
        workers=case.workers,
        stages=[{"duration": requests / case.rate_per_s, "rate": case.rate_per_s} for requests in case.stages],
        compare=case.contenders,
        warm_up=0,
        processes=1,
        seed=seed,
        speedup=speedup,
    )
    served = [r for r in done.recorder.records["haproxy-leastconn"] if r.worker]  # it holds none in a queue
    added_s = statistics.fmean(r.response_s - (r.waiting_s or 0) - (r.service_s or 0) for r in served)
    added = added_s / statistics.fmean(r.service_s or 0 for r in served)
    stages = {result.name: result.stages for result in done.results}
    outcome = Outcome(stages, done.scenario.fleet(math.inf).capacity_per_s, added)
    progress(json.dumps({"case": case.title, "seed": seed, "speedup": speedup, **asdict(outcome)}))
    return outcome


def _race(case: Case, seed: int) -> Outcome:
    for speedup in _SPEEDUPS:
        if (outcome := _race_once(case, seed, speedup)).added <= _MOST_ADDED:
            break
    return outcome


def race_all(cases: Sequence[Case], seeds: Sequence[str]) -> dict[str, list[Outcome]]:
    """By title, an outcome for each seed."""
    jobs = [Job(partial(_race, case, int(seed)), case.traffic_per_s) for case in cases for seed in seeds]
    outcomes = iter(side_by_side(jobs, _BUDGET_PER_S, _MOST_RACES))
    return {case.title: [next(outcomes) for _ in seeds] for case in cases}
