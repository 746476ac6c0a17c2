"""Messages pass through unchanged, and ambiguous ones do not pass."""

import asyncio
import os
import socket
import ssl

import pytest
import websockets

from support import missing, until
from support.sockets import CHUNKED, OK, reply, request, silent, then_close

TE = b"Transfer-Encoding: chunked"


async def test_bytes_pass_and_hop_by_hop_headers_do_not(rig):
    kept = [b"x-Odd:  a\xe9\t b", b"Cookie: a=1", b"Cookie: b=2", b"Empty:"]
    hops = [b"Connection: X-Hop, content-length", b"X-Hop: 1", b"Keep-Alive: timeout=5", b"Proxy-Connection: x"]
    lines = b"HTTP/1.1 302 Gone \xe9\r\nLocation: /a%2f\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nContent-Length: 3\r\n"
    origin, client = await rig.through(
        lines + b"Connection: x-hop\r\nX-Hop: 1\r\nKeep-Alive: max=1\r\n\r\n\x1f\x8b\x00"
    )
    target, body = b"//a/../%2F%zz;p?q=a+b%20&&=", bytes(range(256))
    await client.ask(request(b"FROB", target, *kept, *hops, b"TE: trailers", body=body))
    forwarded = b"X-Forwarded-Proto: http\r\nX-Forwarded-Host: site\r\nX-Forwarded-For: 127.0.0.1\r\n"
    end = b"X-Request-Id: %b\r\n\r\n" % client.header(b"x-request-id")[0]
    assert origin.heads[0] == request(b"FROB", target, *kept, body=body)[: -len(body) - 2] + forwarded + end
    assert (origin.bodies, client.head, client.body) == ([body], lines + end, b"\x1f\x8b\x00")


async def test_a_cookie_stays_with_its_client(rig):
    origin = await rig.origin(b"HTTP/1.1 200 OK\r\nSet-Cookie: s=1\r\nContent-Length: 0\r\n\r\n")
    await rig.dispatcher(f"localhost:{origin.port}")
    assert await rig.statuses(2) == [200, 200]
    assert b"s=1" not in origin.heads[1]


@pytest.mark.parametrize(
    ("trusted", "expected"),
    [([], [b"127.0.0.1", b"http"]), (["127.0.0.0/8"], [b"10.1.1.1, 10.2.2.2, 127.0.0.1", b"https"])],
)
async def test_forwarded_headers_are_believed_only_from_trusted_addresses(rig, trusted, expected):
    origin, client = await rig.through(trusted_proxies=trusted)
    claims = (
        b"X-Forwarded-For: 10.1.1.1",
        b"x-forwarded-for: 10.2.2.2",
        b"X-Forwarded-Proto: https",
        b"Forwarded: for=x",
    )
    await client.ask(request(b"GET", b"/", *claims))
    seen = origin.wires[0]
    assert seen.header(b"x-forwarded-for") + seen.header(b"x-forwarded-proto") == expected
    assert bool(seen.header(b"forwarded")) == bool(trusted)


async def test_chunks_and_trailers_both_ways(rig):
    origin, client = await rig.through(CHUNKED + b"2\r\nhi\r\n0\r\nSum: 2\r\n\r\n")
    await client.ask(request(b"POST", b"/", TE) + b"3;x=y\r\nabc\r\n1\r\nd\r\n0\r\nSum: 1\r\nHost: evil\r\n\r\n")
    assert (origin.bodies, origin.wires[0].trailers) == ([b"abcd"], [(b"sum", b"1")])
    assert (client.body, client.trailers) == (b"hi", [(b"sum", b"2")])


@pytest.mark.parametrize(("method", "status"), [(b"HEAD", 200), (b"GET", 204), (b"GET", 304)])
@pytest.mark.parametrize("framing", [b"Content-Length: 9\r\n", TE + b"\r\n", b""])
async def test_replies_without_a_body(rig, method, status, framing):
    origin, client = await rig.through(b"HTTP/1.1 %d X\r\n%b\r\n" % (status, framing))
    client.send(request(method) * 2)
    assert [(await client.read_head()).status for _ in "ab"] == [status] * 2
    assert origin.wires[0] is origin.wires[1]


async def test_expect_and_early_hints(rig):
    async def script(wire):
        wire.send(b"HTTP/1.1 100 Continue\r\n\r\n")
        await wire.read_body()
        wire.send(b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + reply(200, wire.body))

    _, client = await rig.through(script)
    assert (await client.ask(request(b"PUT", b"/", b"Expect: 100-continue", b"Content-Length: 2"))).status == 100
    assert (await client.ask(b"hi")).header(b"link") == [b"</a>"]
    assert (await client.read()).body == b"hi"


async def test_a_refusal_arrives_while_the_client_is_still_uploading(rig):
    async def script(wire):
        wire.send(reply(413))
        wire.writer.close()

    _, client = await rig.through(script)
    await client.ask(request(b"POST", body=bytes(5_000_000)))
    assert (client.status, client.header(b"connection")) == (413, [b"close"])


async def test_http_1_0_clients(rig):
    origin, client = await rig.through()
    await client.ask(b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
    assert client.header(b"connection") == [b"keep-alive"]
    assert origin.wires[0].header(b"host") == [b"127.0.0.1:%d" % origin.port]
    origin.script = b"HTTP/1.1 100 Continue\r\n\r\n" + CHUNKED + b"2\r\nhi\r\n0\r\n\r\n"
    client.send(b"GET / HTTP/1.0\r\nX-Request-Id: 1\r\n\r\n")
    assert await client.reader.read() == b"HTTP/1.1 200 OK\r\nX-Request-Id: 1\r\nConnection: close\r\n\r\nhi"


async def test_pipelined_requests_are_answered_in_order_even_after_a_half_close(rig):
    async def script(wire):
        wire.send(reply(200, (await wire.read_body()).body))

    _, client = await rig.through(script)
    client.send(b"".join(request(b"POST", body=b"%d" % n) for n in range(2000)))
    client.writer.write_eof()
    assert [int((await client.read()).body) for _ in range(2000)] == list(range(2000))
    assert await client.reader.read() == b""


async def test_a_reply_that_ends_at_close(rig):
    _, client = await rig.through(then_close(b"HTTP/1.0 200 OK\r\n\r\nall of it"))
    assert [(await client.ask()).body for _ in "ab"] == [b"all of it"] * 2


@pytest.mark.parametrize(
    ("start", "reset"),
    [(reply(200, b"abcdef")[:-2], False), (CHUNKED + b"2\r\nab\r\n", False), (b"HTTP/1.1 200 OK\r\n\r\nab", True)],
)
@pytest.mark.parametrize("version", [b"1.1", b"1.0"])
async def test_a_reply_cut_short_never_looks_complete(rig, start, reset, version):
    origin, client = await rig.through(start)
    client.send(request().replace(b"1.1", version))
    await client.read_head()
    origin.wires[0].reset() if reset else origin.wires[0].writer.close()
    framed = client.header(b"content-length") or client.header(b"transfer-encoding")
    with pytest.raises((asyncio.IncompleteReadError, ConnectionResetError)):
        await (client.read_body() if framed else client.reader.read())
    await rig.settled()


@pytest.mark.parametrize("kind", [b"text/event-stream", b"application/x-ndjson"])
async def test_each_chunk_arrives_before_the_next_is_sent(rig, kind):
    origin, client = await rig.through(
        CHUNKED[:-2] + b"Content-Type: %b\r\n\r\n" % kind, timeouts={"idle": 1, "reply_header": 1}
    )
    client.send(request())
    await client.read_head()
    for n in range(5):  # longer in all than any time limit
        await asyncio.sleep(0.3)
        origin.wires[0].send(b"1\r\n%d\r\n" % n)
        assert await client.reader.readexactly(6) == b"1\r\n%d\r\n" % n
        assert rig.dispatchers[0].router.backends[0].load.in_flight == 1
    assert await client.reader.read() == b""  # silence ends it, without a last chunk
    await rig.settled()


@pytest.mark.parametrize("upload", [False, True])
async def test_a_slow_reader_slows_the_writer(rig, upload):
    async def script(wire):
        if not upload:
            wire.send(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (1 << 28))
        await asyncio.Event().wait()

    origin, client = await rig.through(script)
    rig.dispatchers[0].site.replies_disk.free = 16 << 20
    client.send(request(b"PUT", b"/", b"Content-Length: %d" % (upload << 28)))
    server = (await until(lambda: origin.wires))[0]
    source, sink = (client, server) if upload else (server, await client.read_head())
    with pytest.raises(TimeoutError):
        for sent in range(1, 100):  # noqa: B007
            source.send(bytes(1 << 20))
            await asyncio.wait_for(source.writer.drain(), 0.5)
    assert await sink.reader.readexactly(sent << 20) == bytes(sent << 20)


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (request(b"POST", b"/", TE, b"Content-Length: 5") + b"0\r\n\r\n", 400),
        (request(b"POST", b"/", b"Content-Length: 5", TE) + b"0\r\n\r\n", 400),
        (request(b"POST", b"/", b"Content-Length: 1", b"Content-Length: 2"), 400),
        *((request(b"POST", b"/", b"Content-Length: " + n), 400) for n in (b"+1", b"1, 1", b"0x1", b"", b"9" * 30)),
        *(
            (request(b"POST", b"/", b"Transfer-Encoding: " + c), 400)
            for c in (b"xchunked", b"chunked, gzip", b"", b"identity")
        ),
        (request(b"POST", b"/", TE, TE), 400),
        (request(b"POST", b"/", b"Transfer-Encoding: gzip, chunked"), 501),
        (request(b"POST", b"/", b"Transfer-Encoding : chunked"), 400),
        (request(b"POST", b"/", TE).replace(b"1.1", b"1.0"), 400),
        *((request(b"POST", b"/", TE) + body, 400) for body in (b"1\nx\r\n", b"1\r\nxy\r\n", b"-1\r\n", b"1;\nx\r\n")),
        *(
            (request(b"GET", b"/", line), 400)
            for line in (b"A: b\r\n c", b"A: b\nC: d", b"A: b\rC: d", b"A: \0", b": x", b"Host: b")
        ),
        (b"GET / HTTP/1.1\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\n Host: a\r\n\r\n", 400),
        (b"GET / HTTP/1.1\nHost: a\n\n", 400),
        (b"GET /a b HTTP/1.1\r\nHost: a\r\n\r\n", 400),
        (b"\x16\x03\x01", 400),
        (b"GET / HTTP/2.0\r\nHost: a\r\n\r\n", 505),
        (request(b"CONNECT", b"site:443"), 501),
        *(
            (request(b"GET", path), 404)
            for path in (b"/paceline/load?x", b"//a/../%70aceline/load/", b"http://a/paceline/load")
        ),
    ],
)
async def test_refused_requests_reach_no_backend(rig, data, status):
    origin, client = await rig.through()
    assert (await client.ask(data)).status == status
    assert (await client.reader.read(), origin.heads) == (b"", [])


@pytest.mark.parametrize(
    "bad",
    [
        b"SSH-2.0\r\n",
        CHUNKED[:-2] + b"Content-Length: 1\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
        b"HTTP/1.1 200 OK\nContent-Length: 1\r\n\r\na",
        b"HTTP/1.1 200 OK\r\nA: b\nContent-Length: 1\r\n\r\na",
        b"HTTP/1.1 200 OK\r\nA: b\r\n Content-Length: 1\r\n\r\na",
        b"HTTP/1.1 101 X\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nA: " + b"a" * 70_000,
    ],
    ids=lambda data: str(data[:60]),
)
async def test_a_broken_reply_is_a_502(rig, bad):
    _, client = await rig.through(bad)
    assert (await client.ask()).status == 502


async def test_surplus_bytes_never_reach_the_next_client(rig):
    await rig.through(OK + reply(500))
    assert await rig.statuses(3) == [200] * 3


async def test_an_h2c_offer_is_an_ordinary_request(rig):
    origin, client = await rig.through()
    await client.ask(
        request(
            b"POST", b"/", b"Connection: Upgrade, HTTP2-Settings", b"Upgrade: h2c", b"HTTP2-Settings: x", body=b"hi"
        )
    )
    assert origin.bodies == [b"hi"]
    assert b"h2c" not in origin.heads[0]


async def test_a_websocket_passes_large_messages_and_holds_no_slot(rig):
    async def echo(connection):
        async for message in connection:
            await connection.send(message)

    options, message = {"subprotocols": ["chat"], "max_size": None, "compression": None}, os.urandom(8 << 20)
    async with websockets.serve(echo, "127.0.0.1", 0, **options) as server:
        dispatcher = await rig.dispatcher(f"127.0.0.1:{server.sockets[0].getsockname()[1]}", load_source="local")
        backend = dispatcher.router.backends[0]
        async with websockets.connect(f"ws://{dispatcher.address}", proxy=None, **options) as connection:
            await connection.send(message)
            assert (await connection.recv() == message, connection.subprotocol) == (True, "chat")
            assert (backend.load.in_flight, backend.load.lasting) == (0, 1)
        assert connection.close_code == 1000
        await until(lambda: backend.load.lasting == 0)


async def test_a_silent_websocket_is_closed(rig):
    async def script(wire):
        wire.send(b"HTTP/1.1 101 X\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
        await silent(wire)

    _, client = await rig.through(script, timeouts={"websocket_idle": 0.2})
    assert (await client.ask(request(b"GET", b"/", b"Connection: upgrade", b"Upgrade: WebSocket"))).status == 101
    await until(lambda: rig.dispatchers[0].router.backends[0].load.lasting == 0)


async def test_ipv6(rig):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        missing("IPv6 loopback")
    origin = await rig.origin(host="::1")
    await rig.dispatcher(origin, listen="[::1]:0")
    assert await rig.statuses(1) == [200]
    assert origin.wires[0].header(b"x-forwarded-for") == [b"::1"]


async def test_tls_to_clients_with_a_renewed_certificate(rig, certificates):
    origin = await rig.origin()
    dispatcher = await rig.dispatcher(origin, tls=vars(certificates[0]))
    for pair in certificates:
        await dispatcher.reload(rig.config(origin, tls=vars(pair)))
        client = await rig.client(ssl=ssl.create_default_context(cafile=pair.certificate), server_hostname="localhost")
        assert (await client.ask(request(b"GET", b"/", b"Connection: close"))).body == b"ok"
    assert origin.wires[0].header(b"x-forwarded-proto") == [b"https"]


@pytest.mark.parametrize(
    ("host", "authority", "status"), [("localhost", 0, 200), ("localhost", 1, 502), ("127.0.0.1", 0, 502)]
)
async def test_tls_to_backends_is_verified(rig, certificates, host, authority, status):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificates[0].certificate, certificates[0].key)
    origin = await rig.origin(ssl=context)
    await rig.dispatcher(f"https://{host}:{origin.port}", tls={"backend_ca": certificates[authority].certificate})
    assert await rig.statuses(2) == [status] * 2


async def test_a_body_has_a_limit_only_if_one_is_set(rig):
    origin, client = await rig.through(limits={"body_bytes": 10})
    chunked = request(b"POST", b"/", b"Transfer-Encoding: chunked")
    for size, status in ((10, 200), (11, 413)):
        assert await rig.statuses(1, request(b"POST", body=b"x" * size)) == [status]
        assert await rig.statuses(1, chunked + b"1\r\nx\r\n" * size + b"0\r\n\r\n") == [status]
    assert len(origin.heads) == 2
    origin, client = await rig.through()
    client.send(request(b"POST", b"/", b"Content-Length: 999999999999"))
    await until(lambda: origin.heads)
