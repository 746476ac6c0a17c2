"""Finds that the pool finishes far less than its curves promise, by the dispatcher's own counts.

That happens when a database that the backends share turns slow, when requests only wait, when they wait for others
that a limit keeps here, or when the learner is wrong or has stopped. Routing then falls back on least-connections for a
while: no knee counts as shown, and no backend as quicker than another.

The test is a cumulative sum (Page, 1954) of what was promised and not finished, which never falls below 0.
"""

import math
from collections.abc import Sequence

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.fleet.fit import MEASURED_REQUESTS
from paceline_dispatcher.routing.fleet.pool import FAR_OFF

# The pool falls short when it finishes less than this share of the promise,
_SHORT_SHARE = 0.75
# and less by this many standard errors, which are many because the test is made twice a second.
_SURE_ERRORS = 3.5
# A shortfall lasts for this many rounds after it was last found. Without limits the pool may well catch up, and the
# learner needs time to find the new curves.
_LASTS_ROUNDS = 5


class Shortfall:
    def __init__(self) -> None:
        self.slowdown = 1.0  # how many times slower than their curves the backends seem. It is 1 without a shortfall
        self._awaits_learner = False
        self._found_at = -math.inf
        self._found_slowdown = 1.0  # it counts half as much with each round that passes
        self._ended: dict[Backend, float] = {}  # `Replies.ended` at the last update
        self._promised = self._finished = 0.0  # in mean requests, since the sum was last 0

    @property
    def found(self) -> bool:
        return self.slowdown > 1

    def learned(self) -> None:
        """The learner has given curves. A shortfall never ends before it has."""
        self._awaits_learner = False

    def start_counting(self, members: Sequence[Backend], now: float) -> None:
        """Hold new curves to their promise from now on, and not only from the next update."""
        self.skip()
        self._count(members, now)

    def skip(self) -> None:
        """Leave out the time since the last update."""
        self._ended = {}

    def update(self, members: Sequence[Backend], round_s: float, cv2: float, strict: bool, now: float) -> None:
        """`round_s` is a time in which most requests end. `cv2` says how much the sizes of all requests vary.

        `strict` gives the curves no benefit of the doubt for requests that are still at work.
        """
        # A request at work counts as half done, which is right if sizes are equal, and generous the more they vary.
        under_way = self._count(members, now) / 2 * max(0.0, 1 - strict * cv2)
        promised, finished = self._promised, self._finished
        chance = _SURE_ERRORS * math.sqrt(max(cv2, 1) * promised)
        short = finished + under_way < min(_SHORT_SHARE * promised, promised - chance)
        if short:
            # One finding overstates the slowdown, since it comes when chance adds to it. So that rises only in steps.
            most = FAR_OFF * max(1, self._found_slowdown * 2 ** ((self._found_at - now) / round_s))
            self._found_slowdown = max(self.slowdown, min(most, promised / (finished + under_way + 1)))
            self._awaits_learner = True
        if self._awaits_learner:
            self._found_at = now
        rounds = (now - self._found_at) / round_s
        self.slowdown = max(2, self._found_slowdown / 2**rounds) if rounds < _LASTS_ROUNDS else 1.0
        # While nothing at all is finished the sum goes on, so that the slowdown keeps rising.
        if finished >= _SHORT_SHARE * promised or (short and finished):
            self._promised = self._finished = 0.0

    def _count(self, members: Sequence[Backend], now: float) -> int:
        """Add what has happened since the last update. Returns how many of the slots that promise anything are used."""
        before, self._ended = self._ended, {}
        used = 0
        overdue = [backend for backend in members if backend.silence.overdue]
        for backend in members:
            load, fit = backend.load, backend.estimate.fit
            # A curve promises only what the backend has been seen to do.
            slots = fit.curve.knee if fit.limited else max(fit.concurrency[0], 1)
            used_s = load.take_slots_used_s(slots, now)
            self._ended[backend] = backend.replies.ended
            # A backend that has stopped alone is a matter of health, and one with other senders also works for those.
            stopped_alone = overdue == [backend]
            # A guess promises nothing, unless the learner has had the replies to replace it and has not done so.
            too_new = backend.estimate.guessed & (backend.replies.done < MEASURED_REQUESTS)
            if backend in before and not any((too_new, stopped_alone, load.others)):
                self._promised += used_s * fit.curve.rate_per_s(slots) / slots
                self._finished += backend.replies.ended - before[backend]
                used += min(load.ours, slots)
        return used
