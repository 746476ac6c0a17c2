"""The prediction's record: how near it has lately been to what was measured."""

import statistics
from collections import deque

_REMEMBERED_S = 10.0
_GOOD = 0.25


class Accuracy:
    def __init__(self) -> None:
        self._errors: deque[tuple[float, float]] = deque()

    def compare(self, measured_s: float | None, predicted_s: float | None, now: float) -> None:
        if measured_s and predicted_s:
            self._errors.append((now, max(measured_s / predicted_s, predicted_s / measured_s) - 1))
        while self._errors and self._errors[0][0] < now - _REMEMBERED_S:
            self._errors.popleft()

    @property
    def error(self) -> float | None:
        """The median of the larger over the smaller, less 1."""
        return statistics.median(error for _, error in self._errors) if self._errors else None

    @property
    def good(self) -> bool:
        return self.error is not None and self.error <= _GOOD
