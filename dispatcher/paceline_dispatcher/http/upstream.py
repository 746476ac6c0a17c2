"""Connections to backends: reading replies from one, and keeping idle ones for the next request."""

import asyncio
import contextlib
import errno
import os
from collections import defaultdict
from collections.abc import Callable
from time import monotonic
from typing import Protocol, cast

from paceline_dispatcher.config import Config
from paceline_dispatcher.http.bodies import LAST_CHUNK, BadMessage, Body, Chunked, Sized
from paceline_dispatcher.http.heads import CHUNKED, END, Reply
from paceline_dispatcher.http.outbox import Outbox
from paceline_dispatcher.routing.backend import Backend

_IDLE_S = 30.0
_OUR_OWN = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


def our_fault(error: OSError) -> bool:
    """This machine ran out of something, which says nothing about the backend."""
    return error.errno in _OUR_OWN


class Reader(Protocol):
    """Whoever sent the request. After `done` or `broke` it hears no more."""

    def replied(self, reply: Reply, data: bytes, done: bool) -> None:
        """A head, with the start of its body. Interim (1xx) heads come first."""

    def received(self, data: bytes, done: bool) -> None: ...

    def broke(self, reason: str, heard: bool) -> None:
        """`heard` says whether any byte of a reply had arrived."""

    def regulate(self) -> None:
        """The connection's `congested` has changed."""


class Upstream(asyncio.Protocol):
    __slots__ = (
        "_body", "_chunked", "_heard", "_owner", "_partial", "_paused", "_reader", "_to_head",
        "backend", "congested", "idle_at", "reusable", "transport",
    )  # fmt: skip
    transport: asyncio.Transport

    def __init__(self, owner: "Connections", backend: Backend) -> None:
        self._owner, self.backend = owner, backend
        self._reader: Reader | None = None
        self._body: Body | None = None
        self._partial = b""
        self._heard = self._paused = self.congested = self.reusable = False
        self.idle_at = 0.0  # when it last became idle; 0 until then

    def send(self, reader: Reader, data: bytes, to_head: bool = False, chunked: bool = False) -> None:
        """With `chunked`, a reply of unknown length is handed over in chunks."""
        self._reader, self._to_head, self._chunked = reader, to_head, chunked
        self._heard = self.reusable = False
        self._owner.outbox.put(self.transport, data)

    def write(self, data: bytes) -> None:
        self._owner.outbox.put(self.transport, data)

    def pause(self, paused: bool) -> None:
        if paused != self._paused and not self.transport.is_closing():
            self._paused = paused
            (self.transport.pause_reading if paused else self.transport.resume_reading)()

    def finish(self, whole_request_sent: bool) -> None:
        """Keep the connection if both messages are complete. Otherwise drop it."""
        self._reader = self._body = None
        if self.reusable and whole_request_sent and not self.congested:
            if self._paused:
                self.pause(False)
            self.idle_at = monotonic()
            self._owner.idle[self.backend].append(self)
        else:
            self.reusable = False
            self.transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        reader = self._reader
        if reader is None:  # such as a 408 on an idle connection
            return self.transport.abort()
        self._heard = True
        try:
            if self._body is None:
                self._read_heads(reader, self._partial + data)
            else:
                reader.received(*self._feed(self._body, data))
        except BadMessage as error:
            self._break(str(error))

    def _read_heads(self, reader: Reader, data: bytes) -> None:
        limit = self._owner.header_bytes
        while self._reader is reader:
            end = data.find(END) + 4
            if not 4 <= end <= limit:
                if len(data) > limit:
                    raise BadMessage("the reply's headers are too large")
                if b"\n\n" in data or not b"HTTP/".startswith(data[:5]):
                    raise BadMessage("the reply is not HTTP/1.1 or 1.0")
                self._partial = data
                return
            reply, data, self._partial = Reply(data[:end], self._to_head), data[end:], b""
            length = reply.length
            if reply.status == 101:
                self._body = Body()
                return reader.replied(reply, data, False)
            if reply.status < 200:
                reader.replied(reply, b"", False)
                continue
            self.reusable = reply.keep_alive
            if length == len(data):
                return reader.replied(reply, data, True)
            self._body = (
                Sized(length)
                if length >= 0
                else Chunked(limit, self._chunked)
                if length == CHUNKED
                else Body(self._chunked)
            )
            return reader.replied(reply, *self._feed(self._body, data))

    def _feed(self, body: Body, data: bytes) -> tuple[bytes, bool]:
        out, surplus = body.feed(data)
        if surplus:
            self.reusable = False
        return out, body.done

    def _break(self, reason: str) -> None:
        reader = self._reader
        self.finish(False)
        if reader is not None:
            reader.broke(reason, self._heard)

    def eof_received(self) -> None:
        self._ended(clean=True)

    def connection_lost(self, error: Exception | None) -> None:
        if error and self._reader and not self._heard and not self.backend.endpoint.tls:
            # A backend that refuses an upload replies and closes, and our next write can fail before we have read that.
            with contextlib.suppress(OSError, AttributeError, ValueError):
                if data := os.read(self.transport.get_extra_info("socket").fileno(), 1 << 18):
                    self.data_received(data)
        self._ended(clean=error is None)

    def _ended(self, clean: bool) -> None:
        self.reusable = False
        if self._reader is None:
            self._owner.closed(self)
        elif clean and self._body is not None and type(self._body) is Body:
            self._reader.received(LAST_CHUNK if self._body.chunked else b"", True)
        else:
            self._break("the backend closed the connection")

    def pause_writing(self) -> None:
        self.congested = True
        if self._reader:
            self._reader.regulate()

    def resume_writing(self) -> None:
        self.congested = False
        if self._reader:
            self._reader.regulate()


class Connections:
    """Requests, probes and checks share these, so a backend that serves one connection at a time is not blocked."""

    def __init__(self, config: Config) -> None:
        self.idle: defaultdict[Backend, list[Upstream]] = defaultdict(list)  # newest last
        self.outbox = Outbox()
        self._closes_after_s: dict[Backend, float] = {}
        self._opening: set[asyncio.Task[Upstream]] = set()
        self.configure(config)

    def configure(self, config: Config) -> None:
        self.header_bytes, self._connect_s = config.limits.header_bytes, config.timeouts.connect
        self._tls = config.tls.for_backends() if any(b.url.startswith("https") for b in config.backends) else None

    def take(self, backend: Backend, repeatable: bool = True) -> Upstream | None:
        """A request that cannot be sent twice avoids a connection that the backend may be about to close."""
        idle = self.idle[backend]
        while idle:
            if not repeatable and monotonic() - idle[-1].idle_at > min(1.0, self._closes_after_s.get(backend, 2) / 2):
                return None
            upstream = idle.pop()
            if not upstream.transport.is_closing():
                return upstream
        return None

    async def connect(self, backend: Backend) -> Upstream:
        at = backend.endpoint
        tls, name = (self._tls, at.server_name) if at.tls else (None, None)
        if at.tls and tls is None:
            raise ConnectionRefusedError("the backend was removed")
        async with asyncio.timeout(self._connect_s):
            _, upstream = await asyncio.get_running_loop().create_connection(
                lambda: Upstream(self, backend), at.host, at.port, ssl=tls, server_hostname=name
            )
        if upstream.transport.is_closing():
            raise ConnectionResetError("the backend closed the connection")
        return upstream

    def open(self, backend: Backend, then: Callable[[Upstream | OSError], None]) -> "asyncio.Task[Upstream]":
        """`connect` for callbacks. Cancelling the task before it is done cancels the call."""

        def deliver(task: "asyncio.Task[Upstream]") -> None:
            self._opening.discard(task)
            if task.cancelled():
                return
            if error := task.exception():
                then(error if isinstance(error, OSError) else OSError(str(error)))
            elif task.result().transport.is_closing():
                then(ConnectionResetError("the backend closed the connection"))
            else:
                then(task.result())

        task = asyncio.get_running_loop().create_task(self.connect(backend))
        self._opening.add(task)
        task.add_done_callback(deliver)
        return task

    def closed(self, upstream: Upstream) -> None:
        idle = self.idle.get(upstream.backend, [])
        if upstream in idle:
            idle.remove(upstream)
            self._closes_after_s[upstream.backend] = monotonic() - upstream.idle_at

    def expire(self, now: float, wanted: set[Backend]) -> None:
        """Close the connections that have long been idle, and all to backends that are no longer wanted."""
        for backend, idle in list(self.idle.items()):
            while idle and (backend not in wanted or idle[0].idle_at < now - _IDLE_S):
                idle.pop(0).transport.abort()
            if backend not in wanted:
                del self.idle[backend]
                self._closes_after_s.pop(backend, None)

    def close(self) -> None:
        self.expire(0.0, set())
        for task in self._opening:
            task.cancel()
