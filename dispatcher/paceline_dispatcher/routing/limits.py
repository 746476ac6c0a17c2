"""How many of our requests each backend may have at once. This file must not know how one is chosen.

The limit is a backend's knee. Where that is not known, or clients will not wait for it, the backend may have what it
can finish in a short time. That grows while more requests give more replies, and stops once they do not. Slots that
were configured or reported are never passed here.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from enum import IntEnum

from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.peers import Peers

_CROWDED = 2  # times the guess at a knee that has not been shown
_FEWEST = 30  # requests behind such a guess, before it is acted on. Until then a backend may have as many at once
_TRUSTED = 100  # requests behind a learned limit, before it may keep a queue standing
_ENOUGH = 200  # requests, before a backend is held to the guess itself
_ABOVE_GUESS = 3
_SHORT_S = 1.0  # a short time: as long as nearly any client waits
# While clients leave, that is this many service times, or this share of their wait. Few requests take thrice the mean.
_IN_TIME, _PATIENCE = 2.0, 1 / 3
_LEAST_S = 0.1  # that a rate is taken over. Shorter times are in good part the dispatcher's own
_FALLING_S = 1.0  # over which a fall in a backend's replies is smoothed, so that chance does not throttle it


class Pressure(IntEnum):
    NONE = 0
    SOME = 1  # a request waits, or a backend may be full
    STANDING = 2  # requests have waited for several service times
    OVERLOADED = 3  # and that has lasted


def sharing(holds: bool, cv2: float) -> int:
    """Times its knee, for a backend that shares its time and so loses nothing by some more requests.

    A plan that sends at once counts on that. And the more sizes vary, the more a short request gains by passing others.
    """
    return max(1 if holds else 2, int(cv2))


def _may_be_full(backend: Backend) -> bool:
    crowded = backend.load.ours > _CROWDED * backend.estimate.fit.curve.knee
    return backend.place.tier is not None and backend.place.cap == math.inf and (backend.limited or crowded)


def _in_time(backend: Backend, done_per_s: float, patience_s: float | None) -> float:
    """As many as it can answer before their clients leave. One that has always been crowded may only seem slow."""
    if not (patience_s and backend.estimate.fit.requests):
        return math.inf
    needs_s = 0.0 if backend.estimate.fit.vague else _IN_TIME * backend.estimate.service_s
    return max(2, 1 + int(done_per_s * max(needs_s, _PATIENCE * patience_s)))


def _evidence(backend: Backend) -> float:
    """In requests. What it has done before its curve last changed counts too."""
    return 0 if backend.estimate.unfounded else max(backend.estimate.fit.requests, backend.replies.done)


def _guessed(backend: Backend, done_per_s: float, pressure: Pressure) -> int:
    """For a backend that has shown no limit. The fuller the fleet, the less it is given the benefit of the doubt."""
    fit = backend.estimate.fit
    if pressure is Pressure.OVERLOADED and fit.requests >= _ENOUGH and not backend.estimate.unfounded:
        # Above its knee it would never show where that is.
        return max(fit.curve.knee, int(done_per_s * _LEAST_S))
    if _evidence(backend) < _FEWEST:
        return max(_FEWEST, int(done_per_s * _SHORT_S))
    most = max(_ABOVE_GUESS * fit.curve.knee, int(done_per_s * _SHORT_S))
    if pressure is Pressure.NONE:
        return max(_FEWEST, _CROWDED * most, int(_CROWDED * fit.curve.capacity_per_s * _SHORT_S))
    return most


def _useful(backend: Backend, done_per_s: float, shared: int, pressure: Pressure) -> int:
    """A limit that rests on few requests, as after a change, lapses once it keeps others waiting.

    First tokens show a limit with few requests.
    """
    place = backend.place
    few = backend.estimate.fit.requests < _TRUSTED and not backend.replies.most_running
    thin = backend.estimate.unfounded or few
    doubted = pressure >= Pressure.STANDING and place.slots < place.cap and thin
    if doubted or not place.limited:
        return _guessed(backend, done_per_s, pressure)
    return place.slots * (shared if place.curve.threads else 1)


def arrange(
    backends: Sequence[Backend], shared: int, pressure: Pressure, patience_s: float | None, peers: Peers
) -> None:
    """`shared` is from `sharing`. `patience_s` is given while clients are leaving.

    Peers all go by the middle one of their limits. One that kept to a lower limit by itself would never get a slot.
    """
    theirs = peers.limits()
    if any(map(_may_be_full, backends)):
        pressure = max(pressure, Pressure.SOME)
    tiers = defaultdict(list)
    for backend in backends:
        tiers[backend.place.tier or backend].append(backend)
    for tier, alike in tiers.items():
        done_per_s = sum(backend.limit.done_per_s for backend in alike) / len(alike)
        known = max(alike, key=_evidence)
        cap = known.place.cap if known.place.cap == math.inf else math.ceil(peers.share * known.place.cap)
        ceiling = min(cap, _in_time(known, done_per_s, patience_s))
        own = min(ceiling, _useful(known, done_per_s, shared, pressure))
        most = min(cap, statistics.median_high([own, *theirs.get(tier, ())]))
        for backend in alike:
            backend.limit.ceiling = max(ceiling, most)
            backend.limit.own = own
            backend.limit.most = most


def measure(backend: Backend, elapsed_s: float) -> None:
    """Bring its rate of replies up to date. A rise counts within one service time."""
    limit, service_s = backend.limit, backend.estimate.service_s
    done = backend.replies.done - limit.done
    limit.done = backend.replies.done
    rising = done > limit.done_per_s * elapsed_s
    kept_s = service_s * backend.estimate.known if rising else max(service_s, _FALLING_S)
    limit.done_per_s = (limit.done_per_s * kept_s + done) / max(kept_s + elapsed_s, _LEAST_S)
