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
from statistics import NormalDist

import numpy as np

from paceline_dispatcher.learning import starts
from paceline_dispatcher.learning.grid import DRAGS, KNEES, SHAPE, SIZE, Floats, log_prior, log_speedups, nearest
from paceline_dispatcher.learning.noise import FINEST_SKEW, Noise, gamma_shape
from paceline_planner.curve import UNLIMITED, Curve

# A belief rests on one array of sums, which has these parts in order:
# - for each shape, the number of usual requests, their work, the sum of the logs of that, the rest of the
#   log-likelihood, the work of the requests that came in bursts, and the work done on unfinished requests;
# - the number of requests that came in bursts;
# - what `starts` keeps.
_ENDS = list(accumulate((SIZE, SIZE, SIZE, SIZE, SIZE, SIZE, 1, starts.SUMS), initial=0))
USUAL, WORK, LOG_WORK, REST, BURST_WORK, UNFINISHED, IN_BURSTS, STARTS = starmap(slice, pairwise(_ENDS))

# Backends of one kind still differ in speed by about this share,
_SPREAD = 0.05
# and by this much for each request, through scheduling and the network.
_JITTER_S = 0.001
# Between kinds, the log of the speed has this spread.
_UNRELATED = 1.2
# Two curves whose log rates are this near are not worth telling apart.
_SAME = 0.1
# Log rates that differ by this much are far apart.
_FAR = 0.25
# A range leaves this much belief beyond each of its ends.
_TAIL = 0.05
# However even the sizes, real timings have the odd pause, and so at least this skew.
_LEAST_SKEW = 0.03
# When less is unfinished than before, that may have been outliers' work. So this share of the finished work stays.
_LEAST_FINISHED = 0.7
# Routing goes by the median knee. Just below the middle, that is 1 before any evidence.
_KNEE_QUANTILE = 0.49
# It goes by a lowish drag for that knee, since one that is too high would never be put to the test.
_DRAG_QUANTILE = 0.3
# A backend is taken to share its time only at these odds against the simpler shape, in which requests wait their turn.
_SHARING_ODDS = 3

# These two keep logs and quotients finite in single precision.
_TINY = 1e-6
_NEGLIGIBLE = 60


def _gain(skew: float) -> float:
    """How much log-likelihood each request gains under the best gamma distribution, over the exponential one."""
    shape = gamma_shape(skew)
    return shape * math.log(shape) - math.lgamma(shape) - (shape - 1) * (1 + skew)


# A table of `_gain`, up to a skew of 16. It has this many steps for each factor of e.
_STEPS = 1000
_GAINS = np.array([_gain(FINEST_SKEW * math.exp(step / _STEPS)) for step in range(12 * _STEPS)], np.float32)


def no_sums() -> Floats:
    return np.zeros(_ENDS[-1], np.float32)


def sums_of(work_s: Floats, log_pace: Floats, weights: Floats, rests: Floats) -> Floats:
    """The sums of some requests, from arrays [request, shape]. The last two are as `Noise.weigh` gives them."""
    log_work = np.log(work_s)
    sums = no_sums()
    sums[USUAL] = weights.sum(0)
    sums[WORK] = (weights * work_s).sum(0)
    sums[LOG_WORK] = (weights * log_work).sum(0)
    sums[REST] = (log_pace + rests - (1 - weights) * log_work).sum(0)
    return sums


def sums_of_burst(work_s: Floats, log_pace: Floats) -> Floats:
    """The works of requests in a burst are right only in total, so they say nothing of how even they are."""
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

    def __mul__(self, kept: float) -> "Belief":
        return Belief(self.requests * kept, self.sums * kept, self.slots, self.noise)

    @cached_property
    def _usual(self) -> Floats:
        return np.asarray(np.maximum(self.sums[USUAL], _TINY))

    @cached_property
    def log_service(self) -> Floats:
        """The log of the service time, by shape.

        Short requests finish first. So the more sizes vary, the more the work on unfinished ones must count.
        """
        weight = np.float32(min(1.0, self.noise.cv2))
        finished_s = self.sums[WORK] + self.sums[BURST_WORK]
        work_s: Floats = np.maximum(finished_s + weight * self.sums[UNFINISHED], _LEAST_FINISHED * finished_s)
        return np.asarray(np.log(np.maximum(work_s, _TINY**2) / (self._usual + self.sums[IN_BURSTS])))

    @property
    def log_response(self) -> float:
        """The mean log of the usual requests' time at the backend, which is their work under the shape with no knee."""
        no_knee = -len(DRAGS)
        return float(self.sums[LOG_WORK][no_knee] / self._usual[no_knee])

    def _likelihood(self) -> Floats:
        usual = self._usual
        skew = np.log(np.maximum(self.sums[WORK], _TINY**2) / usual) - self.sums[LOG_WORK] / usual
        steps = np.minimum(np.log1p(np.maximum(skew, 0) / FINEST_SKEW) * _STEPS, len(_GAINS) - 1)
        evenness = _GAINS[steps.astype(np.int32)] * np.maximum(usual - 2, 0)
        return np.asarray(self.sums[REST] - (usual + self.sums[IN_BURSTS]) * (1 + self.log_service) + evenness)

    @cached_property
    def chances(self) -> Floats:
        """The chance of each shape."""
        trust = min(1.0, max(2 * self.noise.skew, _LEAST_SKEW) / self.noise.cv2)  # long tails make means less sure
        joint = log_prior(self.slots) + trust * self._likelihood() + starts.likelihood(self.sums[STARTS])
        weights: Floats = np.exp(np.maximum(joint - joint.max(), -_NEGLIGIBLE), dtype=np.float32)
        return weights / float(weights.sum())

    def _log_rates(self, count: int) -> Floats:
        return log_speedups(count) - self.log_service

    def vague_at(self, count: int) -> bool:
        """Whether what the backend would finish with this many requests may be far from what its curve says."""
        rates = self._log_rates(count)
        return bool(self.chances @ (np.abs(rates - rates[self.best]) > _FAR) > 2 * _TAIL)

    def gap(self, other: "Belief") -> float:
        """How far apart the two speeds are under this belief's shape, in standard errors."""
        error = math.sqrt(self.noise.cv2 * (1 / self.requests + 1 / other.requests) + _SPREAD**2)
        return float(abs(self.log_service[self.best] - other.log_service[self.best]) / error)

    def likeness(self, other: "Belief") -> float:
        """The log of the odds that the two are of one kind."""
        jitter = _JITTER_S / self.curve.service_s
        variance = self.noise.cv2 * (1 / self.requests + 1 / other.requests) + _SPREAD**2 + jitter**2
        gap = (self.log_service - other.log_service) ** 2 * (1 / variance - 1 / (variance + _UNRELATED**2))
        shared = (
            self.chances.astype(float)
            * other.chances
            @ np.exp(-log_prior(self.slots) - np.minimum(gap / 2, _NEGLIGIBLE))
        )
        counts = (1, self.curve.knee, other.curve.knee)
        same = all(abs(math.log(self.curve.rate_per_s(n) / other.curve.rate_per_s(n))) < _SAME for n in counts)
        return math.log(max(shared, same, math.exp(-_NEGLIGIBLE))) + math.log1p(_UNRELATED**2 / variance) / 2

    def _knee(self, index: int) -> int:
        return self.slots if self.slots and index == nearest(self.slots) else int(KNEES[index])

    def _knee_index(self, quantile: float) -> int:
        return int(np.searchsorted(np.cumsum(self.chances.reshape(SHAPE).sum((0, 2)))[:-1], quantile))

    @cached_property
    def best(self) -> int:
        """The shape that routing goes by."""
        knee = self._knee_index(_KNEE_QUANTILE)
        chances = self.chances.reshape(SHAPE)[:, knee]
        drag = int(np.searchsorted(np.cumsum(chances.sum(0))[:-1], _DRAG_QUANTILE * chances.sum()))
        shares = chances[1, drag] > _SHARING_ODDS * chances[0, drag]
        return int(np.ravel_multi_index((int(shares), knee, drag), SHAPE))

    @cached_property
    def curve(self) -> Curve:
        shares, index, drag = map(int, np.unravel_index(self.best, SHAPE))
        knee = self._knee(index)
        service_s = math.exp(self.log_service[self.best])
        return Curve(service_s, knee, float(DRAGS[drag]) * (knee > 1), UNLIMITED * shares)

    @property
    def limited(self) -> bool:
        """Whether the knee has been shown: it is unlikely that more requests would get far more finished."""
        far_more = self._log_rates(UNLIMITED) > self._log_rates(self.curve.knee) + _FAR
        return float(self.chances @ far_more) < _TAIL / 2

    @property
    def knees(self) -> tuple[int, int]:
        return self._knee(self._knee_index(_TAIL)), self._knee(self._knee_index(1 - _TAIL))

    def capacities_per_s(self, most: int) -> tuple[float, float]:
        """A range for what the backend finishes with `most` requests, or at its knee if that is lower."""
        rates = self._log_rates(most)
        order = np.argsort(rates)
        quantiles = np.searchsorted(np.cumsum(self.chances[order])[:-1], (_TAIL, 0.5, 1 - _TAIL))
        low, middle, high = rates[order[quantiles]]
        # The error of the mean, at the same confidence.
        error = NormalDist().inv_cdf(1 - _TAIL) * math.sqrt(self.noise.cv2 / self.requests)
        return math.exp(middle - math.hypot(middle - low, error)), math.exp(middle + math.hypot(high - middle, error))
