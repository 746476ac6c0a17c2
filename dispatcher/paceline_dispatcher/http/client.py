"""One client's connection: finds its requests, runs them one at a time, and closes without losing a reply.

A connection that begins as HTTP/2 is handed to a link, each of whose streams is then served here as a connection.
"""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Callable, Iterable
from functools import partial
from time import monotonic
from typing import Final, NamedTuple, cast

from paceline_dispatcher.http import grpc
from paceline_dispatcher.http.bodies import BadMessage, Body, check_size
from paceline_dispatcher.http.directory import Directory
from paceline_dispatcher.http.exchange import Downstream, Exchange
from paceline_dispatcher.http.grpc_exchange import GrpcExchange
from paceline_dispatcher.http.heads import END, Request, new_id, refusal, values_in, with_id
from paceline_dispatcher.http.http2_clients import PREFACE, ClientLink
from paceline_dispatcher.http.listeners import peer_of
from paceline_dispatcher.http.passage import LINGER_S, Origin, Received
from paceline_dispatcher.http.shared import Shared, Site
from paceline_dispatcher.lifecycle.ledger import Entry
from paceline_dispatcher.lifecycle.request import WAITING

# A client that has stopped sending has usually left, but a few still wait for their reply. They get this long.
_HALF_CLOSED_S: Final = 1.5
_DIRECT: Final = Origin("", "http")


class Door(NamedTuple):
    """The way into a pool. An API may change how a request is handled, and how one is refused."""

    shared: Shared
    exchange: Callable[[Downstream, Shared, Request, float], Exchange] = Exchange
    refusal: Callable[[int, str, bytes], bytes] = refusal


class Doors:
    first: Door  # also for what never becomes a request of any pool
    directory: Directory[Door] | None = None  # None while the first takes all

    def rejected(self, peer: bytes, status: int, reason: str) -> None:
        """For what is refused before it has become a request."""
        self.first.shared.ledger.rejected(Entry(peer), status, reason)


class Client(Downstream):
    __slots__ = (
        "_advancing", "_buffer", "_closing", "_door", "_doors", "_everyone", "_origin", "_paused", "_scheme", "_served",
        "_site", "_unsent", "exchange",
    )  # fmt: skip

    def __init__(
        self, site: Site, doors: Doors, everyone: set["Client | ClientLink"], origin: Origin | None = None
    ) -> None:
        """Without an `origin`, the connection is a plain one from the client itself."""
        self._origin = origin or _DIRECT
        self._site = site
        self._doors = doors
        self._door = doors.first  # of its latest request
        self._everyone = everyone
        self.exchange: Exchange | None = None
        self.active_at = monotonic()
        self._buffer = b""
        self._unsent = 0
        self.congested = self._paused = False
        self._closing = self.ended = False
        self._advancing = False
        self._served = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        host = self._origin.host or peer_of(transport)
        self._scheme = self._origin.scheme.encode()
        self.peer = host.encode()
        self.trusted = self._site.proxies.trusts(host)
        self._everyone.add(self)
        if len(self._everyone) > self._site.limits.connections:
            self._reject(503, "too many connections")

    def data_received(self, data: bytes) -> None:
        if self._closing:
            return
        exchange = self.exchange
        # The time limit on a head runs from its first byte, however the rest trickles in.
        if exchange.upload if exchange else not self._buffer:
            self.active_at = monotonic()
        self._buffer += data
        self.advance()

    def advance(self) -> None:
        """Consume what is buffered: more of the present request, or the next ones."""
        if self._advancing:
            return
        self._advancing = True
        try:
            while self._buffer and self._step():
                pass
        except BadMessage as error:
            if self.exchange:
                self.exchange.life.give_up(error.status, str(error))
            else:
                self._reject(error.status, str(error))
        finally:
            self._advancing = False
        exchange = self.exchange
        ended = self.ended and not self.congested
        if ended and exchange is None:
            self._close()
        elif ended and exchange and exchange.upload:
            exchange.client_left()
        elif self._buffer or self._paused or (exchange and exchange.upload):
            self.regulate()

    def _step(self) -> bool:
        exchange = self.exchange
        data = self._buffer
        if exchange:
            if exchange.upload is None:
                return False
            self._buffer = b""
            self._buffer = exchange.feed(exchange.upload, data)
            exchange.begin()
            return True
        if self.congested:
            return False
        if data[0] in b"\r\n":
            self._buffer = data.lstrip(b"\r\n")
            return True
        if not self._served and PREFACE.startswith(data[: len(PREFACE)]):
            if len(data) >= len(PREFACE):
                self._become_link()
            return False
        only_began_at = self._origin.began_at
        if self._site.passage:
            self.pass_on(only_began_at or monotonic())
            return False
        most_bytes, most_headers = self._site.head_limits
        end = data.find(END) + 4
        if not 4 <= end <= most_bytes:
            if len(data) > most_bytes:
                status = 431 if b"\n" in data[:most_bytes] else 414
                raise BadMessage(f"the request line and headers exceed {most_bytes} bytes", status)
            if b"\n\n" in data or b"\n\r\n" in data or not 32 < data[0] < 127:
                raise BadMessage("this is not an HTTP request with CRLF line ends")
            return False
        if end > 4 * most_headers and data.count(b"\n", 0, end) - 2 > most_headers:
            raise BadMessage(f"the request has more than {most_headers} headers", 431)
        request = Request(data[:end], self.peer, self._scheme, self.trusted)
        doors = self._doors
        door = doors.first if doors.directory is None else self._find_door(doors.directory, request)
        if door is None:
            return False
        self._door = door
        if only_began_at:
            request.keep_alive = False
        begin = GrpcExchange if request.grpc else door.exchange
        self.exchange = exchange = begin(self, door.shared, request, only_began_at or monotonic())
        self._buffer = data[end:]
        if request.length:
            check_size(request.length, door.shared.most_body_bytes)
        if exchange.upload and self._buffer:
            self._buffer = exchange.feed(exchange.upload, self._buffer)
        exchange.begin()
        return True

    def _become_link(self) -> None:
        site, doors, everyone = self._site, self._doors, self._everyone
        host, scheme = self.peer.decode(), self._origin.scheme

        def serve() -> Client:
            return Client(site, doors, everyone, Origin(host, scheme, monotonic()))

        link = ClientLink(site, serve, partial(doors.rejected, self.peer), everyone.discard)
        data = self._buffer
        self._stop()
        self.regulate()
        everyone.discard(self)
        everyone.add(link)
        self.transport.set_protocol(link)
        link.connection_made(self.transport)
        link.data_received(data)

    def _find_door(self, directory: Directory[Door], request: Request) -> Door | None:
        try:
            if door := directory.find(request.host, request.target, values_in(request.raw)):
                return door
            raise BadMessage("no pool takes this host and path", 404)
        except BadMessage as error:
            self._reject(error.status, str(error), Entry(self.peer, request.method, request.target, 0, request.id))
            return None

    def pass_on(self, began_at: float, start: Iterable[bytes] = (), upload: Body | None = None) -> None:
        """Give the connection to the process that has taken over, with what has been taken from it so far."""
        assert self._site.passage
        received = Received(start, upload, self._buffer, self.ended)
        self._stop()
        self.ended = False
        self.regulate()
        self._everyone.discard(self)
        self._site.passage.take(self.transport, Origin(self.peer.decode(), self._scheme.decode(), began_at), received)

    def regulate(self) -> None:
        """Stop reading from whichever side is ahead of the other."""
        exchange = self.exchange
        uploading = exchange is not None and exchange.upload is not None and exchange.congested
        paused = uploading or len(self._buffer) > self._site.limits.header_bytes
        if paused != self._paused and not (self.ended or self.transport.is_closing()):
            self._paused = paused
            if paused:
                self.transport.pause_reading()
            else:
                self.active_at = monotonic()
                self.transport.resume_reading()
        if exchange and exchange.upstream:
            exchange.upstream.pause(self.congested and not exchange.can_keep_more)

    def pause_writing(self) -> None:
        self.congested = True
        self.regulate()

    def resume_writing(self) -> None:
        self.congested = False
        self.active_at = monotonic()
        self.regulate()
        # A transport may call this from inside a write, in the middle of an exchange's own step.
        asyncio.get_running_loop().call_soon(self._catch_up)

    def _catch_up(self) -> None:
        if self.exchange:
            self.exchange.catch_up()
        self.advance()

    def finished(self, keep_alive: bool) -> None:
        self.exchange = None
        self._served = True
        if not keep_alive:
            self._close()
        elif self._buffer or self._paused or self.ended:
            self.advance()

    def _reject(self, status: int, reason: str, entry: Entry | None = None) -> None:
        entry = entry or Entry(self.peer, request_id=new_id())
        self._door = self._doors.first
        self._door.shared.ledger.rejected(entry, status, reason)
        self.refuse(status, reason, self._buffer, entry.request_id)

    def refuse(self, status: int, reason: str, head: bytes, request_id: bytes) -> None:
        is_call = grpc.is_grpc(head.partition(END)[0] + END)
        reply = grpc.refusal(status, reason) if is_call else self._door.refusal(status, reason, head)
        self._site.outbox.put(self.transport, with_id(reply, request_id))
        self._close()

    def _stop(self) -> None:
        self.exchange = None
        self._buffer = b""
        self._closing = True
        self.active_at = monotonic()
        self._site.outbox.flush()

    def cut(self, reset: bool) -> None:
        """End in mid-reply. Where a plain close would look like the reply's proper end, `reset`."""
        self._stop()
        if not reset:
            return self._shut()
        if not self.transport.is_closing() and (connection := self.transport.get_extra_info("socket")):
            with contextlib.suppress(OSError):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.transport.abort()

    def _shut(self) -> None:
        if not self.transport.is_closing():  # asyncio's TLS transport is unusable after a second close
            self.transport.close()

    def _close(self) -> None:
        self._stop()
        if self.transport.is_closing():
            return
        self.regulate()
        if self.ended or not self.transport.can_write_eof():
            return self._shut()
        with contextlib.suppress(OSError):
            self.transport.write_eof()

    @property
    def waits(self) -> bool:
        """Whether its request is in a queue."""
        life = self.exchange.life if self.exchange else None
        return life is not None and life.phase is WAITING and life in life.driver.router.waiting

    def eof_received(self) -> bool:
        self.ended = True
        self.active_at = monotonic()
        if self.exchange and self.waits:
            self.exchange.client_left()
        elif self.exchange:
            self.exchange.life.stopped_sending()
        self.advance()
        return self._scheme == b"http" and not self._closing

    def connection_lost(self, error: Exception | None) -> None:
        self._buffer = b""
        self._closing = True
        self._everyone.discard(self)
        if self.exchange:
            self.exchange.client_left()

    def check_time(self, now: float) -> None:
        limits = self._site.timeouts
        unsent = self.transport.get_write_buffer_size()
        if unsent != self._unsent:  # a slow reader is still a reader
            self._unsent = unsent
            self.active_at = now
        quiet_s = now - self.active_at
        if self.exchange:
            if self.ended and not unsent and quiet_s > _HALF_CLOSED_S:
                self.exchange.client_left()
            else:
                self.exchange.check_time(now, quiet_s)
        elif unsent:
            if quiet_s > limits.idle:
                self.cut(reset=True)
        elif self._closing:
            if quiet_s > LINGER_S:
                self.transport.abort()
        elif self._buffer:
            if quiet_s > limits.request_header:
                self._reject(408, "the request's headers took too long")
        elif self._served:
            if quiet_s >= (0.0 if self._site.stopping else limits.keep_alive):
                self._shut()
        elif quiet_s > (1.0 if self._site.stopping else limits.request_header):
            self._shut()
