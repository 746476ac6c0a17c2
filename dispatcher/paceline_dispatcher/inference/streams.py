"""How a request is placed whose reply comes token by token, to a person who waits for the first. No I/O."""

import math
from collections.abc import Iterable, Sequence

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import Job, Need
from paceline_dispatcher.routing.lease import Lease
from paceline_planner import lanes

# A person sees nothing until the first token, and reads while the rest come. So that wait counts this many times more.
_FIRST_TOKEN_WEIGHT = 5.0
# The first token takes long and short replies alike about this share of the mean reply's time.
_FIRST_TOKEN_SHARE = 0.16
# A stream waits for its cached prompt for this share of the time that would pay. One client bears all of that wait, so
# more would only lengthen the tail.
_WAITED_SHARE = 0.33
# It takes this many replies to show a threefold difference in speed, since replies differ so much in length.
_TELLING_REPLIES = 10

_LANE_COST = lanes.COSTS[lanes.lane(_FIRST_TOKEN_SHARE)]


class Streams:
    """The `Manner` of streamed requests, and what their tokens have shown of each backend."""

    def __init__(self) -> None:
        self._most_running: dict[Backend, int] = {}  # requests that it has had under way at once
        self._token_s: dict[Backend, float] = {}  # between two tokens of late, for a request alone

    def need(self, need: Need) -> Need:
        """A stream is as urgent as a cheap request: it neither waits for a quicker backend nor lets others pass."""
        return need._replace(cost=_LANE_COST, manner=self)

    def overtaken_for(self, need: Need) -> float:
        """A slot goes first to a stream whose prompt is cached there."""
        return 0.0 if need.prefer and need.prefer.open else need.cost

    def against_s(self, job: Job, backend: Backend) -> float:
        """The time to the first token at this backend, with its weight."""
        beginning_s = _FIRST_TOKEN_SHARE * backend.place.curve.service_s
        return _FIRST_TOKEN_WEIGHT * (beginning_s + self._turn_s(backend) + _rereading_s(job, backend))

    def worth_waiting_s(self, job: Job, others: Iterable[Backend]) -> float:
        return _WAITED_SHARE * min((_rereading_s(job, backend) for backend in others), default=0.0)

    def _turn_s(self, backend: Backend) -> float:
        """Beyond the most that a backend has been seen to run, the streams that it has yet to begin may be queued."""
        count = backend.load.total
        beyond = count + 1 - self._most_running.get(backend, 0)
        if beyond <= 0 or not count:
            return 0.0
        return min(beyond, self._unbegun(backend)) / backend.place.curve.rate_per_s(count)

    def _unbegun(self, backend: Backend) -> int:
        return sum(sent.manner is self for sent in backend.replies.unanswered)

    def first_token(self, lease: Lease, now: float) -> None:
        backend = lease.backend
        lease.showed_start(now)
        running = backend.load.total - self._unbegun(backend) + (lease in backend.replies.unanswered)
        self._most_running[backend] = max(self._most_running.get(backend, 0), running)

    def paced(self, backend: Backend, token_s: float) -> None:
        """The backend has taken that long for each of a reply's first tokens."""
        _, knee, drag, _ = backend.place.curve
        alone_s = token_s / (1 + drag * max(min(backend.load.total, knee) - 1, 0))
        self._token_s[backend] = math.sqrt(alone_s * self._token_s.get(backend, alone_s))

    def service_times_s(self, backends: Sequence[Backend]) -> dict[Backend, float]:
        """By their pace of tokens, for those of the backends that have finished too few replies to show it."""
        for gone in self._most_running.keys() - backends:
            del self._most_running[gone]
            self._token_s.pop(gone, None)
        paced = [backend for backend in backends if backend in self._token_s]
        if not paced:
            return {}
        best_known = max(paced, key=lambda b: b.estimate.served)
        tokens = best_known.estimate.service_s / self._token_s[best_known]
        return {b: tokens * self._token_s[b] for b in paced if b.estimate.served < _TELLING_REPLIES}


def _rereading_s(job: Job, backend: Backend) -> float:
    """Every stream of a server stands still while it reads a prompt that only the preferred backend has cached."""
    preferred = job.need.prefer
    if preferred is None or preferred is backend:
        return 0.0
    held_up = 1 + backend.load.total + preferred.load.total
    return job.saves_s * held_up * backend.place.curve.service_s / preferred.place.curve.service_s
