"""A client that reads slowly does not keep a worker."""

import hashlib
import random

import pytest

from paceline_dispatcher.http import spool
from paceline_dispatcher.http.bodies import LAST_CHUNK, chunk
from support import until
from support.sockets import OK, request

FILE = random.Random(1).randbytes(24 << 20)
GET_FILE = request(b"GET", b"/file")
SIZED = b"Content-Length: %d" % len(FILE)
IN_CHUNKS = b"Transfer-Encoding: chunked"


class Files:
    def __init__(self, header=SIZED):
        self.header, self.sent = header, 0

    async def __call__(self, wire):
        if b" /file" not in wire.head:
            return wire.send(OK)
        wire.send(b"HTTP/1.1 200 OK\r\n%b\r\n\r\n" % self.header)
        for at in range(0, len(FILE), 1 << 16):
            piece = FILE[at : at + (1 << 16)]
            wire.send(chunk(piece) if IN_CHUNKS in self.header else piece)
            await wire.writer.drain()
            self.sent += len(piece)
        wire.send(LAST_CHUNK if IN_CHUNKS in self.header else b"")


async def read_file(client):
    await client.read_head()
    if client.header(b"content-length"):
        return hashlib.sha256((await client.read_body()).body).digest()
    found = hashlib.sha256()
    while size := int(await client.reader.readline(), 16):
        found.update((await client.reader.readexactly(size + 2))[:-2])
    await client.reader.readline()
    return found.digest()


@pytest.mark.parametrize("header", [SIZED, IN_CHUNKS])
async def test_two_slow_readers_leave_two_workers_free(rig, header):
    dispatcher = await rig.dispatcher(*[await rig.origin(Files(header)) for _ in range(2)], slots=1)
    slow = [await rig.client() for _ in range(2)]
    for client in slow:
        client.send(GET_FILE + request())
    await until(lambda: [b.load.finished for b in dispatcher.router.backends] == [1, 1])
    assert await rig.statuses(2) == [200, 200]
    for client in slow:
        assert await read_file(client) == hashlib.sha256(FILE).digest()
        assert (await client.read()).body == b"ok"
    assert dispatcher.site.replies_disk.free == 1 << 30


async def held_back(rig, files, disk_bytes=1 << 30):
    _, client = await rig.through(files)
    dispatcher = rig.dispatchers[0]
    dispatcher.site.replies_disk.free = disk_bytes
    client.send(GET_FILE)
    await until(lambda: any(each.exchange and each.exchange.upstream for each in dispatcher.relay.clients))
    (ours,) = dispatcher.relay.clients
    await until(lambda: ours.congested and not ours.exchange.upstream.transport.is_reading())
    assert files.sent < len(FILE)
    return dispatcher, client


@pytest.mark.parametrize("limit", ["disk", "reply"])
async def test_past_a_limit_the_backend_waits_and_nothing_is_lost(rig, monkeypatch, limit):
    if limit == "reply":
        monkeypatch.setattr(spool, "_STEP", 300_000)
    _, client = await held_back(rig, Files(), 1 << (20 if limit == "disk" else 30))
    assert await read_file(client) == hashlib.sha256(FILE).digest()


@pytest.mark.parametrize("header", [b"Content-Type: text/event-stream", b"X-Accel-Buffering: no"])
async def test_a_stream_goes_at_its_readers_pace(rig, header):
    dispatcher, _ = await held_back(rig, Files(b"%b\r\n%b" % (header, IN_CHUNKS)))
    assert dispatcher.site.replies_disk.free == 1 << 30


async def test_a_reader_that_leaves_gives_its_room_back(rig):
    _, client = await rig.through(Files())
    dispatcher = rig.dispatchers[0]
    client.send(GET_FILE)
    await until(lambda: dispatcher.router.backends[0].load.finished)
    assert dispatcher.site.replies_disk.free < 1 << 30
    client.reset()
    await until(lambda: dispatcher.site.replies_disk.free == 1 << 30)
