"""Our own messages come back through the store. For as long as they do so in time, what we hear of others is fresh."""

import math
import statistics
from collections import deque

_LATE_S, _LATE_TRIPS = 0.1, 4  # a message is late after both of these


class Echo:
    def __init__(self) -> None:
        self.number = 0  # of the last message that was sent
        self.heard_at = -math.inf  # when the latest that has come back was sent
        self.trip_s = 0.0  # the usual one
        self._awaited: deque[tuple[int, float]] = deque(maxlen=1000)
        self._latest_s = 0.0
        self._trips_s: deque[float] = deque(maxlen=5)

    @property
    def late_at(self) -> float:
        return self._awaited[0][1] + max(_LATE_S, _LATE_TRIPS * self.trip_s) if self._awaited else math.inf

    def next_number(self, now: float) -> int:
        self.number += 1
        self._awaited.append((self.number, now))
        return self.number

    def heard(self, number: int, now: float) -> None:
        while self._awaited and self._awaited[0][0] <= number:
            _, self.heard_at = self._awaited.popleft()
            self._latest_s = now - self.heard_at

    def tick(self) -> None:
        """Trips are sampled by time, or the backlog of a store that has stood still would outweigh all others."""
        self._trips_s.append(self._latest_s)
        self.trip_s = statistics.median_low(self._trips_s)
