"""Slots that peers have just freed, and that we pretend are still taken.

Where many requests arrive while news spreads, all dispatchers would send theirs to the same few free slots. So each
passes over such a slot for a random while, and about one of them finds it at a time. The one that freed it knows first.
"""

import heapq
from collections.abc import Iterator
from random import Random

_WEIGHT = 0.01  # of one change in the usual age of news


class Freed:
    def __init__(self, rng: Random) -> None:
        self.longest_s = 0.0
        self.until: dict[str, float] = {}  # by backend
        self._rng = rng
        self._due: list[tuple[float, str]] = []
        self._age_s = 0.0

    def heard(self, name: str, step: int, age_s: float, now: float) -> None:
        """A peer's count there has changed, that long ago."""
        self._age_s += _WEIGHT * (age_s - self._age_s)
        if step > 0:
            self.until.pop(name, None)
        elif step < 0 and self.longest_s:
            self.until[name] = until = now + self._rng.uniform(0, self.longest_s)
            heapq.heappush(self._due, (until, name))

    def update(self, rate_per_s: float, trip_s: float, peers: int) -> None:
        """`rate_per_s` is theirs."""
        stale_s = trip_s + 2 * self._age_s
        self.longest_s = stale_s * max(0.0, min(rate_per_s * stale_s, peers) - 1)

    def lapsed(self, now: float) -> Iterator[str]:
        while self._due and self._due[0][0] <= now:
            until, name = heapq.heappop(self._due)
            if self.until.get(name) == until:
                del self.until[name]
                yield name
