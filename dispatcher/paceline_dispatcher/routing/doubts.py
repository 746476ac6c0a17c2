"""Passing a learned limit to find out whether it is true, which matters only while it keeps requests waiting.

A backend that has grown, or whose requests only wait, shows that only when it is given more. How many more never
depends on the length of the queue.
"""

import math
from collections.abc import Callable, Sequence

from paceline_dispatcher.routing.backend import Backend

_ROUND, _ROUND_S = 5.0, 2.0  # a test lasts this many of the slowest service times, and at least this long
_ROUNDS = 4  # each backend is tested in one of them, and again for as long as it finishes more than it should
_TESTED = 2  # times its knee
_LONG = 10.0  # usual times. A request that has had no reply for so long may only be waiting, as a long poll does
_NO_ANSWERS = 3  # more requests for each long one while no backend answers at all, and there is nothing to lose


def _for_long_requests(backend: Backend, silent_s: float, now: float) -> int:
    """The room that they earn. `silent_s` is for how long no backend has answered anything."""
    awaited = backend.replies.awaited()
    if silent_s == math.inf:  # so nothing says what is long
        return _NO_ANSWERS * len(awaited)
    long_s = _LONG * backend.estimate.service_s * max(1.0, backend.replies.backlog / backend.place.slots)
    count = sum(now - sent.sent_at > long_s * max(1.0, sent.kind.cost) for sent in awaited)
    return count * (_NO_ANSWERS if silent_s > long_s else 1)


class Doubts:
    def __init__(self) -> None:
        self._room: dict[Backend, float] = {}  # where it is above the limit
        self._tested: dict[Backend, float] = {}  # and what each had done at the start of the round
        self._round = 0
        self._rounds = _ROUNDS
        self._round_at = -math.inf

    def update(self, members: Sequence[Backend], kept_waiting: bool, dispatchers: int, now: float) -> None:
        """The `dispatchers` that keep to these limits together test them as often as one would."""
        self._rounds = _ROUNDS * dispatchers
        doubted = [b for b in members if b.limit.most < b.limit.ceiling and (kept_waiting or b in self._tested)]
        slowest_s = max((b.estimate.service_s for b in doubted), default=0.0)
        if now >= self._round_at + max(_ROUND_S, _ROUND * slowest_s):
            self._next_round(doubted, kept_waiting, now)
        silent_s = now - max((b.replies.answered_at for b in members), default=0.0)
        self._room = {}
        for backend in doubted:
            room = backend.limit.most + _for_long_requests(backend, silent_s, now)
            if backend in self._tested:
                room = max(room, _TESTED * backend.place.slots)
            if room > backend.limit.most:
                self._room[backend] = min(room, backend.limit.ceiling)

    def _next_round(self, backends: Sequence[Backend], kept_waiting: bool, now: float) -> None:
        before, self._tested = self._tested, {}
        for number, backend in enumerate(backends, self._round):
            expected = backend.place.curve.capacity_per_s * (now - self._round_at)
            did_more = backend in before and backend.replies.done - before[backend] > expected + math.sqrt(expected)
            if did_more or (kept_waiting and number % self._rounds == 0):
                self._tested[backend] = backend.replies.done
        if backends:
            self._round += 1
            self._round_at = now

    def with_room(self, allowed: Callable[[Backend], bool]) -> Backend | None:
        """For a request that finds every backend at its limit."""
        roomy = (b for b, room in self._room.items() if b.load.ours < room and b.place.tier and allowed(b))
        return min(roomy, key=Backend.fullness, default=None)
