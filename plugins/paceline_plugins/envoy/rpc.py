"""The server's side of gRPC on one HTTP/2 connection. This file must not know what the messages mean.

It runs on the event loop itself. grpcio hands each message through several threads, and a request waits for three.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping
from typing import Final, Protocol

import ngh2

from paceline_dispatcher.http import grpc
from paceline_dispatcher.http.http2 import Link, Stream

log = logging.getLogger("paceline")

_HEAD: Final = [(b":status", b"200"), (b"content-type", grpc.CONTENT_TYPE)]
_HEAD_BYTES, _HEADERS = 64 * 1024, 256
# A waiting request holds a stream, and the queue has its own limit. Envoy ends many a call by resetting its stream.
_ANY_NUMBER: Final = 2**31 - 1


class Handler(Protocol):
    """Serves one call."""

    @property
    def congested(self) -> bool:
        """Pauses the call's messages. It is asked again whenever it sends one."""

    @property
    def has_more(self) -> bool:
        """Keeps the call open after the caller's last message. It is asked again whenever it sends one."""

    def receive(self, message: bytes, /) -> None: ...

    def close(self) -> None:
        """No more will come, however the call ended."""


Send = Callable[[bytes], None]
Methods = Mapping[bytes, Callable[[Send], Handler]]  # by path


class _Call(Stream["Connection"]):
    __slots__ = ("_handler", "_incoming", "_method")

    def __init__(self, link: "Connection", number: int, method: Callable[[Send], Handler] | None) -> None:
        super().__init__(link, number)
        self._method = method
        self._handler: Handler | None = None
        self._incoming = bytearray()

    def catch_up(self) -> None:
        if self.heads and not self.closed:
            self._begin()
        if self._handler:
            for piece in self.pieces:
                self._incoming += piece
            self._read()
        self._discard()
        handler = self._handler
        if handler and (self.closed or (self.heard_all and not handler.has_more)):
            self._end(grpc.OK)
        self.pause(self._handler is not None and self._handler.congested)

    def _begin(self) -> None:
        self.heads.clear()
        self.link.h2.send_response(self.number, _HEAD)
        self.link.send_soon()
        if self._method:
            self._handler = self._method(self._send)
        else:
            self._end(grpc.UNIMPLEMENTED)

    def _read(self) -> None:
        incoming = self._incoming
        while self._handler and len(incoming) >= grpc.PREFIX_BYTES:
            if incoming[0]:  # it is compressed
                return self._end(grpc.UNIMPLEMENTED)
            end = grpc.PREFIX_BYTES + int.from_bytes(incoming[1 : grpc.PREFIX_BYTES])
            if len(incoming) < end:
                return
            message = bytes(incoming[grpc.PREFIX_BYTES : end])
            del incoming[:end]
            try:
                self._handler.receive(message)
            except Exception:  # the connection's other calls must go on
                log.exception("the picker failed a call")
                self._end(grpc.INTERNAL)

    def _send(self, message: bytes) -> None:
        if not (self.closed or self.said_all):
            self.link.h2.send_data(self.number, grpc.framed(message))
            self.link.send_soon()
            if self._paused or self.heard_all:
                self.link.due[self] = None

    def _end(self, status: int) -> None:
        handler, self._handler = self._handler, None
        if handler:
            handler.close()
        if not self.closed:
            self.said_all = True
            self.link.h2.send_trailers(self.number, [(b"grpc-status", b"%d" % status)])
            self.link.send_soon()


class Connection(Link[_Call]):
    def __init__(self, methods: Methods, connections: set["Connection"]) -> None:
        super().__init__(ngh2.Role.SERVER, _HEAD_BYTES, _HEADERS, _ANY_NUMBER, (_ANY_NUMBER, _ANY_NUMBER))
        self._methods = methods
        self._connections = connections

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._connections.add(self)
        super().connection_made(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._connections.discard(self)
        super().connection_lost(error)

    def _note(self, event: ngh2.Event) -> None:
        if isinstance(event, ngh2.RequestReceived):
            method = self._methods.get(dict(event.headers).get(b":path", b""))
            self.opened(_Call(self, event.stream_id, method), event)
        else:
            super()._note(event)

    def failed(self, reason: str) -> None:
        log.warning("the picker closed a connection that is not gRPC; is TLS on at one end only? (%s)", reason)
        super().failed(reason)

    def drain(self) -> None:
        """Ask for no more calls."""
        if not self.ended:
            self.h2.send_shutdown_notice()
            self.send_soon()

    def _close(self) -> None:
        self.transport.close()
