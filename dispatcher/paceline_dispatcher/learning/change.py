"""The one detector of change: whether a backend's recent requests have stopped fitting its curve.

For each of a few changes of speed it keeps a cumulative sum (Page, 1954) of the log of the odds for that change, which
never falls below 0. Sizes are distributed as `noise` says, so a few outliers raise no sum for long.
"""

import math

import numpy as np
from numpy.typing import NDArray

from paceline_dispatcher.learning.noise import FEWEST_OUTLIERS, Noise

# The changes that are looked for, as factors of the service time: from 64 times quicker to 64 times slower, and most
# closely near 1.
_LOG_FACTORS = np.sinh(np.linspace(-2.1, 2.1, 10))
# Log odds that count as a change. Chance gets there once in some thousands of requests.
_CHANGED = 10.0


class Detector:
    def __init__(self) -> None:
        self._log_odds = np.zeros_like(_LOG_FACTORS)
        self._ceiling = 0.0  # for this round
        self._round_ended = -math.inf

    @property
    def changed(self) -> bool:
        return bool(self._log_odds.max() > _CHANGED)

    @property
    def rising(self) -> bool:
        """Whether the requests that come now may be evidence of what the backend has become."""
        return bool(self._log_odds.max() > 2)

    @property
    def factor(self) -> float:
        """The likeliest change of the service time."""
        return math.exp(_LOG_FACTORS[self._log_odds.argmax()])

    def hear(self, sizes: NDArray[np.floating], changes: list[tuple[float, float]], noise: Noise) -> None:
        """`sizes` has the work of some requests over what the curve expects, in the order in which they ended.

        `changes` says when each began and ended, by the numbers of the backend's changes of count. One pause
        meets all that are at work together, so such a round adds no more to the odds than a single outlier would.
        """
        log_sizes = np.log(sizes)[:, None]
        steps = noise.log_density(log_sizes - _LOG_FACTORS) - noise.log_density(log_sizes)
        for step, (began, ended) in zip(steps, changes, strict=True):
            if began >= self._round_ended:
                self._round_ended = ended
                self._ceiling = self._log_odds.max() - math.log(max(noise.outliers, FEWEST_OUTLIERS))
            self._log_odds = np.minimum(np.maximum(self._log_odds + step, 0), self._ceiling)
