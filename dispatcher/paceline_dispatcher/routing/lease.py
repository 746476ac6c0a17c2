"""One request's claim on a backend. Only a lease changes the dispatcher's own counts."""

from collections.abc import Callable
from typing import Protocol

from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.classes import RequestClass
from paceline_dispatcher.routing.load import ENDED, LEFTOVER, PARKED, SOCKET, WORKING, Stage
from paceline_dispatcher.routing.outcome import (
    SERVED,
    Outcome,
)

_SILENT_S = 0.5  # longer than a slow model takes for a token
NO_WORK = 0.1  # of a request


class Lessor(Protocol):
    """Whoever granted the lease, and learns from it."""

    clock: Callable[[], float]

    def pump(self) -> None:
        """A slot may have come free."""

    def changed(self, lease: "Lease") -> None:
        """It has begun, or has taken or given up its slot."""

    def gave_up(self, lease: "Lease") -> None: ...

    def released(self, lease: "Lease", outcome: Outcome, now: float) -> None: ...


class Lease:
    __slots__ = (
        "_lessor",
        "asks_stream",
        "backend",
        "began",
        "beside",
        "free",
        "granted_at",
        "in_tokens",
        "kind",
        "lasting",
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
        self._lessor = lessor
        self.backend = backend
        self.kind = kind
        self.asks_stream = asks_stream
        self.lasting = lasting = asks_stream and bool(kind.streams)
        self.free = free
        self.pinned = False  # there by its session
        self.in_tokens = False
        self.stage = WORKING
        self.moved = False  # to another stage, at any time
        self.granted_at = self.sent_at = now
        self.start: tuple[float, float] | None = None  # of a reply in tokens: when it was granted, and the first came
        self.started_at: float | None = None  # when its service began, if that is known
        self.service_s: float | None = None  # set on release, if it is known apart from waiting
        load = backend.load
        if load.total < backend.place.slots:
            self.started_at = now
        load.begin(now)
        self.number = load.sent
        self.began = backend.recorder.begin(now, load.working, kind.key)  # for as long as it is plain work
        replies = backend.replies
        self.beside = len(replies.unanswered) + load.peers, replies.lingering
        replies.expect(self)
        if lasting or free:
            load.last(lasting)
            self._move(PARKED)

    @property
    def silent_s(self) -> float:
        """A pause in a reply beyond which the backend is taken to have no work on it."""
        estimate = self.backend.estimate
        return max(_SILENT_S, 3 * estimate.service_s * max(1.0, self.kind.cost)) if estimate.known else 2 * _SILENT_S

    @property
    def size(self) -> float | None:
        """Its service time over its backend's usual one, if both are known."""
        estimate = self.backend.estimate
        return round(self.service_s / estimate.service_s, 6) if self.service_s and estimate.known else None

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
        self._heard(status < 400, now)
        streams = events or status == 101
        if self.kind.streams is None or (self.asks_stream and status < 300):
            self.kind.streams = streams
        if self.asks_stream and streams != self.lasting:
            self.lasting = streams
            self.backend.load.last(1 if streams else -1)
            self.park() if streams else self.resume()
        if status == 101:
            self._move(SOCKET)
            self._lessor.pump()

    def first_token(self, now: float) -> None:
        self.start = self.granted_at, now

    def _heard(self, served: bool, now: float) -> None:
        backend, kind = self.backend, self.kind
        backend.replies.forget(self)
        backend.replies.answer(kind.cost if served else self.worked(now), backend.load.working, now)
        if self.in_tokens and served:
            backend.replies.began(backend.load.total)
        kind.answered_at = now
        size = (now - self.sent_at) / backend.place.curve.service_s
        if size > kind.largest and self.started_at is not None and self.sent_at > backend.health.ejected_until:
            kind.largest = size

    def joined(self, sent_at: float) -> None:
        """The work has been under way since some time after `sent_at`, and so cannot be timed."""
        self.sent_at = sent_at
        self._move(self.stage)

    def park(self) -> None:
        """Give up the slot while the backend has nothing to do for this request."""
        if self.stage is WORKING:
            self._move(PARKED)
            self._lessor.pump()

    def resume(self) -> None:
        """Take a slot again, free or not: the work is under way."""
        if self.stage is PARKED and not self.free:
            self._move(WORKING)

    def orphan(self) -> None:
        """The client has given up waiting for a reply. The backend may well work on."""
        if self.stage in (WORKING, PARKED):
            self._move(LEFTOVER)
            self._lessor.gave_up(self)

    def _move(self, stage: Stage) -> None:
        load, recorder, now = self.backend.load, self.backend.recorder, self._lessor.clock()
        if self.began is not None:
            recorder.close(self.began)
        self.started_at = self.began = None
        load.move(self.stage, stage, now)
        recorder.change(now, load.working)
        self.stage, self.moved = stage, True
        self._lessor.changed(self)

    def release(self, outcome: Outcome, cut_off: bool = False) -> None:
        """`cut_off` says that we closed the connection on work that may go on. Releasing twice is harmless."""
        stage, backend = self.stage, self.backend
        if stage is ENDED:
            return
        load = backend.load
        now = self._lessor.clock()
        self.stage = ENDED
        if self in backend.replies.unanswered:
            backend.replies.forget(self)
            if outcome is SERVED:  # its host sees no more than the end
                self._heard(True, now)
        load.end(now) if stage is WORKING else load.move(stage, ENDED, now)
        backend.recorder.change(now, load.working)
        if self.began is not None:
            backend.recorder.close(self.began)
            if outcome is not SERVED and self.worked(now) < NO_WORK:
                backend.recorder.erase(self.began)  # or the learner would take its end for a slot that came free
        if self.lasting:
            load.last(-1)
        if cut_off and stage <= LEFTOVER:
            load.depart(backend.reporting.reports, now)
        if outcome is SERVED and self.started_at is not None:
            self.service_s = now - self.started_at
        self._lessor.released(self, outcome, now)
