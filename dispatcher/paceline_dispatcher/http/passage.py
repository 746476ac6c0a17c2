"""How a process that has been replaced passes a request to its successor, which alone chooses backends from then on.

For each request the old process sends the new one an end of a socket pair, and then copies bytes between the other end
and the client. The new process serves that end as a connection from the client itself, and closes it after one reply.
"""

import asyncio
import contextlib
import json
import socket
from collections.abc import Callable, Iterable
from typing import NamedTuple

from paceline_dispatcher.http.bodies import BadMessage, Body

_PIECE = 64 * 1024
_NOTE_BYTES = 4096
_AGAIN_S = 0.005  # while the successor is behind with taking connections
LINGER_S = 2.0  # closing with input unread sends a reset, which can destroy our reply; so we read on for a while


class Origin(NamedTuple):
    """What cannot be told from a connection's bytes, or from its socket."""

    host: str
    scheme: str
    # For a connection that carries a single request. The monotonic clock is the same in both processes.
    began_at: float | None = None


class Received(NamedTuple):
    """What the client has sent so far."""

    start: Iterable[bytes] = ()  # of the request, ready to be sent on
    upload: Body | None = None  # frames the rest of a body that has begun
    rest: bytes = b""  # as it came
    ended: bool = False


def receive(channel: socket.socket) -> tuple[socket.socket, Origin] | None:
    """The successor's side. None if it is out of file descriptors."""
    note, descriptors, *_ = socket.recv_fds(channel, _NOTE_BYTES, 1)
    if not descriptors:
        return None
    connection = socket.socket(fileno=descriptors[0])
    connection.set_inheritable(False)
    return connection, Origin(*json.loads(note))


class Passage:
    """The old process's side. `channel` is a datagram socket, and `idle_s` gives a client's time for reading."""

    def __init__(self, channel: socket.socket, idle_s: Callable[[], float]) -> None:
        self.under_way: set[asyncio.Task[None]] = set()
        self._channel = channel
        self._idle_s = idle_s
        self._turn = asyncio.Lock()  # so that requests arrive in the order in which they were passed
        channel.setblocking(False)

    def take(self, transport: asyncio.Transport, origin: Origin, received: Received) -> None:
        reader = asyncio.StreamReader()
        protocol = asyncio.StreamReaderProtocol(reader)
        transport.set_protocol(protocol)
        protocol.connection_made(transport)
        reader.feed_data(received.rest)
        if received.ended:
            reader.feed_eof()
        writer = asyncio.StreamWriter(transport, protocol, reader, asyncio.get_running_loop())
        task = asyncio.create_task(self._carry(reader, writer, origin, received))
        self.under_way.add(task)
        task.add_done_callback(self.under_way.discard)

    async def _connect(self, origin: Origin) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        async with self._turn:
            ours, theirs = socket.socketpair()
            with theirs:
                while not self._offer(origin, theirs):
                    await asyncio.sleep(_AGAIN_S)
        return await asyncio.open_unix_connection(sock=ours)

    def _offer(self, origin: Origin, connection: socket.socket) -> bool:
        try:
            socket.send_fds(self._channel, [json.dumps(origin).encode()], [connection.fileno()])
        except BlockingIOError:
            return False
        return True

    async def _carry(
        self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter, origin: Origin, received: Received
    ) -> None:
        with contextlib.ExitStack() as stack, contextlib.suppress(OSError):
            stack.callback(to_client.transport.abort)
            replies, requests = await self._connect(origin)
            stack.callback(requests.transport.abort)
            sending = asyncio.create_task(_send(received, from_client, requests))
            stack.callback(sending.cancel)
            while data := await replies.read(_PIECE):
                await asyncio.wait_for(_write(to_client, data), self._idle_s())
            if to_client.can_write_eof() and not to_client.is_closing():
                to_client.write_eof()
                await asyncio.wait([sending], timeout=LINGER_S)
            to_client.close()
            await asyncio.wait_for(to_client.wait_closed(), self._idle_s())


async def _write(writer: asyncio.StreamWriter, data: bytes) -> None:
    if writer.is_closing():
        raise ConnectionResetError
    writer.write(data)
    await writer.drain()


async def _send(received: Received, from_client: asyncio.StreamReader, requests: asyncio.StreamWriter) -> None:
    """Until the client stops sending. The successor then sees the same."""
    upload = received.upload
    with contextlib.suppress(OSError, BadMessage):
        for data in received.start:
            await _write(requests, data)
        while data := await from_client.read(_PIECE):
            await _write(requests, b"".join(upload.feed(data)) if upload and not upload.done else data)
    if not requests.is_closing():
        requests.write_eof()
