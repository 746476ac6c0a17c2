"""Finding backends that are quick because they are broken, whatever status they answer with.

A reply is hollow if it is an error, or far quicker than both this backend at its best and the others. Some requests
are cheap everywhere, so only a streak that the fleet's share of hollow replies does not explain makes a suspect.
"""

from bisect import bisect_left
from collections.abc import Sequence

from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.outcome import (
    SERVED,
    Outcome,
)

_HOLLOW = 8  # times quicker than usual
_SOLID = 2.5  # times the hollow limit. Replies in between prove nothing, as a pause can delay a hollow one that much
# A backend that was never seen to work, and is not labelled fast, is judged by the others alone: it is hollow when it
# is this many times quicker than they are, and takes no longer than a server needs to turn a request away.
_IMPLAUSIBLE, _AT_ONCE_S = 30, 0.004
_RESOLUTION_S = 0.001  # shorter times are mostly the network and the scheduler
_CHANCE = 1e-5  # of a streak that makes a suspect: nine in a row where hollow replies are rare
_LEAST_SHARE, _MOST_SHARE = 0.25, 0.9  # of hollow replies: the least that is assumed, and the most that tells anything
_WEIGHT = 0.01  # of one reply in that share
_CONFIRMING = 5  # replies, of the suspect and of the others, before it is accused


class Suspicion:
    def __init__(self) -> None:
        self._share = 0.0  # of hollow replies, without streaks that are still going on
        self._solid = 0

    def record(self, backend: Backend, outcome: Outcome, took_s: float, fleet: Sequence[Backend]) -> bool:
        """A reply, or a failure. Returns whether the backend's standing changed."""
        conduct = backend.conduct
        if outcome is not SERVED or took_s < conduct.hollow_s:
            return self._hollow(backend, fleet)
        if conduct.streak and took_s < _SOLID * conduct.hollow_s:
            return False
        self._solid += 1
        conduct.solid += 1
        conduct.solid_s += took_s
        self._share *= 1 - _WEIGHT
        if not conduct.streak:
            return False
        if not conduct.accused:
            self._share = 1 - (1 - self._share) * (1 - _WEIGHT) ** conduct.streak
        return self._clear(backend)

    def _hollow(self, backend: Backend, fleet: Sequence[Backend]) -> bool:
        conduct = backend.conduct
        if not conduct.streak:
            conduct.solid_before = self._solid
        conduct.streak += 1
        conduct.doubted = self._share < _MOST_SHARE
        share = max(self._share, _LEAST_SHARE)
        if conduct.accused or not conduct.doubted or share**conduct.streak > _CHANCE:
            return False
        if conduct.suspect:
            others_work = self._solid - conduct.solid_before >= _CONFIRMING
            conduct.accused = others_work and share ** (conduct.streak - _CONFIRMING) <= _CHANCE
            return conduct.accused
        conduct.suspect = True
        if all(b.conduct.suspect for b in fleet if b.healthy and not b.settings.draining):  # so it is the requests
            self._share = 1.0
            for other in fleet:
                self._clear(other)
        return True

    @staticmethod
    def _clear(backend: Backend) -> bool:
        conduct = backend.conduct
        was_suspect = conduct.suspect
        conduct.streak = 0
        conduct.doubted = conduct.suspect = conduct.accused = False
        return was_suspect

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
