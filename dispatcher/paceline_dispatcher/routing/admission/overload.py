"""What admission has to show: whether the fleet is overloaded, how long requests wait, and how many are lost."""

import math

# An overload must have lasted for this long, or been over for this long, before that is said.
_STEADY_S = 2.0
# This much of the recent waits is kept at each update, so that they cover a few seconds.
_KEPT = 0.8
# With fewer recent requests than this, there is no mean wait.
_FEWEST_RECENT = 0.01


class Waits:
    def __init__(self) -> None:
        self.refused = 0
        self.sent = 0  # requests
        self.waited_s = 0.0  # the time for which those waited here, added up
        self.mean_wait_s: float | None = None  # of recent ones
        self._recent = self._recent_s = 0.0
        self._before = 0, 0.0

    def add(self, waited_s: float) -> None:
        self.sent += 1
        self.waited_s += waited_s

    def fade(self) -> None:
        self._recent = _KEPT * self._recent + self.sent - self._before[0]
        self._recent_s = _KEPT * self._recent_s + self.waited_s - self._before[1]
        self._before = self.sent, self.waited_s
        self.mean_wait_s = self._recent_s / self._recent if self._recent > _FEWEST_RECENT else None


class Overload(Waits):
    """Its waits are those of all requests."""

    def __init__(self) -> None:
        super().__init__()
        self.since: float | None = None  # None while the fleet is not overloaded
        self.clients_left = 0  # before their reply began, here or at a backend
        self._pressed = False
        self._changed_at = -math.inf

    def update(self, pressed: bool, now: float) -> None:
        """`pressed` says that more is asked of the fleet just now than it can do."""
        if pressed != self._pressed:
            self._pressed = pressed
            self._changed_at = now
        if now >= self._changed_at + _STEADY_S and pressed != (self.since is not None):
            self.since = self._changed_at if pressed else None
        self.fade()
