"""Whether the fleet finishes far less than its curves promise, as when a database that all backends share turns slow.

The learner needs many requests to tell that from a lower knee, and meanwhile a learned limit would only add to the
harm. So until the curves hold again, none of them sets a limit.
"""

import math
from collections.abc import Sequence

from paceline_dispatcher.routing.backend import Backend

_SHORT = 0.5  # of what was promised
_PROMISED = 25  # requests behind a verdict. Chance then halves them about once in 300 verdicts
_SERVICE_TIMES = 3.0  # behind a verdict, since requests that have just begun finish nothing
_LASTS_S = 3.0  # at least


class Shortfall:
    def __init__(self) -> None:
        self.found = False
        self._found_at = -math.inf
        self._began_at = self._updated_at = 0.0
        self._before: dict[Backend, tuple[int, float, int]] = {}
        self._shares: dict[Backend, tuple[float, float]] = {}  # what each has promised and done since the last verdict

    def update(self, members: Sequence[Backend], unit_s: float, now: float) -> None:
        before, self._before = self._before, {b: (b.load.working, b.replies.done, b.load.finished) for b in members}
        elapsed_s = now - self._updated_at
        for backend in (b for b in members if b in before and b.estimate.known and not b.load.others):
            count, work, finished = before[backend]
            promised, done = self._shares.get(backend, (0.0, 0.0))
            promised += backend.place.curve.rate_per_s(min(count, backend.load.working)) * elapsed_s
            done += max(backend.replies.done - work, backend.load.finished - finished)
            self._shares[backend] = promised, done
        self._updated_at = now
        promised = sum(promised for promised, _ in self._shares.values())
        if promised >= _PROMISED and now >= self._began_at + _SERVICE_TIMES * unit_s:
            self._judge(promised, now)

    def _judge(self, promised: float, now: float) -> None:
        """Most backends must share it. One that has stopped should not be given more."""
        busy = [(promised, done) for promised, done in self._shares.values() if promised]
        short = sum(done < _SHORT * promised for promised, done in busy)
        if sum(done for _, done in busy) < _SHORT * promised and 2 * short > len(busy):
            self._found_at = now
        self.found = now < self._found_at + _LASTS_S
        self._began_at = now
        self._shares = {}
