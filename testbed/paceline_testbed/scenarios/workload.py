"""A scenario's requests: when each is due and how large it is. Time 0 is the end of the warm-up."""

import math
import random
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from paceline_planner import InputError, Sizes, limits, progress
from paceline_testbed.scenarios.clients import Clients
from paceline_testbed.scenarios.mix import RequestClass
from paceline_testbed.scenarios.scenario import Scenario, Stage, TraceFile
from paceline_testbed.traces import reading as traces
from paceline_testbed.traces.cells import Floats
from paceline_testbed.traces.summary import Summary

_DRAWN = 100_000  # sizes, between two reports of progress
_RAMP_STEPS = 40
_QUANTILES = 5000  # stand for the sizes of a longer trace

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Span:
    """A stretch of the run between changes of stage or fleet. Only a `steady` one has a long-run prediction."""

    start_s: float
    end_s: float
    rate_per_s: float
    steady: bool = True
    users: int = 0  # with these, no request is due in advance and the rate is 0


@dataclass
class Workload:
    due_s: Floats  # below 0 during the warm-up
    sizes: Floats
    spans: list[Span]
    distribution: Sizes  # within a request class
    steps: list[Span]  # each at one rate
    notes: list[str] = field(default_factory=list)
    mix: list[RequestClass] = field(default_factory=list)
    classes: Indices = field(default_factory=lambda: np.zeros(0, np.int64))  # into `mix`; empty without one
    trace: Summary | None = None
    clients: Clients = field(default_factory=Clients)
    user_stages: list[Span] = field(default_factory=list)  # the first stage's includes the warm-up

    @property
    def first_s(self) -> float:
        """When the first request is sent."""
        return float(min([*self.due_s[:1], *(stage.start_s for stage in self.user_stages)]))

    @property
    def last_s(self) -> float:
        """No request begins after this."""
        return float(max([*self.due_s[-1:], *(stage.end_s for stage in self.user_stages)]))

    def describe(self) -> dict[str, Any]:
        """What a result says of its trace, if it has one."""
        return {"trace": self.trace.describe()} if self.trace else {}

    def class_of(self, request: int) -> RequestClass | None:
        return self.mix[int(self.classes[request])] if self.mix else None

    def for_users(self, rng: random.Random) -> Iterator[tuple[float, RequestClass | None]]:
        """The size and class of each request that users go on to make."""
        draw = self.distribution.sampler(rng)
        shares = [kind.share for kind in self.mix]
        while True:
            kind = rng.choices(self.mix, shares)[0] if self.mix else None
            yield draw() * (kind.cost if kind else 1.0), kind


def _steps(stage: Stage, start_s: float, unit_per_s: float) -> list[Span]:
    if stage.users:
        return [Span(start_s, start_s + stage.duration, 0.0, users=stage.users)]
    first = stage.load or stage.rate or 0.0
    last = first if stage.ramp_to is None else stage.ramp_to
    burst = stage.burst
    cuts = set(np.linspace(0, stage.duration, _RAMP_STEPS + 1 if last != first else 2).tolist())
    if burst:  # each period ends with its burst
        ends = [burst.every * n for n in range(1, math.ceil(stage.duration / burst.every) + 1)]
        cuts |= {at for end in ends for at in (end - burst.length, end) if at < stage.duration}
    steps = []
    for begin, end in pairwise(sorted(cuts)):
        middle = (begin + end) / 2
        factor = burst.factor if burst and middle % burst.every > burst.every - burst.length else 1.0
        rate = (first + (last - first) * middle / stage.duration) * unit_per_s * factor
        steps.append(Span(start_s + begin, start_s + end, rate))
    return steps


def _cut_at_events(scenario: Scenario, start_s: float, end_s: float) -> list[tuple[float, float]]:
    timeline = scenario.timeline()
    inside = timeline[
        bisect_right(timeline, start_s, key=itemgetter(0)) : bisect_left(timeline, end_s, key=itemgetter(0))
    ]
    return list(pairwise(sorted({start_s, end_s} | {at_s for at_s, _ in inside})))


def schedule(scenario: Scenario) -> tuple[list[Span], list[Span]]:
    """The spans and steps of a scenario that has stages."""
    spans = []
    steps = []
    start_s = 0.0
    for stage in scenario.stages:
        own = _steps(stage, start_s, scenario.fleet().capacity_per_s if stage.load else 1.0)
        for begin, end in _cut_at_events(scenario, start_s, start_s + stage.duration):
            expected = sum(s.rate_per_s * max(0.0, min(end, s.end_s) - max(begin, s.start_s)) for s in own)
            steady = len(own) == 1
            rate_per_s = own[0].rate_per_s if steady else expected / (end - begin)
            spans.append(Span(begin, end, rate_per_s, steady, stage.users or 0))
        steps += own
        limits.at_most("changes of rate", len(steps), limits.STEPS, "use fewer ramps and bursts")
        start_s += stage.duration
    return spans, steps


def drawn(distribution: Sizes, count: int, seed: int) -> Floats:
    draw = distribution.sampler(random.Random(seed))
    sizes = np.empty(count)
    for part in progress.track("drawing sizes", np.array_split(sizes, 1 + count // _DRAWN)):
        part[:] = [draw() for _ in range(len(part))]
    return sizes


def _dealt(mix: list[RequestClass], count: int, rng: np.random.Generator) -> Indices:
    """Each class gets its share of `count` to within one request, in random order."""
    bounds = np.cumsum([kind.share for kind in mix])[:-1] * count
    return rng.permutation(np.searchsorted(bounds, np.arange(count) + rng.random()))


def _generated(scenario: Scenario, seed: int) -> Workload:
    """Poisson arrivals given their number, and sizes scaled to mean 1, so that a short run has exactly its load."""
    spans, steps = schedule(scenario)
    warm_up_s = min(spans[-1].end_s / 4, 6.0 * scenario.speedup) if scenario.warm_up is None else scenario.warm_up
    timed = [Span(-warm_up_s, 0.0, steps[0].rate_per_s), *steps]
    totals = np.cumsum([0.0, *(step.rate_per_s * (step.end_s - step.start_s) for step in timed)])
    limits.at_most("requests in the warm-up", totals[1], limits.HELD, "shorten it")
    requests = totals[-1] - totals[1]
    limits.at_most("requests in the stages", requests, limits.HELD, "shorten them")
    if requests < 1 and not scenario.has_users:
        raise InputError(f"the stages come to {requests:.2g} requests; they must have at least 1")
    rng = np.random.default_rng(seed)
    counts = np.diff(np.ceil(totals - 1e-6)).astype(int)
    due = np.sort(np.concatenate([rng.uniform(s.start_s, s.end_s, n) for s, n in zip(timed, counts, strict=True)]))
    distribution = scenario.size_distribution()
    sizes = drawn(distribution, len(due), seed)
    parts = np.split(sizes, np.searchsorted(due, [span.start_s for span in spans]))
    work = Workload(due, sizes, spans, distribution, steps, mix=scenario.mix())
    work.user_stages = [step for step in (replace(steps[0], start_s=-warm_up_s), *steps[1:]) if step.users]
    if work.mix:
        work.classes = np.concatenate([_dealt(work.mix, len(part), rng) for part in parts])
        sizes *= np.array([kind.cost for kind in work.mix])[work.classes]
    for part in parts:
        if len(part) >= 100:
            part /= part.mean()
    return work


def _replayed(scenario: Scenario, source: TraceFile, seed: int) -> Workload:
    trace = traces.read(source.file, source.time_column, source.size_column, source.time_unit, source.log_format)
    notes = trace.summary.lines()
    rate = source.rate or (source.load and source.load * scenario.fleet().capacity_per_s)
    count = min(source.rows or limits.HELD, len(trace.arrivals_s))
    if source.duration:
        within = rate * source.duration if rate else np.searchsorted(trace.arrivals_s, source.duration, "right")
        count = min(count, int(within))
    due = trace.arrivals_s[:count]
    sizes = drawn(scenario.size_distribution(), count, seed) if trace.sizes is None else trace.sizes[:count]
    if count < 2 or due[-1] == 0 or not sizes.any():
        raise InputError(f"the first {count} rows of {source.file} are too few to replay")
    if count < len(trace.arrivals_s):
        notes.append(f"Replaying the first {count:,} of {len(trace.arrivals_s):,} rows.")
    due = due * (count / due[-1] / rate if rate else 1.0)
    sizes = sizes / sizes.mean()
    warm_up_s = due[-1] / 10 if scenario.warm_up is None else scenario.warm_up
    if warm_up_s >= due[-1]:
        raise InputError(f"the warm-up is longer than the trace, which lasts {due[-1]:.3g} s")
    rate = float(count / due[-1])
    end_s = math.nextafter(float(due[-1] - warm_up_s), math.inf)
    spans = [Span(begin, end, rate, steady=False) for begin, end in _cut_at_events(scenario, 0.0, end_s)]
    sample = np.quantile(sizes, (np.arange(_QUANTILES) + 0.5) / _QUANTILES) if count > _QUANTILES else sizes
    distribution = Sizes.measured(sample.tolist())
    return Workload(due - warm_up_s, sizes, spans, distribution, [Span(0.0, end_s, rate)], notes, trace=trace.summary)


def build(scenario: Scenario, seed: int | None = None) -> Workload:
    seed = scenario.seed if seed is None else seed
    work = _replayed(scenario, scenario.trace, seed) if scenario.trace else _generated(scenario, seed)
    return replace(work, clients=scenario.clients)
