"""Whether the fleet finishes far less than its curves promise, as when a database that all backends share turns slow.

The learner would take that for drag or a lower knee, since the counts rise with it, and a limit would only add to the
harm. So no learned limit is kept for a while. If the shortfall is more than a pause, all curves are learned anew.

Curves that another process has left are given less grace: the first that is far off shows that none can be believed.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from paceline_dispatcher.routing.backend import Backend
from paceline_planner import Curve

_SHORT, _SURE = 0.75, 3.5  # of what was promised, and standard errors below it
_PROMISED = 25  # requests behind a verdict
_SERVICE_TIMES = 3.0  # behind a verdict, since requests that have just begun finish nothing
_PAUSE_S = 2.0  # a shortfall that is over within this time was one
_LASTS_S = 8.0
_PROVEN = 200  # requests, after which another process's curves count as our own
_DOUBTFUL = 2.0  # standard errors, until then


class _Mark(NamedTuple):
    working: int
    done: float
    finished: int


def _sure_part(backend: Backend) -> Curve:
    """Its curve, up to the count that it has been seen to run."""
    return backend.place.curve._replace(knee=backend.concurrency or 1)


def _too_few(promised: float, cv2: float, errors: float = _SURE) -> float:
    return min(_SHORT * promised, promised - errors * math.sqrt(max(cv2, 1.0) * promised))


class Shortfall:
    def __init__(self) -> None:
        self.found = False
        self.unproven = 0.0  # requests that have yet to bear the curves out
        self._found_at = -math.inf
        self._began_at = self._updated_at = 0.0
        self._marks: dict[Backend, _Mark] = {}
        self._curves: dict[Backend, Curve] = {}  # from before any shortfall
        self._shares: dict[Backend, tuple[float, float]] = {}  # what each has promised and done since the last verdict

    def doubt(self, members: Sequence[Backend], now: float) -> None:
        """Their curves are another process's."""
        self.update(members, 0.0, 1.0, now)
        self.unproven = _PROVEN if self._curves else 0

    def update(self, members: Sequence[Backend], unit_s: float, cv2: float, now: float) -> bool:
        """Returns whether the curves are to be learned anew."""
        marks, self._marks = self._marks, {b: _Mark(b.load.working, b.replies.done, b.load.finished) for b in members}
        for backend in marks.keys() & self._marks.keys() & self._curves.keys():
            before, after = marks[backend], self._marks[backend]
            promised, done = self._shares.get(backend, (0.0, 0.0))
            promised += self._curves[backend].rate_per_s(min(before.working, after.working)) * (now - self._updated_at)
            done += max(after.done - before.done, after.finished - before.finished)
            self._shares[backend] = promised, done
        self._updated_at = now
        self.found = now < self._found_at + _LASTS_S
        lasts = self._refuted(members, cv2) if self.unproven else self._judge(unit_s, cv2, now)
        if lasts:
            self._curves = {}
        elif not (self.found or self.unproven):
            self._curves = {b: _sure_part(b) for b in members if b.estimate.known and not b.load.others}
        return lasts

    def _refuted(self, members: Sequence[Backend], cv2: float) -> bool:
        """The fleet began empty, so requests that are at work count as half done."""
        by_curve: defaultdict[Curve, list[tuple[float, float]]] = defaultdict(list)
        for backend, (promised, done) in self._shares.items():
            curve = self._curves[backend]
            by_curve[curve].append((promised, done + min(backend.load.working, curve.knee) / 2))
        totals = [tuple(map(math.fsum, zip(*shares, strict=True))) for shares in by_curve.values()]
        refuted = any(done < _too_few(promised, cv2, _DOUBTFUL) for promised, done in totals)
        if refuted or not self._curves.keys() & set(members) or sum(done for _, done in totals) > self.unproven:
            self.unproven = 0
            self._shares = {}
        return refuted

    def _judge(self, unit_s: float, cv2: float, now: float) -> bool:
        """Most backends must share it. One that has stopped should not be given more."""
        busy = [(promised, done) for promised, done in self._shares.values() if promised]
        promised = math.fsum(promised for promised, _ in busy)
        began_at = self._began_at
        if promised < _PROMISED or now < began_at + _SERVICE_TIMES * unit_s:
            return False
        shared = 2 * sum(done < _SHORT * promised for promised, done in busy) > len(busy)
        done = math.fsum(done for _, done in busy)
        short = shared and done < _too_few(promised, cv2)
        if short or not self.found or now < self._found_at + _PAUSE_S:
            self._began_at = now
            self._shares = {}
        if short and not self.found:
            self.found = True
            self._found_at = now
        # If nothing ends there is nothing to learn from, and those that are left may just be long.
        return short and now >= self._found_at + _PAUSE_S and done > _PROMISED / 2
