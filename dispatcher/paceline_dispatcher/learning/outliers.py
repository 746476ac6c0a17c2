"""Tells a few odd requests from a pause, and both from a backend that has changed."""

import math

from paceline_dispatcher.learning.grid import Floats

_NO_CHANCE = 1e-4
_KEPT = 64


class Outliers:
    """Those in a row at one backend."""

    def __init__(self) -> None:
        self.sizes: list[float] = []
        self.later: list[tuple[Floats, Floats]] = []  # work and log pace, of those that began after the first had ended
        self._count = self._rounds = 0  # a round is those that were at work together
        self._round_ended = -math.inf

    def add(self, size: float, work_s: Floats, log_pace: Floats, began: float, ended: float) -> None:
        self._count += 1
        if began >= self._round_ended:
            self._rounds += 1
            self._round_ended = ended
        if self._count <= _KEPT:
            self.sizes.append(size)
        if self._rounds > 1 and len(self.later) < _KEPT:
            self.later.append((work_s, log_pace))

    def by_chance(self, share: float) -> bool:
        """Whether they may just be odd requests, where that share of requests are. If not, something befell them."""
        return share**self._count > _NO_CHANCE

    def show_change(self, share: float) -> bool:
        """One pause meets only those that are at work together."""
        return share**self._rounds < _NO_CHANCE
