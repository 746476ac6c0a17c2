"""Finding backends that are broken, whether they answer with errors or with nothing much, far too soon.

Both are called odd replies. Some requests get them everywhere, so blame takes two steps. A backend that gives more odd
replies than their request classes explain becomes a suspect, and gets only its share of requests, drawn at random. It
is accused once those fare worse than like requests do elsewhere meanwhile. No client can choose which of its requests
are drawn, so no pattern of requests gets a sound backend accused.

Both steps add up the log of the odds that half of the replies which should be sound are odd.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence

from paceline_dispatcher.routing.backend import Backend, Conduct
from paceline_dispatcher.routing.classes import MOST_CLASSES, RequestClass
from paceline_dispatcher.routing.outcome import SERVED, Outcome

_HOLLOW = 8  # times quicker than usual
_SOLID = 2.5  # times the hollow limit. Replies in between prove nothing, as a pause can delay a hollow one that much
# A backend that was never seen to work, and is not labelled fast, is judged by the others alone: it is hollow when it
# is this many times quicker than they are, and takes no longer than a server needs to turn a request away.
_IMPLAUSIBLE, _AT_ONCE_S = 30, 0.004
_RESOLUTION_S = 0.001  # shorter times are mostly the network and the scheduler
_SUSPECT, _ACCUSED = math.log(1e5), math.log(1e3)
_SOUND = math.log(0.5)
# The least shares of errors and of hollow replies that are assumed, so that 5 or 11 in a row make a suspect.
_ERRORS, _QUICK = 0.03, 0.2
_USUAL = 0.9  # of a class's replies. If that many are odd, they are how it is


def _odds(expected_share: float) -> float:
    return math.log((1 + expected_share) / 2 / expected_share)


class Suspicion:
    def __init__(self) -> None:
        self._fleet = RequestClass("")  # all classes together, which stands for one that is new

    def record(
        self, backend: Backend, kind: RequestClass, outcome: Outcome, took_s: float, fleet: Sequence[Backend]
    ) -> bool:
        """A reply, or a failure. Returns whether the backend's standing changed."""
        conduct = backend.conduct
        odd = outcome is not SERVED or took_s < conduct.hollow_s
        if not odd and conduct.doubted and took_s < _SOLID * conduct.hollow_s:
            return False
        if not conduct.suspect:
            kind.replies += 1
            kind.odd_replies += odd
        if not odd:
            return self._sound(conduct, kind, took_s)
        if kind in conduct.streak or len(conduct.streak) < MOST_CLASSES:
            conduct.streak[kind] += 1
        expected_share = kind.odd_share if kind.judged else self._fleet.odd_share
        if outcome is SERVED:
            conduct.doubted = expected_share < _USUAL
        if conduct.suspect:
            return self._compare(conduct, kind)
        conduct.odds += _odds(max(expected_share, _QUICK if outcome is SERVED else _ERRORS))
        if conduct.odds < _SUSPECT:
            return False
        self.try_again(backend)
        if all(b.conduct.suspect for b in fleet if b.healthy and not b.settings.draining):  # so it is the requests
            for other in fleet:
                for each in other.conduct.streak:
                    each.was_odd()
                self._clear(other.conduct)
        return True

    @staticmethod
    def try_again(backend: Backend) -> None:
        """Start the comparison."""
        conduct = backend.conduct
        conduct.suspect = True
        conduct.accused = False
        conduct.odds = 0.0
        conduct.compared = {kind: (kind.replies, kind.odd_replies) for kind in conduct.streak}

    def _sound(self, conduct: Conduct, kind: RequestClass, took_s: float) -> bool:
        if conduct.streak:
            for each, count in conduct.streak.items() if not conduct.accused else ():
                each.was_odd(count)
                self._fleet.was_odd(count)
            conduct.streak.clear()
        kind.was_sound()
        self._fleet.was_sound()
        conduct.doubted = False
        conduct.solid += 1
        conduct.solid_s += took_s
        if conduct.odds:
            conduct.odds = max(0.0, conduct.odds + _SOUND)
        return conduct.suspect and (conduct.accused or not conduct.odds) and self._clear(conduct)

    @staticmethod
    def _compare(conduct: Conduct, kind: RequestClass) -> bool:
        if conduct.accused or (kind not in conduct.compared and len(conduct.compared) >= MOST_CLASSES):
            return False
        replies_before, odd_before = conduct.compared.setdefault(kind, (kind.replies, kind.odd_replies))
        replies, odd = kind.replies - replies_before, kind.odd_replies - odd_before
        if replies > odd:
            conduct.odds += _odds((odd + 1) / (replies + 2))
        conduct.accused = conduct.odds >= _ACCUSED
        return conduct.accused

    @staticmethod
    def _clear(conduct: Conduct) -> bool:
        conduct.streak.clear()
        conduct.compared.clear()
        conduct.odds = 0.0
        conduct.doubted = conduct.suspect = conduct.accused = False
        return True

    @staticmethod
    def update(fleet: Sequence[Backend]) -> None:
        """Follow the estimates with what counts as hollow."""
        measured = {b for b in fleet if b.estimate.known and not b.conduct.suspect}
        times_s = sorted(b.estimate.service_s for b in measured)
        for backend in fleet:
            conduct, own_s = backend.conduct, backend.estimate.service_s
            others = len(times_s) - (backend in measured)
            middle = others // 2
            if backend in measured:
                conduct.best_s = min(conduct.best_s, own_s)
                middle += bisect_left(times_s, own_s) <= middle  # pass over its own time
            others_s = times_s[middle] if others else own_s * (backend in measured)
            seen_s = conduct.solid_s / max(conduct.solid, 1)  # an early estimate may be no more than the fleet's
            hollow_s = min(conduct.best_s, seen_s, others_s) / _HOLLOW if conduct.best_s < float("inf") else 0.0
            if backend.settings.label != "fast":
                hollow_s = max(hollow_s, min(others_s / _IMPLAUSIBLE, _AT_ONCE_S))
            conduct.hollow_s = hollow_s if hollow_s >= _RESOLUTION_S else 0.0
