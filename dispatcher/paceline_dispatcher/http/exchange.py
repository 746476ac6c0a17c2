"""One request's life: gather its body, wait for a lease, connect, relay both ways, retry if that is safe, release."""

import asyncio
import re
from time import monotonic
from typing import Protocol

from paceline_dispatcher.http.addressing import addressed
from paceline_dispatcher.http.blame import blame, our_fault
from paceline_dispatcher.http.bodies import BadMessage, Body, Chunked, Sized
from paceline_dispatcher.http.heads import CHUNKED, Reply, Request, has_events
from paceline_dispatcher.http.leftover import Leftover
from paceline_dispatcher.http.phases import CONNECTING, ENDED, GATHERING, NEXT, REPLYING, SENT, TUNNEL, WAITING, Phase
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.http.spool import Spool
from paceline_dispatcher.http.upstream import Break, Upstream
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.classes import RequestClass, name_of
from paceline_dispatcher.routing.job import Refusal, need_of
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import ABANDONED, FAILED, SERVED, Outcome, of_status

_GATHERED = 1 << 20  # a body up to this size is read whole before its request takes a slot
# A body of unknown length may be one side of a conversation. It goes on as it comes after this pause, or this time.
_PAUSE_S, _GATHERING_S = 2.0, 10.0
UPLOAD_S = 0.25  # an upload that takes longer is held up by its client
# Event streams keep their connections alive with comments. This finds a piece, chunked or not, that has nothing else.
HEARTBEAT = re.compile(rb"(?:[0-9a-f]{1,2}\r\n)?[\r\n]*(?::[^\r\n]{0,200}[\r\n]+)*")
_RESENDS = 2  # to the same backend, after it closed a connection under us


class Downstream(Protocol):
    """The client's connection."""

    transport: asyncio.Transport
    peer: bytes
    congested: bool  # it is behind with reading
    ended: bool  # it has stopped sending
    active_at: float

    def regulate(self) -> None: ...

    def advance(self) -> None: ...

    def finished(self, keep_alive: bool) -> None: ...

    def refuse(self, status: int, reason: str, head: bytes) -> None: ...

    def cut(self, reset: bool) -> None: ...


class Exchange:
    __slots__ = (
        "_attempts", "_began_at", "_body", "_client", "_failure", "_keep_alive", "_lease", "_opening", "_request",
        "_resends", "_sent_bytes", "_shared", "_status", "_tried", "_until_close", "_worked_at", "kind", "need",
        "phase", "saves_s", "upload", "upstream",
    )  # fmt: skip
    _lease: Lease  # the latest, once there has been one

    def __init__(
        self, client: Downstream, shared: Shared, request: Request, now: float, kind: RequestClass | None = None
    ) -> None:
        self._client = client
        self._shared = shared
        self._request = request
        self._began_at = self._worked_at = now
        self._tried: tuple[Backend, ...] = ()
        self._status = 0
        self._sent_bytes = 0
        self._attempts = self._resends = 0
        self._keep_alive = request.keep_alive
        self._until_close = False
        self._opening: asyncio.Task[Upstream] | None = None
        self._body: Spool | None = None
        self.kind = kind or shared.classes.of(name_of(request.method, request.target))
        self.need = need_of(self.kind, request.lasting)
        self.saves_s = 0.0
        self.phase = GATHERING
        self.upstream: Upstream | None = None
        self.upload: Body | None = None  # the rest of the body, while there is one
        if request.length:
            self._body = Spool(shared.disk)
            self.upload = Chunked(shared.limits.header_bytes) if request.length == CHUNKED else Sized(request.length)

    def _enter(self, phase: Phase) -> None:
        assert phase in NEXT[self.phase], (self.phase, phase)
        self.phase = phase

    # From the client.

    def begin(self) -> None:
        """Ask for a backend, unless there is a small body to wait for."""
        body = self._body
        request = self._request
        if self.phase is not GATHERING:
            return
        if not (body and self.upload) or body.full or request.expects or max(body.size, request.length) > _GATHERED:
            self._submit()

    def _submit(self) -> None:
        self._enter(WAITING)
        self._shared.submit(self)

    def feed(self, upload: Body, data: bytes) -> bytes:
        """Takes more of the request, and returns what lies beyond its end."""
        out, rest = upload.feed(data)
        self._request.expects = False
        if upload.done:
            self.upload = None
        if self._body:
            self._body.add(out)
            self._forward()
            self._body.spill()
        elif self.upstream:
            self.upstream.write(out)
        return rest

    def _forward(self) -> None:
        """Pass on what there is of the body, as fast as the backend takes it."""
        body = self._body
        upstream = self.upstream
        if not (body and upstream and body.unread):
            return
        while body.unread and not upstream.congested and not upstream.transport.is_closing():
            upstream.write(body.read())
        if body.unread:
            return
        if self.phase is REPLYING or body.size > self._shared.limits.retry_body_bytes:
            body.clear()
        self._client.active_at = now = monotonic()
        if not self.upload:
            self._worked_at = now
            self._lease.sent(now)
            self._lease.resume()

    @property
    def congested(self) -> bool:
        """Whether to stop reading from the client."""
        body = self._body
        if self.upstream:
            return self.upstream.congested or bool(body and body.unread)
        return bool(body and body.full)

    @property
    def _all_sent(self) -> bool:
        return self.upload is None and not (self._body and self._body.unread)

    def abandon(self, status: int = 499, reason: str = "the client left") -> None:
        """End for a reason that is not the backend's."""
        self._shared.cancel(self, client_left=status == 499)
        upstream = self.upstream
        if upstream and self.phase is SENT and status == 499 and self._all_sent:
            self.upstream = None
            Leftover(upstream, self._lease, monotonic())
        else:
            self._detach(ABANDONED, cut_off=self.phase is REPLYING)
        self._give_up(status, reason)

    def check_time(self, now: float, quiet_s: float) -> None:
        limits = self._shared.timeouts
        phase = self.phase
        awaits_continue = self.upload and self._request.expects
        if phase is TUNNEL:
            if quiet_s > limits.websocket_idle:
                self.abandon(408, "the WebSocket was silent for too long")
        elif phase is WAITING or phase is CONNECTING:
            pass  # each has a timer of its own
        elif self._client.congested or (self.upload and not (self.congested or awaits_continue)):
            self._await_client(now, quiet_s)
        elif quiet_s > (limits.idle if phase is REPLYING else limits.reply_header):
            self._fail(TimeoutError("the backend did not answer in time"), 504)
        elif (phase is REPLYING or awaits_continue) and now - self._worked_at > self._lease.silent_s:
            self._lease.park()

    def _await_client(self, now: float, quiet_s: float) -> None:
        if quiet_s > self._shared.timeouts.idle:
            self.abandon(408, "the client was silent for too long")
        elif self.phase is not GATHERING:
            if now - self._worked_at > UPLOAD_S:
                self._lease.park()
        elif self._request.length == CHUNKED and (quiet_s > _PAUSE_S or now - self._began_at > _GATHERING_S):
            self._submit()

    # From the router.

    @property
    def client(self) -> int:
        return self._shared.client_of(self._request.head)

    @property
    def fingerprint(self) -> int:
        return hash(self._request.head)

    def granted(self, lease: Lease) -> None:
        self._enter(CONNECTING)
        self._lease = lease
        if self._tried:
            self._shared.retried()
        connections = self._shared.connections
        body = self._body
        # Only a request that is still at hand afterwards can risk a connection that the backend may be closing.
        kept = body is None or (self.upload is None and body.size <= self._shared.limits.retry_body_bytes)
        upstream = None
        if kept:
            upstream = (connections.take if self._request.idempotent else connections.take_safe)(lease.backend)
        if upstream:
            self._send(upstream)
        else:
            self._opening = connections.open(lease.backend, self._opened, may_settle=kept)

    def refused(self, reason: Refusal) -> None:
        if reason is Refusal.TRIED_ALL:
            self._give_up(*self._failure)
        else:
            self._give_up(503, reason.value)

    # From the backend's connection.

    def _opened(self, result: Upstream | OSError) -> None:
        if self.phase is not CONNECTING:
            if isinstance(result, Upstream):
                result.drop()
        elif isinstance(result, Upstream):
            self._send(result)
        elif our_fault(result):
            self.abandon(503, "the dispatcher is out of file descriptors or memory")
        else:
            self._fail(result, 502)

    def _send(self, upstream: Upstream) -> None:
        request = self._request
        client = self._client
        body = self._body
        try:
            data = addressed(request.head, request.host is not None, upstream.backend)
        except BadMessage as error:
            upstream.drop()
            return self.abandon(error.status, str(error))
        self._enter(SENT)
        self.upstream = upstream
        self._worked_at = client.active_at = now = monotonic()
        self._lease.sent(now)
        if body:
            body.rewind()
            data += body.read()
        upstream.send(self, data, now, request.method, not request.old)
        if not request.idempotent and upstream.idle_at:
            self._shared.outbox.flush()  # the connection was open a moment ago, and may not be for long
        if body or client.congested:
            self.regulate()

    def regulate(self) -> None:
        self._forward()
        self._client.regulate()

    def replied(self, reply: Reply, data: bytes, done: bool) -> None:
        if reply.status < 200:
            return self._interim(reply, data)
        self._enter(REPLYING)
        self._status = reply.status
        self._worked_at = now = monotonic()
        self._lease.answered(reply.status, now, self._request.lasting and has_events(reply.head))
        if self._body and not self._body.unread:
            self._body.clear()
        head = reply.head
        old = self._request.old
        if reply.length < 0:
            self._until_close = old
            if not old:
                head += b"Transfer-Encoding: chunked\r\n"
        # After an early reply the client may or may not send the rest, so nothing that follows can be trusted.
        if self.upload or self._until_close or self._shared.draining or not self._keep_alive:
            self._keep_alive = False
            head += b"Connection: close\r\n"
        elif old:
            head += b"Connection: keep-alive\r\n"
        self._pass_on(b"%b\r\n%b" % (head, data), done, now)

    def _interim(self, reply: Reply, data: bytes) -> None:
        if reply.status != 101:
            self._request.expects &= reply.status != 100
            if not self._request.old:
                self._pass_on(reply.head + b"\r\n", False, monotonic())
        elif self._request.upgrade:
            self._enter(TUNNEL)
            self._status = 101
            self._keep_alive = False
            self.upload = Body()
            self._lease.answered(101, monotonic())
            self._pass_on(reply.head + b"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n" + data, False, monotonic())
            self._client.advance()
        else:
            self._detach(FAILED)
            self._give_up(502, "the backend switched protocols unasked")

    def received(self, data: bytes, done: bool) -> None:
        now = monotonic()
        if not done and self.phase is REPLYING and not HEARTBEAT.fullmatch(data):
            if now - self._worked_at < self._lease.silent_s and not self.upload:  # one event alone is not work
                self._lease.resume()
            self._worked_at = now
        self._pass_on(data, done, now)

    def _pass_on(self, data: bytes, done: bool, now: float) -> None:
        client = self._client
        self._sent_bytes += len(data)
        client.active_at = now
        self._shared.outbox.put(client.transport, data)
        if done:
            self._detach(of_status(self._status))
            self._end(None)
            client.finished(self._keep_alive)

    def broke(self, reason: str, how: Break) -> None:
        self.upstream = None
        harmless = how is Break.UNRECEIVED or (how is Break.CROSSED and self._request.idempotent)
        if harmless and self._at_hand and self._resends < _RESENDS:
            self._resends += 1
            self._enter(CONNECTING)
            self._opening = self._shared.connections.open(self._lease.backend, self._opened)
        elif how is Break.CROSSED:
            self._detach(ABANDONED)
            self._give_up(502, reason)
        else:
            self._fail(ConnectionError(reason), 502, received=how is Break.RECEIVED)

    # Endings.

    @property
    def _at_hand(self) -> bool:
        return self._body is None or self._body.whole

    def _detach(self, outcome: Outcome, cut_off: bool = False) -> None:
        """The connection goes back before the lease, because releasing may hand the backend to the next request."""
        upstream = self.upstream
        self.upstream = None
        if self._opening:
            self._opening.cancel()
        if upstream:
            if self.phase is TUNNEL and not upstream.congested:
                self._shared.outbox.flush()
                upstream.transport.close()  # lets the closing frame out
            upstream.finish(self.phase is REPLYING and self._all_sent)
        if self.phase >= CONNECTING:
            self._lease.release(SERVED if self.phase is TUNNEL else outcome, cut_off)

    def _fail(self, error: OSError, status: int, received: bool = True) -> None:
        """Every failure of a backend comes here. The request goes to another if it did not arrive, or may run twice."""
        connected = self.phase is not CONNECTING
        self._detach(blame(error, self._lease, connected), cut_off=connected and isinstance(error, TimeoutError))
        safe = self.phase <= SENT and self._at_hand
        if safe and connected and received:
            self._attempts += 1
            small = self._body is None or self._body.size <= self._shared.limits.retry_body_bytes
            safe = self._request.idempotent and small and self._shared.may_retry(self._attempts)
        self._failure = status, str(error) if connected else "no backend can be reached"
        if not safe:
            return self._give_up(*self._failure)
        if self._client.ended:
            return self._give_up(499, "the client left")
        backend = self._lease.backend
        self.need = self.need.after(backend, backend in self._tried)
        self._tried += (backend,)
        self._client.active_at = monotonic()
        self._submit()

    def _end(self, problem: str | None) -> None:
        lease = self._lease if self._tried or self.phase >= CONNECTING else None
        self._enter(ENDED)
        if self._body:
            self._body.clear()
        peer = self._client.peer
        retries = len(self._tried)
        self._shared.record(
            peer, self._request, self._began_at, self._status, self._sent_bytes, lease, retries, problem
        )

    def _give_up(self, status: int, reason: str) -> None:
        begun = self.phase >= REPLYING
        if not begun:
            self._status = status
        self._end(reason)
        if begun or status == 499:
            self._client.cut(reset=self._until_close or status in (408, 499))
        else:
            self._client.refuse(status, reason, self._request.head)
