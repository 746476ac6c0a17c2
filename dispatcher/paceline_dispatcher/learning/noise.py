"""How request sizes vary across the whole fleet: most are usual, and a few may be of any size at all.

The usual ones are taken to be gamma-distributed. The rest are outliers, such as very long requests or those that met a
pause. They are spread evenly over the logs, so that they say nothing of a backend and cannot drown those that do.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from paceline_dispatcher.learning.grid import Floats

# However even the sizes, real timings vary by at least this much.
LEAST_CV2 = 0.15
# A skew below this is taken as this, since at 0 the gamma distribution has no shape.
FINEST_SKEW = 1e-4
# At least this share of requests are taken to be outliers.
FEWEST_OUTLIERS = 0.02
# With a share beyond this, it could not be told which requests are the usual ones.
_MOST_OUTLIERS = 0.25
# The logs of the outliers' sizes are spread over a range of this width.
_LOG_RANGE = 8.0
# Even a clear outlier counts as this much of a usual request, so that outliers alone still have a mean.
_LEAST_WEIGHT = 1e-5
# Expectation-maximisation has settled after so many rounds.
_ROUNDS = 6

Real = TypeVar("Real", bound=np.floating)


def gamma_shape(skew: float) -> float:
    """The shape of the gamma distribution that fits best, by Minka's approximation."""
    return (3 - skew + math.sqrt((skew - 3) ** 2 + 24 * skew)) / (12 * skew)


def _log_gamma_density(log_sizes: NDArray[Real], shape: float) -> NDArray[Real]:
    """Of the logs of gamma-distributed sizes with a mean of 1."""
    return np.asarray(shape * (log_sizes - np.exp(log_sizes)) + (shape * math.log(shape) - math.lgamma(shape)))


class Noise(NamedTuple):
    skew: float = np.euler_gamma  # of the usual sizes: the log of the mean less the mean of the logs
    cv2: float = 1.0  # of the usual sizes
    outliers: float = FEWEST_OUTLIERS  # their share

    @property
    def shape(self) -> float:
        """Of the gamma distribution that the usual sizes are taken to have. The higher, the more even they are."""
        return min(gamma_shape(max(self.skew, FINEST_SKEW)), 1 / self.cv2)

    def log_density(self, log_sizes: NDArray[np.floating]) -> NDArray[np.floating]:
        """Of the logs of sizes whose usual mean is 1, whether they are outliers or not."""
        outlier = math.log(max(self.outliers, FEWEST_OUTLIERS) / _LOG_RANGE)
        return np.asarray(np.logaddexp(_log_gamma_density(log_sizes, self.shape), outlier))

    def weigh(self, log_sizes: Floats, known: float = math.inf) -> tuple[Floats, Floats]:
        """For each size, the chance that it is a usual one, and the part of its log-density that this leaves.

        The sizes are relative to a mean that rests on `known` requests. Densities are those of their logs.
        """
        usual = _log_gamma_density(log_sizes, self.shape / (1 + 2 / known))
        outlier = math.log(self.outliers / _LOG_RANGE)
        usual = np.maximum(usual, outlier + math.log(_LEAST_WEIGHT))
        odds = np.exp(usual + (math.log1p(-self.outliers) - outlier))
        weights = odds / (1 + odds)
        return weights, outlier + np.log1p(odds) - weights * usual

    @staticmethod
    def of(sizes: NDArray[np.float64]) -> "Noise":
        """Fitted by expectation-maximisation, starting from exponential sizes with the same median."""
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
    """The noise if each size is a usual one with the chance in `weights`, and the mean of the usual ones."""
    usual = float(weights.sum())
    mean = float(weights @ sizes) / usual
    skew = math.log(mean) - float(weights @ np.log(sizes)) / usual
    cv2 = float(weights @ (sizes / mean - 1) ** 2) / usual
    return Noise(skew, max(cv2, LEAST_CV2), max(1 - usual / len(sizes), FEWEST_OUTLIERS)), mean
