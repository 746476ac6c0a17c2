"""A scenario in simulated time."""

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from paceline_dispatcher.settings.policy import PolicySettings
from paceline_planner import Fleet, Plan, Prediction, System, finite, limits, optimise, progress, theory
from paceline_planner.intervals import BATCHES, SMALLEST_BATCH, half_width
from paceline_planner.simulator import Phase, simulate
from paceline_testbed.results import parallel
from paceline_testbed.results.classes import ClassFigures, by_class, entry, long_run
from paceline_testbed.results.points import SIMULATED, THEORY, Point
from paceline_testbed.scenarios import workload as workloads
from paceline_testbed.scenarios.scenario import Scenario
from paceline_testbed.scenarios.workload import Span, Workload
from paceline_testbed.traces.cells import Floats

_REPEATS = 30
_TRIAL, _TRIAL_LOAD = 5000, 0.95  # requests, and the most load
_POOLED = 5 * limits.HELD  # requests over all repeats, which take about 40 bytes each


def batch_means_s(responses_s: Floats) -> tuple[float, ...]:
    """Empty if there are too few requests for an interval."""
    batches = min(BATCHES, len(responses_s) // SMALLEST_BATCH)
    return tuple(float(part.mean()) for part in np.array_split(responses_s, batches)) if batches >= 3 else ()


def batch_interval_s(responses_s: Floats) -> float | None:
    return half_width(means_s) if (means_s := batch_means_s(responses_s)) else None


def _in_force(spans: list[Span], at_s: float) -> Span:
    return spans[bisect(spans, at_s, key=lambda span: span.start_s) - 1]


def check_size(scenario: Scenario, work: Workload) -> None:
    """Whether `replay` can hold it."""
    changes = max(len(work.steps), len(work.spans))
    limits.at_most("workers times changes of rate or fleet", len(scenario.machines()) * changes, limits.WORKER_STEPS)


def _check_clock(system: System, length_s: float) -> None:
    advice = "raise the load, or simulate fewer requests"
    limits.at_most(
        "service times in the length of the run", length_s / system.fleet.unit_s, limits.SERVICE_TIMES, advice
    )


def replay(
    scenario: Scenario, work: Workload, system: System, plan_for: Callable[[Span, Fleet], Plan], seed: int
) -> tuple[Prediction, Floats]:
    """Every request's response time, with the fleet changing at each event and the plan at each change of rate."""
    phases = list[Phase]()
    starts_s = sorted({step.start_s for step in work.steps} | {span.start_s for span in work.spans})
    for start_s in progress.track("planning", starts_s):
        step = _in_force(work.steps, start_s)
        span = _in_force(work.spans, start_s)
        fleet, members = scenario.members(start_s)
        plan = plan_for(Span(start_s, min(step.end_s, span.end_s), step.rate_per_s), fleet)
        phases.append(Phase(start_s - work.due_s[0] if phases else 0.0, fleet, plan, members))
    responses_s = np.zeros(len(work.due_s))
    warm_up = min(int(np.searchsorted(work.due_s, 0.0)), len(responses_s) - 1)
    arrivals_s = work.due_s - work.due_s[0]
    result = simulate(
        system,
        phases,
        seed=seed,
        arrivals_s=arrivals_s,
        sizes=work.sizes,
        classes=work.classes if work.mix else None,
        warm_up=warm_up,
        responses_s=responses_s,
    )
    return result, responses_s


@dataclass
class Simulated:
    name: str
    system: System
    plan: Plan
    result: Prediction
    requests: int
    stages: list[dict[str, Any]] = field(default_factory=list)
    request_classes: list[ClassFigures] = field(default_factory=list)
    source: dict[str, Any] = field(default_factory=dict)  # how its trace was read
    formula: Prediction | None = None  # what theory says, where the load is steady and there is a formula
    by_stage: list[Point] = field(default_factory=list)

    def points(self) -> list[Point]:
        found = {THEORY: self.formula, SIMULATED: self.result}.items()
        return self.by_stage or [Point(self.name, source, self.system.load, each) for source, each in found if each]

    def describe(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "policy": self.plan.policy,
            **self.plan.describe(self.system.fleet),
            "requests": self.requests,
            "load": self.system.load,
            "arrival_rate": self.system.rate_per_s,
            **self.result.describe(),
            "mean_field_response_s": self.formula.mean_s if self.formula else None,
            **entry(self.request_classes),
            **self.source,
            "stages": self.stages,
        }


def _plan(system: System, settings: PolicySettings, effort: float) -> Plan:
    goal = settings.goal()
    if settings.model == "mean-field" and goal.rule and goal.rule.analysed:
        return optimise.best_plan(system, goal)
    return finite.best_plan(system, goal, effort)


def _varying(scenario: Scenario, work: Workload, name: str, settings: PolicySettings, requests: int) -> Simulated:
    """A trace is run once. Stages are run on fresh arrivals until there are about `requests`, at most 30 times."""
    mean_rate = sum(span.rate_per_s * (span.end_s - span.start_s) for span in work.spans) / work.spans[-1].end_s
    system = replace(scenario.system(mean_rate, sizes=work.distribution), probing=scenario.can_probe(settings))
    check_size(scenario, work)
    _check_clock(system, float(work.due_s[-1] - work.due_s[0]))

    @cache
    def planned(fleet: Fleet, load: float) -> Plan:
        return _plan(replace(system, fleet=fleet).with_load(load), settings, 0.3)

    def plan_for(span: Span, fleet: Fleet) -> Plan:
        load = span.rate_per_s / fleet.capacity_per_s
        return planned(fleet, load if len(work.steps) < 10 else max(0.05, round(load * 20) / 20))

    repeats = 1 if scenario.trace else min(_REPEATS, max(1, min(requests, _POOLED) // len(work.due_s)))
    loads = [work, *(workloads.build(scenario, scenario.seed + 1000 * n) for n in range(1, repeats))]
    repeated = enumerate(progress.track("repeating", loads))
    runs = [(w.due_s, *replay(scenario, w, system, plan_for, scenario.seed + n)) for n, w in repeated]

    def summary(start_s: float, end_s: float) -> Prediction:
        parts = [times[slice(*np.searchsorted(due, (start_s, end_s)))] for due, _, times in runs]
        pooled = np.concatenate(parts)
        if not len(pooled):
            return Prediction(stable=True)
        means_s = tuple(float(part.mean()) for part in parts if len(part)) if repeats >= 5 else batch_means_s(pooled)
        p50, p99 = np.quantile(pooled, (0.5, 0.99)).tolist()
        whole = runs[0][1]
        intervals = {"mean": half_width(means_s)} if len(means_s) > 1 else {}
        intervals = whole.intervals_s if repeats == 1 and len(work.spans) == 1 else intervals
        found = replace(whole, stable=True, mean_s=float(pooled.mean()), p50_s=p50, p99_s=p99)
        return replace(found, intervals_s=intervals, batch_means_s=means_s)

    def classes_in(start_s: float, end_s: float) -> list[ClassFigures]:
        if not work.mix:
            return []
        due_s = np.concatenate([due for due, _, _ in runs])
        responses_s = np.concatenate([times for _, _, times in runs])
        classes = np.concatenate([each.classes for each in loads])
        inside = (due_s >= start_s) & (due_s < end_s)
        return by_class(work.mix, classes[inside], responses_s[inside])

    # A backlog that a later stage works off is a result. One that would go on growing after the end is not.
    last = work.spans[-1]
    at_end = replace(system, fleet=scenario.fleet(last.start_s), rate_per_s=last.rate_per_s)
    if len(work.spans) == 1:
        settles = not at_end.overloaded and 2 * sum(run[1].stable for run in runs) > repeats
    else:
        settles = not last.rate_per_s or simulate(at_end, plan_for(last, at_end.fleet), seed=scenario.seed).stable
    stages: list[dict[str, Any]] = []
    points = []
    for span in progress.track("summing up", work.spans):
        fleet = scenario.fleet(span.start_s)
        stable = settles or span is not last
        result = summary(span.start_s, span.end_s) if stable else Prediction(stable=False)
        load = span.rate_per_s / fleet.capacity_per_s
        # The simulator keeps queue lengths only for the whole run.
        points.append(Point(name, SIMULATED, load, replace(result, utilisation={}, queue_lengths={}), span.start_s))
        stages.append(
            {"start_s": span.start_s, "end_s": span.end_s, "load": load, "plan": plan_for(span, fleet).summary(fleet)}
            | {"mean_response_s": result.mean_s, "p99_response_s": result.p99_s, "intervals_s": result.intervals_s}
            | {"stable": stable}
            | entry(classes_in(span.start_s, span.end_s if stable else span.start_s))
        )
    result = summary(0.0, np.inf) if settles else Prediction(stable=False)
    busiest = max(work.spans, key=lambda span: span.rate_per_s)
    plan = plan_for(busiest, scenario.fleet(busiest.start_s))
    simulated = sum(len(run[0]) for run in runs)
    classes = classes_in(0.0, np.inf if settles else 0.0)
    if len(stages) == 1:
        stages, points = [], []
    return Simulated(name, system, plan, result, simulated, stages, classes, work.describe(), by_stage=points)


def _steady(scenario: Scenario, rate_per_s: float, name: str, settings: PolicySettings, requests: int) -> Simulated:
    system = replace(scenario.system(rate_per_s), probing=scenario.can_probe(settings))
    _check_clock(system, requests / system.rate_per_s)
    plan = _plan(system, settings, 1.0)
    result, classes = long_run(scenario.mix(), system, plan, requests, scenario.seed)
    return Simulated(
        name, system, plan, result, requests, request_classes=classes, formula=theory.predict(system, plan)
    )


def sweep(scenarios: Sequence[Scenario], requests: int = 2_000_000) -> tuple[list[Simulated], list[str]]:
    """A result for each of Paceline's contenders in each scenario, and notes for the user."""
    limits.at_most("requests", requests, limits.REQUESTS)
    notes = scenarios[0].left_out_of_models()
    jobs: list[Callable[[], Simulated]] = []
    for scenario in scenarios:
        steady = not scenario.trace and not scenario.events and len(steps := workloads.schedule(scenario)[1]) == 1
        if steady and scenario.requests:
            limits.at_most("requests in a scenario with [[requests]]", requests, limits.HELD)
        work = None if steady else workloads.build(scenario)
        notes += work.notes if work else []
        job = partial(_varying, scenario, work) if work else partial(_steady, scenario, steps[0].rate_per_s)
        for contender in scenario.contenders():
            if contender.settings is None:
                notes.append(f"{contender.name} is a real program, so only emulate runs it.")
            else:
                jobs.append(partial(job, contender.name, contender.settings, requests))
    results = parallel.run("simulating", jobs, in_python=bool(_own(scenarios[0])))
    notes += [note for result in results if result.formula for note in result.formula.notes]
    return results, list(dict.fromkeys(notes))


def _own(scenario: Scenario) -> list[PolicySettings]:
    ours = (contender.settings for contender in scenario.contenders() if contender.settings)
    return [settings for settings in ours if (rule := settings.goal().rule) and not rule.compiled]


def try_policies(scenario: Scenario, work: Workload) -> None:
    """A short simulation of each policy of the user's own, so that a mistake in it shows before any process starts."""
    for settings in _own(scenario):
        capacity_per_s = scenario.fleet().capacity_per_s
        busiest_per_s = max(span.rate_per_s or capacity_per_s for span in work.spans)
        system = scenario.system(min(busiest_per_s, _TRIAL_LOAD * capacity_per_s))
        plan = settings.goal().first_plan(system.fleet)
        simulate(system, plan, _TRIAL)
        theory.predict(system, plan)
