"""A slot is for work: what merely stays open must not starve ordinary requests."""

import asyncio

import pytest

from support import until
from support.sockets import CHUNKED, HOLD, OK, Gate, reply, request, silent

SLOTS = 2
# A starved request gets 503 in the end, instead of hanging the test.
SETTINGS = {"slots": SLOTS, "load_source": "local", "timeouts": {"waiting": 20}}
EVENTS = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
SWITCH = b"HTTP/1.1 101 X\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
END = b"0\r\n\r\n"

long_lived = pytest.mark.parametrize(
    ("headers", "head"),
    [
        ([b"Connection: Upgrade", b"Upgrade: websocket"], SWITCH),
        ([b"Accept: text/event-stream"], EVENTS),
    ],
    ids=["websocket", "event stream"],
)


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data) if data else b""


def streaming(head, beat, ended):
    """Answers `/stream` with `head`, then `beat` again and again until `ended` is set."""

    async def script(wire):
        await wire.read_body()
        if b" /stream" not in wire.head:
            return wire.send(OK)
        wire.send(head)
        while not ended.is_set():
            await asyncio.sleep(0.05)
            wire.send(beat)
        wire.send(chunk(b"data: last\n\n") + END)

    return script


def staying_open(head, gate):
    async def script(wire):
        if b" /stream" not in wire.head:
            return await gate(wire)
        wire.send(head)
        await silent(wire)

    return script


async def send_each(rig, data, count=SLOTS):
    """Keep the result for as long as these clients should stay: one that is collected hangs up."""
    clients = [await rig.client() for _ in range(count)]
    for client in clients:
        client.send(data)
    return clients


def open_sockets(dispatcher):
    return [backend["open_sockets"] for backend in dispatcher.status()["backends"]]


@pytest.mark.parametrize("size", [10, 1_000_000])
async def test_a_small_body_is_gathered_before_it_takes_a_slot(rig, size):
    origin, _ = await rig.through(**SETTINGS)
    upload = request(b"POST", body=b"a" * size)
    clients = await send_each(rig, upload[:-5])
    assert await rig.statuses(5) == [200] * 5
    assert len(origin.heads) == 5
    assert [(await client.ask(upload[-5:])).status for client in clients] == [200] * SLOTS
    assert origin.bodies[5:] == [b"a" * size] * SLOTS


@pytest.mark.parametrize(
    ("headers", "size"),
    [
        ([b"Content-Length: 2000000"], 2_000_000),
        ([b"Transfer-Encoding: chunked"], 1000),
        ([b"Content-Length: 1000", b"Expect: 100-continue"], 1000),
    ],
    ids=["large", "chunked", "expect"],
)
async def test_a_trickling_upload_gives_its_slot_up_and_still_arrives(rig, headers, size):
    chunked = b"chunked" in headers[0]
    frame, end = (chunk, END) if chunked else (bytes, b"")
    origin, other = await rig.through(**SETTINGS)
    clients = await send_each(rig, request(b"POST", b"/", *headers))
    await until(lambda: len(origin.heads) == SLOTS)
    asking, left = asyncio.create_task(other.ask()), size
    while not asking.done():
        await asyncio.sleep(0.05)
        left -= 1
        for client in clients:
            client.send(frame(b"a"))
    assert asking.result().status == 200
    assert [(await client.ask(frame(b"a" * left) + end)).status for client in clients] == [200] * SLOTS
    assert origin.bodies == [b""] + [b"a" * size] * SLOTS


@pytest.mark.parametrize(
    ("method", "head", "beat"),
    [
        (b"GET", EVENTS, b""),
        (b"POST", EVENTS + chunk(b"data: first\n\n"), chunk(b": ping\n\n")),
        (b"GET", CHUNKED + chunk(b"{}\n"), b""),
    ],
    ids=["silent events", "only comments", "silent lines"],
)
async def test_a_silent_reply_gives_its_slot_up_and_still_ends_whole(rig, method, head, beat):
    ended = asyncio.Event()
    await rig.through(streaming(head, beat, ended), **SETTINGS)
    clients = [await client.read_head() for client in await send_each(rig, request(method, b"/stream"))]
    assert await rig.statuses(3) == [200] * 3
    ended.set()
    for client in clients:
        assert (await client.read_body()).body.endswith(b"data: last\n\n")
    await until(lambda: rig.dispatchers[0].status()["backends"][0]["in_flight"] == 0)


async def test_a_reply_that_its_client_does_not_read_gives_its_slot_up(rig):
    size = 30 << 20  # more than the sockets on the way can hold
    origin, stalled = await rig.through(reply(200, bytes(size)), **SETTINGS | {"slots": 1})
    stalled.send(request())
    await stalled.read_head()
    origin.script = OK
    assert await rig.statuses(1) == [200]
    assert len((await stalled.read_body()).body) == size


async def test_work_keeps_its_slot(rig):
    """A stream that keeps sending, one with comments among its events, and a request that has no reply yet."""
    ended, event = asyncio.Event(), chunk(b"data: a\n\n")
    scripts = [
        streaming(EVENTS, event, ended),
        streaming(EVENTS, chunk(b": ping\n\ndata: a\n\n"), ended),
        streaming(b"", b"", asyncio.Event()),
    ]
    origins = [await rig.origin(script) for script in scripts]
    dispatcher = await rig.dispatcher(*origins, **SETTINGS | {"slots": 1, "policy": "hold"})
    working = await send_each(rig, request(b"POST", b"/stream"), len(origins))
    await until(lambda: all(origin.heads for origin in origins))
    (waiting,) = await send_each(rig, request(), 1)
    await until(lambda: dispatcher.status()["waiting"])
    await asyncio.sleep(1.7)  # past the second after which silence would have freed a slot
    assert [len(origin.heads) for origin in origins] == [1, 1, 1]
    ended.set()
    assert (await waiting.read()).status == 200
    for client in working:
        client.reset()


@long_lived
async def test_long_lived_connections_skip_the_queue_and_take_no_slot(rig, headers, head):
    gate = Gate()
    await rig.through(staying_open(head, gate), **SETTINGS)
    dispatcher, held = rig.dispatchers[0], await send_each(rig, HOLD, SLOTS + 1)
    await until(lambda: gate.held == SLOTS and dispatcher.status()["waiting"])
    streams = await send_each(rig, request(b"GET", b"/stream", *headers))
    for client in streams:
        assert (await client.read_head()).head[:12] == head[:12]
    assert (gate.held, dispatcher.status()["waiting"]) == (SLOTS, 1)
    gate.opened.set()
    assert [(await client.read()).status for client in held] == [200] * (SLOTS + 1)
    assert await rig.statuses(3) == [200] * 3


@long_lived
@pytest.mark.parametrize("at_once", [1, 8])
async def test_long_lived_connections_are_spread_by_their_count(rig, headers, head, at_once):
    fast, slow = [await rig.origin(staying_open(head, Gate())) for _ in "ab"]
    dispatcher = await rig.dispatcher(fast=[fast], slow=[slow], **SETTINGS)

    async def connect(count):
        clients = await send_each(rig, request(b"GET", b"/stream", *headers), count)
        return [await client.read_head() for client in clients]

    clients = [client for _ in range(8 // at_once) for client in await connect(at_once)]
    assert open_sockets(dispatcher) == [4, 4]
    for wire in slow.wires:
        wire.writer.close()
    await until(lambda: open_sockets(dispatcher) == [4, 0])
    clients += await connect(3)
    assert open_sockets(dispatcher) == [4, 3]
    for client in clients:
        client.reset()
    await until(lambda: open_sockets(dispatcher) == [0, 0])


@pytest.mark.parametrize("retries", [1, 3])
async def test_a_retry_that_waits_for_a_busy_backend_is_passed(rig, retries):
    gate = Gate()

    async def script(wire):
        if b" /unlucky" in wire.head and not gate.opened.is_set():
            return wire.writer.close()
        await gate(wire)

    origins = [await rig.origin(script) for _ in "ab"]
    dispatcher = await rig.dispatcher(*origins, **SETTINGS | {"slots": 1, "policy": "hold"})
    clients = await send_each(rig, HOLD, 1)
    busy = await until(lambda: next((origin for origin in origins if origin.heads), None))
    clients += await send_each(rig, request(b"GET", b"/unlucky"), retries)
    await until(lambda: dispatcher.status()["waiting"] == retries)
    assert await rig.statuses(5) == [200] * 5
    assert (dispatcher.status()["waiting"], len(busy.heads)) == (retries, 1)
    gate.opened.set()
    assert [(await client.read()).status for client in clients] == [200] * (1 + retries)
    assert len(busy.heads) == 1 + retries
