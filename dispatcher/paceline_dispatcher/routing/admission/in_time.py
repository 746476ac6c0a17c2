"""While clients leave a crowded pool, a backend gets no more requests than it can answer in time.

This needs no knee, and goes by the backend's own rate of replies. So it also holds while the learner is late.
"""

import math
from collections.abc import Sequence

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.fleet.fit import VAGUE_FACTOR
from paceline_planner.curve import UNLIMITED

# A request may spend this share of the clients' patience at its backend.
_PATIENCE_SHARE = 0.15


def crowded(members: Sequence[Backend], cv2: float, now: float) -> bool:
    """Whether the requests at the backends have been there for longer than their sizes explain.

    Without any crowding, a request at work has on average been so for (1 + cv2) / 2 service times. This allows twice.
    """
    ages = [(now - sent.sent_at) / b.estimate.uncrowded_s for b in members for sent in b.replies.awaited()]
    return sum(ages) > (1 + cv2) * len(ages)


def answered(backend: Backend, done_per_s: float, patience_s: float, sharing: int, testing: bool) -> int:
    """By Little's law, this many are answered in the time allowed.

    That is at least twice what a request needs, so that this limit also rises while more is finished.
    """
    # Where time is shared, the more sizes vary, the sooner than the mean most requests are answered.
    allowed_s = max(2 * _needs_s(backend, patience_s), _PATIENCE_SHARE * patience_s * math.isqrt(sharing))
    # Between tests a backend that is always crowded gets fewer, which shows whether it finishes as much with those.
    fewer = VAGUE_FACTOR ** (backend.estimate.always_crowded * (not testing))
    return max(1 + int(done_per_s * allowed_s / fewer), _sure_knee(backend))


def _sure_knee(backend: Backend) -> int:
    """A backend that finishes little because it gets little may still have all the slots that it is known to have.

    With drag, more than twice its inverse would add little to what is finished, and only make each request take longer.
    """
    fit = backend.estimate.fit
    fewest, most = fit.concurrency
    useful = math.ceil(2 / max(fit.curve.drag, 1 / UNLIMITED))
    return min(fewest, useful) if fewest == most else 1


def _needs_s(backend: Backend, patience_s: float) -> float:
    """How long a request must take at the backend."""
    estimate = backend.estimate
    if not estimate.fit.requests:  # nothing speaks against all the time that clients give it
        return patience_s / 2
    if estimate.always_crowded:  # it may only seem slow
        return min(estimate.quickest_s, patience_s / 2)
    # Requests of equal size that run side by side can pass for short ones that queue.
    return max(backend.place.curve.service_s, min(estimate.quickest_s, patience_s / 2))


def beside_the_late(backend: Backend, late: int, patience_s: float) -> int:
    """The least limit of a backend at which so many requests have outlasted the clients' patience.

    Those may be very long, and must not keep all others out. But they may also be slow because there are too many. So
    two more are let in, and others only as far as replies still reach their clients, in up to twice the time allowed.
    """
    served = backend.limit.served_per_s * _PATIENCE_SHARE * patience_s
    return late + 2 + int(min(late, 1) * served + min(late, served))
