"""How request sizes vary across the whole fleet: most are usual, and a few may be of any size at all.

The usual ones are taken to be gamma-distributed. The rest are outliers, such as very long requests or those that met a
pause. They are spread evenly over the logs, so that they say nothing of a backend and cannot drown those that do.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from paceline_dispatcher.learning.grid import Floats

LEAST_CV2 = 0.15  # however even the sizes, real timings are not
_FEWEST_OUTLIERS, _MOST_OUTLIERS = 0.02, 0.25  # as shares. With more, it could not be told which are the usual ones
_LOG_RANGE = 8.0  # of the outliers' sizes
_LEAST_WEIGHT = 1e-5  # so that outliers alone still have a mean
_ROUNDS = 6


def gamma_shape(skew: float) -> float:
    """The best fit, by Minka's approximation."""
    return (3 - skew + math.sqrt((skew - 3) ** 2 + 24 * skew)) / (12 * skew)


class Noise(NamedTuple):
    skew: float = np.euler_gamma  # of the usual ones: the log of the mean less the mean of the logs
    cv2: float = 1.0
    outliers: float = _FEWEST_OUTLIERS

    def weigh(self, log_sizes: Floats, known: float = math.inf) -> tuple[Floats, Floats]:
        """The chance that each is a usual one, and its log-density less that chance times its density as one.

        The sizes are relative to a mean that rests on `known` requests. Densities are those of their logs.
        """
        shape = min(gamma_shape(max(self.skew, 1e-3)), 1 / self.cv2) / (1 + 2 / known)
        usual = shape * (log_sizes - np.exp(log_sizes)) + (shape * math.log(shape) - math.lgamma(shape))
        outlier = math.log(self.outliers / _LOG_RANGE)
        usual = np.maximum(usual, outlier + math.log(_LEAST_WEIGHT))
        odds = np.exp(usual + (math.log1p(-self.outliers) - outlier))
        weights = odds / (1 + odds)
        return weights, outlier + np.log1p(odds) - weights * usual

    @staticmethod
    def of(sizes: NDArray[np.float64]) -> "Noise":
        """By expectation-maximisation, from exponential sizes with the same median."""
        log_sizes = np.log(sizes).astype(np.float32)
        noise, mean = Noise(), float(np.median(sizes)) / math.log(2)
        for _ in range(_ROUNDS):
            weights, _ = noise.weigh(log_sizes - math.log(mean))
            noise, mean = _moments(sizes, weights)
        return noise if noise.outliers < _MOST_OUTLIERS else _moments(sizes, np.ones_like(log_sizes))[0]

    @staticmethod
    def without_outliers(sizes: NDArray[np.float64]) -> "Noise":
        return _moments(sizes, np.ones(len(sizes), np.float32))[0]._replace(outliers=0.0)


def _moments(sizes: NDArray[np.float64], weights: Floats) -> tuple[Noise, float]:
    """Also the mean of the usual ones."""
    usual = float(weights.sum())
    mean = float(weights @ sizes) / usual
    skew = math.log(mean) - float(weights @ np.log(sizes)) / usual
    cv2 = float(weights @ (sizes / mean - 1) ** 2) / usual
    return Noise(skew, max(cv2, LEAST_CV2), max(1 - usual / len(sizes), _FEWEST_OUTLIERS)), mean
