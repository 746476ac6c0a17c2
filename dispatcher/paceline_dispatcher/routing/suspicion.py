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

from paceline_dispatcher.routing.backend import Backend, Standing
from paceline_dispatcher.routing.classes import MOST_CLASSES, RequestClass
from paceline_dispatcher.routing.outcome import SERVED, Outcome

_TOO_FAST = 8  # times quicker than usual
_SOLID = 2.5  # times that limit. Replies in between prove nothing, as a pause can delay any reply that much
_UNCLEAR = 8  # such replies in a row, which no pauses explain
# A backend that was never seen to work, and is not labelled fast, is judged by the others alone: it is too fast when it
# is this many times quicker than they are, and takes no longer than a server needs to turn a request away.
_IMPLAUSIBLE, _AT_ONCE_S = 30, 0.004
_INSTANT_S = 1e-6
_RESOLUTION_S = 0.001  # shorter times are mostly the network and the scheduler
_SUSPECT, _ACCUSED = math.log(1e5), math.log(1e3)
_SOUND = math.log(0.5)
# The least shares of errors and of suspiciously fast replies that are assumed, so that 5 or 11 in a row make a suspect.
_ERRORS, _QUICK = 0.03, 0.2
_USUAL = 0.9  # of a class's replies. If that many are odd, they are how it is


def _odds(expected_share: float) -> float:
    return math.log((1 + expected_share) / 2 / expected_share)


def _usual_s(standing: Standing) -> float:
    """The mean if sizes are exponential. Unlike the mean, it is not made by a few long requests."""
    return 1.78 * math.exp(standing.solid_log_s / standing.solid) if standing.solid else 0.0


class Suspicion:
    def __init__(self) -> None:
        self._fleet = RequestClass("")  # all classes together, which stands for one that is new

    def record(
        self,
        backend: Backend,
        kind: RequestClass,
        outcome: Outcome,
        took_s: float,
        fleet: Sequence[Backend],
        pinned: bool = False,
    ) -> bool:
        """A reply, or a failure. Returns whether the backend's standing changed.

        A request that its session has `pinned` there was its client's choice, and so cannot count against it.
        """
        standing = backend.standing
        odd = outcome is not SERVED or took_s < standing.too_fast_s
        if odd and pinned:
            return False
        unclear = not odd and standing.doubted and took_s < _SOLID * standing.too_fast_s
        standing.unclear = standing.unclear + 1 if unclear else 0
        if 0 < standing.unclear < _UNCLEAR:
            return False
        if not standing.suspect:
            kind.replies += 1
            kind.odd_replies += odd
        if not odd:
            return self._sound(standing, kind, took_s)
        if kind in standing.streak or len(standing.streak) < MOST_CLASSES:
            standing.streak[kind] += 1
        expected_share = kind.odd_share if kind.judged else self._fleet.odd_share
        if outcome is SERVED:
            standing.doubted = expected_share < _USUAL
        if standing.suspect:
            return self._compare(standing, kind)
        standing.odds += _odds(max(expected_share, _QUICK if outcome is SERVED else _ERRORS))
        if standing.odds < _SUSPECT:
            return False
        self.try_again(backend)
        if all(b.standing.suspect for b in fleet if b.healthy and b.on_duty):  # so it is the requests
            for other in fleet:
                for each in other.standing.streak:
                    each.was_odd()
                self._clear(other.standing)
        return True

    @staticmethod
    def forget(backend: Backend) -> None:
        backend.standing = Standing()

    @staticmethod
    def try_again(backend: Backend) -> None:
        """Start the comparison."""
        standing = backend.standing
        standing.suspect = True
        standing.accused = False
        standing.odds = 0.0
        standing.compared = {kind: (kind.replies, kind.odd_replies) for kind in standing.streak}

    def _sound(self, standing: Standing, kind: RequestClass, took_s: float) -> bool:
        if standing.streak:
            for each, count in standing.streak.items() if not standing.accused else ():
                each.was_odd(count)
                self._fleet.was_odd(count)
            standing.streak.clear()
        kind.was_sound()
        self._fleet.was_sound()
        standing.doubted = False
        standing.solid += 1
        standing.solid_log_s += math.log(took_s + _INSTANT_S)
        if standing.odds:
            standing.odds = max(0.0, standing.odds + _SOUND)
        return standing.suspect and (standing.accused or not standing.odds) and self._clear(standing)

    @staticmethod
    def _compare(standing: Standing, kind: RequestClass) -> bool:
        if standing.accused or (kind not in standing.compared and len(standing.compared) >= MOST_CLASSES):
            return False
        replies_before, odd_before = standing.compared.setdefault(kind, (kind.replies, kind.odd_replies))
        replies, odd = kind.replies - replies_before, kind.odd_replies - odd_before
        if replies > odd:
            standing.odds += _odds((odd + 1) / (replies + 2))
        standing.accused = standing.odds >= _ACCUSED
        return standing.accused

    @staticmethod
    def _clear(standing: Standing) -> bool:
        standing.streak.clear()
        standing.compared.clear()
        standing.odds = 0.0
        standing.doubted = standing.suspect = standing.accused = False
        return True

    @staticmethod
    def update(fleet: Sequence[Backend]) -> None:
        """Follow the estimates with what counts as suspiciously fast."""
        measured = {b for b in fleet if b.estimate.known and not b.standing.suspect}
        times_s = sorted(b.estimate.service_s for b in measured)
        for backend in fleet:
            standing, own_s = backend.standing, backend.estimate.service_s
            others = len(times_s) - (backend in measured)
            middle = others // 2
            if backend in measured:
                standing.best_s = min(standing.best_s, own_s)
                middle += bisect_left(times_s, own_s) <= middle  # pass over its own time
            others_s = times_s[middle] if others else own_s * (backend in measured)
            seen_s = _usual_s(standing)  # an early estimate may be no more than the fleet's
            too_fast_s = min(standing.best_s, seen_s, others_s) / _TOO_FAST if standing.best_s < float("inf") else 0.0
            if backend.settings.label != "fast":
                too_fast_s = max(too_fast_s, min(others_s / _IMPLAUSIBLE, _AT_ONCE_S))
            standing.too_fast_s = too_fast_s if too_fast_s >= _RESOLUTION_S else 0.0
