"""A rate that is steady under noise and quick to follow a real change."""

import math
from collections import deque
from itertools import pairwise

# A window has at most this many buckets, which is half a minute, and fewer if those hold this many events.
_MOST_BUCKETS = 60
_ENOUGH_EVENTS = 20_000
# However many events they hold, it keeps this many buckets.
_FEWEST_BUCKETS = 8
# The newest buckets show a change if their rate differs from the rest's by this factor,
_STEP_FACTOR = 1.08
# and by this deviance, which chance exceeds about once in 200,000 tests.
_SURE_DEVIANCE = 21.0


def deviance(seconds_a: float, events_a: float, seconds_b: float, events_b: float) -> float:
    """Twice the log-likelihood ratio for two exponential samples having different means. Chi-squared if they do not."""
    if seconds_a <= 0 or seconds_b <= 0:
        return 0.0
    pooled = (seconds_a + seconds_b) / (events_a + events_b)
    return 2 * sum(n * math.log(pooled * n / s) for s, n in ((seconds_a, events_a), (seconds_b, events_b)) if n)


class Window:
    """Events and seconds over recent buckets, which are of about equal length.

    When the newest buckets differ from the rest by more than chance, the rest are forgotten. Bursts that recur count
    as chance.
    """

    __slots__ = ("_buckets", "_counts", "events", "seconds")

    def __init__(self) -> None:
        self._buckets: deque[tuple[float, int]] = deque()
        self._counts: deque[int] = deque(maxlen=_MOST_BUCKETS)  # a change forgets none of these
        self.seconds = 0.0
        self.events = 0

    def _dispersion(self) -> float:
        """The variance of a bucket's count over its mean: 1 for a Poisson process.

        It is taken from the steps between neighbours, without the largest, so that a lasting change does not add to it.
        """
        squares = sorted((a - b) ** 2 for a, b in pairwise(self._counts))
        return max(1.0, sum(squares[:-1]) / 2 / max(1, sum(self._counts)))

    def add(self, seconds: float, events: int) -> None:
        buckets = self._buckets
        self._counts.append(events)
        buckets.append((seconds, events))
        self.seconds += seconds
        self.events += events
        keep, strongest = _MOST_BUCKETS, _SURE_DEVIANCE * self._dispersion()
        new_s, new_n = 0.0, 0
        for length in range(1, min(len(buckets), _MOST_BUCKETS // 2)):
            new_s += buckets[-length][0]
            new_n += buckets[-length][1]
            old_s, old_n = self.seconds - new_s, self.events - new_n
            lower, higher = sorted((new_s * old_n, old_s * new_n))
            if higher > _STEP_FACTOR * lower and (evidence := deviance(new_s, new_n, old_s, old_n)) > strongest:
                keep, strongest = length, evidence
        while len(buckets) > keep or (len(buckets) > _FEWEST_BUCKETS and self.events - buckets[0][1] >= _ENOUGH_EVENTS):
            old_s, old_n = buckets.popleft()
            self.seconds -= old_s
            self.events -= old_n
