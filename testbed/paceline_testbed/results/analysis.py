"""From a run's records to measured figures beside predicted ones, and a verdict."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from paceline_planner import Fleet, Plan, System, finite, theory
from paceline_planner.errors import counted
from paceline_planner.intervals import BATCHES, keeps_growing
from paceline_testbed.results import queues, verdicts
from paceline_testbed.results.classes import ClassFigures, by_class, long_run
from paceline_testbed.results.figures import Figures
from paceline_testbed.results.goodput import goodput
from paceline_testbed.results.points import Point
from paceline_testbed.results.simulation import batch_interval_s, batch_means_s, replay
from paceline_testbed.running.records import INTERRUPTED, NOT_SENT, Record
from paceline_testbed.scenarios.scenario import Scenario
from paceline_testbed.scenarios.workload import Span, Workload
from paceline_testbed.traces.cells import Floats

Status = dict[str, Any]

_MODELLED = ("predicted_mean_s", "predicted_p99_s", "simulated_mean_s")  # of a request class
_MOST_VERDICTS = 20  # stages. With more, only the whole run's is shown
_UNHELD = 10  # a passage through a balancer that took this many times the quickest one was held in its queue


@dataclass
class Result:
    name: str
    requests: int
    whole: Figures
    stages: list[Figures]
    responses_s: Floats
    plan: Plan | None = None
    simulated_s: Floats | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        return self.whole.verdict

    def points(self) -> list[Point]:
        return [point for stage in self.stages for point in stage.points(self.name)]

    def describe(self) -> dict[str, Any]:
        settings = self.plan.describe() if self.plan else dict.fromkeys(("d_fast", "d_slow", "p_fast", "p_slow"))
        return {
            "name": self.name,
            "policy": self.plan.policy if self.plan else self.name,
            **settings,
            "requests": self.requests,
            **self.whole.describe(),
            "warnings": self.warnings,
            "stages": [stage.describe() for stage in self.stages],
        }


def _plan_in_use(statuses: list[Status], start_s: float, end_s: float) -> Plan:
    """The middle one of the plans that the dispatcher showed, under its most frequent policy."""
    nearest = min(statuses, key=lambda s: abs(s["at_s"] - end_s))
    seen = [s for s in statuses if start_s <= s["at_s"] < end_s] or [nearest]
    policy = Counter(status["policy"] for status in seen).most_common(1)[0][0]
    plans = [
        Plan(policy, k_fast=status["classes"].get("fast", {}).get("backends"), **settings)
        for status in seen
        if status["policy"] == policy
        for settings in [{k: v for k, v in status["plan"].items() if v is not None and k != "thresholds"}]
    ]
    return sorted(
        plans, key=lambda p: (p.p_slow - p.p_fast, sum(p.p_idle) - sum(p.p_queue[:1]), p.patience, p.wait_weight)
    )[len(plans) // 2]


def _measure(work: Workload, records: list[Record], start_s: float, end_s: float) -> tuple[Figures, Floats]:
    inside = [record for record in records if start_s <= record.due_s < end_s and record.error != INTERRUPTED]
    times = np.array([record.response_s for record in inside if not record.error])
    figures = Figures(start_s, end_s, measured_requests=len(times), failures=len(inside) - len(times))
    if len(times):
        figures.mean_response_s = float(times.mean())
        figures.interval_s = batch_interval_s(times)
        figures.batch_means_s = batch_means_s(times)
        figures.p50_response_s, figures.p99_response_s = np.quantile(times, (0.5, 0.99)).tolist()
    if work.mix:
        indices = {kind.name: index for index, kind in enumerate(work.mix)}
        classes = np.array([indices[record.request_class] for record in inside if not record.error], np.int64)
        failed = Counter(record.request_class for record in inside if record.error)
        figures.request_classes = [
            kind | {"failures": failed[kind["name"]]} | dict.fromkeys(_MODELLED)
            for kind in by_class(work.mix, classes, times)
        ]
    return figures, times


def _predict_classes(figures: Figures, modelled: list[ClassFigures], *mean_keys: str) -> None:
    for kind, model in zip(figures.request_classes, modelled, strict=True):
        kind |= dict.fromkeys(mean_keys, model["mean_response_s"])
        kind["predicted_p99_s"] = model["p99_response_s"]


def _weighted(values: list[float | None], weights: Sequence[float]) -> float | None:
    known = [value for value in values if value]
    return float(np.average(known, weights=weights)) if len(known) == len(values) and any(weights) else None


def _predict(
    scenario: Scenario, work: Workload, result: Result, statuses: list[Status], base: System, overheads_s: list[float]
) -> None:
    """The overhead is given for each stage, because it grows with load."""

    def plan_for(span: Span, _: Fleet) -> Plan:
        return _plan_in_use(statuses, span.start_s, span.end_s)

    if base.dispatchers > 1 and any(Plan(status["policy"]).rule.holds for status in statuses if status["at_s"] >= 0):
        return
    simulated = replay(scenario, work, base, plan_for, scenario.seed)[1]
    for figures, overhead_s in zip(result.stages, overheads_s, strict=True):
        simulated[(work.due_s >= figures.start_s) & (work.due_s < figures.end_s)] += overhead_s
    result.simulated_s = simulated[(work.due_s >= 0) & (work.due_s < result.whole.end_s)]
    for figures in (*result.stages, result.whole):
        inside = (work.due_s >= figures.start_s) & (work.due_s < figures.end_s)
        times = simulated[inside]
        if work.mix:
            replayed = by_class(work.mix, work.classes[inside], times)
            _predict_classes(figures, replayed, "predicted_mean_s", "simulated_mean_s")
        if len(times):
            figures.predicted_mean_s = figures.simulated_mean_s = float(times.mean())
            figures.predicted_p99_s = float(np.quantile(times, 0.99))
            figures.simulated_interval_s = batch_interval_s(times)
    for figures, span, overhead_s in zip(result.stages, work.spans, overheads_s, strict=False):
        system = replace(base, fleet=scenario.fleet(span.start_s), rate_per_s=span.rate_per_s, overhead_s=overhead_s)
        plan = plan_for(span, system.fleet)
        figures.plan = plan.summary(system.fleet)
        if span.steady:
            figures.long_run = finite.predict(system, plan)
            figures.predicted_mean_s = figures.long_run.mean_s
            figures.predicted_p99_s = figures.long_run.p99_s
            figures.formula = theory.predict(system, plan)
            figures.mean_field_mean_s = figures.formula.mean_s if figures.formula else None
            if work.mix:
                _predict_classes(figures, long_run(work.mix, system, plan)[1], "predicted_mean_s")
    weights = [s.measured_requests for s in result.stages]
    for key in ("predicted_mean_s", "mean_field_mean_s"):
        setattr(result.whole, key, _weighted([getattr(s, key) for s in result.stages], weights))
    for index, kind in enumerate(result.whole.request_classes):
        staged = [stage.request_classes[index] for stage in result.stages]
        kind["predicted_mean_s"] = _weighted([each["predicted_mean_s"] for each in staged], weights)
    if len(result.stages) == 1:
        for key in ("predicted_p99_s", "plan", "request_classes", "long_run", "formula"):
            setattr(result.whole, key, getattr(result.stages[0], key))


def _judge(result: Result, records: list[Record], service_s: float, slow_machine: bool) -> None:
    """Where the stages have predictions of their own, each load gets its verdict."""
    for figures in (result.whole, *result.stages):
        times = [r.response_s for r in records if figures.start_s <= r.due_s < figures.end_s and not r.error]
        batches = [part.mean() for part in np.array_split(times, min(BATCHES, len(times)))] if times else []
        growing = keeps_growing(batches, 3 * service_s)
        figures.verdict = verdicts.on_theory(figures, growing, slow_machine)
        figures.stable = not growing and (figures.long_run.stable if figures.long_run else (figures.load or 0) < 1)
    if 1 < len(result.stages) <= _MOST_VERDICTS and any(stage.simulated_mean_s for stage in result.stages):
        result.whole.verdict = verdicts.of_stages(result.stages)


def _published(statuses: list[Status], figures: Figures, key: str, factor: float) -> float | None:
    values = [s[key] for s in statuses if figures.start_s <= s["at_s"] < figures.end_s and s.get(key)]
    return float(np.mean(values)) * factor if values else None


def _hops_s(records: list[Record]) -> float:
    """The time to a worker and back through a balancer, for the requests that it did not hold."""
    outside = np.array(
        [
            r.response_s - r.lag_s - (r.waiting_s or 0.0) - (r.service_s or 0.0) - (r.late_s or 0.0)
            for r in records
            if r.worker and r.attempts == 1
        ]
    )
    outside = outside[outside > 0]
    return float(np.median(outside[outside <= _UNHELD * outside.min()])) if len(outside) else 0.0


def _service_s(scenario: Scenario, served: list[Record]) -> float:
    """The mean service time. Sharing past the knee is queueing by another name, and is capped."""
    curves = {machine.name: machine.curve for machine in scenario.machines()}
    times = []
    for record in served:
        time_s = record.service_s or record.response_s
        if (curve := curves.get(record.worker)) and curve.threads:
            time_s = min(time_s, record.size * curve.knee / curve.capacity_per_s)
        times.append(time_s)
    return float(np.mean(times))


def _added_s(served: list[Record], may_hold: bool, hops_s: float) -> float:
    """The mean time that this machine added to a request, beyond its waiting and service."""
    if not may_hold and all(record.worker for record in served):
        return float(np.mean([r.response_s - (r.waiting_s or 0.0) - (r.service_s or 0.0) for r in served]))
    # Time in a balancer's own queue cannot be told apart, so the two hops are taken to cost `hops_s`.
    return float(np.mean([record.lag_s + (record.late_s or 0.0) for record in served])) + hops_s


def _end_s(work: Workload, records: list[Record]) -> float:
    """The end of the last stage, or how far an interrupted run got."""
    reached_s = max([0.0, *(record.due_s for record in records)])
    scheduled = sum(record.request < len(work.due_s) for record in records)
    users_cut_short = bool(work.user_stages) and (
        reached_s < work.user_stages[-1].start_s or any(record.error == INTERRUPTED for record in records)
    )
    return reached_s if scheduled < len(work.due_s) or users_cut_short else work.spans[-1].end_s


def _add_load_and_goodput(scenario: Scenario, work: Workload, result: Result, records: list[Record]) -> None:
    """Users set no load, and with `--url` the capacity may be unknown."""
    stages = result.stages
    lengths_s = [stage.end_s - stage.start_s for stage in stages]
    capacities_per_s = [scenario.fleet(stage.start_s).capacity_per_s if scenario.workers else None for stage in stages]
    for stage, span, capacity_per_s in zip(stages, work.spans, capacities_per_s, strict=False):
        stage.load = span.rate_per_s / capacity_per_s if capacity_per_s and not span.users else None
        stage.goodput = goodput(records, stage.start_s, stage.end_s, capacity_per_s)
    if stages:
        loads = [stage.load for stage in stages]
        result.whole.load = None if None in loads else float(np.average(np.array(loads), weights=lengths_s))
        result.whole.goodput = goodput(records, 0.0, result.whole.end_s, _weighted(capacities_per_s, lengths_s))


def _add_queues(scenario: Scenario, result: Result, records: list[Record]) -> None:
    """Only for clients that wait for their replies, since no record has what others leave behind at a worker."""
    stays = queues.stays(records)
    if not stays.keys() & {machine.name for machine in scenario.machines()}:
        return
    plan = result.plan or Plan()
    for stage in (*result.stages, *[result.whole] * (not scenario.events)):
        if stage.end_s > stage.start_s:
            classes = queues.workers_by_class(scenario, plan, stage.start_s)
            stage.utilisation, stage.queue_lengths = queues.measure(classes, stays, stage.start_s, stage.end_s)


def analyse(
    scenario: Scenario, work: Workload, name: str, records: list[Record], statuses: list[Status], predict: bool
) -> Result:
    records = sorted(records, key=lambda record: (record.due_s, record.request))
    end_s = _end_s(work, records)
    whole, responses_s = _measure(work, records, 0.0, end_s)
    begun = [span for span in work.spans if span.start_s < end_s]
    stages = [_measure(work, records, span.start_s, min(span.end_s, end_s))[0] for span in begun]
    result = Result(name, len(records), whole, stages, responses_s)
    for figures in (whole, *stages):
        figures.published_mean_s = _published(statuses, figures, "predicted_mean_s", scenario.speedup)
        figures.published_capacity_per_s = _published(statuses, figures, "capacity_per_s", 1 / scenario.speedup)
    _add_load_and_goodput(scenario, work, result, records)
    if unsent := sum(record.error == NOT_SENT for record in records):
        result.warnings.append(
            f"{counted(unsent, 'request')} could not be sent to {name}, as too many were outstanding, and so failed."
        )
    if not len(responses_s):
        whole.verdict = verdicts.on_theory(whole, growing=False, slow_machine=False)
        return result
    served = [record for record in records if record.due_s >= 0 and not record.error]
    trip_s = float(np.median([s["probes"]["round_trip_s"] for s in statuses])) * scenario.speedup if statuses else 0.0
    result.plan = _plan_in_use(statuses, 0.0, np.inf) if statuses else None
    may_hold = scenario.clients_react or not statuses or any(Plan(status["policy"]).rule.holds for status in statuses)
    hops_s = 2 * trip_s or _hops_s(records)  # without load reports there are no probes to go by
    added_s = _added_s(served, may_hold, hops_s)
    service_s = _service_s(scenario, served)
    if slow_machine := added_s > 0.1 * service_s:
        result.warnings.append(
            f"This machine, not the fleet, was a bottleneck for {name}: late timers and round trips added "
            f"{added_s / service_s:.0%} to the service time. Use longer service times or a lower rate."
        )
    if scenario.clients_react:
        whole.verdict = verdicts.on_clients(whole)
        return result
    if errors := max((status.get("counts", {}).get("policy_errors", 0) for status in statuses), default=0):
        result.warnings.append(
            f"{name} failed for {counted(errors, 'request')}, which went to the least loaded worker."
        )
    if scenario.workers:
        _add_queues(scenario, result, records)
    if result.plan and scenario.workers and predict:
        probing = any(status["probes"]["answered"] for status in statuses)
        base = replace(scenario.system(work.spans[0].rate_per_s, sizes=work.distribution), probing=probing)
        # The time spent probing is part of what was measured, so the model must not add it again.
        modelled_s = trip_s * (2 if result.plan.rule.probes(result.plan) else 1)
        by_stage = ([r for r in served if stage.start_s <= r.due_s < stage.end_s] for stage in stages)
        overheads_s = [max(0.0, _added_s(part or served, may_hold, hops_s) - modelled_s) for part in by_stage]
        _predict(scenario, work, result, statuses, replace(base, delay_s=trip_s), overheads_s)
    elif result.plan:
        whole.predicted_mean_s = whole.published_mean_s
    _judge(result, records, service_s, slow_machine)
    return result
