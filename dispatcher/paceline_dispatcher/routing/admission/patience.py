"""How long clients wait, learned from those that hang up.

An overloaded queue that is served oldest first starts each request just before its client leaves. Serving the newest
first mends that, but is unfair to clients that stay. So a request loses its place only while others are leaving, and
only until it has outlasted them.
"""

import math
from collections import OrderedDict
from typing import Final

# The weight of one request in the share of them whose clients leave.
_WEIGHT: Final = 0.02
# Clients are said to be leaving beyond this share, which three in a row reach. Some leave on any day.
_LEAVING_SHARE: Final = 0.05
# The weight of one departure in the usual wait before leaving.
_DEPARTURE_WEIGHT: Final = 0.2
# A request is late after this share of that wait. The rest is left for the backend, and for less patient clients.
_LATE_SHARE: Final = 0.1
# A client that has waited this many times as long as any that left is of another kind.
_OUTLASTED_FACTOR: Final = 2.0
# A client's retry comes within this time.
_RETURNS_S: Final = 2.0
# At most this many abandoned requests are remembered.
_MOST_ABANDONED: Final = 10_000


class Patience:
    __slots__ = ("_lapses_at", "_longest_s", "_share", "usual_s")

    def __init__(self) -> None:
        self._share = 0.0
        self.usual_s = self._longest_s = 0.0
        self._lapses_at = -math.inf

    def stayed(self) -> None:
        self._share *= 1 - _WEIGHT

    def left(self, waited_s: float, now: float) -> None:
        if now > self._lapses_at:
            self.usual_s = self._longest_s = waited_s
        self._share += _WEIGHT * (1 - self._share)
        self.usual_s += _DEPARTURE_WEIGHT * (waited_s - self.usual_s)
        self._longest_s = max(self._longest_s, waited_s)
        self._lapses_at = now + _OUTLASTED_FACTOR * self._longest_s

    def leaving(self, now: float) -> bool:
        return self._share > _LEAVING_SHARE and now < self._lapses_at

    def late(self, waited_s: float, returning: bool) -> bool:
        """While clients are leaving: whether a request that has waited this long gives way to newer ones."""
        return (returning or waited_s > _LATE_SHARE * self.usual_s) and waited_s < _OUTLASTED_FACTOR * self._longest_s


class Abandoned:
    """Requests whose clients have just hung up. Their retries would keep an overload going long after its cause."""

    def __init__(self) -> None:
        self._left_at: OrderedDict[int | None, float] = OrderedDict()

    def add(self, fingerprint: int | None, now: float) -> None:
        self._left_at[fingerprint] = now
        self._left_at.move_to_end(fingerprint)
        if len(self._left_at) > _MOST_ABANDONED:
            self._left_at.popitem(last=False)

    def has(self, fingerprint: int | None, now: float) -> bool:
        return fingerprint is not None and now < self._left_at.get(fingerprint, -math.inf) + _RETURNS_S
