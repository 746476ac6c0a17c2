"""The relay as a request's host: gathers its body, connects, relays both ways and keeps the time limits."""

import asyncio
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from time import monotonic
from typing import Final

from paceline_dispatcher.http.addressing import addressed
from paceline_dispatcher.http.blame import blame, our_fault
from paceline_dispatcher.http.bodies import BadMessage, Body, Chunked, Sized
from paceline_dispatcher.http.connections import Channel, Opening
from paceline_dispatcher.http.heads import CHUNKED, Reply, Request, has_events, is_stream, values_in
from paceline_dispatcher.http.leftover import Leftover
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.http.spool import Backlog, Spool
from paceline_dispatcher.http.upstream import Upstream
from paceline_dispatcher.lifecycle.ledger import Entry
from paceline_dispatcher.lifecycle.request import (
    CONNECTING,
    GATHERING,
    REPLYING,
    TUNNEL,
    WAITING,
    Break,
    Lifecycle,
    Repeat,
)
from paceline_dispatcher.overview.results import CLIENT_LEFT
from paceline_dispatcher.routing.job import Level, need_of
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import FAILED
from paceline_dispatcher.routing.traffic.classes import RequestClass, name_of

_GATHERED: Final = 1 << 20  # a body up to this size is read whole before its request takes a slot
# A body of unknown length may be one side of a conversation. It goes on as it comes after this pause, or this time.
_PAUSE_S, _GATHERING_S = 2.0, 10.0


class Downstream(asyncio.Protocol):
    """The client's connection. It is a base class, so that compiled code reaches it without a look-up by name."""

    __slots__ = ("active_at", "congested", "ended", "peer", "transport", "trusted")
    transport: asyncio.Transport
    peer: bytes
    trusted: bool  # it is one of the trusted proxies
    congested: bool  # it is behind with reading
    ended: bool  # it has stopped sending
    active_at: float

    @abstractmethod
    def regulate(self) -> None: ...

    @abstractmethod
    def advance(self) -> None: ...

    @abstractmethod
    def finished(self, keep_alive: bool) -> None: ...

    @abstractmethod
    def refuse(self, status: int, reason: str, head: bytes, request_id: bytes) -> None: ...

    @abstractmethod
    def cut(self, reset: bool) -> None: ...

    @abstractmethod
    def pass_on(self, began_at: float, start: Iterable[bytes] = (), upload: Body | None = None) -> None: ...


class Exchange:
    __slots__ = (
        "_backlog", "_body", "_client", "_gathers_until", "_id_line", "_keep_alive", "_opening", "_reply",
        "_request", "_sent_bytes", "_shared", "_until_close", "life", "upload", "upstream",
    )  # fmt: skip

    def __init__(
        self, client: Downstream, shared: Shared, request: Request, now: float, kind: RequestClass | None = None
    ) -> None:
        self._client = client
        self._shared = shared
        self._request = request
        self._id_line = b"X-Request-Id: " + request.id + b"\r\n"
        self._sent_bytes = 0
        self._keep_alive = request.keep_alive
        self._until_close = False
        self._opening: Opening | None = None
        self._body: Spool | None = None
        self._reply: Reply | None = None
        self._backlog: Backlog | None = None
        kind = kind or shared.classes.of(name_of(request.method, request.target))
        self.life = Lifecycle(self, shared.driver, shared.ledger, kind, need_of(kind, request.lasting), now)
        self.upstream: Channel | None = None
        self.upload: Body | None = None  # the rest of the body, while there is one
        if request.length:
            self._body = Spool(shared.site.disk)
            self._gathers_until = now + _GATHERING_S
            if request.length == CHUNKED:
                self.upload = Chunked(shared.limits.header_bytes, most=shared.most_body_bytes)
            else:
                self.upload = Sized(request.length)

    # From the client.

    def begin(self) -> None:
        """Ask for a backend, unless there is a small body to wait for."""
        body = self._body
        request = self._request
        if self.life.phase is not GATHERING:
            return
        if not (body and self.upload) or body.full or request.expects or max(body.size, request.length) > _GATHERED:
            self._submit()

    def _submit(self) -> None:
        life, sticky = self.life, self._shared.sticky
        if sticky and (home := sticky.home(self._request)):
            life.need = life.need._replace(home=home)
        life.submit()

    def start_over(self) -> None:
        """Take it out of the queue, and find out anew which backends suit it."""
        self.life.withdraw()
        self.begin()

    def divert(self) -> None:
        """Whenever it needs a backend, now or after a failure, it goes to the process that has taken over."""
        self.life.divert(lambda: self._client.pass_on(self.life.began_at, self._as_received(), self.upload))

    def _as_received(self) -> Iterator[bytes]:
        try:
            yield self._request.raw
            if body := self._body:
                body.rewind()
                while body.unread:
                    yield body.read()
        finally:
            self._drop_body()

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
        while body.unread and not upstream.congested and not upstream.closed:
            upstream.write(body.read())
        if body.unread:
            return
        if self.life.phase is REPLYING or body.size > max(self._kept_bytes, upstream.refusable_bytes):
            body.clear()
        self._client.active_at = now = monotonic()
        if not self.upload:
            self.life.uploaded(now)

    @property
    def _kept_bytes(self) -> int:
        """Of a body, until the reply begins."""
        return self._shared.limits.retry_body_bytes

    @property
    def congested(self) -> bool:
        """Whether to stop reading from the client."""
        body = self._body
        if self.upstream:
            return self.upstream.congested or bool(body and body.unread)
        return bool(body and body.full)

    def _all_sent(self) -> bool:
        return self.upload is None and not (self._body and self._body.unread)

    def client_left(self) -> None:
        self.life.left(self._all_sent(), watch=self._watch)

    def _watch(self, lease: Lease) -> None:
        assert self.upstream
        Leftover(self.upstream, lease, self._shared.timeouts.reply_header, monotonic())
        self.upstream = None

    def check_time(self, now: float, quiet_s: float) -> None:
        limits = self._shared.timeouts
        life = self.life
        phase = life.phase
        awaits_continue = self.upload is not None and self._request.expects
        if phase is TUNNEL:
            if quiet_s > limits.websocket_idle:
                life.give_up(408, "the WebSocket was silent for too long")
        elif phase is WAITING or phase is CONNECTING:
            pass  # each has a timer of its own
        elif self._client.congested or (self.upload and not (self.congested or awaits_continue)):
            self._await_client(now, quiet_s)
        elif quiet_s > (limits.idle if phase is REPLYING else limits.reply_header):
            life.timed_out(self._repeat)
        else:
            life.check_silence(now, held_up=False, awaits_continue=awaits_continue)

    def _await_client(self, now: float, quiet_s: float) -> None:
        if quiet_s > self._shared.timeouts.idle:
            self.life.give_up(408, "the client was silent for too long")
        elif self.life.phase is not GATHERING:
            self.life.check_silence(now, held_up=True)
        elif self._request.length == CHUNKED and (quiet_s > _PAUSE_S or now > self._gathers_until):
            self._submit()

    # For the lifecycle.

    @property
    def client(self) -> str:
        return self._shared.clients.of(self._request.head)

    @property
    def level(self) -> Level:
        priorities, request = self._shared.site.priorities, self._request
        return priorities.level_of(request.host, request.target, values_in(request.raw), self._client.trusted)

    @property
    def fingerprint(self) -> int:
        return hash(self._request.head)

    @property
    def entry(self) -> Entry:
        request = self._request
        return Entry(self._client.peer, request.method, request.target, self._sent_bytes, request.id)

    @property
    def _repeat(self) -> Repeat:
        body = self._body
        small = body is None or body.size <= self._shared.limits.retry_body_bytes
        return Repeat(
            possible=body is None or body.whole,
            harmless=self._request.idempotent and small,
            wanted=not self._client.ended,
        )

    def connect(self, lease: Lease) -> None:
        connections = self._shared.connections
        body = self._body
        # Only a request that is still at hand afterwards can risk a connection that the backend may be closing.
        kept = body is None or (self.upload is None and body.size <= self._shared.limits.retry_body_bytes)
        http2 = lease.backend.settings.http2 and not self._request.upgrade
        upstream: Channel | None
        if http2:
            upstream = connections.links.take(lease.backend)
        elif not kept:
            upstream = None
        elif self._request.idempotent:
            upstream = connections.take(lease.backend)
        else:
            upstream = connections.take_safe(lease.backend)
        if upstream:
            self._send(upstream)
        else:
            self._opening = connections.open(lease.backend, self._opened, http2, may_settle=kept)

    def let_go(self) -> None:
        upstream = self.upstream
        self.upstream = None
        if self._opening:
            self._opening.cancel()
        if upstream:
            phase = self.life.phase
            if phase is TUNNEL and isinstance(upstream, Upstream) and not upstream.congested:
                self._shared.outbox.flush()
                upstream.transport.close()  # lets the closing frame out
            upstream.finish(phase is REPLYING and self._all_sent())

    def refuse(self, status: int, reason: str) -> None:
        self._drop_body()
        self._client.refuse(status, reason, self._request.head, self._request.id)

    def cut(self, status: int) -> None:
        self._drop_body()
        self._client.cut(reset=self._until_close or status in (408, CLIENT_LEFT))

    def _drop_body(self) -> None:
        if self._body:
            self._body.clear()
        if self._backlog:
            self._backlog.clear()

    # From the backend's connection.

    def _opened(self, result: Channel | OSError) -> None:
        if self.life.phase is not CONNECTING:
            if not isinstance(result, OSError):
                result.drop()
        elif not isinstance(result, OSError):
            self._send(result)
        elif our_fault(result):
            self.life.give_up(503, "the dispatcher is out of file descriptors or memory")
        else:
            assert self.life.lease
            self.life.unreached(blame(result, self.life.lease, connected=False), self._repeat)

    def _send(self, upstream: Channel) -> None:
        request = self._request
        client = self._client
        body = self._body
        self.upstream = upstream
        client.active_at = now = monotonic()
        try:
            data = addressed(request.head + self._id_line, request.host is not None, upstream.backend)
            self.life.sent(now)
            if body:
                body.rewind()
                data += body.read()
            upstream.send(self, data, now, request.method, not request.old)
        except BadMessage as error:
            return self.life.give_up(error.status, str(error))
        if not request.idempotent and upstream.idle_at:
            self._shared.outbox.flush()  # the connection was open a moment ago, and may not be for long
        if body or client.congested:
            self.regulate()

    def regulate(self) -> None:
        self._forward()
        self._client.regulate()

    def replied(self, reply: Reply, data: bytes, done: bool, only_head: bool = False) -> None:
        if reply.status < 200:
            return self._interim(reply, data)
        now = monotonic()
        self.life.replied(reply.status, now, self._request.lasting and has_events(reply.head), only_head)
        if self._body and not self._body.unread:
            self._body.clear()
        self._reply = reply
        head = self._head_of(reply)
        old = self._request.old
        if reply.length < 0:
            self._until_close = old
            if not old:
                head += b"Transfer-Encoding: chunked\r\n"
        # After an early reply the client may or may not send the rest, so nothing that follows can be trusted.
        if self.upload or self._until_close or self._shared.site.draining or not self._keep_alive:
            self._keep_alive = False
            head += b"Connection: close\r\n"
        elif old:
            head += b"Connection: keep-alive\r\n"
        self._pass_on(b"\r\n".join((head, data)), done, now)

    def _head_of(self, reply: Reply) -> bytes:
        head = reply.head + self._id_line
        if self._shared.sticky and self.life.lease:
            return self._shared.sticky.replied(self._request, head, self.life.lease.backend)
        return head

    def _interim(self, reply: Reply, data: bytes) -> None:
        if reply.status != 101:
            self._request.expects &= reply.status != 100
            if not self._request.old:
                self._pass_on(reply.head + b"\r\n", False, monotonic())
        elif self._request.upgrade:
            self._keep_alive = False
            self.upload = Body()
            self.life.replied(101, monotonic())
            head = self._head_of(reply) + b"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
            self._pass_on(head + data, False, monotonic())
            self._client.advance()
        else:
            self.life.give_up(502, "the backend switched protocols unasked", FAILED)

    def received(self, data: bytes, done: bool) -> None:
        now = monotonic()
        if not done:
            self.life.received(data, now, held_up=self.upload is not None)
        self._pass_on(data, done, now)

    def _pass_on(self, data: bytes, done: bool, now: float) -> None:
        client = self._client
        client.active_at = now
        if self._backlog or (client.congested and self.can_keep_more):
            return self._keep(data, done)
        self._sent_bytes += len(data)
        self._shared.outbox.put(client.transport, data)
        if done:
            self._finish()

    def _finish(self) -> None:
        self.life.finish(self.life.status)
        if self._body:
            self._drop_body()
        self._client.finished(self._keep_alive)

    # For a client that is behind with reading.

    @property
    def can_keep_more(self) -> bool:
        if self._backlog is None:
            return self._reply is not None and not is_stream(self._reply.head)
        return not self._backlog.full

    def _keep(self, data: bytes, done: bool) -> None:
        if self._backlog is None:
            self._backlog = Backlog(self._shared.site.replies_disk)
        self._backlog.add(data)
        if done:
            self.life.taken()
        self._client.regulate()

    def catch_up(self) -> None:
        client = self._client
        if not self._backlog:
            return
        self._shared.outbox.flush()
        while self._backlog and not (client.congested or client.transport.is_closing()):
            data = self._backlog.read()
            self._sent_bytes += len(data)
            client.transport.write(data)
        if self.upstream:
            client.regulate()
        elif not self._backlog and self.life.phase is REPLYING:
            self._finish()

    def broke(self, reason: str, how: Break) -> None:
        http2 = not isinstance(self.upstream, Upstream)
        self.upstream = None
        if lease := self.life.broke(reason, how, self._repeat):
            self._opening = self._shared.connections.open(lease.backend, self._opened, http2)
