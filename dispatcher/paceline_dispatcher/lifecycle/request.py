"""One request: its phase, its attempts and its lease. It is the router's job.

A host, such as the relay, Envoy's picker or a Python client, tells it what has happened and does the I/O that follows.
It decides when silence gives up a slot, what a client's leaving means, the outcome, and whether to try again.

This file must not know of sockets, timers, the framing of messages, which host it has, or how a backend is chosen.
"""

import re
from collections.abc import Callable, Hashable
from enum import Enum, IntEnum, auto
from typing import Final, NamedTuple, Protocol

from paceline_dispatcher.lifecycle.ledger import Ledger, Logged
from paceline_dispatcher.overview.results import CLIENT_LEFT
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import Job, Level, Need, Refusal
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import ABANDONED, FAILED, SERVED, Outcome, of_status
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.routing.traffic.classes import RequestClass

_AT_ONCE_S: Final = 0.1  # a client that closes its side within this time does so along with its request
_LEFT: Final = "the client left"
_HELD_UP_S: Final = 0.25  # a backend that has waited this long for the client has nothing to do
_RESENDS: Final = 2  # to the same backend, after it closed a connection under us
# Event streams keep their connections alive with comments. This finds a piece, chunked or not, that has nothing else.
_HEARTBEAT: Final = re.compile(rb"(?:[0-9a-f]{1,2}\r\n)?[\r\n]*(?::[^\r\n]{0,200}[\r\n]+)*")


class Phase(IntEnum):
    """A request passes these in order, and may end in any. A reply makes it either REPLYING or a TUNNEL.

    A failure before the reply leads back: to WAITING for another backend, or to CONNECTING to the same one. And a
    request that is WAITING can be withdrawn, to GATHERING.
    """

    GATHERING = auto()  # reading a body, before the request may take a slot
    WAITING = auto()  # with the router
    CONNECTING = auto()  # it has a lease
    SENT = auto()  # the backend has its head, and has not begun a reply
    REPLYING = auto()
    TUNNEL = auto()  # a WebSocket
    ENDED = auto()


GATHERING: Final = Phase.GATHERING
WAITING: Final = Phase.WAITING
CONNECTING: Final = Phase.CONNECTING
SENT: Final = Phase.SENT
REPLYING: Final = Phase.REPLYING
TUNNEL: Final = Phase.TUNNEL
ENDED: Final = Phase.ENDED


class Break(Enum):
    """How far a request had got when its connection broke."""

    UNRECEIVED = auto()  # the backend had closed before it came, so it cannot have run
    CROSSED = auto()  # most likely the same, but there is no proof
    RECEIVED = auto()


class Repeat(NamedTuple):
    """What a host knows about sending its request again."""

    possible: bool  # it still has the whole body
    harmless: bool  # the request may run twice
    wanted: bool  # the client is still there


class Host(Logged, Protocol):
    """Whoever carries the bytes. `client`, `level` and `fingerprint` are those of a `Job`."""

    @property
    def level(self) -> Level: ...

    @property
    def fingerprint(self) -> int | None: ...

    def connect(self, lease: Lease) -> None:
        """Send the request to that backend."""

    def let_go(self) -> None:
        """Stop what is under way. The lease is released next, which may hand its connection to another request."""

    def refuse(self, status: int, reason: str) -> None:
        """It has ended. Tell the client why."""

    def cut(self, status: int) -> None:
        """It has ended, and the client cannot be told: it has gone, or has part of a reply."""


class Driver(Protocol):
    router: Router

    def probe(self, job: Job, backends: list[Backend]) -> None:
        """Bring those backends' load up to date, and then have the router decide."""


class Inquiry(Protocol):
    """What an API knows about a request."""

    @property
    def reading_prompt(self) -> bool:
        """Whether silence in the reply is work."""

    def widened(self, need: Need) -> Need:
        """Also allows the backends that are a second choice."""

    def close(self) -> None: ...


class Lifecycle:
    """Until `submit`, the host may change `kind`, `need`, `saves_s` and `inquiry`. Only the first ending counts."""

    __slots__ = (
        "_elsewhere", "_failure", "_host", "_ledger", "_only_head", "_queue_s", "_resends", "_retries",
        "_router", "_runs", "_tried", "_waits_since", "_worked_at", "began_at", "driver", "inquiry", "kind", "lease",
        "need", "phase", "saves_s", "status",
    )  # fmt: skip
    __deletable__ = ("_host",)  # for mypyc

    def __init__(self, host: Host, driver: Driver, ledger: Ledger, kind: RequestClass, need: Need, now: float) -> None:
        self._host = host
        self.driver = driver
        self._router = driver.router
        self._ledger = ledger
        self.kind = kind
        self.need = need
        self.saves_s = 0.0
        self.inquiry: Inquiry | None = None
        self.phase = GATHERING
        self.lease: Lease | None = None  # the latest
        self.status = 0
        self._only_head = False
        self.began_at = self._worked_at = now
        self._tried: tuple[Backend, ...] = ()
        self._failure: tuple[int, str] | None = None  # at the last of those
        self._retries = self._resends = 0
        self._queue_s = self._waits_since = 0.0  # kept only for the log
        self._runs = 0  # failed attempts that a backend may have worked on
        self._elsewhere: Callable[[], None] | None = None

    # With the router.

    def submit(self) -> None:
        assert self.phase is GATHERING
        router = self._router
        if router.pool.canaries and self.need.home is None:
            self.need = self.need._replace(canary=router.chooser.draw_canary(router.rng.random()))
        self._wait()

    def _wait(self) -> None:
        if self._elsewhere:
            self.forget()
            return self._elsewhere()
        self.phase = WAITING
        if self._ledger.log:
            self._waits_since = self._router.clock()
        self._ask()

    def _ask(self) -> None:
        if backends := self._router.submit(self):
            self.driver.probe(self, backends)

    def _leave_queue(self, client_left: bool = False) -> None:
        self._router.cancel(self, client_left)
        self._queue_s += self._waits_since and self._router.clock() - self._waits_since

    def withdraw(self) -> None:
        """Take it from the router, and untie it from its session's backend. The host then submits it again."""
        assert self.phase is WAITING
        self._leave_queue()
        self.need = self.need._replace(home=None, canary=None)
        self.phase = GATHERING

    def divert(self, elsewhere: Callable[[], None]) -> None:
        """In place of waiting, now or later, it ends without a record, and `elsewhere` is called."""
        self._elsewhere = elsewhere
        if self.phase is WAITING:
            self._leave_queue()
            self._wait()

    @property
    def client(self) -> Hashable:
        return self._host.client

    @property
    def level(self) -> Level:
        return self._host.level

    @property
    def fingerprint(self) -> int | None:
        return self._host.fingerprint

    def granted(self, lease: Lease) -> None:
        assert self.phase is WAITING
        self.phase = CONNECTING
        self.lease = lease
        if self._waits_since:
            self._queue_s += lease.sent_at - self._waits_since
        if self._tried:
            self._ledger.retried()
        self._host.connect(lease)

    def refused(self, reason: Refusal) -> None:
        if reason.stranded and self.widest_need != self.need:
            self.need = self.widest_need
            self._ask()
        elif reason is Refusal.TRIED_ALL and self._failure:
            self.give_up(*self._failure)
        else:
            self.give_up(503, reason.value)

    def adopt(self, lease: Lease, now: float) -> None:
        """In place of `submit` and `sent`, for a host that has awaited a lease itself."""
        self.phase = WAITING
        self.granted(lease)
        self.sent(now)

    @property
    def widest_need(self) -> Need:
        return self.inquiry.widened(self.need) if self.inquiry else self.need

    # At a backend.

    def sent(self, now: float) -> None:
        """The head is on its way."""
        assert self.lease and self.phase is CONNECTING
        self.phase = SENT
        self._worked_at = now
        self.lease.sent(now)

    def uploaded(self, now: float) -> None:
        """So is the last of the body."""
        assert self.lease
        self._worked_at = now
        self.lease.sent(now)
        self.lease.resume()

    def replied(self, status: int, now: float, events: bool = False, only_head: bool = False) -> None:
        """`events` says that the reply is an event stream, and matters only if one was asked for.

        `only_head` is for a head that, as yet, shows no more than that a server listens.
        """
        assert self.lease and self.phase is SENT
        self.phase = TUNNEL if status == 101 else REPLYING
        self.status = status
        self._worked_at = now
        self._only_head = only_head
        if not only_head:
            self.lease.answered(status, now, events)

    def received(self, data: bytes, now: float, held_up: bool = False) -> None:
        """A piece of the reply, other than its last. `held_up` says that the backend still waits for the client."""
        if self.phase is not REPLYING or _HEARTBEAT.fullmatch(data):
            return
        assert self.lease
        if self._only_head:
            self._only_head = False
            self.lease.answered(self.status, now)
        if now - self._worked_at < self.lease.silent_s and not held_up:  # one event alone is not work
            self.lease.resume()
        self._worked_at = now

    def lasts(self) -> None:
        """It is a long-lived stream, which takes no slot and is not timed."""
        assert self.lease
        self.lease.last()

    def taken(self) -> None:
        """The backend has given its whole reply, and the client has yet to read it."""
        assert self.lease
        self._host.let_go()
        self.lease.release(of_status(self.status))

    def check_silence(self, now: float, held_up: bool, awaits_continue: bool = False) -> None:
        """Give up the slot if the backend seems to have no work on the request."""
        if self.phase not in (SENT, REPLYING):
            return
        assert self.lease
        replying = self.phase is REPLYING
        if replying and self.inquiry and self.inquiry.reading_prompt:
            self._worked_at = now
        if held_up:
            limit_s = _HELD_UP_S
        elif replying or awaits_continue:
            limit_s = self.lease.silent_s
        else:
            return  # silence before a reply is work
        if now - self._worked_at > limit_s:
            self.lease.park()

    # Failed attempts.

    def unreached(self, outcome: Outcome, repeat: Repeat) -> None:
        """No connection could be made."""
        self._release(outcome)
        self._retry(502, "no backend can be reached", repeat, may_have_run=False)

    def pass_on(self, status: int, repeat: Repeat) -> None:
        """The backend has refused it without doing any work, and another may do better."""
        assert self.lease and self.phase is SENT
        self.lease.answered(status, self._router.clock())
        self._release(of_status(status))
        self._retry(status, f"a server has refused the request with {status}", repeat, may_have_run=False)

    def timed_out(self, repeat: Repeat) -> None:
        self._release(FAILED, cut_off=True)
        self._retry(504, "the backend did not answer in time", repeat, may_have_run=True)

    def broke(self, reason: str, how: Break, repeat: Repeat) -> Lease | None:
        """Returns the lease if the request is to go to the same backend again, on a new connection."""
        safe = how is Break.UNRECEIVED or (how is Break.CROSSED and repeat.harmless)
        if safe and repeat.possible and self._resends < _RESENDS:
            assert self.phase is SENT
            self.phase = CONNECTING
            self._resends += 1
            return self.lease
        if how is Break.CROSSED:
            self.give_up(502, reason)
        else:
            self._release(FAILED)
            self._retry(502, reason, repeat, may_have_run=how is Break.RECEIVED)
        return None

    def _retry(self, status: int, reason: str, repeat: Repeat, may_have_run: bool) -> None:
        """The request goes to another backend if it did not arrive, or may run twice."""
        assert self.lease
        safe = self.phase <= SENT and repeat.possible
        if safe and may_have_run:
            self._runs += 1
            safe = repeat.harmless and self._ledger.may_retry(self._runs)
        if not safe:
            return self._fail(status, reason)
        if not repeat.wanted:
            return self._fail(CLIENT_LEFT, _LEFT)
        backend = self.lease.backend
        self.need = self.widest_need.after(backend, backend in self._tried)
        self._tried += (backend,)
        self._failure = status, reason
        self._retries += 1
        self._wait()

    def rerouted(self, retries: int, lease: Lease | None) -> None:
        """A host that retries by itself says where the reply came from: None if that is not one of our backends."""
        chosen = self.lease
        self.lease = lease
        self._retries = retries
        self._ledger.retried(retries)
        if chosen and chosen is not lease:
            chosen.release(FAILED if retries else ABANDONED)

    # Endings.

    def finish(self, status: int) -> None:
        """The whole reply has been passed on. Its `status` may have come last, as gRPC's does."""
        if self.lease and self.phase is not ENDED:
            self._host.let_go()
            self.lease.release(of_status(status))
            self._record(status, None)
            del self._host  # or the two would have to wait for the garbage collector

    def end(self, status: int, problem: str | None, outcome: Outcome = ABANDONED, cut_off: bool = False) -> None:
        """The host has seen to the client itself, without a backend's whole reply."""
        if self.phase is not ENDED:
            self._release(outcome, cut_off)
            self._record(status, problem)

    def give_up(self, status: int, reason: str, outcome: Outcome = ABANDONED) -> None:
        if self.phase is not ENDED:
            self._release(outcome, cut_off=self.phase is REPLYING)
            self._fail(status, reason)

    def stopped_sending(self) -> None:
        """The client has closed its side, and may still get its reply.

        One that does so along with its request is waiting for that. One that does so later has nearly always run out of
        patience, and in an overload routing must hear of that at once.
        """
        if self.phase is SENT and self.lease and self._router.clock() > self.lease.sent_at + _AT_ONCE_S:
            self.lease.orphan()

    def left(self, delivered: bool, reason: str = _LEFT, watch: Callable[[Lease], None] | None = None) -> None:
        """The client has gone. If the whole request was `delivered`, the backend may well work on.

        A host that can see the end of that work gives `watch`, which then takes over the lease.
        """
        if self.phase is REPLYING and self._only_head and self.lease:
            self.lease.orphan()
        if not (self.phase is SENT and delivered):
            return self.give_up(CLIENT_LEFT, reason)
        assert self.lease
        if watch:
            watch(self.lease)
        self.lease.orphan()
        if not watch:
            self._release(ABANDONED, cut_off=True)
        self._fail(CLIENT_LEFT, reason)

    def forget(self) -> None:
        """It never became a request, and leaves no record."""
        self.phase = ENDED

    def _release(self, outcome: Outcome, cut_off: bool = False) -> None:
        self._host.let_go()
        if self.lease:
            self.lease.release(SERVED if self.phase is TUNNEL else outcome, cut_off)

    def _fail(self, status: int, reason: str) -> None:
        begun = self.phase >= REPLYING
        self._record(self.status if begun else status, reason, broken=begun and status >= 500)
        if begun or status == CLIENT_LEFT:
            self._host.cut(status)
        else:
            self._host.refuse(status, reason)

    def _record(self, status: int, problem: str | None, broken: bool = False) -> None:
        if self.phase is WAITING:
            self._leave_queue(client_left=status == CLIENT_LEFT)
        self.phase = ENDED
        if self.inquiry:
            self.inquiry.close()
        self._ledger.record(
            self._host, self.kind, self.began_at, status, self.lease, self._retries, self._queue_s, problem, broken
        )
