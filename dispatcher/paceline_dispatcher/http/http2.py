"""What both sides of HTTP/2 share: a link, which is one connection, and its streams. nghttp2 does the protocol.

The relay knows messages only as HTTP/1.1, so a stream puts that framing on what it receives, and takes it off what it
sends. nghttp2 reads a whole buffer before it reports anything. So all its events are noted first, and only then is
anyone told, who might otherwise write to a stream that has already been closed.
"""

import asyncio
import contextlib
import re
from collections.abc import Sequence
from time import monotonic
from typing import Any, Final, Generic, TypeVar, cast

import ngh2
from ngh2 import ErrorCode, Setting

from paceline_dispatcher.http import grpc
from paceline_dispatcher.http.bodies import Body, Chunked, chunk, last_chunk
from paceline_dispatcher.http.heads import LENGTH
from paceline_dispatcher.http.http2_fields import Field, fields_of, lines_of

MOST_STREAMS: Final = 1000  # at once, on one link
# So much may yet come on a stream that has been paused. The link's own window holds that of every stream, so that no
# paused stream can delay another.
_STREAM_WINDOW: Final = 256 * 1024
_LINK_WINDOW: Final = 2**31 - 1
_CONGESTED_BYTES: Final = 64 * 1024  # of one stream, that wait to be sent
# A head over the limit is refused on its own stream. At this multiple of it, nghttp2 ends the whole link.
_HEAD_FACTOR: Final = 4
_LARGEST_HEAD: Final = 2**31 - 1
_FIELD_OVERHEAD: Final = 32  # which HTTP/2 adds to the size of each field
_FRAME_BYTES: Final = 16 * 1024
_RESETS: Final = 1000, 100  # that a client may send at once, and in each second
_ANNOUNCES_TRAILERS: Final = re.compile(rb"\r\ntrailer:")


L = TypeVar("L", bound="Link[Any]")


class Stream(Generic[L]):
    __slots__ = (
        "_chunked", "_left", "_outgoing", "_paused", "_unacknowledged", "closed", "congested", "error", "heads",
        "heard_all", "link", "number", "pieces", "said_all", "trailers",
    )  # fmt: skip

    def __init__(self, link: L, number: int = 0) -> None:
        self.link = link
        self.number = number
        self.closed = self.congested = False
        self.error = 0  # the code with which it was reset
        # What has come, and has yet to be passed on.
        self.heads: list[Sequence[Field]] = []
        self.pieces: list[bytes] = []
        self.trailers: Sequence[Field] = ()
        self.heard_all = self.said_all = False
        self._left = -1  # of a body that has stated its length
        self._chunked = True  # whether any other is passed on in chunks
        self._paused = False
        self._unacknowledged = 0
        self._outgoing: Body | None = None

    def catch_up(self) -> None:
        """Something has come, or the stream has been closed."""
        raise NotImplementedError

    def regulate(self) -> None:
        """`congested` has changed."""

    # Receiving.

    def _framed(self, head: bytes, expects_body: bool) -> bytes:
        """Completes a head that has come, with the lines that say where its body ends."""
        if stated := LENGTH.search(head):
            if not (self.trailers or _ANNOUNCES_TRAILERS.search(head) or grpc.is_grpc(head)):
                self._left = int(stated[1])
                return head + b"\r\n"
            head = LENGTH.sub(b"", head)  # in HTTP/1.1 only chunks can be followed by trailers
        if self.heard_all and not (self.pieces or self.trailers):
            self._left = 0
            return head + (b"content-length: 0\r\n\r\n" if expects_body else b"\r\n")
        return head + b"Transfer-Encoding: chunked\r\n\r\n"

    @property
    def _awaits_end(self) -> bool:
        """Whether a body of stated length is all here. It must not look complete before the stream says that it is."""
        return not self.heard_all and self._left == sum(map(len, self.pieces))

    def _take_body(self) -> bytes:
        """What has come of it since the last time."""
        data = b"".join(self.pieces)
        self._discard()
        if self._left >= 0:
            self._left -= len(data)
        elif self._chunked:
            return chunk(data) + last_chunk(lines_of(self.trailers)) if self.heard_all else chunk(data)
        return data

    def _discard(self) -> None:
        self._unacknowledged += sum(map(len, self.pieces))
        self.pieces.clear()

    def _acknowledge(self) -> None:
        """Let the other end send as much again."""
        if self._unacknowledged and (self.closed or not self._paused) and not self.link.ended:
            self.link.h2.acknowledge_received_data(self._unacknowledged, self.number)
            self._unacknowledged = 0
            self.link.send_soon()

    def pause(self, paused: bool) -> None:
        self._paused = paused
        self._acknowledge()

    # Sending.

    def _send_body(self, data: bytes) -> None:
        body, link = self._outgoing, self.link
        if body is None or self.said_all or self.closed:
            return
        content = body.feed(data)[0]
        self.said_all = body.done
        trailers = fields_of(b"\r\n" + body.trailers) if body.done and isinstance(body, Chunked) else None
        link.h2.send_data(self.number, content, end_stream=body.done and not trailers)
        if trailers:
            link.h2.send_trailers(self.number, trailers)
        link.send_soon()
        if not self.congested and self.unsent > _CONGESTED_BYTES:
            link.send_now()
            if self.unsent > _CONGESTED_BYTES:
                self.congested = True
                link.blocked.add(self)
                self.regulate()

    @property
    def unsent(self) -> int:
        return self.link.h2.queued_body_size(self.number)

    def reset(self, code: ErrorCode) -> None:
        if not self.closed:
            self.closed = True
            self.link.h2.reset_stream(self.number, code)
            self.link.due[self] = None
            self.link.send_soon()


S = TypeVar("S", bound=Stream[Any])


class Link(asyncio.Protocol, Generic[S]):
    transport: asyncio.Transport

    def __init__(
        self,
        role: ngh2.Role,
        header_bytes: int,
        header_count: int,
        most_streams: int = MOST_STREAMS,
        most_resets: tuple[int, int] = _RESETS,
    ) -> None:
        head_bytes = min(_HEAD_FACTOR * (header_bytes + _FIELD_OVERHEAD * header_count), _LARGEST_HEAD)
        options = ngh2.Configuration(
            auto_window_update=False,
            max_inbound_header_list_size=head_bytes,
            max_inbound_header_count=head_bytes // _FIELD_OVERHEAD,
            max_send_header_block_length=max(head_bytes, ngh2.Configuration().max_send_header_block_length),
            max_continuations=head_bytes // _FRAME_BYTES + 1,
            stream_reset_rate_limit=most_resets,
        )
        self.h2 = ngh2.Connection(role, options)
        self.streams: dict[int, S] = {}
        self.due: dict[S, None] = {}  # the streams that have something to tell, in order
        self.blocked: set[S] = set()  # those that are congested
        self.congested = False
        self.ended = False  # nothing more is read or written
        self.active_at = monotonic()  # when a stream last closed, or the link itself
        self._loop = asyncio.get_running_loop()
        self._sends_soon = False
        self._offers_streams = most_streams

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        settings = {Setting.MAX_CONCURRENT_STREAMS: self._offers_streams, Setting.INITIAL_WINDOW_SIZE: _STREAM_WINDOW}
        if self.h2.role is ngh2.Role.CLIENT:
            settings[Setting.ENABLE_PUSH] = 0
        self.h2.initiate_connection(settings)
        self.h2.set_local_window_size(_LINK_WINDOW)
        self.send_soon()

    def data_received(self, data: bytes) -> None:
        if self.ended:
            return
        try:
            self.h2.receive_data(data)
        except (ngh2.NGH2Error, ValueError) as error:
            self.failed(str(error))
        self._flush()

    def send_soon(self) -> None:
        """At the end of the event loop's turn, so that many streams share one write."""
        if not self._sends_soon:
            self._sends_soon = True
            self._loop.call_soon(self._send_due)

    def _send_due(self) -> None:
        self._sends_soon = False
        self._flush()

    def send_now(self) -> None:
        """Nobody is told anything from here, so it may be called in the middle of any step."""
        if self.ended:
            return
        if not (self.congested or self.transport.is_closing()) and (data := self.h2.data_to_send()):
            self.transport.write(data)
        for event in self.h2.events():
            if not self.ended:
                self._note(event)

    def _flush(self) -> None:
        self.send_now()
        for stream in [stream for stream in self.blocked if stream.closed or stream.unsent <= _CONGESTED_BYTES // 2]:
            self.blocked.discard(stream)
            if not stream.closed:
                stream.congested = False
                stream.regulate()
        while self.due:
            due, self.due = self.due, {}
            # Those that have closed go first and newest first, so that no freed slot goes to one of them.
            closed = [stream for stream in reversed(due) if stream.closed]
            for stream in closed + [stream for stream in due if not stream.closed]:
                stream.catch_up()

    def _note(self, event: ngh2.Event) -> None:
        if isinstance(event, ngh2.DataReceived):
            if stream := self.streams.get(event.stream_id):
                if event.data:
                    stream.pieces.append(event.data)
                stream.heard_all = event.end_stream
                self.due[stream] = None
            else:
                self.h2.acknowledge_received_data(len(event.data), event.stream_id)
        elif isinstance(event, ngh2.StreamClosed):
            if stream := self.streams.pop(event.stream_id, None):
                stream.closed = True
                stream.error = event.error_code
                self.due[stream] = None
                self.active_at = monotonic()
        elif isinstance(event, ngh2.TrailersReceived):
            if stream := self.streams.get(event.stream_id):
                stream.trailers = event.headers
                stream.heard_all = True
                self.due[stream] = None
        elif isinstance(event, ngh2.ConnectionClosed):
            self.end()

    def opened(self, stream: S, event: ngh2.RequestReceived) -> None:
        stream.heads.append(event.headers)
        stream.heard_all = event.end_stream
        self.streams[stream.number] = stream
        self.due[stream] = None

    def failed(self, reason: str) -> None:
        """The other end has broken the protocol or a limit."""
        self.end()

    def say_goodbye(self, code: ErrorCode = ErrorCode.NO_ERROR) -> None:
        """End the link, with a GOAWAY frame if that can still be sent."""
        if not (self.ended or self.transport.is_closing()):
            with contextlib.suppress(ngh2.NGH2Error):
                self.h2.terminate_connection(code)
                self.transport.write(self.h2.data_to_send())
        self.end()

    def end(self) -> None:
        if self.ended:
            return
        self.ended = True
        self.active_at = monotonic()
        for stream in self.streams.values():
            stream.closed = True
            self.due[stream] = None
        self.streams.clear()
        self.send_soon()
        if not self.transport.is_closing():
            self._close()

    def _close(self) -> None:
        raise NotImplementedError

    def connection_lost(self, error: Exception | None) -> None:
        self.end()
        self._flush()

    def pause_writing(self) -> None:
        """A client that does not read must not be able to ask for ever more."""
        self.congested = True
        if self.h2.role is ngh2.Role.SERVER and not self.ended:
            self.transport.pause_reading()

    def resume_writing(self) -> None:
        self.congested = False
        self.send_soon()
        if self.h2.role is ngh2.Role.SERVER and not self.transport.is_closing():
            self.transport.resume_reading()
