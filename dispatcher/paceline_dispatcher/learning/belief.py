"""How well each shape explains a set of requests.

Routing does not depend on a request's size. So under the true shape, the works that requests imply are alike however
busy the backend was. They are scored as gamma-distributed. For exponential sizes that is the Poisson likelihood of
completions at each count; it also holds for sizes that hardly vary, where that fails. Under each shape, a
request counts only as far as it is no outlier there: see `noise`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, starmap

import numpy as np

from paceline_dispatcher.learning import starts
from paceline_dispatcher.learning.grid import DRAGS, HALF, KNEES, SHAPE, SIZE, Floats, log_prior, log_speedups, nearest
from paceline_dispatcher.learning.noise import Noise, gamma_shape
from paceline_planner.curve import UNLIMITED, Curve

# The parts of one array of sums. For each shape: the usual requests, their work and its log, the rest of the
# log-likelihood, and the work of requests that came in bursts. For each knee and drag: the work done on unfinished
# ones. Then how many came in bursts, and what `starts` keeps.
_ENDS = list(accumulate((SIZE, SIZE, SIZE, SIZE, SIZE, HALF, 1, starts.SUMS), initial=0))
USUAL, WORK, LOG_WORK, REST, BURST_WORK, UNFINISHED, IN_BURSTS, STARTS = starmap(slice, pairwise(_ENDS))
# Backends of one kind still differ by about this much: as a share, and through scheduling and the network.
_SPREAD, _JITTER_S = 0.05, 0.001
_UNRELATED = 1.2  # the spread of log speed between kinds
_FAR = 0.25  # in log rate
_TAIL = 0.05  # of belief, beyond each end of a range
_LEAST_SKEW = 0.03  # however even the sizes, real timings have the odd pause
_LEAST = 0.7  # of the finished work, however much less is unfinished than before: that may have been outliers'
_SAME = 0.1  # in log rate: curves that are this near are not worth telling apart


def _gain(skew: float) -> float:
    """In log-likelihood for each request, of the best gamma distribution over the exponential one."""
    shape = gamma_shape(skew)
    return shape * math.log(shape) - math.lgamma(shape) - (shape - 1) * (1 + skew)


_FINEST_SKEW, _MOST_SKEW, _STEPS = 1e-4, 10.0, 1000  # a table of that, with this many steps to a factor of e
_GAINS = np.array([_gain(_FINEST_SKEW * math.exp(step / _STEPS)) for step in range(12 * _STEPS)], np.float32)


def no_sums() -> Floats:
    return np.zeros(_ENDS[-1], np.float32)


def sums_of(work_s: Floats, log_pace: Floats, weights: Floats, rests: Floats) -> Floats:
    """From arrays [request, shape]. The last two are as `Noise.weigh` gives them."""
    log_work = np.log(work_s)
    sums = no_sums()
    sums[USUAL] = weights.sum(0)
    sums[WORK] = (weights * work_s).sum(0)
    sums[LOG_WORK] = (weights * log_work).sum(0)
    sums[REST] = (log_pace + rests - (1 - weights) * log_work).sum(0)
    return sums


def sums_of_burst(work_s: Floats, log_pace: Floats) -> Floats:
    """These works are right only in total, so they say nothing of how even a shape makes them."""
    sums = no_sums()
    sums[IN_BURSTS] = len(work_s)
    sums[BURST_WORK] = work_s.sum(0)
    sums[REST] = log_pace.sum(0)
    return sums


@dataclass(frozen=True)
class Belief:
    requests: float
    sums: Floats
    slots: int | None
    noise: Noise

    def __add__(self, other: "Belief") -> "Belief":
        return Belief(self.requests + other.requests, self.sums + other.sums, self.slots, self.noise)

    def __sub__(self, other: "Belief") -> "Belief":
        return Belief(self.requests - other.requests, self.sums - other.sums, self.slots, self.noise)

    @cached_property
    def _usual(self) -> Floats:
        return np.asarray(np.maximum(self.sums[USUAL], 1e-6))

    @cached_property
    def log_service(self) -> Floats:
        """Short requests finish first. The more sizes vary, the more the unfinished ones must count."""
        weight = np.float32(min(1.0, self.noise.cv2))
        finished_s = self.sums[WORK] + self.sums[BURST_WORK]
        work_s: Floats = np.maximum(finished_s + weight * np.tile(self.sums[UNFINISHED], 2), _LEAST * finished_s)
        return np.asarray(np.log(np.maximum(work_s, 1e-12) / (self._usual + self.sums[IN_BURSTS])))

    def _likelihood(self) -> Floats:
        usual = self._usual
        skew = np.log(np.maximum(self.sums[WORK], 1e-12) / usual) - self.sums[LOG_WORK] / usual
        steps = np.log1p(np.clip(skew, 0, _MOST_SKEW) / _FINEST_SKEW) * _STEPS
        evenness = _GAINS[steps.astype(np.int32)] * np.maximum(usual - 2, 0)
        return np.asarray(self.sums[REST] - (usual + self.sums[IN_BURSTS]) * (1 + self.log_service) + evenness)

    def mean_log(self, shape: int) -> float:
        return float(self.sums[LOG_WORK][shape] / self._usual[shape])

    @cached_property
    def _scored(self) -> tuple[float, Floats]:
        trust = min(1.0, max(2 * self.noise.skew, _LEAST_SKEW) / self.noise.cv2)  # long tails make means less sure
        joint = log_prior(self.slots) + trust * self._likelihood() + starts.likelihood(self.sums[STARTS])
        top = float(joint.max())
        weights: Floats = np.exp(np.maximum(joint - top, -60), dtype=np.float32)
        total = float(weights.sum())
        return top + math.log(total), weights / total

    @property
    def score(self) -> float:
        """The log-likelihood over all shapes, but for a term that is the same for each request."""
        return self._scored[0]

    @property
    def chances(self) -> Floats:
        return self._scored[1]

    def _log_rates(self, count: int) -> Floats:
        return log_speedups(count) - self.log_service

    def vague_at(self, count: int) -> bool:
        """Whether what it would finish with this many requests may be far from what its curve says."""
        rates = self._log_rates(count)
        return bool(self.chances @ (np.abs(rates - rates[self.best]) > _FAR) > 2 * _TAIL)

    def gap(self, other: "Belief") -> float:
        """How far apart their speeds are under this one's shape, in standard errors."""
        error = math.sqrt(self.noise.cv2 * (1 / self.requests + 1 / other.requests) + _SPREAD**2)
        return float(abs(self.log_service[self.best] - other.log_service[self.best]) / error)

    def likeness(self, other: "Belief") -> float:
        """The log of the odds that the two are of one kind."""
        jitter = _JITTER_S / self.curve.service_s
        variance = self.noise.cv2 * (1 / self.requests + 1 / other.requests) + _SPREAD**2 + jitter**2
        gap = (self.log_service - other.log_service) ** 2 * (1 / variance - 1 / (variance + _UNRELATED**2))
        shared = self.chances.astype(float) * other.chances @ np.exp(-log_prior(self.slots) - np.minimum(gap / 2, 60))
        counts = (1, self.curve.knee, other.curve.knee)
        same = all(abs(math.log(self.curve.rate_per_s(n) / other.curve.rate_per_s(n))) < _SAME for n in counts)
        return math.log(max(shared, same, 1e-300)) + math.log1p(_UNRELATED**2 / variance) / 2

    def _knee(self, index: int) -> int:
        return self.slots if self.slots and index >= nearest(self.slots) else int(KNEES[index])

    def _knee_index(self, quantile: float) -> int:
        return int(np.searchsorted(np.cumsum(self.chances.reshape(SHAPE).sum((0, 2)))[:-1], quantile))

    @cached_property
    def best(self) -> int:
        """The shape with the median knee, and a lowish drag for that knee: too high a one would never be tested."""
        knee = self._knee_index(0.49)  # before any evidence, that is 1
        chances = self.chances.reshape(SHAPE)[:, knee]
        drag = int(np.searchsorted(np.cumsum(chances.sum(0))[:-1], 0.3 * chances.sum()))
        shares = chances[1, drag] > 3 * chances[0, drag]  # in doubt, the simpler
        return int(np.ravel_multi_index((int(shares), knee, drag), SHAPE))

    @cached_property
    def curve(self) -> Curve:
        shares, index, drag = map(int, np.unravel_index(self.best, SHAPE))
        knee = self._knee(index)
        threads = self.slots or UNLIMITED
        service_s = math.exp(self.log_service[self.best])
        return Curve(service_s, knee, float(DRAGS[drag]) * (knee > 1), threads * (shares and threads > knee))

    def may_finish_more(self, curve: Curve, margin: float) -> float:
        """The chance that more requests than the curve's knee would raise its log rate by over `margin`."""
        return float(self.chances @ (self._log_rates(UNLIMITED) > self._log_rates(curve.knee) + margin))

    @property
    def limited(self) -> bool:
        return self.slots is not None or self.may_finish_more(self.curve, _FAR) < _TAIL / 2

    @property
    def knees(self) -> tuple[int, int]:
        return self._knee(self._knee_index(_TAIL)), self._knee(self._knee_index(1 - _TAIL))

    def capacities_per_s(self, most: int) -> tuple[float, float]:
        """A range for what it finishes with `most` requests, or at its knee if that is lower."""
        rates = self._log_rates(most)
        order = np.argsort(rates)
        quantiles = np.searchsorted(np.cumsum(self.chances[order])[:-1], (_TAIL, 0.5, 1 - _TAIL))
        low, middle, high = rates[order[quantiles]]
        error = 1.645 * math.sqrt(self.noise.cv2 / self.requests)  # of the mean, at the same confidence
        return math.exp(middle - math.hypot(middle - low, error)), math.exp(middle + math.hypot(high - middle, error))
