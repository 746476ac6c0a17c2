"""How many of our requests each backend may have at once.

No evidence, no limit: a backend is held to its knee only once it has shown one. And a limit must prove itself. While
it keeps requests waiting it is now and then doubled, and for as long as the backend then finishes more than its curve
allows, the limit rises further. That goes by the dispatcher's own counts, so it needs no answer from the learner.

While clients leave a crowded pool, `in_time` lowers the limits. Configured slots are never passed.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from statistics import fmean, median_high
from typing import NamedTuple

from paceline_dispatcher.routing.admission import in_time
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_planner.curve import UNLIMITED

# After each test of the limits, the rest before the next is longer by this part of a round, up to two rounds. So a
# backend that has grown is found in a small part of the time for which the queue has stood.
_REST_STEP = 0.25
# Outside a test, a backend must finish more than its capacity by this many standard errors.
_SURE_ERRORS = 2.5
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
    patience_s: float  # 0 unless clients leave a crowded pool, here or at a peer
    round_s: float  # in which most requests end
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

        Peers all go by the middle one of their limits, or the one with the lowest would never get a slot. But one
        that is kept waiting tells no new limit, so none of theirs counts for more than can be answered in time.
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
            steady, own, timely = self._limit(best_known, alike, conditions)
            cap = min(cap, timely)
            most = min(cap, median_high([own, *conditions.told.get(tier, ())]))
            for backend in alike:
                backend.limit.steady = steady
                backend.limit.own = min(cap, own)
                backend.limit.most = most

    def _limit(self, backend: Backend, alike: Sequence[Backend], conditions: Conditions) -> tuple[float, float, float]:
        """The limit between tests, the limit just now, and the most that are answered before their clients leave."""
        done_per_s = fmean(b.limit.done_per_s for b in alike)
        # Requests that have outlasted a round may be very long, or wait for something, and must not keep others out.
        # Where time is shared, others can always pass them. Elsewhere a test tries it, if little else gets done.
        old = self._older_than(conditions.round_s, alike)
        beside_the_old = old + min(old, 1) * _knee(backend)
        sharing, least = (conditions.sharing, beside_the_old) if backend.place.curve.threads else (1, 0)
        if backend.place.limited and not backend.estimate.unfounded:
            steady, tested = _by_knee(backend, done_per_s, len(alike), conditions.cv2)
            steady = max(steady, _knee(backend) * sharing)
        else:
            steady = tested = self._without_evidence(backend, done_per_s, conditions, sharing)
        if 2 * done_per_s < backend.place.curve.capacity_per_s:
            tested = max(tested, beside_the_old)
        limit = max(2 * steady, tested, least) if self.testing else max(steady, least)
        timely = math.inf
        if patience_s := conditions.patience_s:
            answered = in_time.answered(backend, done_per_s, patience_s, sharing, self.testing)
            beside_the_late = in_time.beside_the_late(backend, self._older_than(patience_s, alike), patience_s)
            timely = float(max(answered, beside_the_late))
        return steady, limit, timely

    def _older_than(self, age_s: float, alike: Sequence[Backend]) -> int:
        """How many requests of that age each of the backends has, on average."""
        return sum(b.replies.sent_before(self._measured_at - age_s) for b in alike) // len(alike)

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
    """Bring the backend's rates of replies up to date."""
    limit, kept_s = backend.limit, _memory_s(backend)
    done = backend.replies.done - limit.done
    limit.done = backend.replies.done
    served = backend.estimate.served - limit.served
    limit.served = backend.estimate.served
    limit.served_per_s = (limit.served_per_s * kept_s + served) / (kept_s + elapsed_s)
    limit.done_per_s = (limit.done_per_s * kept_s + done) / (kept_s + elapsed_s)
