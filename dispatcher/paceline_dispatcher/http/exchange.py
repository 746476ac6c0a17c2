"""One request's life: wait for a lease, connect, relay both ways, retry if that is safe, release.

Every failure goes through `_failed`, which decides from whose fault it was and how far the request got.
"""

import asyncio
from time import monotonic
from typing import TYPE_CHECKING

from paceline_dispatcher.http.bodies import Body, Chunked, Sized
from paceline_dispatcher.http.heads import CHUNKED, Reply, Request
from paceline_dispatcher.http.upstream import Upstream, our_fault
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.ejection import Outcome
from paceline_dispatcher.routing.router import Lease

if TYPE_CHECKING:
    from paceline_dispatcher.http.client import Client

_READ_AHEAD = 64 * 1024  # of a request's body, before it has a backend
_CROSSED_S = 0.5  # a reused connection that ends this soon, unanswered, was being closed as we wrote to it


class Exchange:
    __slots__ = (
        "_attempts", "_kept", "_opening", "_sent_at", "_until_close", "backend", "began_at", "client", "keep_alive",
        "lease", "request", "sent_bytes", "service_s", "status", "tried", "upload", "upstream",
    )  # fmt: skip

    def __init__(self, client: "Client", request: Request, now: float) -> None:
        self.client, self.request, self.began_at = client, request, now
        self.tried: tuple[Backend, ...] = ()
        self.lease: Lease | None = None
        self.backend: Backend | None = None
        self.upstream: Upstream | None = None
        self.service_s: float | None = None
        self.status = self.sent_bytes = self._attempts = 0  # `status` is set once the client has a reply's head
        self.keep_alive, self._until_close = request.keep_alive, False
        self._opening: asyncio.Task[Upstream] | None = None
        self._kept: bytes | bytearray | None = b""  # the body so far, while it may have to be sent (again)
        self.upload: Body | None = None  # the rest of the body, while there is one
        if request.length:
            self._kept = bytearray()
            self.upload = (
                Chunked(client.relay.limits.header_bytes) if request.length == CHUNKED else Sized(request.length)
            )

    # From the client.

    def feed(self, upload: Body, data: bytes) -> bytes:
        """Takes more of the request, and returns what lies beyond its end."""
        out, rest = upload.feed(data)
        self.request.expects = False
        if upload.done:
            self.upload = None
        if self._kept is not None:
            self._kept += out
        if self.upstream:
            self.upstream.write(out)
            self._sent(monotonic())
        self.regulate()
        return rest

    @property
    def congested(self) -> bool:
        """Whether to stop reading the request's body."""
        return self.upstream.congested if self.upstream else len(self._kept or b"") > _READ_AHEAD

    def regulate(self) -> None:
        self.client.regulate()

    def abandon(self, status: int = 499, reason: str = "the client left") -> None:
        """End for a reason that is not the backend's."""
        self.client.relay.balancer.router.cancel(self)
        self._detach(Outcome.ABANDONED)
        self._give_up(status, reason)

    def check_time(self, quiet_s: float) -> None:
        limits, client = self.client.relay.timeouts, self.client
        if self.status == 101:
            if quiet_s > limits.websocket_idle:
                self.abandon(408, "the WebSocket was silent for too long")
        elif self.upstream is None:
            if self.lease is None and quiet_s > limits.waiting:
                self.abandon(503, "no backend came free in time")
        elif client.congested or (self.upload and not (self.congested or self.request.expects)):
            if quiet_s > limits.idle:
                self.abandon(408, "the client was silent for too long")
        elif quiet_s > (limits.idle if self.status else limits.reply_header):
            self._failed(Outcome.FAILED, 504, "the backend did not answer in time")

    # From the router.

    def granted(self, lease: Lease) -> None:
        self.lease = lease
        self.backend = backend = lease.backend
        upstream = self.client.relay.connections.take(backend, self.request.idempotent and not self.upload)
        if upstream:
            self._send(upstream)
        else:
            self._opening = self.client.relay.connections.open(backend, self._opened)

    def refused(self, reason: str) -> None:
        self._give_up(502 if self.tried else 503, "no backend could serve the request" if self.tried else reason)

    # From the backend's connection.

    def _opened(self, result: Upstream | OSError) -> None:
        self._opening, lease = None, self.lease
        if not isinstance(result, OSError):
            self._send(result) if lease else result.finish(False)
        elif lease and our_fault(result):
            self.abandon(503, "the dispatcher is out of file descriptors or memory")
        elif lease:
            # A full accept queue also makes connecting time out, and busy is not dead.
            busy = isinstance(result, TimeoutError) and lease.backend.succeeded_at > lease.granted_at
            self._failed(Outcome.ABANDONED if busy else Outcome.UNREACHABLE, 502, "no backend can be reached", False)

    def _send(self, upstream: Upstream) -> None:
        request, client = self.request, self.client
        self.upstream = upstream
        end = b"\r\n" if request.host is not None else f"Host: {upstream.backend.endpoint.authority}\r\n\r\n".encode()
        upstream.send(self, request.head + end + (self._kept or b""), request.method == b"HEAD", not request.old)
        client.active_at = self._sent_at = monotonic()
        self._sent(self._sent_at)
        if self.upload or client.congested:
            client.regulate()

    def _sent(self, now: float) -> None:
        if self.lease:
            self.lease.restart_clock(now)
        if not self.request.idempotent or (self._kept and len(self._kept) > self.client.relay.limits.retry_body_bytes):
            self._kept = None

    def replied(self, reply: Reply, data: bytes, done: bool) -> None:
        status, request, client = reply.status, self.request, self.client
        if status < 200:
            return self._interim(reply, data)
        self.status, self._kept, head = status, None, reply.head
        if reply.length < 0:
            self._until_close = request.old
            if not request.old:
                head += b"Transfer-Encoding: chunked\r\n"
        # After an early reply the client may or may not send the rest, so nothing that follows can be trusted.
        if self.upload or self._until_close or client.relay.draining or not self.keep_alive:
            self.keep_alive = False
            head += b"Connection: close\r\n"
        elif request.old:
            head += b"Connection: keep-alive\r\n"
        self.received(b"%b\r\n%b" % (head, data), done)

    def _interim(self, reply: Reply, data: bytes) -> None:
        if reply.status != 101:
            self.request.expects &= reply.status != 100
            if not self.request.old:
                self.received(reply.head + b"\r\n", False)
        elif self.request.upgrade and self.lease:
            # An open WebSocket may be idle for hours, so it holds no slot.
            self.status, self.keep_alive, self.upload, self._kept = 101, False, Body(), None
            lease, self.lease = self.lease, None
            lease.backend.open_sockets += 1
            lease.release(Outcome.DECLINED)
            self.received(reply.head + b"Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n" + data, False)
            self.client.advance()
        else:
            self._kept = None
            self._failed(Outcome.FAILED, 502, "the backend switched protocols unasked")

    def received(self, data: bytes, done: bool) -> None:
        client = self.client
        self.sent_bytes += len(data)
        client.active_at = monotonic()
        client.write(data)
        if done:
            self._detach(Outcome.of_status(self.status))
            client.relay.record(self, None)
            client.finished(self.keep_alive)

    def broke(self, reason: str, heard: bool) -> None:
        upstream, self.upstream = self.upstream, None
        if not (upstream and upstream.idle_at and not heard and monotonic() - self._sent_at < _CROSSED_S):
            self._failed(Outcome.FAILED, 502, reason)
        elif self._kept is None:
            self._failed(Outcome.ABANDONED, 502, reason)
        else:
            self._opening = self.client.relay.connections.open(upstream.backend, self._opened)

    # Endings.

    def _detach(self, outcome: Outcome) -> None:
        """The connection goes back before the lease, because releasing may hand the backend to the next request."""
        upstream, lease, self.upstream, self.lease = self.upstream, self.lease, None, None
        if self._opening:
            self._opening.cancel()
        if self.status == 101 and self.backend:
            self.backend.open_sockets -= 1
        if upstream:
            if self.status == 101 and not upstream.congested:
                self.client.relay.outbox.flush()
                upstream.transport.close()  # lets the closing frame out
            upstream.finish(outcome is not Outcome.ABANDONED and self.upload is None and self.status > 0)
        if lease:
            lease.release(outcome)
            self.service_s = lease.service_s

    def _failed(self, outcome: Outcome, status: int, reason: str, sent: bool = True) -> None:
        relay = self.client.relay
        if self.upstream:
            self.upstream.reusable = False
        self._detach(outcome)
        self._attempts += sent
        if self._kept is None or self.backend is None or (sent and not relay.may_retry(self._attempts)):
            return self._give_up(status, reason)
        self.tried += (self.backend,)
        if all(b.draining or b in self.tried for b in relay.balancer.router.backends):
            return self._give_up(status, reason)
        relay.balancer.live.counts["retries"] += 1
        self.client.active_at = monotonic()
        relay.balancer.submit(self)

    def _give_up(self, status: int, reason: str) -> None:
        begun, self.status = self.status, self.status or status
        self.client.relay.record(self, reason)
        if begun or status == 499:
            self.client.cut(reset=self._until_close or status in (408, 499))
        else:
            self.client.refuse(status, reason, self.request.method != b"HEAD")
