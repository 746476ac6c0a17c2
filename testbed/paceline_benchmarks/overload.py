"""Paceline with no settings when more comes than the fleet can serve, from clients that hang up and try again.

Each fleet has half the backends that it has in `curves`, rounded up, so that two cores can carry the retries. Longer
service times would not do: clients would then leave even an idle fleet.
"""

import json
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from paceline_benchmarks.common import interval, print_table, progress, run
from paceline_benchmarks.curves import FLEETS
from paceline_benchmarks.side_by_side import Job, side_by_side
from paceline_testbed.scenarios.clients import Clients
from paceline_testbed.scenarios.contenders import ADAPTIVE
from paceline_testbed.scenarios.scenario import Scenario, Stage, load

CONTENDERS = ("auto", "haproxy-leastconn/unweighted", "haproxy-first", ADAPTIVE)
_CALM = 0.7
_BEFORE_S = 10.0
_PEAK_S = 30.0
_SETTLING_S = 10.0
_AFTER_S = 10.0
_ATTEMPTS_PER_CORE_S = 450  # over the runs that are at their peak. One that ends in a hang-up takes about 1.5 ms
_REFUSING = ("haproxy-first", ADAPTIVE)  # a refusal keeps its connection, and costs half as much
_BUSY_S = _PEAK_S + 5  # a run that starts this much later has its peak after this one's
_RUNS_PER_CORE = 3

_ONCE = Clients(timeout=(1, 10))
_RETRY = Clients(timeout=(1, 10), retries=2)


@dataclass(frozen=True)
class Case:
    name: str
    fleet: str
    load: float
    clients: Clients
    cold: bool = False  # the peak comes first
    reports: bool = False

    def scenario(self, shortened: float = 1.0) -> Scenario:
        """The peak is always the third stage from the end."""
        full = load(self.fleet)
        halved = [g.model_copy(update={"count": math.ceil(g.count / 2), "report": self.reports}) for g in full.workers]
        course = [(_BEFORE_S, _CALM), (_PEAK_S, self.load), (_SETTLING_S, _CALM), (_AFTER_S, _CALM)]
        stages = [Stage(duration=length_s * shortened, load=level) for length_s, level in course[self.cold :]]
        return Scenario(workers=tuple(halved), stages=tuple(stages), clients=self.clients)

    def traffic_per_s(self, contender: str) -> float:
        """At its peak, if every retry is used."""
        attempts_per_s = self.load * self.scenario().fleet().capacity_per_s * (1 + self.clients.retries)
        return attempts_per_s / 2 if contender in _REFUSING else attempts_per_s


CASES = (
    *(
        Case(f"{fleet}/{level:g}x/{name}", fleet, level, clients)
        for fleet in FLEETS
        for level in (1.5, 3)
        for name, clients in (("once", _ONCE), ("retry", _RETRY))
    ),
    Case("one-at-a-time/1.5x/cold", "one-at-a-time", 1.5, _RETRY, cold=True),
    Case("pools/3x/cold", "pools", 3, _RETRY, cold=True),
    Case("more-cores/3x/cold", "more-cores", 3, _ONCE, cold=True),
    Case("pools/3x/reports", "pools", 3, _RETRY, reports=True),
    Case("pools/2x/1s", "pools", 2, Clients(timeout=(1, 1))),
    Case("pools/0.9x/patient", "pools", 0.9, Clients()),
)


@dataclass(frozen=True)
class Outcome:
    goodput: float  # during the peak, over capacity
    served_after: float
    refused: int  # in the whole run
    late_s: float  # the p99 of how late the generator sent a request


def measure(case: Case, contender: str, seed: int, shortened: float = 1.0) -> Outcome:
    scenario = case.scenario(shortened)
    fields = {key: getattr(scenario, key) for key in ("workers", "stages", "clients")}
    done = run(predict=False, only=contender, compare=[contender], warm_up=0, processes=1, seed=seed, **fields)
    (result,) = done.results
    peak, _, after = (stage.goodput for stage in result.stages[-3:])
    outcome = Outcome(
        goodput=peak.goodput_over_capacity or 0.0,
        served_after=after.served_share or 0.0,
        refused=result.whole.goodput.refused,
        late_s=float(np.quantile([record.lag_s for record in done.recorder.records[contender]], 0.99)),
    )
    progress(json.dumps({"case": case.name, "contender": contender, "seed": seed, **asdict(outcome)}))
    return outcome


def chosen(words: Sequence[str]) -> tuple[list[Case], list[str], list[int]]:
    """Cases, contenders and seeds. A word such as `pools/retry` takes every case that has those parts in its name."""
    seeds = [int(word) for word in words if word.isdecimal()]
    contenders = [word for word in words if word in CONTENDERS]
    cases: list[Case] = []
    for word in words:
        if word.isdecimal() or word in CONTENDERS:
            continue
        matching = [case for case in CASES if set(word.split("/")) <= set(case.name.split("/"))]
        if not matching:
            known = "\n  ".join((*CONTENDERS, *(case.name for case in CASES)))
            raise SystemExit(f"{word!r} is no seed, and names none of these contenders and cases:\n  {known}")
        cases += [case for case in matching if case not in cases]
    return cases or list(CASES), contenders or list(CONTENDERS), seeds or [1]


def print_outcomes(outcomes: dict[str, dict[str, list[Outcome]]]) -> None:
    """They are by case and contender, with one for each seed."""
    contenders = list(next(iter(outcomes.values())))

    def table(title: str, figure: Callable[[Outcome], float], form: str) -> None:
        print(f"\n{title}\n")
        rows = (
            [case, *(interval([figure(outcome) for outcome in runs], form) for runs in by_contender.values())]
            for case, by_contender in outcomes.items()
        )
        print_table(["Case", *contenders], rows)

    print("Each fleet has half the backends that it has in `curves`, rounded up.")
    table(
        "Goodput during the peak, over capacity. In an overload, Paceline's target is 0.9", lambda o: o.goodput, ".2f"
    )
    settled = f"Share served of the requests that began {_SETTLING_S:g} s or more after it. The target is 99%"
    table(settled, lambda o: o.served_after, ".1%")
    table("Requests that ended in a refusal. Patient clients should get none", lambda o: o.refused, ",.0f")
    table("How late the load generator sent requests: p99, in ms", lambda o: 1000 * o.late_s, ".0f")


def overload(*words: str) -> None:
    cases, contenders, seeds = chosen(words)
    jobs = [
        Job(partial(measure, case, contender, seed), case.traffic_per_s(contender), _BUSY_S)
        for case in cases
        for contender in contenders
        for seed in seeds
    ]
    cores = min(len(os.sched_getaffinity(0)), 4)
    results = iter(side_by_side(jobs, _ATTEMPTS_PER_CORE_S * cores, _RUNS_PER_CORE * cores))
    print_outcomes({case.name: {name: [next(results) for _ in seeds] for name in contenders} for case in cases})
