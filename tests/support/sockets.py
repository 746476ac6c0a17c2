"""Scripted backends and raw clients. h11 reads what the relay sends, as a second opinion on its framing."""

import asyncio
import contextlib
import socket
import struct
from dataclasses import dataclass, field

import h11

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


def request(method=b"GET", target=b"/", *headers, body=b""):
    length = [b"Content-Length: %d" % len(body)] if body else []
    return b"\r\n".join([b"%b %b HTTP/1.1" % (method, target), b"Host: site", *headers, *length, b"", body])


def reply(status, body=b""):
    return b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n%b" % (status, len(body), body)


def address(backend):
    return backend.url.removeprefix("http://")


async def ask(rig, data, front=None):
    """On a new connection, to the latest dispatcher unless another front is given."""
    return await (await rig.client(front)).ask(data)


@dataclass
class Wire:
    """One end of a connection."""

    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter
    head: bytes = b""
    body: bytes = b""
    trailers: list = field(default_factory=list)
    count: int = 0  # messages read

    @property
    def status(self):
        return int(self.head[9:12])

    def header(self, name):
        lines = (line.partition(b":") for line in self.head.split(b"\r\n")[1:])
        return [value.strip() for key, _, value in lines if key.lower() == name]

    def send(self, data):
        if not self.writer.is_closing():
            self.writer.write(data)

    async def read_head(self):
        self.head, self.body = await self.reader.readuntil(b"\r\n\r\n"), b""
        self.count += 1
        return self

    async def read_body(self):
        if self.header(b"transfer-encoding"):
            parser = h11.Connection(h11.SERVER)
            parser.receive_data(request(b"PUT", b"/", b"Transfer-Encoding: chunked"))
            while not isinstance(event := parser.next_event(), h11.EndOfMessage):
                if event is h11.NEED_DATA:
                    parser.receive_data(await self.reader.readuntil(b"\n"))
                self.body += getattr(event, "data", b"")
            self.trailers = list(event.headers)
        elif length := self.header(b"content-length"):
            self.body = await self.reader.readexactly(int(length[0]))
        return self

    async def read(self):
        return await (await self.read_head()).read_body()

    async def ask(self, data=None):
        self.send(data or request())
        return await self.read()

    def reset(self):
        with contextlib.suppress(OSError, ValueError, AttributeError):
            self.writer.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
            )
        self.writer.transport.abort()


class Origin:
    """Calls `script` with each request's head read. Bytes instead are sent after reading the body."""

    def __init__(self, script=OK, report=None):
        self.script, self.report = script, report
        self.heads, self.bodies, self.wires, self.probes = [], [], [], 0

    async def start(self, host="127.0.0.1", port=0, ssl=None):
        self._tasks = set()
        self._server = await asyncio.start_server(self._serve, host, port, ssl=ssl, limit=1 << 20, backlog=1000)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"
        return self

    async def stop(self):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        wire = Wire(reader, writer)
        self._tasks.add(asyncio.current_task())
        try:
            while await wire.read_head():
                script = self.script
                if wire.head.startswith((b"GET /paceline/load ", b"GET /metrics ")):
                    script, self.probes = self.report or reply(404), self.probes + 1
                else:
                    self.heads.append(wire.head)
                    self.wires.append(wire)
                if not isinstance(script, bytes):
                    await script(wire)
                    continue
                await wire.read_body()
                if script is self.script:
                    self.bodies.append(wire.body)
                wire.send(script)
        except (OSError, EOFError, asyncio.CancelledError):
            pass
        finally:
            writer.close()


class Gate:
    """A script that answers `/hold` only once opened, and anything else at once."""

    def __init__(self):
        self.opened, self.held = asyncio.Event(), 0

    async def __call__(self, wire):
        await wire.read_body()
        if b" /hold" in wire.head:
            self.held += 1
            await self.opened.wait()
        wire.send(OK)


HOLD = request(b"GET", b"/hold")


def then_close(data, reset=False):
    async def script(wire):
        await wire.read_body()
        wire.send(data)
        await wire.writer.drain()
        wire.reset() if reset else wire.writer.close()

    return script


async def silent(wire):
    await wire.reader.read()
