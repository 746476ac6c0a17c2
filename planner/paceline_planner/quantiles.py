"""Tables of quantiles for the size distributions that come from scipy, each with mean 1 and a given cv²."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize, special, stats

_POINTS = 8193  # a straight line between two neighbours is then right to about five digits
_PARETO_SHAPE = 1.1  # usual for web traffic. The ratio of the bounds then follows from cv²


def _having(cv2: float, family: Callable[[float], Any], low: float, high: float) -> Any:
    """The member of the family that has this cv². The logarithm of its parameter lies between `low` and `high`."""

    def excess(log_parameter: float) -> float:
        mean, variance = family(math.exp(log_parameter)).stats()
        return float(variance / mean**2 - cv2)

    return family(math.exp(optimize.brentq(excess, low, high)))


def _distribution(kind: str, cv2: float) -> Any:
    if kind == "weibull":
        return _having(cv2, stats.weibull_min, -3.0, 5.0)
    if kind == "pareto":
        return _having(cv2, lambda ratio: stats.truncpareto(_PARETO_SHAPE, ratio), 0.01, 20.0)
    return stats.gamma(1 / cv2)  # Erlang's is the one with a whole number of stages


@lru_cache(16)
def table(kind: str, cv2: float, log_odds: float) -> tuple[float, ...]:
    """Quantiles at even steps of the log odds, from minus to plus `log_odds`."""
    distribution = _distribution(kind, cv2)
    steps = np.linspace(-log_odds, log_odds, _POINTS)
    tails = special.expit(-np.abs(steps))  # each half is reckoned from its own end, where floats are finest
    quantiles = np.where(steps < 0, distribution.ppf(tails), distribution.isf(tails))
    return tuple((quantiles / distribution.mean()).tolist())
