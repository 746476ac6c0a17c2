"""Whether the fleet finishes far less than its curves promise, as when a database that all backends share turns slow.

The learner would take that for drag or a lower knee, since the counts rise with it, and a limit would only add to the
harm. So no learned limit is kept for a while. If the shortfall is more than a pause, all curves are learned anew.

Curves that another process has left are given less grace: the first that is far off shows that none can be believed.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from paceline_dispatcher.routing.backend import Backend
from paceline_planner import Curve

_SHORT, _SURE = 0.75, 3.5  # of what was promised, and standard errors below it
_PROMISED = 25  # requests behind a verdict
_SERVICE_TIMES = 3.0  # behind a verdict, since requests that have just begun finish nothing
_PAUSE_S = 2.0  # a shortfall that is over within this time was one
_LASTS_S = 8.0
_PROVEN = 200  # requests, behind a curve that is held to its promise, and before another process's count as our own
_DOUBTFUL = 2.0  # standard errors, until then
_STARTING_S = 0.02  # a process that has just started may itself add this much to a request


class _Tally(NamedTuple):
    promised: float
    done: float

    def short(self, cv2: float, errors: float) -> bool:
        return self.done < min(_SHORT * self.promised, self.promised - errors * math.sqrt(max(cv2, 1) * self.promised))


def _total(tallies: Iterable[_Tally]) -> _Tally:
    return _Tally(*map(math.fsum, zip((0.0, 0.0), *tallies, strict=True)))


def _may_mislead(backend: Backend) -> bool:
    """First tokens show a knee whatever the speed."""
    return backend.estimate.fit.requests >= _PROVEN and not backend.replies.most_running


class _Watch:
    """One backend, against the part of its curve that it has been seen to run."""

    def __init__(self, backend: Backend, now: float) -> None:
        self.backend = backend
        self.curve = backend.place.curve._replace(knee=backend.concurrency or 1)
        self.restart(now)

    def restart(self, now: float) -> None:
        self.backend.load.time_slots(self.curve.knee, now)
        self._before = self.backend.replies.done, self.backend.load.finished

    def tally(self, now: float) -> _Tally:
        load = self.backend.load
        done = max(self.backend.replies.done - self._before[0], load.finished - self._before[1])
        return _Tally(load.slots_used_s(now) * self.curve.capacity_per_s / self.curve.knee, done)


class Shortfall:
    def __init__(self) -> None:
        self.found = False
        self.unproven = False
        self._found_at = -math.inf
        self._began_at = 0.0
        self._watches: list[_Watch] = []  # during a shortfall, with the curves from before it

    def doubt(self, members: Sequence[Backend], now: float) -> None:
        """Their curves are another process's."""
        self._watches = [_Watch(backend, now) for backend in members if not backend.estimate.guessed]
        self.unproven = bool(self._watches)

    def update(self, members: Sequence[Backend], unit_s: float, cv2: float, now: float) -> bool:
        """Returns whether the curves are to be learned anew. `cv2` is that of all requests together."""
        judged = set(members)
        self._watches = [watch for watch in self._watches if watch.backend in judged and not watch.backend.load.others]
        if self.found and now >= self._found_at + _LASTS_S:
            self.found = False
            self._watches = []
        lasts = self._refuted(cv2, now) if self.unproven else self._judge(unit_s, cv2, now)
        if lasts:
            self._watches = []
        elif not self._watches:
            self._began_at = now
            self._watches = [_Watch(b, now) for b in members if _may_mislead(b)]
        return lasts

    def _refuted(self, cv2: float, now: float) -> bool:
        """The fleet began empty, so requests that are at work count as half done."""
        by_curve: defaultdict[Curve, list[_Tally]] = defaultdict(list)
        for watch in self._watches:
            promised, done = watch.tally(now)
            promised *= min(1.0, watch.curve.service_s / _STARTING_S)
            by_curve[watch.curve].append(_Tally(promised, done + min(watch.backend.load.working, watch.curve.knee) / 2))
        totals = [_total(tallies) for tallies in by_curve.values()]
        refuted = any(total.short(cv2, _DOUBTFUL) for total in totals)
        self.unproven = bool(totals) and not refuted and _total(totals).done < _PROVEN
        return refuted

    def _judge(self, unit_s: float, cv2: float, now: float) -> bool:
        """Most backends must share it. One that has stopped should not be given more."""
        busy = [tally for watch in self._watches if (tally := watch.tally(now)).promised]
        total = _total(busy)
        if total.promised < _PROMISED or now < self._began_at + _SERVICE_TIMES * unit_s:
            return False
        short = total.short(cv2, _SURE) and 2 * sum(each.short(cv2, 0) for each in busy) > len(busy)
        if short and not self.found:
            self.found = True
            self._found_at = now
        if not self.found:
            self._watches = self._watches if total.short(cv2, 0) else []  # in doubt, it is watched for longer
        elif now < self._found_at + _PAUSE_S:
            self._began_at = now
            for watch in self._watches:
                watch.restart(now)
        else:  # if nothing ends there is nothing to learn from, and those that are left may just be long
            return short and total.done > _PROMISED / 2
        return False
