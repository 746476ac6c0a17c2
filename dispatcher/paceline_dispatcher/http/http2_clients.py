"""HTTP/2 from a client. Each stream is shown to the relay as a connection that carries one request."""

import asyncio
import contextlib
from collections.abc import Callable
from time import monotonic
from typing import Any, Final, cast

import ngh2
from ngh2 import ErrorCode

from paceline_dispatcher.http.heads import END
from paceline_dispatcher.http.http2 import Link, Stream
from paceline_dispatcher.http.http2_fields import body_after, reply_fields, request_head
from paceline_dispatcher.http.passage import LINGER_S
from paceline_dispatcher.http.shared import Site

PREFACE: Final = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
# Frames that move no request forward, such as PING and SETTINGS, are paid for from a budget. It starts full. Time
# fills it, and so does traffic, since gRPC clients answer nearly every piece of a reply with a PING.
_BUDGET, _EARNED_PER_S, _EARNED_PER_PIECE = 500.0, 10.0, 2.0
_PIECE_BYTES: Final = 8 * 1024
_WINDOW_UPDATE_COST: Final = 0.02  # a client that reads in small steps sends many
_LAST_ROUND_TRIP_S: Final = 1.0  # at a stop, a client has this long to show that it has heard the first GOAWAY
_EXPECT_A_BODY: Final = (b"POST ", b"PUT ", b"PATCH ")


class ClientStream(Stream["ClientLink"]):
    """It has as much of an asyncio transport as the relay uses."""

    __slots__ = ("_closing", "_head", "_lost", "_partial", "_protocol", "_to_head")

    def __init__(self, link: "ClientLink", number: int) -> None:
        super().__init__(link, number)
        self._protocol: asyncio.Protocol | None = None
        self._head = b""  # of the request, until it has been passed on
        self._partial = b""  # of the reply's head
        self._closing = self._lost = self._to_head = False

    def catch_up(self) -> None:
        if self.heads and not self.closed:
            self._begin(request_head(self.heads.pop()))
        if self.is_closing():
            self._discard()
        elif self._protocol and not self._awaits_end:
            data, self._head = self._head + self._take_body(), b""
            if data:
                self.link.earn(len(data))
                self._protocol.data_received(data)
        self._acknowledge()
        if self.closed and self._protocol and not self._lost:
            self._lost = True
            self._protocol.connection_lost(None)
            self._protocol = None

    def _begin(self, head: bytes) -> None:
        self._to_head = head.startswith(b"HEAD ")
        self._head = self._framed(head, head.startswith(_EXPECT_A_BODY))
        self._protocol = self.link.serve()
        self._protocol.connection_made(cast(asyncio.Transport, self))

    def regulate(self) -> None:
        if self._protocol and self.congested:
            self._protocol.pause_writing()
        elif self._protocol:
            self._protocol.resume_writing()

    # As a transport.

    def write(self, data: bytes) -> None:
        self.link.earn(len(data))
        while self._outgoing is None and not (self.said_all or self.closed):
            head, end, data = (self._partial + data).partition(END)
            self._partial = b"" if end else head
            if not end:
                return
            self._send_head(head + b"\r\n")
        if data:
            self._send_body(data)

    def _send_head(self, head: bytes) -> None:
        fields = reply_fields(head)
        status = int(fields[0][1])
        self.link.send_soon()
        if status < 200:
            return self.link.h2.send_informational_response(self.number, fields)
        self._outgoing = None if self._to_head or status in (204, 304) else body_after(head)
        self.said_all = self._outgoing is None
        self.link.h2.send_response(self.number, fields, end_stream=self.said_all)

    def close(self) -> None:
        """A reply that is not whole must not look as if it were."""
        self._closing = True
        self.pause(False)
        if not self.said_all:
            self.link.send_now()
            self.abort()

    def abort(self) -> None:
        """After a whole reply, this only asks the client to stop sending."""
        self._closing = True
        if not self.closed:
            self.reset(ErrorCode.NO_ERROR if self.said_all and not self.unsent else ErrorCode.INTERNAL_ERROR)

    def is_closing(self) -> bool:
        return self._closing or self.closed

    def can_write_eof(self) -> bool:
        return False

    def pause_reading(self) -> None:
        self.pause(True)

    def resume_reading(self) -> None:
        self.pause(False)

    def get_write_buffer_size(self) -> int:
        link = self.link
        return self.unsent + (link.transport.get_write_buffer_size() if link.congested else 0)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return default

    def set_protocol(self, protocol: asyncio.Protocol) -> None:
        self._protocol = protocol


class ClientLink(Link[ClientStream]):
    # The relay looks after it as after any client.
    exchange = None
    waits = False

    def __init__(
        self,
        site: Site,
        serve: Callable[[], asyncio.Protocol],
        rejected: Callable[[int, str], None],
        gone: Callable[["ClientLink"], None],
    ) -> None:
        """`serve` makes what serves one stream."""
        super().__init__(ngh2.Role.SERVER, *site.head_limits)
        self.serve = serve
        self._site = site
        self._rejected = rejected
        self._gone = gone
        self._budget = _BUDGET
        self._earned_at = monotonic()
        self._unsent = 0
        self._warned_at = 0.0  # when the first GOAWAY was sent
        self._takes_more = True  # until the second

    def _note(self, event: ngh2.Event) -> None:
        if isinstance(event, ngh2.RequestReceived):
            self.opened(ClientStream(self, event.stream_id), event)
        elif isinstance(event, ngh2.DataReceived):
            super()._note(event)
            if not (event.data or event.end_stream):
                self._spend()
        elif isinstance(event, ngh2.StreamClosed):
            self._note_closed(event)
        elif isinstance(event, ngh2.PingAcknowledged) and self._warned_at and self._takes_more:
            self._take_no_more()
        elif isinstance(event, ngh2.ConnectionClosed) and event.error_code:
            self.failed(event.debug_data.decode(errors="replace")[:100] or f"error {event.error_code}")
        elif isinstance(event, ngh2.TrailersReceived | ngh2.ConnectionClosed):
            super()._note(event)
        elif isinstance(event, ngh2.WindowUpdated):
            self._spend(_WINDOW_UPDATE_COST)
        elif not isinstance(event, ngh2.StreamReset):  # nghttp2 has a budget for resets
            self._spend()

    def _note_closed(self, event: ngh2.StreamClosed) -> None:
        """A client can also have its streams reset by us, by breaking the protocol on them."""
        if event.stream_id not in self.streams:
            self._rejected(400, "the HTTP/2 request is malformed")
        super()._note(event)
        if event.error_code in (ErrorCode.PROTOCOL_ERROR, ErrorCode.FLOW_CONTROL_ERROR, ErrorCode.STREAM_CLOSED):
            self._spend(1 + _EARNED_PER_PIECE)

    def earn(self, size: int) -> None:
        self._budget = min(self._budget + _EARNED_PER_PIECE * (1 + size // _PIECE_BYTES), _BUDGET)

    def _spend(self, cost: float = 1.0) -> None:
        self._budget -= cost
        if self._budget < 0:
            self._rejected(429, "an HTTP/2 connection sent too many frames that ask for nothing")
            self.say_goodbye(ErrorCode.ENHANCE_YOUR_CALM)

    def failed(self, reason: str) -> None:
        self._rejected(400, f"an HTTP/2 connection broke the protocol or a limit: {reason}")
        super().failed(reason)

    # Time, and endings.

    def check_time(self, now: float) -> None:
        limits = self._site.timeouts
        self._budget = min(self._budget + _EARNED_PER_S * (now - self._earned_at), _BUDGET)
        self._earned_at = now
        unsent = self.transport.get_write_buffer_size()
        if unsent != self._unsent:  # a slow reader is still a reader
            self._unsent = unsent
            self.active_at = now
        quiet_s = now - self.active_at
        if unsent:
            if quiet_s > limits.idle:
                self.cut(reset=True)
        elif self.ended:
            if quiet_s > LINGER_S:
                self.cut(reset=True)
        elif not self.streams and quiet_s > limits.keep_alive:
            self.say_goodbye()
        if self._site.draining and self._takes_more and not self.ended:
            self._drain(now)

    def _drain(self, now: float) -> None:
        """Two GOAWAY frames, a round trip apart, so that no request which is on its way is refused (RFC 9113, 6.8)."""
        if not self._warned_at:
            self._warned_at = now
            self.h2.send_shutdown_notice()
            self.send_now()  # or nghttp2 would put the PING first
            if not self.ended:
                self.h2.ping()
            self.send_soon()
        elif self._site.stopping and now > self._warned_at + _LAST_ROUND_TRIP_S:
            self._take_no_more()

    def _take_no_more(self) -> None:
        self._takes_more = False
        with contextlib.suppress(ngh2.ConnectionStateError):  # the client has said goodbye as well
            self.h2.send_goaway()
        self.send_soon()

    def _close(self) -> None:
        self.transport.resume_reading()
        if self.transport.can_write_eof():
            with contextlib.suppress(OSError):
                self.transport.write_eof()
        else:
            self.transport.close()

    def cut(self, reset: bool) -> None:
        self.transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        self._gone(self)
        super().connection_lost(error)
