"""The dispatcher's own small requests, such as load reports and health checks."""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from paceline_dispatcher.http import grpc
from paceline_dispatcher.http.addressing import addressed
from paceline_dispatcher.http.connections import Channel, Connections, Opening
from paceline_dispatcher.http.heads import Reply
from paceline_dispatcher.lifecycle.request import Break
from paceline_dispatcher.routing.fleet.backend import Backend


class Sending(NamedTuple):
    """For a request that is not a plain GET."""

    method: str
    document: bytes
    lines: bytes = b""  # further headers
    content_type: bytes = b"application/json"


def _request(backend: Backend, path: str, sending: Sending | None) -> bytes:
    head = f"{sending.method if sending else 'GET'} {path} HTTP/1.1\r\nUser-Agent: paceline\r\n".encode()
    if sending is None:
        return addressed(head, False, backend)
    head += b"%bContent-Type: %b\r\n" % (sending.lines, sending.content_type)
    head += b"Content-Length: %d\r\n" % len(sending.document)
    return addressed(head, False, backend) + sending.document


class Fetch:
    """Calls `then` once, later, with the status and body or with an error, unless it is cancelled."""

    __slots__ = (
        "_backend", "_body", "_connections", "_http2", "_limit", "_opening", "_request", "_resends", "_status", "_then",
        "_upstream",
    )  # fmt: skip

    def __init__(
        self,
        connections: Connections,
        backend: Backend,
        path: str,
        limit: int,
        then: Callable[[tuple[int, bytes] | OSError], None],
        sending: Sending | None = None,
    ) -> None:
        self._connections = connections
        self._backend = backend
        self._limit = limit
        self._then: Callable[[tuple[int, bytes] | OSError], None] | None = then
        self._request = _request(backend, path, sending)
        self._status, self._body = 0, b""
        self._opening: Opening | None = None
        self._http2 = backend.settings.http2 or grpc.is_grpc(self._request)
        self._resends = True  # once, if the backend closes the connection before it has the request
        self._upstream: Channel | None = connections.links.take(backend) if self._http2 else connections.take(backend)
        if self._upstream:
            self._upstream.send(self, self._request, monotonic())
        else:
            self._opening = connections.open(backend, self._opened, self._http2)

    def cancel(self) -> None:
        self._then = None
        if self._opening:
            self._opening.cancel()
        if self._upstream:
            self._upstream.finish(False)
            self._upstream = None

    def _end(self, result: tuple[int, bytes] | OSError) -> None:
        then = self._then
        self.cancel()
        if then:
            then(result)

    def _opened(self, result: Channel | OSError) -> None:
        if isinstance(result, OSError):
            self._end(result)
        elif self._then is None:
            result.finish(False)
        else:
            self._upstream = result
            result.send(self, self._request, monotonic())

    def replied(self, reply: Reply, data: bytes, done: bool) -> None:
        has_only_status = done and reply.status == 200 and reply.length == 0 and grpc.is_grpc(reply.head)
        self._status = grpc.status_in(reply.head) if has_only_status else reply.status
        self.received(data, done)

    def received(self, data: bytes, done: bool) -> None:
        self._body += data
        if done and self._upstream:
            self._upstream.finish(True)
            self._upstream = None
        if done or len(self._body) > self._limit:  # a body longer than the limit is cut off
            self._end((self._status, self._body))

    def broke(self, reason: str, how: Break) -> None:
        upstream, self._upstream = self._upstream, None
        if self._resends and upstream and (upstream.idle_at or self._http2) and how is not Break.RECEIVED:
            self._resends = False
            self._opening = self._connections.open(self._backend, self._opened, self._http2)
        else:
            self._end(OSError(reason))

    def regulate(self) -> None:
        """The request is too small to need backpressure."""


async def fetch(
    connections: Connections, backend: Backend, path: str, limit: int, limit_s: float, sending: Sending | None = None
) -> tuple[int, bytes]:
    """`Fetch` for `await`. Raises OSError, of which TimeoutError is one."""
    result: asyncio.Future[tuple[int, bytes] | OSError] = asyncio.get_running_loop().create_future()
    started = Fetch(
        connections, backend, path, limit, lambda got: None if result.done() else result.set_result(got), sending
    )
    try:
        answer = await asyncio.wait_for(result, limit_s)
    finally:
        started.cancel()
    if isinstance(answer, OSError):
        raise answer
    return answer
