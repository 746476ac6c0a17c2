"""How many of our requests each backend may have at once.

No evidence, no limit: a backend is held to its knee only once it has shown one. And a limit must prove itself. While
it keeps requests waiting it is now and then doubled, and for as long as the backend then finishes more than its curve
allows, the limit rises further. That goes by the dispatcher's own counts, so it needs no answer from the learner.

While clients leave a crowded pool, a backend has no more than it can answer in time. Configured slots are never passed.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from statistics import fmean, median_high
from typing import NamedTuple

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.fleet.fit import VAGUE_FACTOR
from paceline_planner.curve import UNLIMITED

# After each test of the limits, the rest before the next is longer by this part of a round, up to two rounds. So a
# backend that has grown is found in a small part of the time for which the queue has stood.
_REST_STEP = 0.25
# Outside a test, a backend must finish more than its capacity by this many standard errors.
_SURE_ERRORS = 2.5
# While clients are leaving, a request may spend this share of their patience at its backend.
_PATIENCE_SHARE = 0.15
# With this many requests over its drag, a backend finishes nine tenths of the most that it ever could.
_LEVELS_OFF = 9
# A backend's rate of replies is its mean over a service time, and over at least this long.
_SHORTEST_MEMORY_S = 0.5


class Conditions(NamedTuple):
    """What all the limits of a pool go by."""

    sharing: int  # times its knee, that a backend may have if it shares its time
    cv2: float  # how much the sizes of requests vary
    slowdown: float  # above 1 in a shortfall
    waiting: bool  # whether any request waits, here or at a peer
    patience_s: float | None  # given only while clients leave a crowded pool
    share: float  # our part of configured slots
    told: Mapping[Hashable, list[int]]  # the peers' limits, for each tier


class Limits:
    def __init__(self) -> None:
        self.testing = False
        self._rest_rounds = 0.0
        self._test_ends_at = self._rest_ends_at = -math.inf
        self._measured_at = 0.0

    def schedule(self, standing: bool, round_s: float, now: float) -> None:
        """`standing` says that requests are kept waiting. A test lasts one round, in which most requests end."""
        if now > self._rest_ends_at + 2 * round_s:
            self._rest_rounds = 0.0
        if standing and now >= self._rest_ends_at:
            self._test_ends_at = now + round_s
            self._rest_ends_at = self._test_ends_at + self._rest_rounds * round_s
            self._rest_rounds = min(self._rest_rounds + _REST_STEP, 2)
        self.testing = now < self._test_ends_at

    def review(self, backends: Sequence[Backend], conditions: Conditions, now: float) -> None:
        """Set every backend's limit. Those of one tier get the same.

        Peers all go by the middle one of their limits, or the one with the lowest would never get a slot.
        """
        elapsed_s = now - self._measured_at
        tiers = defaultdict(list)
        for backend in backends:
            _measure(backend, elapsed_s)
            tiers[backend.place.tier or backend].append(backend)
        self._measured_at = now
        for tier, alike in tiers.items():
            best_known = min(alike, key=lambda b: b.estimate.unfounded)
            cap = math.ceil(conditions.share * slots) if (slots := best_known.settings.slots) else math.inf
            steady, own = self._limit(best_known, alike, conditions)
            most = min(cap, median_high([own, *conditions.told.get(tier, ())]))
            for backend in alike:
                backend.limit.steady = steady
                backend.limit.own = min(cap, own)
                backend.limit.most = most

    def _limit(self, backend: Backend, alike: Sequence[Backend], conditions: Conditions) -> tuple[float, float]:
        """The limit between tests, and the limit just now."""
        curve, estimate = backend.place.curve, backend.estimate
        done_per_s = fmean(b.limit.done_per_s for b in alike)
        sharing = conditions.sharing if curve.threads else 1
        shown = backend.place.limited and not estimate.unfounded
        if shown:
            steady, tested = _by_knee(backend, done_per_s, len(alike), conditions.cv2)
            steady = max(steady, _knee(backend) * sharing)
        else:
            steady = tested = self._without_evidence(backend, done_per_s, conditions, sharing)
        limit = max(2 * steady, tested) if self.testing else steady
        if not (conditions.patience_s and estimate.fit.requests):
            return steady, limit
        # By Little's law, this many are answered in the time allowed. That is at least twice the service time, so that
        # this limit also rises while more is finished. But a backend that is always crowded may only seem slow, and
        # then only its quickest reply tells how long a request must take.
        needs_s = min(estimate.quickest_s, conditions.patience_s / 2) if estimate.fit.vague else curve.service_s
        # Where time is shared, the more sizes vary, the sooner than the mean most requests are answered.
        allowed_s = max(2 * needs_s, _PATIENCE_SHARE * conditions.patience_s * math.isqrt(sharing))
        # Between tests a backend that is always crowded gets fewer, which shows whether it finishes as much with those.
        fewer = VAGUE_FACTOR ** (estimate.fit.vague * (not self.testing))
        in_time = 1 + int(done_per_s * allowed_s / fewer)
        # A backend may always have what it has been seen to run. Where it answers nothing at all, it may have its
        # guessed knee, since its requests may be waiting for those that are kept here.
        least = backend.place.slots if shown or in_time == 1 else max(2, estimate.fit.concurrency[0])
        # With drag, more requests than this would add little to what it finishes, and only make each take longer.
        useful = math.ceil(2 / max(estimate.fit.curve.drag, 1 / UNLIMITED))
        # Requests that have outlasted the clients' patience may be very long, or wait for something. They must not keep
        # all others out. But they may also be slow because there are too many, and so only two more are let in.
        late = sum(b.replies.sent_before(self._measured_at - conditions.patience_s) for b in alike) // len(alike)
        return steady, min(limit, max(in_time, min(least, useful), late + 2))

    def _without_evidence(self, backend: Backend, done_per_s: float, conditions: Conditions, sharing: int) -> float:
        """A limit that has lost its evidence ends with the queue, and until then it only rises.

        It does so in steps, because a queue that is emptied onto one backend on a wrong guess cannot be taken back.
        """
        if not conditions.waiting:
            return math.inf
        if conditions.slowdown > 1:
            # No guess is to be believed. Each backend keeps what it has, so a test doubles its limit at each review.
            return max(backend.limit.steady, backend.load.ours)
        # It may have its guessed knee, up to twice what it runs by Little's law. And it keeps what a test has given it.
        guessed = min(_knee(backend) * sharing, int(2 * done_per_s * backend.place.curve.service_s))
        return max(backend.limit.steady, guessed, backend.load.ours * (not self.testing))


def _knee(backend: Backend) -> int:
    """With drag, what a backend finishes may level off long before its knee."""
    return min(backend.place.slots, math.ceil(_LEVELS_OFF / max(backend.place.curve.drag, 1 / UNLIMITED)))


def _by_knee(backend: Backend, done_per_s: float, alike: int, cv2: float) -> tuple[float, float]:
    """For a backend that has shown its knee: the limit between tests, and in one."""
    knee, capacity_per_s = _knee(backend), backend.place.curve.capacity_per_s
    surplus = done_per_s / capacity_per_s
    # A mean with a fading memory varies as little as a plain one over twice that time.
    error = math.sqrt(max(cv2, 1) / (2 * _memory_s(backend) * alike * capacity_per_s))
    # A backend that finishes r times its capacity runs at least r times its knee. With the square, the limit gets
    # out of the way of one that has grown tenfold within two service times.
    raised = int(2 * knee * max(1.0, surplus - error) ** 2)
    proven = surplus > 1 + _SURE_ERRORS * error
    return max(knee, raised * proven), raised


def _memory_s(backend: Backend) -> float:
    return max(_SHORTEST_MEMORY_S, backend.estimate.service_s)


def _measure(backend: Backend, elapsed_s: float) -> None:
    """Bring the backend's rate of replies up to date."""
    limit, kept_s = backend.limit, _memory_s(backend)
    done = backend.replies.done - limit.done
    limit.done = backend.replies.done
    limit.done_per_s = (limit.done_per_s * kept_s + done) / (kept_s + elapsed_s)


def crowded(members: Sequence[Backend], cv2: float, now: float) -> bool:
    """Whether the requests at the backends have been there for longer than their sizes explain.

    Without any crowding, a request at work has on average been so for (1 + cv2) / 2 service times. This allows twice.
    """
    ages = [(now - sent.sent_at) / b.estimate.service_s for b in members for sent in b.replies.awaited()]
    return sum(ages) > (1 + cv2) * len(ages)
