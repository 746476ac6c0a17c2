"""What the model expects for the arrivals that were really seen. It is given no response time.

The span is played over and over, each time with other sizes. So each round starts with the queue that such traffic
leaves behind, and the rounds differ as one measurement would from another.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from paceline_dispatcher.routing.traffic.arrivals import Seen
from paceline_planner import Plan, Prediction, Sizes, System
from paceline_planner.kernel.arrays import Floats
from paceline_planner.simulator import simulate

_REQUESTS, _EACH_SLOT, _MOST_REQUESTS = 40_000, 100, 1_000_000  # in all rounds together
_ROUNDS = 10  # at least. The first tenth of them only warm up
_ROUND = 2000  # requests, if no span is given
_NINE_IN_TEN = 1.645  # standard deviations
# Standard errors that come from drags and knees, which are never known exactly: of the whole time, and of the waiting.
_DRAG_ERROR, _KNEE_ERROR = 0.05, 0.15


class Forecast(NamedTuple):
    prediction: Prediction
    range_s: tuple[float, float] | None


class Rounds(NamedTuple):
    system: System  # with the rate of these arrivals
    arrivals_s: Floats
    sizes: Floats
    classes: NDArray[np.intp] | None
    span_s: float

    def play(self, plan: Plan, responses_s: Floats | None = None) -> Prediction:
        if self.system.overloaded:
            return Prediction(stable=False)
        system, arrivals_s, sizes, classes, _ = self
        return simulate(system, plan, arrivals_s=arrivals_s, sizes=sizes, classes=classes, responses_s=responses_s)


def _sizes(sizes: Sizes, count: int, rng: np.random.Generator) -> Floats:
    """Until sizes have been measured, they are taken to be exponential."""
    return rng.choice(sizes.values, count) if sizes.values else rng.exponential(size=count)


def _own(seen: Seen, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Our own arrivals in that many rounds, and their costs."""
    if not seen.times:
        return np.zeros(0), np.zeros(0)
    times_s = np.asarray(seen.times) - seen.times[0]
    costs, shares = np.tile(np.array(seen.classes)[np.asarray(seen.kinds)].T, count)
    worked = rng.random(len(costs)) < shares
    return (seen.span_s * np.arange(count)[:, None] + times_s).ravel()[worked], costs[worked]


def rounds(system: System, seen: Seen | None) -> Rounds:
    rng = np.random.default_rng(0)
    own = sum(seen.classes[kind][1] for kind in seen.kinds) if seen else 0.0
    if not (seen and own >= 1):
        span_s = min(seen.span_s if seen else math.inf, _ROUND / system.rate_per_s)
        seen = Seen.none(max(span_s, 1 / system.rate_per_s), system.rate_per_s)
    wanted = min(max(_REQUESTS, _EACH_SLOT * system.fleet.slots), _MOST_REQUESTS)
    count = max(_ROUNDS, round(wanted / max(len(seen.times), own + seen.unseen_per_s * seen.span_s)))
    length_s = count * seen.span_s
    times_s, costs = _own(seen, count, rng)
    unseen = rng.poisson(seen.unseen_per_s * length_s)
    shares, class_costs = np.array(system.classes or [(1.0, 1.0)]).T
    times_s = np.append(times_s, rng.uniform(0, length_s, unseen))
    costs = np.append(costs, rng.choice(class_costs, unseen, p=shares / shares.sum()))
    order = np.argsort(times_s, kind="stable")
    distinct, which = np.unique(costs[order], return_inverse=True)
    nearest = np.abs(np.log(distinct[:, None] / class_costs)).argmin(1)[which] if system.classes else None
    sizes = costs[order] * _sizes(system.sizes, len(order), rng)
    at_rate = replace(system, rate_per_s=float(costs.sum() / length_s))
    return Rounds(at_rate, times_s[order], sizes, nearest, seen.span_s)


def forecast(system: System, plan: Plan, seen: Seen | None, measured: int) -> Forecast:
    """`measured` is the number of requests behind the curves."""
    played = rounds(system, seen)
    responses_s = np.zeros(len(played.sizes))
    prediction = played.play(plan, responses_s)
    if not prediction.mean_s:
        return Forecast(prediction, None)
    warm = slice(len(responses_s) // 10, None)
    numbers = (played.arrivals_s[warm] // played.span_s).astype(np.intp)
    counts = np.bincount(numbers)
    means_s = np.bincount(numbers, responses_s[warm])[counts > 0] / counts[counts > 0]
    low, high = np.log(np.quantile(means_s, (0.05, 0.95)) / prediction.mean_s)
    # An error in the speeds changes the service, and the waiting by 1 / (1 − load) times as much again.
    waiting = max(0.0, 1 - system.fleet.unit_s / prediction.mean_s)
    speed_error = math.sqrt(system.sizes.cv2 / max(measured, 1)) * (1 + waiting / (1 - played.system.load))
    error = min(_NINE_IN_TEN * math.hypot(speed_error, _DRAG_ERROR + _KNEE_ERROR * waiting), 1.0)
    ends = math.exp(-math.hypot(low, error)), math.exp(math.hypot(high, error))
    return Forecast(prediction, (prediction.mean_s * ends[0], prediction.mean_s * ends[1]))
