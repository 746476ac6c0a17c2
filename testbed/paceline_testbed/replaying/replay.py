"""From a log to the figures of a replay."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from paceline_planner import Curve, InputError, progress
from paceline_testbed.replaying import polls, pools
from paceline_testbed.replaying.learning import Learned, learn
from paceline_testbed.replaying.model import Model
from paceline_testbed.replaying.peak import Peak, peak_of
from paceline_testbed.replaying.rules import Rule, logged_rule
from paceline_testbed.replaying.stretches import Stretch, quick_s, stretches
from paceline_testbed.traces.cells import Floats
from paceline_testbed.traces.logs import Log

FEWEST, FEWEST_EACH = 200, 10  # served requests, as for the dispatcher's own prediction, and for the average backend
_DRAWS = 12  # other fleets that the log allows
_SURE = 1.645  # standard deviations that hold nine cases in ten
_UNMODELLED = 0.06  # of the mean: how far the dispatcher's own predictions are from its measurements
_MOST_DOUBT = 0.9  # of a capacity
_SEEDS = 4  # runs of a rule, whose choices are partly chance
_TRAFFIC = (1.25, 1.5, 2.0)
_KINDS_CHANGED = 4


class Times(NamedTuple):
    mean_s: float
    p99_s: float

    @classmethod
    def of(cls, responses_s: Floats) -> "Times":
        return cls(float(responses_s.mean(dtype=np.float64)), float(np.quantile(responses_s, 0.99)))


class Backend(NamedTuple):
    name: str
    requests: int
    logged_mean_s: float | None
    curve: Curve | None = None  # None if it is not known
    limited: bool = False  # whether the log shows its limit
    usual: bool = True  # whether it is of the fleet that capacity is given for
    capacity_per_s: float | None = None  # unless it is limited, the least that this can be


class Change(NamedTuple):
    """Times are None if the fleet would be overloaded."""

    title: str
    traffic: float
    load: float  # at the peak
    logged_rule: Times | None
    paceline: Times | None


@dataclass
class Forecast:
    rule: str
    plan: str
    replayed: int  # requests
    blurred: bool
    check: Times  # the logged rule, simulated
    paceline: Times
    low: Times
    high: Times
    capacity_per_s: float
    capacity_range_per_s: tuple[float, float | None]
    changes: list[Change]  # the first is none at all
    classes: list[tuple[str, int, float]]
    responses_s: dict[str, Floats] = field(repr=False)


@dataclass
class Replay:
    log: Log
    logged: Times
    failed: int  # at a backend
    refused: int  # failed before any backend, and not among the log's rows
    peak: Peak
    backends: list[Backend]
    forecast: Forecast | None  # None if the log is too thin

    @property
    def failed_share(self) -> float:
        return (self.failed + self.refused) / (len(self.log.at) + self.refused)


def _backends(stretch: Stretch, learned: Learned | None = None, model: Model | None = None) -> list[Backend]:
    found = []
    capacities = _capacities_per_s(learned, model) if learned and model else {}
    for number, (name, rows) in enumerate(zip(stretch.backends, stretch.rows, strict=True)):
        served_s = stretch.response_s[rows][stretch.served[rows]]
        backend = Backend(name, len(rows), float(served_s.mean()) if len(served_s) else None)
        if learned and model:
            fit = learned.fits.get(number)
            backend = backend._replace(
                curve=model.curves.get(number),
                limited=bool(fit and fit.limited and not stretch.blurred),
                usual=number in model.usual,
                capacity_per_s=capacities.get(number),
            )
        found.append(backend)
    return sorted(found, key=lambda backend: backend.curve or Curve(math.inf))


def _under_rule(model: Model, rule: Rule) -> Floats:
    return np.concatenate([model.under_rule(rule, seed) for seed in range(_SEEDS)])


def _variants(model: Model) -> Iterator[tuple[str, Model]]:
    yield "As logged", model
    for traffic in _TRAFFIC:
        yield f"{traffic - 1:.0%} more traffic", replace(model, traffic=traffic)
    for kind in sorted(model.kinds(model.usual), key=len, reverse=True)[:_KINDS_CHANGED]:
        name = model.stretch.backends[kind[0]]
        yield f"One more like {name}", model.changed(kind[0], more=True)
        if len(model.usual) > 1:
            yield f"Without {name}", model.changed(kind[0], more=False)


def _changes(base: Model, rule: Rule, capacities_per_s: dict[int, float], peak: Peak) -> Iterator[Change]:
    by_curve = {base.curves[backend]: capacity_per_s for backend, capacity_per_s in capacities_per_s.items()}
    for title, model in progress.track("trying changes", list(_variants(base))):
        load = model.traffic * peak.per_s / sum(by_curve[model.curves[backend]] for backend in model.usual)
        if model.load >= 1:
            yield Change(title, model.traffic, load, None, None)
        else:
            times = Times.of(_under_rule(model, rule)), Times.of(model.under(model.plan()))
            yield Change(title, model.traffic, load, *times)


def _doubts(learned: Learned, model: Model, backend: int) -> tuple[float, float]:
    """By which shares a backend's capacity may be lower and higher. The latter is infinite if no limit was seen."""
    fit = learned.fits[backend]
    low, high = fit.capacity_per_s
    middle = fit.curve.rate_per_s(model.curves[backend].knee)
    least = _SURE * model.error(fit)
    above = max(high / middle - 1, least) if high and not model.stretch.blurred else math.inf
    return min(max(1 - low / middle, least), _MOST_DOUBT), above


def _capacities_per_s(learned: Learned, model: Model) -> dict[int, float]:
    """Where a backend has shown no limit, the least that its capacity can be."""
    found: dict[int, float] = {}
    for kind in model.kinds(list(model.curves)):
        below, above = _doubts(learned, model, kind[0])
        found |= dict.fromkeys(kind, model.curves[kind[0]].capacity_per_s * (1 - below * (above == math.inf)))
    return found


def _capacity_range_per_s(learned: Learned, model: Model, whole_per_s: float) -> tuple[float, float | None]:
    """The kinds' errors are independent. If some limit was not seen, the capacity itself is a lower bound."""
    below = above = 0.0
    for kind in model.kinds(model.usual):
        own_per_s, (lower, higher) = model.fleet(kind).capacity_per_s, _doubts(learned, model, kind[0])
        below, above = math.hypot(below, own_per_s * lower), math.hypot(above, own_per_s * higher)
    return (whole_per_s - below, whole_per_s + above) if above < math.inf else (whole_per_s, None)


def _range(middle: Floats, draws: Sequence[Times], missed: Floats) -> tuple[Floats, Floats]:
    """Each end goes by the draws on its side. The model is also no surer than its check, which `missed` by a factor."""
    gaps = np.log(np.array(draws) / middle)
    least = np.hypot(np.log(missed), _UNMODELLED)
    below, above = (_SURE * np.sqrt(2 * np.mean(side**2, axis=0)) for side in (gaps.clip(max=0), gaps.clip(min=0)))
    return middle / np.exp(np.hypot(below, least)), middle * np.exp(np.hypot(above, least))


def _forecast(learned: Sequence[Learned], models: Sequence[Model], replay: Replay) -> Forecast:
    """Where only parts of the log are replayed, results are scaled by how the whole log compares with those."""
    rng = np.random.default_rng(0)
    has_maxconn = replay.log.format.name == "haproxy"
    rules = [logged_rule(each, model.curves, has_maxconn) for each, model in zip(learned, models, strict=True)]
    plans = [model.plan() for model in progress.track("planning", models)]
    parts = list(zip(learned, models, plans, strict=True))
    responses_s = {
        "logged": np.concatenate([model.stretch.response_s[model.stretch.served] for model in models]),
        "check": np.concatenate([_under_rule(model, rule) for model, rule in zip(models, rules, strict=True)]),
        "paceline": np.concatenate([model.under(plan) for _, model, plan in parts]),
    }
    draws = [
        Times.of(np.concatenate([model.varied(each, rng).under(plan, seed) for each, model, plan in parts]))
        for seed in progress.track("finding ranges", range(_DRAWS))
    ]
    sampled, check, paceline = (np.array(Times.of(each)) for each in responses_s.values())
    low, high = _range(paceline, draws, check / sampled)
    scale = np.array(replay.logged) / sampled
    busiest = models[0]
    fleet = busiest.fleet(busiest.usual)
    capacities_per_s = _capacities_per_s(learned[0], busiest)
    capacity_per_s = sum(capacities_per_s[backend] for backend in busiest.usual)
    return Forecast(
        rule=rules[0].name,
        plan=plans[0].summary(fleet),
        replayed=sum(len(model.sizes) for model in models),
        blurred=busiest.stretch.blurred,
        check=Times(*(scale * check).tolist()),
        paceline=Times(*(scale * paceline).tolist()),
        low=Times(*(scale * low).tolist()),
        high=Times(*(scale * high).tolist()),
        capacity_per_s=capacity_per_s,
        capacity_range_per_s=_capacity_range_per_s(learned[0], busiest, capacity_per_s),
        changes=list(_changes(busiest, rules[0], capacities_per_s, replay.peak)),
        classes=learned[0].classes(),
        responses_s=responses_s,
    )


def _served_s(log: Log) -> Floats:
    return np.asarray(log.response_s[(log.failed == 0) & ~np.isnan(log.response_s)])


def replay(log: Log, pool: str | None = None) -> Replay:
    refused = pools.narrow(log, pool)
    served_s = _served_s(log)
    if not len(served_s):
        raise InputError("every request that reached a backend failed, so there is nothing to learn from")
    parts = stretches(log)
    if polls.leave_out(log, parts[0]):
        parts, served_s = stretches(log), _served_s(log)
    peak = peak_of(log.at, quick_s(log))
    result = Replay(log, Times.of(served_s), len(log.at) - len(served_s), refused, peak, _backends(parts[0]), None)
    telling = [part for part in parts if part.served.sum() >= max(FEWEST, FEWEST_EACH * len(part.backends))]
    learned = [each for part in progress.track("stretches", telling) if (each := learn(part)).fits]
    if learned:
        models = [Model.of(each) for each in learned]
        result.backends = _backends(learned[0].stretch, learned[0], models[0])
        result.peak = peak_of(log.at, models[0].fleet(models[0].usual).unit_s)
        result.forecast = _forecast(learned, models, result)
    return result
