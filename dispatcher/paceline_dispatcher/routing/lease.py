"""One request's claim on a backend. Only a lease changes the dispatcher's own counts."""

from collections.abc import Callable, Hashable
from http import HTTPStatus
from typing import Final, Protocol

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.fleet.load import ENDED, LEFTOVER, PARKED, SOCKET, WORKING, Stage
from paceline_dispatcher.routing.outcome import SERVED, Outcome
from paceline_dispatcher.routing.traffic.classes import RequestClass

# A reply that pauses for this many service times is no longer being worked on.
_PAUSE_SERVICE_TIMES: Final = 3
# No shorter pause counts, since a slow model may take nearly this long for a token.
_SHORTEST_PAUSE_S: Final = 0.5
# An error that took less than this share of a service time was no work at all.
NO_WORK: Final = 0.1

_SWITCHING: Final[int] = HTTPStatus.SWITCHING_PROTOCOLS.value
_REDIRECTING: Final[int] = HTTPStatus.MULTIPLE_CHOICES.value


class Lessor(Protocol):
    """Whoever granted the lease, and learns from it."""

    clock: Callable[[], float]

    def freed(self, backend: Backend) -> None:
        """A slot of this backend may have come free."""

    def changed(self, lease: "Lease") -> None:
        """The lease has begun, or has taken or given up its slot."""

    def gave_up(self, lease: "Lease") -> None: ...

    def released(self, lease: "Lease", outcome: Outcome, now: float) -> None: ...


class Lease:
    __slots__ = (
        "_lessor",
        "asks_stream",
        "backend",
        "began",
        "client",
        "ended_at",
        "free",
        "granted_at",
        "kind",
        "lasting",
        "manner",
        "moved",
        "number",
        "pinned",
        "sent_at",
        "service_s",
        "stage",
        "start",
        "started_at",
    )

    def __init__(
        self, lessor: Lessor, backend: Backend, kind: RequestClass, asks_stream: bool, free: bool, now: float
    ) -> None:
        load = backend.load
        self._lessor = lessor
        self.backend = backend
        self.kind = kind
        self.asks_stream = asks_stream
        self.lasting = lasting = asks_stream and bool(kind.streams)
        self.free = free
        self.pinned = False  # whether its session chose the backend
        self.client: Hashable = object()  # known only if the request has waited, and else like no other
        self.manner: object = None  # as in the job's need
        self.stage = WORKING
        self.moved = False  # whether it has ever been in another stage
        self.granted_at = self.sent_at = now
        self.ended_at = 0.0
        self.start: tuple[float, float] | None = None  # when it was granted, and when the backend showed it had begun
        self.started_at = now if load.total < backend.place.slots else None  # when its service began, if that is known
        self.service_s: float | None = None  # set on release, if it is known apart from waiting
        load.begin(now)
        kind.slots_held += 1
        self.number = load.sent
        self.began = backend.recorder.begin(now, load.working, kind.key)  # None once it cannot be timed
        backend.replies.unanswered[self] = None
        if lasting or free:
            load.last(lasting)
            self._move(PARKED)

    @property
    def silent_s(self) -> float:
        """A pause in a reply beyond which the backend is taken to have no work on it."""
        estimate = self.backend.estimate
        if not estimate.known:
            return 2 * _SHORTEST_PAUSE_S
        return max(_SHORTEST_PAUSE_S, _PAUSE_SERVICE_TIMES * estimate.service_s * max(1.0, self.kind.cost))

    @property
    def size(self) -> float | None:
        """The request's service time over its backend's usual one, if both are known."""
        estimate = self.backend.estimate
        return self.service_s / estimate.service_s if self.service_s and estimate.known else None

    def worked(self, now: float) -> float:
        """The share of a request that an error counts as: it is load only for as long as it took."""
        return min(1.0, (now - self.sent_at) / self.backend.estimate.service_s)

    def sent(self, now: float) -> None:
        """Time spent connecting or waiting for the client's upload is not the backend's."""
        self.sent_at = now
        if self.started_at is not None:
            self.started_at = now

    def answered(self, status: int, now: float, events: bool = False) -> None:
        """The reply has begun. `events` says that it is an event stream, and matters only if one was asked for."""
        self._heard(now)
        streams = events or status == _SWITCHING
        if self.kind.streams is None or (self.asks_stream and status < _REDIRECTING):
            self.kind.streams = streams
        if self.asks_stream and streams != self.lasting:
            self.lasting = streams
            self.backend.load.last(2 * streams - 1)
            self.park() if streams else self.resume()
        if status == _SWITCHING:
            self._move(SOCKET)
            self._lessor.freed(self.backend)

    def last(self) -> None:
        """The request has turned out to stay open as a WebSocket does, and so are the next of its class taken to."""
        self.backend.load.last(not self.lasting)
        self.lasting = self.kind.streams = True
        self._move(SOCKET)
        self._lessor.freed(self.backend)

    def showed_start(self, now: float) -> None:
        """The reply shows that the backend has begun the work, and that the request no longer waits for a turn."""
        self.start = self.granted_at, now

    def _heard(self, now: float) -> None:
        backend, kind = self.backend, self.kind
        backend.replies.answer(self, now)
        kind.answered_at = now
        # A request that sat through its backend's outage says nothing of how long its class takes.
        if self.sent_at > backend.health.ejected_until:
            took_s = max(now - self.sent_at, backend.silence.lasted_s)
            kind.longest_s = max(kind.longest_s, took_s)

    def joined(self, sent_at: float) -> None:
        """The work has been under way since some time after `sent_at`, and so cannot be timed."""
        self.sent_at = sent_at
        self._move(self.stage)

    def park(self) -> None:
        """Give up the slot while the backend has nothing to do for this request."""
        if self.stage is WORKING:
            self._move(PARKED)
            self._lessor.freed(self.backend)

    def resume(self) -> None:
        """Take a slot again, even if none is free: the work is under way."""
        if self.stage is PARKED and not self.free:
            self._move(WORKING)

    def orphan(self) -> None:
        """The client has given up waiting for a reply. The backend may well work on."""
        if self.stage in (WORKING, PARKED):
            self._move(LEFTOVER)
            self._lessor.gave_up(self)

    def _move(self, stage: Stage) -> None:
        load, recorder, now = self.backend.load, self.backend.recorder, self._lessor.clock()
        recorder.close(self.began)
        self.started_at = self.began = None
        load.move(self.stage, stage, now)
        self.kind.slots_held += (stage <= LEFTOVER) - (self.stage <= LEFTOVER)
        recorder.change(now, load.working)
        self.stage = stage
        self.moved = True
        self._lessor.changed(self)

    def release(self, outcome: Outcome, cut_off: bool = False) -> None:
        """`cut_off` says that we closed the connection on work that may go on. Releasing twice is harmless."""
        stage, backend = self.stage, self.backend
        if stage is ENDED:
            return
        load, replies, now = backend.load, backend.replies, self._lessor.clock()
        served = outcome is SERVED
        work = self.kind.cost if served else self.worked(now)
        self.stage = ENDED
        self.ended_at = now
        if unanswered := self in replies.unanswered:
            del replies.unanswered[self]
            if served:  # its host sees no more than the end
                self._heard(now)
            elif stage is LEFTOVER:
                replies.abandon(self)
        load.move(stage, ENDED, now)
        if stage <= LEFTOVER:
            self.kind.slots_held -= 1
            replies.finish(work, served or not unanswered)
            if cut_off:
                load.depart(backend.reporting.reports, now)
        backend.recorder.change(now, load.working)
        backend.recorder.close(self.began)
        if not served and work < NO_WORK:
            backend.recorder.erase(self.began)  # or the learner would take its end for a slot that came free
        if self.lasting:
            load.last(-1)
        if served and self.started_at is not None:
            self.service_s = now - self.started_at
        self._lessor.released(self, outcome, now)
