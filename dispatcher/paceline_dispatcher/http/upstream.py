"""One connection to a backend, and reading replies from it."""

import asyncio
import contextlib
import os
import select
import socket
import sys
from collections.abc import Hashable
from time import monotonic
from typing import Final, Protocol, cast

from paceline_dispatcher.http.bodies import LAST_CHUNK, BadMessage, Body, Chunked, Sized
from paceline_dispatcher.http.heads import CHUNKED, END, Reply, read_reply
from paceline_dispatcher.http.outbox import Outbox
from paceline_dispatcher.lifecycle.request import Break
from paceline_dispatcher.routing.fleet.backend import Backend

_ONE_WRITE: Final = 16 * 1024  # bytes that a socket takes whole or not at all
_CROSSED_S: Final = 0.5  # a reused connection that ends this soon, unanswered, was being closed as we wrote to it


def _unacknowledged(descriptor: int) -> int:
    """Bytes written that the other end has not acknowledged. Only Linux tells."""
    if sys.platform == "linux":
        import fcntl
        import termios

        with contextlib.suppress(OSError, ValueError):
            return int.from_bytes(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    return 0


class Keeper(Protocol):
    """Whoever keeps connections between requests."""

    outbox: Outbox
    header_bytes: int

    def keep(self, upstream: "Upstream") -> None: ...

    def closed(self, upstream: "Upstream", idle_s: float) -> None:
        """The backend closed a connection that it had offered to keep."""


class Reader(Protocol):
    """Whoever sent the request. After `done` or `broke` it hears no more."""

    def replied(self, reply: Reply, data: bytes, done: bool) -> None:
        """A head, with the start of its body. Interim (1xx) heads come first."""

    def received(self, data: bytes, done: bool) -> None: ...

    def broke(self, reason: str, how: Break) -> None: ...

    def regulate(self) -> None:
        """The connection's `congested` has changed."""


class Upstream(asyncio.Protocol):
    __slots__ = (
        "_asked", "_body", "_chunked", "_first_write", "_heard", "_keeper", "_partial", "_paused", "_reader",
        "_reusable", "_sent_at", "_written", "backend", "congested", "idle_at", "kind", "streamed", "transport",
    )  # fmt: skip
    transport: asyncio.Transport

    refusable_bytes = 0  # of a body, that are kept in case the backend refuses it unread

    def __init__(self, keeper: Keeper, backend: Backend) -> None:
        self._keeper = keeper
        self._reader: Reader | None = None
        self._body: Body | None = None
        self._partial = b""
        self._written = 0  # of the present request
        self._heard = self._paused = self._reusable = False
        self.backend = backend
        self.congested = False
        self.streamed = False  # whether its last reply was of unknown length
        self.kind: Hashable = None  # of its last exchange: what a backend may go by when it decides to close
        self.idle_at = 0.0  # when it last became idle; 0 until then

    @property
    def closed(self) -> bool:
        return self.transport.is_closing()

    def _descriptor(self) -> int:
        connection = self.transport.get_extra_info("socket")
        return int(connection.fileno()) if connection else -1

    def stirred(self) -> bool:
        """Whether anything has come that the event loop has yet to see. On an idle connection that is its end."""
        descriptor = self._descriptor()
        if descriptor < 0:
            return True
        poller = select.poll()
        poller.register(descriptor, select.POLLIN)
        return bool(poller.poll(0))

    def send(self, reader: Reader, data: bytes, now: float, method: bytes = b"", chunked: bool = False) -> None:
        """Our own requests give no `method`. With `chunked`, a reply of unknown length is handed over in chunks."""
        self._reader = reader
        self._asked = method
        self._chunked = chunked
        self._sent_at = now
        self._written = self._first_write = len(data)
        self._heard = self._reusable = False
        self._keeper.outbox.put(self.transport, data)

    def write(self, data: bytes) -> None:
        self._written += len(data)
        self._keeper.outbox.put(self.transport, data)

    def hang_up(self, reader: Reader) -> None:
        """Tell the backend that nobody is waiting, and leave it to `reader` to hear when it stops working."""
        self._reader = reader
        self._keeper.outbox.flush()
        self.pause(False)
        if self.transport.can_write_eof() and not self.transport.is_closing():
            with contextlib.suppress(OSError):
                self.transport.write_eof()
        else:  # TLS cannot be half closed
            self.transport.abort()

    def pause(self, paused: bool) -> None:
        if paused != self._paused and not self.transport.is_closing():
            self._paused = paused
            if paused:
                self.transport.pause_reading()
            else:
                self.transport.resume_reading()

    def finish(self, whole_request_sent: bool) -> None:
        """Keep the connection if both messages are complete. Otherwise drop it."""
        complete = self._body is None or self._body.done
        self._reader = self._body = None
        if self._reusable and complete and whole_request_sent and not self.congested:
            if self._paused:
                self.pause(False)
            self.idle_at = monotonic()
            self._keeper.keep(self)
        else:
            self.drop()

    def drop(self) -> None:
        self._reusable = False
        self.transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        reader = self._reader
        if reader is None:  # such as a 408 on an idle connection
            self._ended(clean=False)
            return self.drop()
        self._heard = True
        try:
            if self._body is None:
                self._read_heads(reader, self._partial + data)
            else:
                reader.received(*self._feed(self._body, data))
        except BadMessage as error:
            self._break(str(error), Break.RECEIVED)

    def _read_heads(self, reader: Reader, data: bytes) -> None:
        limit = self._keeper.header_bytes
        while self._reader is reader:
            end = data.find(END) + 4
            if not 4 <= end <= limit:
                if len(data) > limit:
                    raise BadMessage("the reply's headers are too large")
                if b"\n\n" in data or not b"HTTP/".startswith(data[:5]):
                    raise BadMessage("the reply is not HTTP/1.1 or 1.0")
                self._partial = data
                return
            reply = read_reply(data[:end], self._asked == b"HEAD")
            data = data[end:]
            self._partial = b""
            length = reply.length
            if reply.status == 101:
                self._body = Body()
                return reader.replied(reply, data, False)
            if reply.status < 200:
                reader.replied(reply, b"", False)
                continue
            self._reusable = reply.keep_alive
            self.streamed = length < 0
            self.kind = self.streamed, reply.status // 100, self._asked == b"GET", not self._asked
            if length == len(data):
                return reader.replied(reply, data, True)
            if length >= 0:
                self._body = Sized(length)
            else:
                self._body = Chunked(limit, self._chunked) if length == CHUNKED else Body(self._chunked)
            self._acknowledge()
            return reader.replied(reply, *self._feed(self._body, data))

    def _acknowledge(self) -> None:
        """Under Nagle's rule a backend keeps the rest of its reply until then, which Linux would put off for 40 ms."""
        if sys.platform == "linux" and (connection := self.transport.get_extra_info("socket")):
            with contextlib.suppress(OSError):  # as on a Unix socket
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _feed(self, body: Body, data: bytes) -> tuple[bytes, bool]:
        out, surplus = body.feed(data)
        if surplus:
            self._reusable = False
        return out, body.done

    def _break(self, reason: str, how: Break) -> None:
        reader = self._reader
        self.finish(False)
        if reader is not None:
            reader.broke(reason, how)

    def eof_received(self) -> None:
        self._ended(clean=True)

    def connection_lost(self, error: Exception | None) -> None:
        if error and self._reader and not self._heard and not self.backend.endpoint.tls:
            # A backend that refuses an upload replies and closes, and our next write can fail before we have read that.
            with contextlib.suppress(OSError):
                if data := os.read(self._descriptor(), 1 << 18):
                    self.data_received(data)
        self._ended(clean=error is None, write_failed=isinstance(error, BrokenPipeError))

    def _ended(self, clean: bool, write_failed: bool = False) -> None:
        was_kept = self._reusable
        self._reusable = False
        if self._reader is None:
            if was_kept:
                self._keeper.closed(self, monotonic() - self.idle_at)
        elif clean and self._body is not None and type(self._body) is Body:
            self._reader.received(LAST_CHUNK if self._body.chunked else b"", True)
        else:
            how = self._how_far(clean, write_failed)
            if self.idle_at and how is not Break.RECEIVED:
                self._keeper.closed(self, self._sent_at - self.idle_at)
            self._break("the backend closed the connection", how)

    def _how_far(self, clean: bool, write_failed: bool) -> Break:
        """A backend's close acknowledges all that had reached it. A reset proves nothing either way."""
        if self._heard:
            return Break.RECEIVED
        unwritten = self._keeper.outbox.withdraw(self.transport)
        never_written = write_failed and self._written == self._first_write <= _ONE_WRITE
        if never_written or unwritten + (clean and _unacknowledged(self._descriptor())) >= self._written:
            return Break.UNRECEIVED
        return Break.CROSSED if self.idle_at and monotonic() - self._sent_at < _CROSSED_S else Break.RECEIVED

    def pause_writing(self) -> None:
        self.congested = True
        if self._reader:
            self._reader.regulate()

    def resume_writing(self) -> None:
        self.congested = False
        if self._reader:
            self._reader.regulate()
