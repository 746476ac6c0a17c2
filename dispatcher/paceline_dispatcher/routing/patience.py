"""How long clients wait, learned from those that hang up.

An overloaded queue that is served oldest first starts each request just before its client leaves. Serving the newest
first mends that, but is unfair to clients that stay. So a request loses its place only while others are leaving, and
only until it has outlasted them.
"""

import math

_WEIGHT = 0.02  # of one request in the share that leave
_LEAVING = 0.05  # of requests, which three in a row reach. Some leave on any day, for reasons of their own
_LATE = 0.1  # of the usual wait before leaving. The rest is left for the backend, and for clients with less patience
_OUTLASTED = 2.0  # times the longest wait before leaving: this client is of another kind
_TIMED = 0.2  # weight of one departure in the usual wait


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
        self.usual_s += _TIMED * (waited_s - self.usual_s)
        self._longest_s = max(self._longest_s, waited_s)
        self._lapses_at = now + _OUTLASTED * self._longest_s

    def leaving(self, now: float) -> bool:
        return self._share > _LEAVING and now < self._lapses_at

    def late(self, waited_s: float) -> bool:
        """While clients are leaving: whether a request that has waited this long is less likely to see its reply."""
        return _LATE * self.usual_s < waited_s < _OUTLASTED * self._longest_s
