"""Which rule the logged balancer went by: the one that best explains its choices, given the counts at the time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from paceline_planner import Curve
from paceline_testbed.replaying.learning import Learned
from paceline_testbed.traces.cells import Floats

_LOOKED_AT = 3000  # choices
_ROUNDED_S = 0.002  # by which two logged moments may be out of order
_SLIPS = (0.02, 0.1, 0.25, 0.5)  # shares of choices that a rule may miss, as logged times are not exact
_EQUAL = 1.1  # weights within this factor were not meant to differ
_QUEUED = 10  # requests that were sent to a backend from the balancer's queue, and so show its cap
_SIMPLER = 0.02  # in log-likelihood for each choice: what a rule must gain over an earlier one


class By(Enum):
    COUNTS = auto()
    SPEED = auto()
    TURN = auto()
    CHANCE = auto()


@dataclass(frozen=True)
class Rule:
    name: str
    by: By
    weights: Floats  # by backend
    sampled: int | None = None  # backends that it compares, if not all
    caps: Floats | None = None  # by backend, if the balancer queued the requests beyond them


def _chances(costs: Floats, chosen: Floats, sampled: int | None = None) -> Floats:
    """Of each choice, by the lowest of `costs` [choice, backend] among a sample. Absent backends cost NaN."""
    present = np.sum(~np.isnan(costs), 1)
    equal = np.maximum(np.sum(costs == chosen, 1), 1)
    worse = np.sum(costs > chosen, 1)
    if sampled is None:
        return np.asarray((worse + equal == present) / equal)
    return np.asarray((((worse + equal) / present) ** sampled - (worse / present) ** sampled) / equal)


def _caps(learned: Learned) -> Floats | None:
    """A request that leaves the balancer's queue takes its backend's last place. Logged times make some seem not to."""
    stretch = learned.stretch
    caps = np.full(len(stretch.backends), np.inf)
    for backend, history in enumerate(learned.histories):
        queued = stretch.queued_s[history.rows] > 0
        if queued.sum() >= _QUEUED:
            counts = history.counts[
                np.searchsorted(history.times, stretch.sent_at[history.rows][queued] + _ROUNDED_S) - 1
            ]
            caps[backend] = max(1, np.bincount(counts).argmax())
    return caps if np.isfinite(caps).any() else None


def _candidates(learned: Learned, curves: dict[int, Curve], caps: Floats | None) -> Iterator[tuple[Rule, Floats]]:
    """Each with its chance of every choice that was made. The first is the choice by weights alone."""
    stretch = learned.stretch
    count = len(stretch.backends)
    there = np.full((len(stretch.at), count), np.nan)  # 0 where a backend is in service
    exposure = np.full(count, 1e-9)
    for run, members in stretch.phases:
        there[run, members] = 0
        exposure[members] += (run.stop - run.start) / max(len(members), 1)
    rows = np.arange(0, len(stretch.at), 1 + len(stretch.at) // _LOOKED_AT)
    choice = np.arange(len(rows)), stretch.backend[rows]
    there = there[rows]
    counts = learned.counts_at(stretch.sent_at[rows]).astype(np.float64)
    if caps is not None:  # a full backend is no choice, and a request from the queue has none
        there[(counts >= caps) | (stretch.queued_s[rows] > 0)[:, None]] = np.nan
    there[choice] = 0
    counts += there
    each = [curves.get(backend, Curve(1e9)) for backend in range(count)]
    equal = np.ones(count)
    shares = np.bincount(stretch.backend) / np.maximum(exposure, 1)
    capacities = np.array([curve.capacity_per_s for curve in each])
    used_at = np.stack([np.append(-1, np.sort(own))[np.searchsorted(np.sort(own), rows)] for own in stretch.rows], 1)
    turns = np.stack([np.searchsorted(np.sort(own), rows) for own in stretch.rows], 1)
    full = counts >= [curve.knee for curve in each]
    speeds = np.where(full, np.inf, [curve.service_s for curve in each]) + there
    yield Rule("a choice that ignores load", By.CHANCE, shares), shares[choice[1]] / np.nansum(shares + there, 1)
    for rule, costs in (
        (Rule("round robin", By.TURN, equal), used_at + there),
        (
            Rule("weighted round robin", By.TURN, shares),
            np.floor(turns / shares - np.nanmin(turns / shares + there, 1, keepdims=True)) + there,
        ),
        (Rule("least-connections", By.COUNTS, equal), counts),
        (Rule("the less busy of two", By.COUNTS, equal, 2), counts),
        (Rule("weighted least-connections", By.COUNTS, capacities), counts / capacities),
        (Rule("weighted least-connections", By.COUNTS, shares), counts / shares),
        (Rule("the quickest free backend", By.SPEED, equal), speeds),
    ):
        yield rule, _chances(costs, costs[choice][:, None], rule.sampled)


def logged_rule(learned: Learned, curves: dict[int, Curve], has_maxconn: bool) -> Rule:
    caps = _caps(learned) if has_maxconn else None
    (best, blind), *others = _candidates(learned, curves, caps)
    highest = float(np.log(blind).mean())
    for rule, chances in others:
        if rule.sampled and learned.stretch.blurred:  # blurred counts make least-connections look like this
            continue
        score = max(float(np.log((1 - slip) * chances + slip * blind).mean()) for slip in _SLIPS)
        if score > highest + _SIMPLER:
            best, highest = rule, score
    equal = best.weights.max() < _EQUAL * best.weights.min()
    name = best.name.removeprefix("weighted ") if equal else best.name
    return replace(best, name=name if caps is None else f"{name} with maxconn and a queue", caps=caps)
