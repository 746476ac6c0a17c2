"""How many of our requests each backend may have at once. This file must not know how one is chosen.

The limit is a backend's knee. Where that is not known, or clients will not wait for it, the backend may have what it
has been seen to finish in a short time. That grows while more requests give more replies, and stops once they do not.
Slots that were configured or reported are never passed here.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from paceline_dispatcher.routing.backend import Backend

# A backend that shares its time loses nothing by some more requests, and a plan that sends at once counts on that.
_SHARING = 2
_CROWDED = 2  # times the guess at a knee that has not been shown
_FEWEST = 30  # requests behind such a guess, before anything waits for it
_SHORT, _SHORT_S = 3.0, 1.0  # a short time: this many service times, or as long as nearly any client waits
# While clients leave, it is this many service times, or this share of their wait. Few requests take thrice the mean.
_IN_TIME, _PATIENCE = 2.0, 1 / 3
_LEAST_S = 0.1  # that a rate is taken over
_FALLING_S = 1.0  # over which a fall in a backend's replies is smoothed, so that chance does not throttle it


def _may_be_full(backend: Backend) -> bool:
    crowded = backend.load.ours > _CROWDED * backend.estimate.fit.curve.knee
    return backend.place.tier is not None and backend.place.cap == math.inf and (backend.limited or crowded)


def _in_time(backend: Backend, done_per_s: float, patience_s: float | None) -> float:
    """As many as it can answer before their clients leave."""
    if not (patience_s and backend.estimate.fit.requests):
        return math.inf
    return max(2, 1 + int(done_per_s * max(_IN_TIME * backend.estimate.service_s, _PATIENCE * patience_s)))


def _useful(backend: Backend, done_per_s: float, holds: bool, cautious: bool) -> float:
    """As many as may make it finish more."""
    place, fit = backend.place, backend.estimate.fit
    if place.limited:
        return place.slots * (_SHARING if place.curve.threads and not holds else 1)
    if not (cautious and fit.requests >= _FEWEST):
        return math.inf
    return max(_CROWDED * fit.curve.knee, int(done_per_s * max(_SHORT * fit.curve.service_s, _SHORT_S)))


def arrange(backends: Sequence[Backend], holds: bool, waiting: bool, patience_s: float | None) -> bool:
    """Returns whether any backend in service has a limit. `patience_s` is given while clients are leaving.

    A backend that has shown no limit is given whatever arrives, until there is a sign that the fleet can be full.
    """
    cautious = waiting or any(map(_may_be_full, backends))
    tiers = defaultdict(list)
    for backend in backends:
        tiers[backend.place.tier or backend].append(backend)
    for alike in tiers.values():
        done_per_s = sum(backend.limit.done_per_s for backend in alike) / len(alike)
        ceiling = min(alike[0].place.cap, _in_time(alike[0], done_per_s, patience_s))
        most = min(ceiling, _useful(alike[0], done_per_s, holds, cautious))
        for backend in alike:
            backend.limit.ceiling = ceiling
            backend.limit.most = most
    return any(backend.limit.most < math.inf for backend in backends if backend.place.tier)


def measure(backend: Backend, elapsed_s: float) -> None:
    """Bring its rate of replies up to date. A rise counts within one service time."""
    limit, service_s = backend.limit, backend.estimate.service_s
    done = backend.load.done - limit.done
    limit.done = backend.load.done
    rising = done > limit.done_per_s * elapsed_s
    kept_s = service_s * backend.estimate.known if rising else max(service_s, _FALLING_S)
    limit.done_per_s = (limit.done_per_s * kept_s + done) / max(kept_s + elapsed_s, _LEAST_S)
