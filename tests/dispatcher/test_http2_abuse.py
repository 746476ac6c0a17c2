"""Damaged HTTP/2 and floods. `make fuzz` runs the first test for much longer."""

import asyncio
import contextlib
import os
import random
import re
from pathlib import Path

import h11
import hpack
import pytest
from hyperframe import frame as frames

from paceline_dispatcher.http.client import Client
from paceline_dispatcher.http.upstream import Upstream
from support import serve, until
from support.fuzzing import damaged, split
from support.http2 import GRPC, PREFACE, Backend, connect, echo, head
from support.sockets import OK, request

START = PREFACE + frames.SettingsFrame().serialize() + frames.SettingsFrame(flags=["ACK"]).serialize()
REQUESTS = [
    (head("GET", "/a?b", ("cookie", "a=1"), ("x", "1"), ("cookie", "b=2")), None, None),
    (head("PUT", "/", ("content-length", "5")), b"hello", None),
    (head("POST", "/", ("host", "site")), b"0\r\n\r\nGET /smuggled HTTP/1.1\r\n\r\n", [("sum", "1")]),
    (head("POST", "/a.B/C", *GRPC, ("grpc-timeout", "9S")), bytes(5), None),
]


def headers(number, fields, *flags):
    """Each block stands alone, so that it can be left out or sent again."""
    block = hpack.Encoder().encode([hpack.NeverIndexedHeaderTuple(*field) for field in fields], huffman=False)
    return frames.HeadersFrame(number, block, flags=["END_HEADERS", *flags]).serialize()


def damaged_fields(fields, rng):
    fields = [[name.encode(), value.encode()] for name, value in fields]
    if rng.random() < 0.6:
        field, part = rng.choice(fields), rng.randrange(2)
        field[part] = damaged(field[part], rng)
    if rng.random() < 0.2:
        extra = [(b"content-length", b"3"), (b"transfer-encoding", b"chunked"), (b":path", b"/"), (b"host", b"x")]
        fields.insert(rng.randrange(len(fields) + 1), rng.choice(extra))
    return fields


def damaged_message(number, fields, body, trailers, rng):
    """Its fields may be damaged, and so may the order of its frames or their bytes."""
    sent = [headers(number, damaged_fields(fields, rng), *["END_STREAM"] * (body is None))]
    if body is not None:
        sent += [frames.DataFrame(number, piece).serialize() for piece in split(damaged(body, rng), rng)[:5]]
        end = frames.DataFrame(number, flags=["END_STREAM"]).serialize()
        sent.append(headers(number, damaged_fields(trailers, rng), "END_STREAM") if trailers else end)
    if rng.random() < 0.2:
        odd = frames.RstStreamFrame(number, 8), frames.WindowUpdateFrame(number, 2**31 - 1), frames.GoAwayFrame()
        sent.insert(rng.randrange(len(sent) + 1), rng.choice([*(each.serialize() for each in odd), *sent]))
    return damaged(b"".join(sent), rng) if rng.random() < 0.1 else b"".join(sent)


def damaged_visit(rng):
    return START + b"".join(damaged_message(number, *rng.choice(REQUESTS), rng) for number in (1, 3, 5))


class Recording(asyncio.Transport):
    """Stands in for a socket, so that many examples take little time."""

    def __init__(self):
        super().__init__({"peername": ("127.0.0.1", 1)})
        self.protocol, self.written, self.closing = None, b"", False

    def write(self, data):
        self.written += data

    def set_protocol(self, protocol):
        self.protocol = protocol

    def is_closing(self):
        return self.closing

    def close(self):
        self.closing = True

    abort = close

    def can_write_eof(self):
        return False

    def resume_reading(self):
        pass


@pytest.mark.uncompiled
async def test_what_reaches_a_backend_from_a_stream_is_one_request_as_h11_reads_it(rig, monkeypatch):
    dispatcher = await rig.dispatcher(await rig.origin(), load_source="local")
    connections, sent, whole = dispatcher.balancer.connections, [], 0

    def take(backend):
        upstream = Upstream(connections, backend)
        upstream.connection_made(Recording())
        sent.append(upstream)
        return upstream

    async def connect(backend):
        return take(backend)

    for name, stand_in in (("take", take), ("take_safe", take), ("connect", connect)):
        monkeypatch.setattr(connections, name, stand_in)
    examples = int(os.environ.get("FUZZ_EXAMPLES", 5000)) // 5
    for seed in range(examples):
        rng, socket = random.Random(seed), Recording()
        socket.protocol = Client(dispatcher.site, dispatcher.doors, set())
        socket.protocol.connection_made(socket)
        for piece in split(damaged_visit(rng), rng):
            socket.protocol.data_received(piece)
        for _ in range(4):
            await asyncio.sleep(0)
        socket.protocol.connection_lost(None)
        assert len(sent) <= 3, seed
        for upstream in sent:
            whole += is_one_whole_request(upstream.transport.written, seed)
            upstream.connection_lost(None)
        sent.clear()
    assert whole > examples / 2
    await rig.settled()


def is_one_whole_request(data, seed):
    """It may also be unfinished, but must not be malformed or have anything after its end."""
    line, end, rest = data.partition(b"\r\n")
    parser = h11.Connection(h11.SERVER)
    parser.receive_data(re.sub(rb"[\x80-\xff]", b"a", line) + end + rest)  # we pass on targets that h11 would refuse
    try:
        while not isinstance(event := parser.next_event(), type):
            if isinstance(event, h11.EndOfMessage):
                assert parser.trailing_data[0] == b"", seed
                return True
    except h11.RemoteProtocolError as error:
        raise AssertionError(f"seed {seed}: {data!r}") from error
    return False


@pytest.mark.parametrize("seed", range(3))
async def test_counts_return_to_zero_whatever_is_sent_on_either_side(rig, seed):
    rng = random.Random(seed)
    replies = [
        ([(":status", "200"), ("content-length", "5")], b"hello", None),
        ([(":status", "200"), GRPC[0]], bytes(5), [("grpc-status", "0")]),
        ([(":status", "204")], None, None),
    ]

    async def script(peer, number, _):
        if rng.random() < 0.2:
            peer.write(headers(number, [(":status", rng.choice(["100", "101", "103"]))]))
        for piece in split(damaged_message(number, *rng.choice(replies), rng), rng)[: rng.choice([1, 999, 999])]:
            peer.write(piece)

    async def visit():
        for number in range(200):
            if number >= 15 and len(backend.requests) > 100:
                break
            client = await rig.client()
            for piece in split(damaged_visit(rng) if rng.random() < 0.8 else request(b"PUT", body=b"hi"), rng):
                client.send(piece)
                await asyncio.sleep(0)
            await asyncio.sleep(rng.choice([0, 0.01, 0.05]))
            rng.choice([client.reset, client.writer.close])()

    backend = await Backend(script).start(rig)
    await rig.dispatcher(backend, slots=[None, 5, 50][seed])
    await asyncio.gather(*(visit() for _ in range(20)))
    await rig.settled()
    assert len(backend.requests) > 100
    backend.script = echo
    for peer in backend.peers:
        peer.transport.abort()
    assert (await rig.statuses(20))[-1] == 200


def repeated(frame):
    return lambda turn: frame.serialize() * 500


def on_new_streams(make):
    return lambda turn: b"".join(make(number) for number in range(1 + 200 * turn, 201 + 200 * turn, 2))


OPEN = headers(1, head("POST", "/"))
FLOODS = {
    "resets": (
        b"",
        on_new_streams(lambda n: headers(n, head(), "END_STREAM") + frames.RstStreamFrame(n, 8).serialize()),
    ),
    "provoked resets": (b"", on_new_streams(lambda n: headers(n, head("PUT"), "END_STREAM") + headers(n, head()))),
    "malformed requests": (b"", on_new_streams(lambda n: headers(n, head("GET", "/", ("connection", "x"))))),
    "streams": (b"", on_new_streams(lambda n: headers(n, head("POST")))),
    "continuations": (frames.HeadersFrame(1).serialize(), repeated(frames.ContinuationFrame(1))),
    "full continuations": (frames.HeadersFrame(1).serialize(), repeated(frames.ContinuationFrame(1, b"\0\1a\1b" * 99))),
    "pings": (b"", repeated(frames.PingFrame())),
    "slow pings": (b"", lambda turn: frames.PingFrame().serialize() * 5),
    "settings": (b"", repeated(frames.SettingsFrame(settings={4: 65535}))),
    "slow settings": (b"", lambda turn: frames.SettingsFrame().serialize() * 5),
    "empty data": (OPEN, repeated(frames.DataFrame(1))),
    "priorities": (OPEN, repeated(frames.PriorityFrame(1))),
    "window updates": (OPEN, repeated(frames.WindowUpdateFrame(1, 1))),
}


def resident_bytes(pid, kind="VmRSS"):
    return 1024 * int(re.search(rf"{kind}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


@pytest.mark.slow
@pytest.mark.parametrize("reads", [True, False])
async def test_each_flood_ends_in_a_closed_connection_in_bounded_memory_while_others_are_served(rig, processes, reads):
    child, url, _ = await serve(processes, "--backend", (await rig.origin(OK)).url)
    child.address = "127.0.0.1", int(url.rpartition(":")[2])
    other = await connect(rig, child)
    await other.ask()
    before = resident_bytes(child.pid)

    async def flood(name):
        first, more = FLOODS[name]
        wire = await rig.client(child)
        ended = asyncio.create_task(wire.reader.read() if reads else asyncio.Event().wait())
        wire.send(START + first)
        with contextlib.suppress(OSError):
            for turn in range(10**6):
                if ended.done() or wire.writer.is_closing():
                    break
                wire.send(more(turn))
                await wire.writer.drain()
                await asyncio.sleep(0.002)
        ended.cancel()
        await asyncio.gather(ended, return_exceptions=True)

    floods = {name: asyncio.create_task(asyncio.wait_for(flood(name), 60)) for name in FLOODS}
    while not all(each.done() for each in floods.values()):
        assert (await other.ask()).body == b"ok"
    assert [name for name, each in floods.items() if each.exception()] == []
    assert resident_bytes(child.pid, "VmHWM") < before + 30_000_000
    assert "Traceback" not in processes.log(child)


async def test_a_client_that_pings_at_every_reply_is_no_flood(rig):
    await rig.dispatcher(await rig.origin())
    client = await connect(rig)
    for _ in range(12):
        numbers = [client.start() for _ in range(100)]
        await until(lambda numbers=numbers: all(client.messages[number].ended for number in numbers))
        for _ in numbers:
            client.h2.ping(bytes(8))
    assert (await client.ask()).status == 200
