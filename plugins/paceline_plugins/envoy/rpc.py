"""The server's side of gRPC on one HTTP/2 connection. This file must not know what the messages mean.

It runs on the event loop itself. grpcio hands each message through several threads, and a request waits for three.
"""

import asyncio
import logging
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, cast

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.exceptions import ProtocolError
from h2.settings import SettingCodes, Settings
from hyperframe.frame import GoAwayFrame

log = logging.getLogger("paceline")

_PREFIX = struct.Struct(">?I")  # of a message: whether it is compressed, and its length
_HEAD = [(b":status", b"200"), (b"content-type", b"application/grpc")]
_OK, _UNIMPLEMENTED, _INTERNAL = b"0", b"12", b"13"
_MOST = 2**31 - 1  # streams, and the highest number of one
_STREAM_WINDOW = 1 << 18  # bytes that may yet come on a stream that has been paused
_CONNECTION_WINDOW = 1 << 24
_SETTINGS = {
    SettingCodes.MAX_CONCURRENT_STREAMS: _MOST,  # a waiting request holds a stream, and the queue has its own limit
    SettingCodes.INITIAL_WINDOW_SIZE: _STREAM_WINDOW,
}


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


@dataclass(slots=True)
class _Stream:
    handler: Handler | None = None
    incoming: bytearray = field(default_factory=bytearray)
    outgoing: bytearray = field(default_factory=bytearray)
    taken: int = 0  # bytes of its window that have not been given back
    begun: bool = False  # whether our headers have gone
    heard_all: bool = False
    status: bytes | None = None  # follows `outgoing`

    def close_if_done(self) -> None:
        if self.heard_all and not (self.handler and self.handler.has_more):
            self.close(_OK)

    def close(self, status: bytes) -> None:
        self.status = self.status or status
        handler, self.handler = self.handler, None
        if handler:
            handler.close()


class Connection(asyncio.Protocol):
    def __init__(self, methods: Methods, connections: set["Connection"]) -> None:
        self._methods = methods
        self._connections = connections
        self._streams: dict[int, _Stream] = {}
        self._due: set[int] = set()  # streams that may have something to write
        self._blocked: set[int] = set()  # streams that wait for the peer's window
        self._taken = 0
        self._h2 = H2Connection(H2Configuration(client_side=False, validate_outbound_headers=False))
        self._h2.local_settings = Settings(client=False, initial_values=_SETTINGS)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._connections.add(self)
        self._h2.initiate_connection()
        self._h2.increment_flow_control_window(_CONNECTION_WINDOW)
        self._flush()

    def connection_lost(self, error: Exception | None) -> None:
        self._connections.discard(self)
        while self._streams:  # newest first, so that no freed slot goes to a call that is about to close
            self._streams.popitem()[1].close(_INTERNAL)

    def pause_writing(self) -> None:
        self.transport.pause_reading()

    def resume_writing(self) -> None:
        self.transport.resume_reading()

    def drain(self) -> None:
        """Ask for no more calls. h2's own way of saying so would end the present ones."""
        if not self.transport.is_closing():
            self.transport.write(GoAwayFrame(last_stream_id=_MOST).serialize())

    # Reading.

    def data_received(self, data: bytes) -> None:
        try:
            for event in self._h2.receive_data(data):
                self._handle(event)
        except ProtocolError as error:
            log.warning("the picker closed a connection that is not gRPC; is TLS on at one end only? (%s)", error)
            self.transport.write(self._h2.data_to_send())
            self.transport.close()
        self._flush()

    def _handle(self, event: events.Event) -> None:
        match event:
            case events.DataReceived():
                self._taken += event.flow_controlled_length
                if stream := self._streams.get(event.stream_id):
                    stream.taken += event.flow_controlled_length
                    self._due.add(event.stream_id)
                    self._read(stream, event.data)
            case events.RequestReceived():
                self._open(event.stream_id, dict(event.headers).get(b":path", b""))
            case events.StreamEnded() if stream := self._streams.get(event.stream_id):
                self._due.add(event.stream_id)
                stream.heard_all = True
                stream.close_if_done()
            case events.StreamReset() if stream := self._streams.pop(event.stream_id, None):
                self._blocked.discard(event.stream_id)
                stream.close(_INTERNAL)
            case events.WindowUpdated() | events.RemoteSettingsChanged():
                self._due |= self._blocked
                self._blocked.clear()
            case events.ConnectionTerminated():
                self.transport.close()

    def _open(self, number: int, path: bytes) -> None:
        stream = self._streams[number] = _Stream()

        def send(message: bytes) -> None:
            stream.outgoing += _PREFIX.pack(False, len(message)) + message
            if not self._due:
                asyncio.get_running_loop().call_soon(self._flush)
            self._due.add(number)

        self._due.add(number)
        if method := self._methods.get(path):
            stream.handler = method(send)
        else:
            stream.close(_UNIMPLEMENTED)

    @staticmethod
    def _read(stream: _Stream, data: bytes) -> None:
        incoming = stream.incoming
        if stream.handler:
            incoming += data
        while stream.handler and len(incoming) >= _PREFIX.size:
            compressed, length = _PREFIX.unpack_from(incoming)
            end = _PREFIX.size + length
            if compressed:
                return stream.close(_UNIMPLEMENTED)
            if len(incoming) < end:
                return
            message = bytes(incoming[_PREFIX.size : end])
            del incoming[:end]
            try:
                stream.handler.receive(message)
            except Exception:  # the connection's other calls must go on
                log.exception("the picker failed a call")
                stream.close(_INTERNAL)

    # Writing.

    def _flush(self) -> None:
        if self.transport.is_closing():
            return
        while self._due:
            number = self._due.pop()
            if stream := self._streams.get(number):
                self._write(number, stream)
        if self._taken > _CONNECTION_WINDOW // 2:
            self._h2.increment_flow_control_window(self._taken)
            self._taken = 0
        if data := self._h2.data_to_send():
            self.transport.write(data)

    def _write(self, number: int, stream: _Stream) -> None:
        h2, outgoing = self._h2, stream.outgoing
        stream.close_if_done()
        if not stream.begun:
            stream.begun = True
            h2.send_headers(number, _HEAD)
        while outgoing:
            room = min(h2.local_flow_control_window(number), h2.max_outbound_frame_size)
            if room <= 0:
                return self._blocked.add(number)
            h2.send_data(number, bytes(outgoing[:room]))
            del outgoing[:room]
        if stream.status:
            del self._streams[number]
            h2.send_headers(number, [(b"grpc-status", stream.status)], end_stream=True)
        elif stream.taken > _STREAM_WINDOW // 2 and stream.handler and not stream.handler.congested:
            h2.increment_flow_control_window(stream.taken, number)
            stream.taken = 0
