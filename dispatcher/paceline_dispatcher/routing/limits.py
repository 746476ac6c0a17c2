"""How many of our requests each backend may have at once. This file must not know how one is chosen.

The limit is a backend's knee. Where that is not known, or clients will not wait for it, the backend may have what it
can finish in a short time. That grows while more requests give more replies, and stops once they do not. Slots that
were configured or reported are never passed here.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from paceline_dispatcher.routing.backend import Backend

# A backend that shares its time loses nothing by some more requests, and a plan that sends at once counts on that.
_SHARING = 2
_CROWDED = 2  # times the guess at a knee that has not been shown
_FEWEST = 30  # requests behind such a guess, before it is acted on. Until then a backend may have as many at once
_SHORT, _SHORT_S = 3.0, 1.0  # a short time: this many service times, or as long as nearly any client waits
# While clients leave, it is this many service times, or this share of their wait. Few requests take thrice the mean.
_IN_TIME, _PATIENCE = 2.0, 1 / 3
_LEAST_S = 0.1  # that a rate is taken over. Shorter times are in good part the dispatcher's own
_FALLING_S = 1.0  # over which a fall in a backend's replies is smoothed, so that chance does not throttle it


def _may_be_full(backend: Backend) -> bool:
    crowded = backend.load.ours > _CROWDED * backend.estimate.fit.curve.knee
    return backend.place.tier is not None and backend.place.cap == math.inf and (backend.limited or crowded)


def _in_time(backend: Backend, done_per_s: float, patience_s: float | None) -> float:
    """As many as it can answer before their clients leave."""
    if not (patience_s and backend.estimate.fit.requests):
        return math.inf
    return max(2, 1 + int(done_per_s * max(_IN_TIME * backend.estimate.service_s, _PATIENCE * patience_s)))


def _guessed(backend: Backend, done_per_s: float, cautious: bool, overloaded: bool) -> int:
    """For a backend that has shown no limit. The fuller the fleet, the less it is given the benefit of the doubt."""
    curve = backend.estimate.fit.curve
    short_s = max(_SHORT * curve.service_s, _SHORT_S)
    if not cautious:
        return max(_FEWEST, int(_CROWDED * max(done_per_s, curve.capacity_per_s) * short_s))
    if backend.estimate.guessed or max(backend.estimate.fit.requests, backend.replies.done) < _FEWEST:
        return max(_FEWEST, int(done_per_s * short_s))
    if overloaded:  # kept above its knee, it would never show where that is
        return max(curve.knee, int(done_per_s * _LEAST_S))
    return max(_CROWDED * curve.knee, int(done_per_s * short_s))


def _known(backend: Backend, holds: bool) -> int:
    return backend.place.slots * (_SHARING if backend.place.curve.threads and not holds else 1)


def arrange(
    backends: Sequence[Backend], holds: bool, waiting: bool, overloaded: bool, patience_s: float | None
) -> None:
    """`patience_s` is given while clients are leaving."""
    cautious = waiting or any(map(_may_be_full, backends))
    tiers = defaultdict(list)
    for backend in backends:
        tiers[backend.place.tier or backend].append(backend)
    for alike in tiers.values():
        done_per_s = sum(backend.limit.done_per_s for backend in alike) / len(alike)
        one = alike[0]
        ceiling = min(one.place.cap, _in_time(one, done_per_s, patience_s))
        useful = _known(one, holds) if one.limited else _guessed(one, done_per_s, cautious, overloaded)
        for backend in alike:
            backend.limit.ceiling = ceiling
            backend.limit.most = min(ceiling, useful)


def measure(backend: Backend, elapsed_s: float) -> None:
    """Bring its rate of replies up to date. A rise counts within one service time."""
    limit, service_s = backend.limit, backend.estimate.service_s
    done = backend.replies.done - limit.done
    limit.done = backend.replies.done
    rising = done > limit.done_per_s * elapsed_s
    kept_s = service_s * backend.estimate.known if rising else max(service_s, _FALLING_S)
    limit.done_per_s = (limit.done_per_s * kept_s + done) / max(kept_s + elapsed_s, _LEAST_S)
