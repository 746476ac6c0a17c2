"""Confidence intervals by batch means, for simulated and measured runs alike.

Neighbouring requests wait in the same queues and are not independent. The means of long consecutive batches nearly are.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

BATCHES = 20
SMALLEST_BATCH = 50  # requests. The means of smaller ones are too far from independent to name a winner by


def half_width(values: ArrayLike) -> float:
    """Half the 95% Student interval for the mean of independent values."""
    array = np.asarray(values, np.float64)
    return float(special.stdtrit(len(array) - 1, 0.975) * array.std(ddof=1) / np.sqrt(len(array)))


def keeps_growing(batch_means_s: ArrayLike, beyond_s: float) -> bool:
    """Whether response times climb steadily through a run, to more than `beyond_s`, instead of settling."""
    means = np.asarray(batch_means_s, np.float64)
    quarter = len(means) // 4
    if quarter < 2 or means[-quarter:].mean() < max(beyond_s, 2 * means[:quarter].mean()):
        return False
    return bool(np.corrcoef(np.arange(len(means)), means)[0, 1] > 0.9)
