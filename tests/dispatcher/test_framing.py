"""Messages split and damaged at any byte. `make fuzz` runs the first two for much longer."""

import asyncio
import contextlib
import os
import random

import h11
import pytest

from paceline_dispatcher.http.bodies import BadMessage, Chunked
from paceline_dispatcher.http.heads import CHUNKED as IN_CHUNKS
from paceline_dispatcher.http.heads import END, Reply, Request
from support.fuzzing import damaged, split
from support.sockets import CHUNKED, OK, request

BODY = b"3;a=b\r\nabc\r\n0A\r\n0123456789\r\n0\r\nSum: 1\r\n\r\n"
CHUNKED_REQUEST = request(b"POST", b"/", b"Transfer-Encoding: chunked")
REQUESTS = [request(b"GET", b"/a?b", b"Connection: x", b"X: 1"), request(b"PUT", body=b"hello"), CHUNKED_REQUEST + BODY]
REPLIES = [OK, CHUNKED + BODY, b"HTTP/1.1 100 Continue\r\n\r\n" + OK, b"HTTP/1.0 200 OK\r\nConnection: x\r\n\r\nrest"]


def fuzz(check):
    def test():
        for seed in range(int(os.environ.get("FUZZ_EXAMPLES", 5000))):
            try:
                check(seed)
            except Exception as error:
                error.add_note(f"seed {seed}")
                raise

    return test


def h11_events(data, role=h11.SERVER):
    parser, events = h11.Connection(role), []
    parser.receive_data(data)
    while not isinstance(event := parser.next_event(), type):
        events.append(event)
    return events


def decoded(pieces):
    body, out = Chunked(1000), b""
    try:
        for piece in pieces:
            out += body.feed(piece)[0]
    except BadMessage:
        return None
    events = h11_events(CHUNKED_REQUEST + out)
    assert isinstance(events[-1], h11.EndOfMessage) == body.done
    return b"".join(getattr(event, "data", b"") for event in events), body.done


@fuzz
def test_chunks_read_the_same_however_split_and_as_h11_reads_them(seed):
    rng = random.Random(seed)
    data = damaged(BODY, rng)
    whole = decoded([data])
    assert decoded(split(data, rng)) == whole
    with contextlib.suppress(h11.RemoteProtocolError):
        events = h11_events(CHUNKED_REQUEST + data)
        if whole and isinstance(events[-1], h11.EndOfMessage):
            assert whole == (b"".join(getattr(event, "data", b"") for event in events), True)


@fuzz
def test_a_head_that_passes_is_framed_by_the_next_hop_as_we_framed_it(seed):
    rng = random.Random(seed)
    raw, is_request = (
        (damaged(rng.choice(REQUESTS), rng), True) if seed % 2 else (damaged(rng.choice(REPLIES), rng), False)
    )
    raw = (raw + END).partition(END)[0] + END  # up to the first empty line, as the relay cuts it
    try:
        head = Request(raw, b"::1", b"http", rng.random() < 0.5) if is_request else Reply(raw, False)
    except BadMessage:
        return
    lines = head.head.split(b"\r\n")
    assert all(lines[:-1])
    assert not any(b"\n" in line or b"\r" in line or line[:1].isspace() for line in lines)
    fields = [(name.lower(), value.strip()) for name, _, value in (line.partition(b":") for line in lines[1:-1])]
    assert not any(name != name.strip() for name, _ in fields)
    lengths = [int(value) for name, value in fields if name == b"content-length"]
    codings = [value for name, value in fields if name == b"transfer-encoding"]
    assert codings == [b"chunked"] * (is_request and head.length == IN_CHUNKS)
    if is_request or 200 <= head.status not in (204, 304):
        assert lengths in ([head.length], []) if head.length == 0 else lengths == [head.length] * (head.length > 0)


@pytest.mark.parametrize("start", [b"/", b"/a?b=", b"http://a/"])
def test_a_target_may_have_any_byte_but_a_space_or_a_control_character(start):
    def passes(byte):
        with contextlib.suppress(BadMessage):
            return Request(b"GET %b%cx HTTP/1.1\r\nHost: a%b" % (start, byte, END), b"::1", b"http", False)

    assert [byte for byte in range(256) if not passes(byte)] == [*range(33), 127]


def test_requests_with_the_same_headers_share_nothing_else():
    headers = b"\r\nHost: a\r\nX-Forwarded-For: 10.0.0.1\r\nContent-Type: application/grpc" + END
    first = Request(b"POST /one HTTP/1.1" + headers, b"10.0.0.2", b"https", True)
    again = Request(b"GET /two HTTP/1.1" + headers, b"10.0.0.3", b"https", True)
    other = Request(b"POST /one HTTP/1.0" + headers, b"10.0.0.4", b"http", False)
    assert (first.grpc, again.grpc, first.keep_alive, other.keep_alive) == (True, False, True, False)
    assert first.id != again.id and again.head.startswith(b"GET /two HTTP/1.1\r\n")
    assert again.head.endswith(b"-For: 10.0.0.1, 10.0.0.3\r\n") and b"Proto: https\r" in again.head
    assert other.head.endswith(b"-For: 10.0.0.4\r\n") and b"Proto: http\r" in other.head
    assert b"10.0.0.1" not in other.head
    with pytest.raises(BadMessage, match="load reports"):
        Request(b"GET /Paceline/load HTTP/1.1" + headers, b"10.0.0.2", b"https", True)


@pytest.mark.parametrize("seed", range(3))
async def test_counts_return_to_zero_whatever_is_sent(rig, seed):
    rng = random.Random(seed)

    async def dribble(wire, data):
        for piece in split(data, rng):
            wire.send(piece)
            await asyncio.sleep(0)

    async def script(wire):
        if rng.random() < 0.8:
            await wire.read_body()
        await dribble(wire, damaged(rng.choice(REPLIES), rng))
        rng.choice([wire.reset, wire.writer.close, lambda: None])()

    def reached():
        return sum(len(origin.heads) for origin in origins)

    async def visit():
        for number in range(200):
            if number >= 15 and reached() > 50:  # on a busy machine, more clients leave while they are still held
                break
            client = await rig.client()
            await dribble(client, b"".join(damaged(rng.choice(REQUESTS), rng) for _ in range(rng.randrange(1, 3))))
            with contextlib.suppress(OSError):
                await asyncio.wait_for(client.reader.read(rng.choice([0, 1, -1])), 0.05)
            rng.choice([client.reset, client.writer.close])()

    origins = [await rig.origin(script) for _ in range(3)]
    await rig.dispatcher(*origins, slots=[None, 1, 2][seed])
    await asyncio.gather(*(visit() for _ in range(20)))
    await rig.settled()
    assert reached() > 50
    for origin in origins:
        origin.script = OK
    assert (await rig.statuses(20))[-1] == 200


async def test_an_intact_message_survives_a_split_at_every_byte(rig):
    async def script(wire):
        await wire.read_body()
        await in_two(wire, CHUNKED + BODY)

    async def in_two(wire, data):
        wire.send(data[:at])
        await asyncio.sleep(0.002)
        wire.send(data[at:])

    origin, client = await rig.through(script)
    for at in range(1, len(REQUESTS[2])):  # noqa: B007
        await in_two(client, REQUESTS[2])
        assert (await client.read()).body == origin.wires[-1].body == b"abc0123456789"
