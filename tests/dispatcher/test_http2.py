"""HTTP/2 on either side of the relay, or on both."""

import asyncio
import json
import os
import re
import ssl

import pytest
import websockets
from h2.settings import SettingCodes

from support import browser, need, until
from support.http2 import GRPC, Backend, connect, head
from support.operating import Operated, run
from support.sockets import CHUNKED, OK, Gate, request, then_close

PROTOCOL_ERROR, INTERNAL_ERROR, REFUSED_STREAM, CANCEL = 1, 2, 7, 8
WINDOW = 256 * 1024


def lines(wire_head):
    return [line for line in wire_head.decode().lower().split("\r\n") if line and not line.startswith("x-")]


async def to_http1(rig, script=OK, **settings):
    origin = await rig.origin(script)
    await rig.dispatcher(origin, **settings)
    return origin, await connect(rig)


async def to_http2(rig, *script, **settings):
    backend = await Backend(*script).start(rig)
    await rig.dispatcher(backend, **settings)
    return backend, await connect(rig)


def secured(certificate, **more):
    return {"tls": {"certificate": certificate.certificate, "key": certificate.key}, **more}


# From HTTP/2 to HTTP/1.1.


async def test_a_request_reaches_an_http1_backend_with_its_cookies_joined(rig):
    answer = b"HTTP/1.1 200 OK\r\nKeep-Alive: 5\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2 \r\nContent-Length: 2\r\n\r\nok"
    origin, client = await to_http1(rig, answer)
    forged = "x-forwarded-for", "10.0.0.1"
    reply = await client.ask(head("GET", "/a?b", ("cookie", "a=1"), ("te", "trailers"), forged, ("cookie", "b=2")))
    assert lines(origin.heads[0]) == ["get /a?b http/1.1", "host: site", "cookie: a=1; b=2"]
    assert origin.wires[0].header(b"x-forwarded-for") == [b"127.0.0.1"]
    assert reply.fields[:-1] == [
        (":status", "200"),
        ("set-cookie", "a=1"),
        ("set-cookie", "b=2"),
        ("content-length", "2"),
    ]
    assert reply.body == b"ok"


async def test_bodies_and_trailers_pass_both_ways(rig):
    origin, client = await to_http1(rig, CHUNKED + b"2\r\nok\r\n0\r\nSum: 2\r\nUpgrade: x\r\n\r\n")
    await client.ask(head("POST", "/", ("content-length", "2")), b"hi")
    await client.ask(head("POST", "/"))
    number = client.start(head("POST", "/"), b"one", end=False)
    client.send(number, b"two", trailers=[("sum", "1"), ("x-forwarded-for", "10.0.0.1")])
    reply = await client.outcome(number)
    assert origin.bodies == [b"hi", b"", b"onetwo"]
    assert b"content-length: 0" in origin.heads[1]
    assert origin.wires[-1].trailers == [(b"sum", b"1")]
    assert (reply.body, reply.trailers) == (b"ok", [("sum", "2")])


@pytest.mark.parametrize(
    ("method", "answer", "status", "body"),
    [
        ("HEAD", b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n", 200, b""),
        ("GET", b"HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n", 304, b""),
        ("GET", b"HTTP/1.1 204 No Content\r\nContent-Length: 0\r\n\r\n", 204, b""),
        ("GET", b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + OK, 200, b"ok"),
        ("GET", b"HTTP/1.0 299 Odd\r\n\r\nto the end", 299, b"to the end"),
    ],
)
async def test_every_kind_of_reply_ends_its_stream(rig, method, answer, status, body):
    _, client = await to_http1(rig, then_close(answer))
    number = client.start(head(method))
    if status == 304:  # h2 would expect a body
        client.h2.streams[number].request_method = b"HEAD"
    reply = await client.outcome(number)
    assert (reply.status, reply.body, reply.ended, len(reply.interim)) == (status, body, True, b"103" in answer)


async def test_a_reply_that_breaks_off_resets_only_its_own_stream(rig):
    origin, client = await to_http1(rig, then_close(CHUNKED + b"2\r\nok\r\n"))
    reply = await client.ask()
    assert (reply.body, reply.ended, reply.reset) == (b"ok", False, INTERNAL_ERROR)
    origin.script = OK
    assert (await client.ask()).body == b"ok"


@pytest.mark.parametrize(
    "fields",
    [
        head("GET", "/", ("a", "1\r\nsmuggled: 1")),
        head("GET", "/", ("a\r\nsmuggled", "1")),
        head("GET", "/", ("a: b", "1")),
        head("GET", "/", ("a", "\0")),
        head("GET", "/", ("connection", "close")),
        head("GET", "/", ("upgrade", "websocket")),
        head("POST", "/", ("transfer-encoding", "chunked")),
        head("POST", "/", ("Transfer-Encoding", "chunked")),
        head("POST", "/", ("content-length", "5")),
        head("POST", "/", ("content-length", "0"), ("content-length", "5")),
        head("GET", "/ HTTP/1.1\r\nsmuggled: 1"),
        head("GET", "/a b"),
        head("GET / HTTP/1.1\r\nsmuggled:"),
        head("GET", "/", authority="site\r\nsmuggled: 1"),
        head("GET", "/", ("host", "other")),
        head("GET", "/paceline/load"),
        head("GET", "/", ("big", "x" * 70_000)),
        head("GET", "/", *[("many", "x")] * 300),
        [(":method", "CONNECT"), (":authority", "site:80")],
    ],
)
async def test_a_malformed_request_reaches_no_backend_and_costs_only_its_stream(rig, fields):
    origin, client = await to_http1(rig)
    reply = await client.ask(fields)
    assert reply.reset == PROTOCOL_ERROR or reply.status >= 400
    assert (await client.ask()).status == 200
    assert len(origin.heads) == 1


@pytest.mark.parametrize("pieces", [(b"12345", b"6"), (b"1234", b"")])
@pytest.mark.parametrize("expects", [(), (("expect", "100-continue"),)])
async def test_a_body_that_disagrees_with_its_length_never_looks_whole(rig, pieces, expects):
    origin, client = await to_http1(rig)
    number = client.start(head("POST", "/", ("content-length", "5"), *expects), end=False)
    for piece in pieces:
        await asyncio.sleep(0.1)
        client.send(number, piece, end=piece is pieces[-1])
    assert (await client.outcome(number)).reset == PROTOCOL_ERROR
    await rig.settled()
    assert origin.bodies == []


async def test_streams_share_the_queue_the_log_and_their_sessions(rig, tmp_path):
    gates = Gate(), Gate()
    origins = [await rig.origin(gate) for gate in gates]
    dispatcher = await rig.dispatcher(*origins, slots=1, sticky="cookie", access_log=tmp_path / "log")
    client = await connect(rig)
    cookie = (await client.ask()).get("set-cookie").partition(";")[0]
    numbers = [client.start(head("GET", "/hold", ("cookie", "x=1"), ("cookie", cookie))) for _ in range(5)]
    await until(lambda: len(dispatcher.router.waiting) == 4)
    client.reset(numbers.pop())
    await until(lambda: len(dispatcher.router.waiting) == 3)
    for gate in gates:
        gate.opened.set()
    assert [(await client.outcome(number)).status for number in numbers] == [200] * 4
    assert sorted(len(origin.heads) for origin in origins) == [0, 5]
    await until(lambda: (tmp_path / "log").read_text().count("\n") == 6)
    assert sorted(json.loads(line)["status"] for line in (tmp_path / "log").read_text().splitlines()) == [200] * 5 + [
        499
    ]


async def test_a_stream_is_routed_by_its_model(rig):
    origins = {name: await rig.origin(CHUNKED + b"1\r\n%b\r\n0\r\n\r\n" % name.encode()) for name in "ab"}
    await rig.dispatcher(backends=[{"url": each.url, "models": [name]} for name, each in origins.items()], api="openai")
    client = await connect(rig)
    chat = head("POST", "/v1/chat/completions", ("content-type", "application/json"))
    assert [(await client.ask(chat, b'{"model": "%b"}' % name)).body for name in (b"b", b"a")] == [b"b", b"a"]
    assert (await client.ask(chat, b'{"model": "c"}')).status == 404
    assert [each["id"] for each in json.loads((await client.ask(head("GET", "/v1/models"))).body)["data"]] == ["a", "b"]


async def test_a_lost_connection_sends_none_of_its_waiting_streams_to_a_backend(rig):
    gate = Gate()
    origin, client = await to_http1(rig, gate, slots=1)
    for _ in range(20):
        client.start(head("GET", "/hold"))
    await until(lambda: gate.held and len(rig.dispatchers[0].router.waiting) == 19)
    client.transport.abort()
    await until(lambda: not rig.dispatchers[0].router.waiting)
    gate.opened.set()
    await rig.settled()
    assert len(origin.heads) == 1


async def test_a_preface_may_come_a_byte_at_a_time(rig):
    await rig.dispatcher(await rig.origin())
    wire = await rig.client()
    for byte in b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0":
        wire.send(bytes([byte]))
        await asyncio.sleep(0.002)
    assert (await wire.reader.readexactly(9))[3] == 4  # SETTINGS


# To HTTP/2.


async def test_an_http1_client_reaches_an_http2_backend(rig):
    backend, _ = await to_http2(rig)
    client = await rig.client()
    assert (await client.ask(request(b"GET", b"http://site/a?b", b"Connection: x", b"X: 1", b"Y:  2 "))).body == b"ok"
    assert backend.requests[0].fields[:5] == [*head("GET", "/a?b"), ("y", "2")]
    client.send(request(b"POST", b"/", b"Transfer-Encoding: chunked") + b"2\r\nhi\r\n0\r\nSum: 1\r\n\r\n")
    await client.read()
    assert (client.body, client.trailers) == (b"hi", [(b"sum", b"1")])
    old = await rig.client()
    old.send(b"GET / HTTP/1.0\r\n\r\n")
    assert (await old.reader.read()).endswith(b"\r\n\r\nok")


@pytest.mark.parametrize(
    ("method", "status", "fields", "body"),
    [
        ("GET", 200, [], None),
        ("GET", 200, [("content-length", "2")], b"ok"),
        ("GET", 200, [("content-length", "0")], b""),
        ("HEAD", 200, [("content-length", "9")], None),
        ("GET", 204, [], b""),
    ],
)
async def test_every_kind_of_reply_from_http2_leaves_an_http1_connection_usable(rig, method, status, fields, body):
    async def script(peer, number, _):
        peer.answer(number, status, *fields, end=body is None)
        if body is not None:
            await asyncio.sleep(0.02)
            peer.send(number, body)
            await asyncio.sleep(0.02)
            peer.send(number, end=True)

    await to_http2(rig, script)
    client = await rig.client()
    for _ in range(2):
        client.send(request(method.encode()))
        await (client.read_head() if method == "HEAD" else client.read())
        assert (client.status, client.body) == (status, body or b"")
    await rig.settled()


@pytest.mark.parametrize(("most_streams", "connections"), [(None, 1), (10, 3)])
async def test_requests_share_as_few_connections_as_the_backend_allows(rig, most_streams, connections):
    async def script(peer, number, _):
        await until(lambda: len(backend.requests) == 30)
        peer.answer(number)

    backend, client = await to_http2(rig, script, most_streams)
    numbers = [client.start() for _ in range(30)]
    assert {(await client.outcome(number)).status for number in numbers} == {200}
    assert len({each.peer for each in backend.requests}) == connections


@pytest.mark.parametrize("how", ["refused", "goaway"])
@pytest.mark.parametrize("size", [10, 1_000_000])
async def test_a_post_that_was_never_processed_is_sent_again(rig, how, size):
    async def script(peer, number, asked):
        await until(lambda: asked.ended)
        if len(backend.requests) > 1:
            peer.answer(number, body=b"%d" % len(asked.body))
        elif how == "refused":
            peer.reset(number, REFUSED_STREAM)
        else:
            peer.go_away(max(number - 2, 0))

    backend, _ = await to_http2(rig, script)
    assert (await (await rig.client()).ask(request(b"POST", body=bytes(size)))).body == b"%d" % size
    assert rig.dispatchers[0].router.backends[0].replies.failed == 0


@pytest.mark.parametrize(("method", "statuses"), [(b"GET", {200}), (b"POST", {200, 502})])
async def test_a_stream_that_was_reset_goes_elsewhere_only_if_it_may_run_twice(rig, method, statuses):
    async def breaking(peer, number, _):
        peer.reset(number, INTERNAL_ERROR)

    await rig.dispatcher(await Backend(breaking).start(rig), await rig.origin(), policy="random")
    assert set(await rig.statuses(25, request(method))) == statuses


async def test_a_client_that_leaves_cancels_its_stream(rig):
    backend, client = await to_http2(rig, lambda *_: asyncio.Event().wait())
    number = client.start()
    await until(lambda: backend.requests)
    client.reset(number)
    await until(lambda: backend.requests[0].reset == CANCEL)


async def test_headers_that_the_backend_would_end_the_connection_for_are_refused_here(rig):
    backend = await Backend(settings={SettingCodes.MAX_HEADER_LIST_SIZE: 4000}).start(rig)
    await rig.dispatcher(backend)
    client = await connect(rig)
    await client.ask()
    assert (await client.ask(head("GET", "/", ("big", "x" * 5000)))).status == 431
    assert (await client.ask()).status == 200
    assert len({each.peer for each in backend.requests}) == 1


async def test_a_backend_that_does_not_speak_http2_is_named(rig):
    async def hang_up(wire):
        wire.send(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        wire.writer.close()

    origin = await rig.origin(hang_up)
    dispatcher = await rig.dispatcher(origin.url.replace("http", "h2c"), health={"interval": 0.02})
    await until(lambda: "does not speak HTTP/2" in (dispatcher.status()["backends"][0]["problem"] or ""))


async def test_a_websocket_takes_http1_even_to_a_backend_with_http2(rig):
    async def talk(socket):
        await socket.send(await socket.recv())

    async with websockets.serve(talk, "127.0.0.1", 0, logger=None) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        dispatcher = await rig.dispatcher(
            backends=[{"url": url, "http2": True}], health={"interval": 600}, load_source="local"
        )
        async with websockets.connect(f"ws://{dispatcher.address}", proxy=None) as socket:
            await socket.send("hi")
            assert await socket.recv() == "hi"


@pytest.mark.parametrize("where", ["queue", "backend", "reply"])
async def test_a_deadline_ends_a_call_whose_client_does_not_keep_it(rig, where):
    async def script(peer, number, _):
        if where == "reply":
            peer.answer(number, 200, GRPC[0], body=bytes(5), end=False)

    backend, client = await to_http2(rig, script, slots=1)
    if where == "queue":
        client.start()
    reply = await client.ask(head("POST", "/a.B/C", *GRPC, ("grpc-timeout", "200m")), bytes(5))
    assert (reply.status, reply.get("grpc-status"), reply.ended) == (200, "4", True)
    assert bool(reply.trailers) == (where == "reply")
    await until(lambda: backend.requests[0].reset == (None if where == "queue" else CANCEL))
    assert len(backend.requests) == 1
    assert rig.dispatchers[0].router.backends[0].replies.failed == 0


# Flow control.


async def stalled(progress):
    """The bytes that had been sent when the sender came to a stop."""
    while True:
        before = sum(progress)
        await asyncio.sleep(0.3)
        if before and sum(progress) == before:
            return before


async def test_a_slow_reader_stops_its_backend_and_delays_no_other_stream(rig):
    data, progress = os.urandom(4_000_000), []

    async def script(peer, number, asked):
        peer.answer(number, 200, ("content-type", "text/event-stream"), end=False)
        await peer.pour(number, data, progress if asked.get(":path") == "/slow" else None)

    backend, client = await to_http2(rig, script)
    slow = client.start(head("GET", "/slow"))
    client.messages[slow].reading = False
    assert await stalled(progress) < 3 * WINDOW
    assert (await client.ask()).body == data
    client.read_on(slow)
    assert (await client.outcome(slow)).body == data
    assert len({each.peer for each in backend.requests}) == 1


async def test_a_slow_backend_stops_its_client_and_delays_no_other_stream(rig):
    data, progress, numbers = os.urandom(4_000_000), [], []

    async def script(peer, number, asked):
        asked.reading = asked.get(":path") != "/slow"
        numbers.append(number)
        await until(lambda: asked.ended)
        peer.answer(number)

    backend, client = await to_http2(rig, script)
    slow = client.start(head("POST", "/slow", *GRPC), end=False)
    pouring = asyncio.create_task(client.pour(slow, data, progress))
    assert await stalled(progress) < 4 * WINDOW
    other = client.start(head("POST", "/"), end=False)
    await client.pour(other, data)
    assert (await client.outcome(other)).status == 200
    backend.requests[0].peer.read_on(numbers[0])
    await pouring
    await client.outcome(slow)
    assert [each.body == data for each in backend.requests] == [True, True]


async def test_a_slow_reader_of_a_plain_reply_frees_its_backend_and_gets_all_of_it(rig):
    data = os.urandom(3_000_000)
    _, client = await to_http1(rig, b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(data), data))
    number = client.start()
    client.messages[number].reading = False
    await until(lambda: client.messages[number].body)
    await rig.settled()
    client.read_on(number)
    assert (await client.outcome(number)).body == data


async def test_a_stream_that_is_never_read_and_an_idle_connection_both_end(rig):
    answer = b"HTTP/1.1 200 OK\r\nContent-Length: 100000\r\n\r\n" + bytes(100_000)
    _, client = await to_http1(rig, answer, timeouts={"idle": 0.3, "keep_alive": 0.3})
    number = client.start()
    client.messages[number].reading = False
    assert (await client.outcome(number)).reset == INTERNAL_ERROR
    await until(lambda: client.closed)
    assert client.goaways == [(number, 0)]


# Draining and upgrades.


async def test_draining_takes_two_goaways_and_lets_streams_finish(rig):
    gate = Gate()
    _, client = await to_http1(rig, gate)
    number = client.start(head("GET", "/hold"))
    await until(lambda: gate.held)
    closing = asyncio.create_task(rig.dispatchers[0].relay.close(30))
    await until(lambda: len(client.goaways) == 2)
    assert client.goaways == [(2**31 - 1, 0), (number, 0)]
    gate.opened.set()
    assert (await client.outcome(number)).body == b"ok"
    await asyncio.wait_for(closing, 10)


async def test_an_upgrade_passes_on_the_streams_that_wait(rig, processes):
    gate = Gate()
    origin = await rig.origin(gate)
    site = await Operated(processes).configure("slots = 1", a=origin).start()
    client = await connect(rig, site)
    numbers = [client.start(head("POST", "/hold"), b"%d" % each) for each in range(5)]
    unfinished = client.start(head("POST", "/hold"), b"half", end=False)
    await until(lambda: gate.held)
    old = (await site.ctl("upgrade"))["old_pid"]
    await client.pour(unfinished, bytes(500_000))
    assert gate.held == 1
    gate.opened.set()
    assert [(await client.outcome(number)).body for number in (*numbers, unfinished)] == [b"ok"] * 6
    assert len(origin.heads) == 6
    await until(lambda: client.closed and not os.path.exists(f"/proc/{old}"))


# Real clients.


@pytest.mark.parametrize("secure", [False, True])
async def test_curl_and_h2load(rig, certificates, tmp_path, secure):
    async def mirror(wire):
        await wire.read_body()
        wire.send(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(wire.body), wire.body))

    dispatcher = await rig.dispatcher(await rig.origin(mirror), **(secured(certificates[0]) if secure else {}))
    url = f"{'https' if secure else 'http'}://127.0.0.1:{dispatcher.address.port}/"
    (sent := tmp_path / "sent").write_bytes(os.urandom(3_000_000))
    how = "--insecure" if secure else "--http2-prior-knowledge"
    flags = "--noproxy", "*", "--data-binary", f"@{sent}", "-o", tmp_path / "got", "-w", "%{http_version} %{http_code}"
    assert (await run(need("curl"), how, *flags, url)).out == "2 200"
    assert (tmp_path / "got").read_bytes() == sent.read_bytes()
    load = await run(need("h2load"), "-n", 2000, "-c", 4, "-m", 25, url)
    assert re.search(r"Application protocol: h2.* 2000 succeeded.* 2000 2xx", load.out, re.S), load.out


async def test_alpn_offers_both_protocols(rig, certificates):
    await rig.dispatcher(await rig.origin(), **secured(certificates[0]))
    context = ssl.create_default_context(cafile=certificates[0].certificate)
    context.set_alpn_protocols(["http/1.1"])
    assert (await (await rig.client(ssl=context, server_hostname="localhost")).ask()).status == 200
    context.set_alpn_protocols(["http/1.1", "h2"])
    client = await connect(rig, ssl=context, server_hostname="localhost")
    assert client.transport.get_extra_info("ssl_object").selected_alpn_protocol() == "h2"
    assert (await client.ask()).status == 200


@pytest.mark.slow
async def test_chromium_loads_a_page_over_http2_and_opens_a_websocket_beside_it(rig, certificates):
    async def talk(socket):
        await socket.send(await socket.recv())

    def serve_page(socket, asked):
        return None if asked.path == "/socket" else socket.respond(200, f"page {asked.path}")

    async with websockets.serve(talk, "127.0.0.1", 0, process_request=serve_page) as server:
        port = server.sockets[0].getsockname()[1]
        dispatcher = await rig.dispatcher(f"127.0.0.1:{port}", **secured(certificates[0]))
        async with browser.opened(ignore_https_errors=True) as page:
            await page.goto(f"https://{dispatcher.address}/")
            found = await page.evaluate("""async () => {
                const texts = await Promise.all([...Array(30).keys()].map(n => fetch(`/${n}`).then(r => r.text())));
                const socket = new WebSocket(`wss://${location.host}/socket`);
                socket.onopen = () => socket.send("hi");
                const echoed = await new Promise(resolve => socket.onmessage = event => resolve(event.data));
                return [texts, echoed, performance.getEntriesByType("navigation")[0].nextHopProtocol];
            }""")
    assert found == [[f"page /{n}" for n in range(30)], "hi", "h2"]
