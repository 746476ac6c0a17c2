"""HTTP/2 to backends: a few links to each, and streams on them that stand in for connections."""

import asyncio
import contextlib
import socket
import ssl
from collections import defaultdict
from typing import Final

import ngh2
from ngh2 import ErrorCode, Setting

from paceline_dispatcher.http.bodies import BadMessage
from paceline_dispatcher.http.dialer import Dialer
from paceline_dispatcher.http.heads import END, read_reply
from paceline_dispatcher.http.http2 import MOST_STREAMS, Link, Stream
from paceline_dispatcher.http.http2_fields import body_after, reply_head, request_fields
from paceline_dispatcher.http.upstream import Reader
from paceline_dispatcher.lifecycle.request import Break
from paceline_dispatcher.routing.fleet.backend import Backend

_MOST_REPLY_HEADERS: Final = 1024
# A link whose writes go unacknowledged for this long is dead, and would otherwise swallow every new request.
_DEAD_AFTER_MS: Final = 20_000
_NOT_HTTP2: Final = "it does not speak HTTP/2"


class BackendStream(Stream["BackendLink"]):
    """It has the methods of an `Upstream`."""

    __slots__ = ("_asked", "_reader", "_replying", "backend")

    idle_at = 0.0  # it has never been used before
    # A backend may refuse any stream, even of a request that must not run twice. So that the request can be sent
    # again, a body is kept up to this size, which is a little more than gRPC's default limit on a message.
    refusable_bytes = 5 << 20

    def __init__(self, link: "BackendLink") -> None:
        super().__init__(link)
        self.backend = link.backend
        self._reader: Reader | None = None
        self._replying = False
        self._asked = b""
        link.promised += 1

    def send(self, reader: Reader, data: bytes, now: float, method: bytes = b"", chunked: bool = False) -> None:
        """Raises BadMessage for a client's head that the backend has said it would not take."""
        link, endpoint = self.link, self.backend.endpoint
        end = data.find(END) + 4
        head = data[: end - 2]
        fields = request_fields(head, b"https" if endpoint.tls else b"http", endpoint.authority)
        if method and end > link.head_bytes:  # some servers would end the link, and with it other clients' requests
            raise BadMessage(f"the request's headers exceed the backend's limit of {link.head_bytes} bytes", 431)
        self._reader = reader
        self._asked = method
        self._chunked = chunked
        self._outgoing = body_after(head)
        self.said_all = self._outgoing is None
        link.start(self, fields)
        if len(data) > end:
            self._send_body(data[end:])

    def write(self, data: bytes) -> None:
        self._send_body(data)

    def catch_up(self) -> None:
        try:
            if self._reader:
                self._read(self._reader)
        except BadMessage as error:
            self._break(str(error), Break.RECEIVED)
        if self._reader and self.closed:
            self._break(*self._how_it_ended())
        if self._reader is None:
            self._discard()
        self._acknowledge()

    def _read(self, reader: Reader) -> None:
        while self.heads and self._reader is reader:
            head = reply_head(self.heads[0])
            if len(head) > self.link.header_bytes:
                raise BadMessage("the reply's headers are too large")
            status = head[9:12]
            if status < b"200":
                del self.heads[0]
                reader.replied(read_reply(head + b"\r\n", False), b"", False)
                continue
            if self._asked == b"HEAD" or status in (b"204", b"304"):
                self._left = 0
                head += b"\r\n"
            else:
                head = self._framed(head, expects_body=True)
            if self._left == 0 and not self.heard_all:
                return
            del self.heads[0]
            self._replying = True
            reply = read_reply(head, self._asked == b"HEAD")
            return reader.replied(reply, b"" if self._awaits_end else self._take_body(), self.heard_all)
        if self._replying and (self.heard_all or (self.pieces and not self._awaits_end)):
            reader.received(self._take_body(), self.heard_all)

    def _how_it_ended(self) -> tuple[str, Break]:
        was_sent = 0 < self.number <= self.link.sent_up_to
        if not self._replying and (self.error == ErrorCode.REFUSED_STREAM or not was_sent):
            return "the backend refused the stream", Break.UNRECEIVED
        return (
            "the backend closed the connection" if self.link.ended else "the backend reset the stream",
            Break.RECEIVED,
        )

    def _break(self, reason: str, how: Break) -> None:
        reader = self._reader
        self.drop()
        if reader:
            reader.broke(reason, how)

    def regulate(self) -> None:
        if self._reader:
            self._reader.regulate()

    def hang_up(self, reader: Reader) -> None:
        """A stream cannot be half closed, so `reader` hears at once that it has ended."""
        self._reader = reader
        self.heads.clear()
        self.reset(ErrorCode.CANCEL)
        self.link.due[self] = None
        self.link.send_soon()

    def finish(self, whole_request_sent: bool) -> None:
        self.drop()

    def drop(self) -> None:
        self._reader = None
        if self.number:
            self.reset(ErrorCode.CANCEL)
        elif not self.closed:
            self.closed = True
            self.link.promised -= 1


class BackendLink(Link[BackendStream]):
    def __init__(self, backend: Backend, header_bytes: int) -> None:
        super().__init__(ngh2.Role.CLIENT, header_bytes, _MOST_REPLY_HEADERS)
        self.backend = backend
        self.header_bytes = header_bytes  # of a reply
        self.head_bytes = 0  # of a request, as the backend has said
        self.promised = 0  # streams that have been handed out, and have yet to begin
        self.sent_up_to = self._latest = 0  # the numbers of streams
        self.greeted = asyncio.Event()  # the backend has sent its settings, or never will
        self.retired = False  # it takes no more streams
        self._most_streams = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if hasattr(socket, "TCP_USER_TIMEOUT"):
            with contextlib.suppress(OSError):  # as on a Unix socket
                connection = transport.get_extra_info("socket")
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _DEAD_AFTER_MS)

    @property
    def in_use(self) -> int:
        return len(self.streams) + self.promised

    @property
    def has_room(self) -> bool:
        return self.in_use < self._most_streams and not (self.retired or self.ended or self.transport.is_closing())

    def start(self, stream: BackendStream, fields: list[tuple[bytes, bytes]]) -> None:
        self.promised -= 1
        self.send_soon()
        try:
            stream.number = self._latest = self.h2.send_request(fields, end_stream=stream.said_all)
        except ngh2.NGH2Error:  # the link has been closed since the stream was promised, or has run out of numbers
            self.retired = stream.closed = True
            self.due[stream] = None
        else:
            self.streams[stream.number] = stream
            if self.ended:
                stream.closed = True
                self.due[stream] = None

    def send_now(self) -> None:
        if not (self.ended or self.congested or self.transport.is_closing()):
            self.sent_up_to = self._latest
        super().send_now()

    def _note(self, event: ngh2.Event) -> None:
        if isinstance(event, ngh2.ResponseReceived | ngh2.InformationalResponseReceived):
            if stream := self.streams.get(event.stream_id):
                stream.heads.append(event.headers)
                stream.heard_all = isinstance(event, ngh2.ResponseReceived) and event.end_stream
                self.due[stream] = None
        elif isinstance(event, ngh2.SettingsReceived):
            settings = event.settings
            usual = self._most_streams or MOST_STREAMS
            self._most_streams = min(max(settings.get(Setting.MAX_CONCURRENT_STREAMS, usual), 1), MOST_STREAMS)
            self.head_bytes = settings.get(Setting.MAX_HEADER_LIST_SIZE, self.head_bytes or 2**32)
            self.greeted.set()
        elif isinstance(event, ngh2.GoAwayReceived):
            self.retired = True
        else:
            super()._note(event)

    def end(self) -> None:
        self.greeted.set()
        super().end()

    def _close(self) -> None:
        self.transport.abort() if self.congested else self.transport.close()


class Links:
    """Another is opened only when a backend's links have all the streams that it allows on each."""

    def __init__(self, dialer: Dialer) -> None:
        self.header_bytes = 0
        self._dialer = dialer
        self._links: defaultdict[Backend, list[BackendLink]] = defaultdict(list)
        self._opening: dict[Backend, asyncio.Task[OSError | None]] = {}

    def take(self, backend: Backend) -> BackendStream | None:
        for link in self._links[backend]:
            if link.has_room:
                return BackendStream(link)
        return None

    async def connect(self, backend: Backend) -> BackendStream:
        """All who ask at the same time wait for the same new link."""
        async with asyncio.timeout(self._dialer.connect_s):
            while not (stream := self.take(backend)):
                if backend not in self._opening:
                    self._opening[backend] = asyncio.create_task(self._add(backend))
                if error := await asyncio.shield(self._opening[backend]):
                    raise error
        return stream

    async def _add(self, backend: Backend) -> OSError | None:
        try:
            link = await self.reach(backend)
        except OSError as error:
            return error
        finally:
            del self._opening[backend]
        self._links[backend].append(link)
        return None

    async def reach(self, backend: Backend) -> BackendLink:
        """A new link, once the backend has shown that it speaks HTTP/2."""
        link = await self._dialer.dial(backend, lambda: BackendLink(backend, self.header_bytes), http2=True)
        with contextlib.ExitStack() as unless_greeted:
            unless_greeted.callback(link.transport.abort)
            tls = link.transport.get_extra_info("ssl_object")
            if isinstance(tls, ssl.SSLObject) and tls.selected_alpn_protocol() != "h2":
                raise ConnectionError(_NOT_HTTP2)
            await asyncio.wait_for(link.greeted.wait(), self._dialer.connect_s)
            if not link.has_room:
                raise ConnectionError("it is shutting down" if link.retired else f"{_NOT_HTTP2}, or has hung up")
            unless_greeted.pop_all()
        return link

    def retire(self) -> None:
        """New requests get new links, with the certificates as they now are."""
        for links in self._links.values():
            for link in links:
                link.retired = True

    def expire(self, idle_before: float, wanted: set[Backend]) -> None:
        for backend, links in list(self._links.items()):
            for link in links:
                if not link.in_use and (link.retired or link.active_at < idle_before or backend not in wanted):
                    link.say_goodbye()
            links[:] = [link for link in links if not link.ended]
            if not links:
                del self._links[backend]

    def close(self) -> None:
        for task in self._opening.values():
            task.cancel()
        for links in self._links.values():
            for link in links:
                link.say_goodbye()
        self._links.clear()
