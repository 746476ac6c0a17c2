"""What admission has to show: whether the fleet is overloaded, how long requests wait, and how many are lost."""

import math

_STEADY_S = 2.0  # for which an overload must have lasted, or been over, before that is said
_KEPT = 0.8  # of the recent waits, at each update: a few seconds


class Overload:
    def __init__(self) -> None:
        self.since: float | None = None  # None while the fleet is not overloaded
        self.clients_left = 0  # before their reply began, here or at a backend
        self.refused = 0
        self.sent = 0  # requests, and the time that they waited here
        self.waited_s = 0.0
        self.mean_wait_s: float | None = None  # of recent ones
        self._pressed_since: float | None = None
        self._pressed_at = -math.inf
        self._recent = self._recent_s = 0.0
        self._before = 0, 0.0

    def update(self, pressed: bool, now: float) -> None:
        """`pressed` says that more is asked of the fleet just now than it can do."""
        if not pressed:
            self._pressed_since = None
            self.since = self.since if now < self._pressed_at + _STEADY_S else None
        elif self._pressed_since is None:
            self._pressed_since = self._pressed_at = now
        else:
            self._pressed_at = now
            if self.since is None and now >= self._pressed_since + _STEADY_S:
                self.since = self._pressed_since
        self._recent = _KEPT * self._recent + self.sent - self._before[0]
        self._recent_s = _KEPT * self._recent_s + self.waited_s - self._before[1]
        self._before = self.sent, self.waited_s
        self.mean_wait_s = self._recent_s / self._recent if self._recent > 0.01 else None
