import asyncio
import contextlib
import importlib
import multiprocessing
import os
import socket
import ssl
from types import SimpleNamespace

import aiohttp
import httpx
import pytest

from paceline_dispatcher.routing.evidence import gathering
from paceline_plugins.aiohttp import PacelineMiddleware
from paceline_plugins.httpx import PacelineSyncTransport, PacelineTransport
from support import example, until
from support.inference import Server
from support.sockets import CHUNKED, OK, Gate, reply, silent, then_close


@contextlib.asynccontextmanager
async def with_aiohttp(**settings):
    async with PacelineMiddleware(**settings) as plugin, aiohttp.ClientSession(middlewares=[plugin]) as session:
        yield SimpleNamespace(
            open=session.request,
            read=lambda r: r.read(),
            status=plugin.status,
            error=aiohttp.ClientError,
            timeout=lambda total_s: aiohttp.ClientTimeout(total_s),
        )


@contextlib.asynccontextmanager
async def with_httpx(**settings):
    plugin = PacelineTransport(**settings)
    async with httpx.AsyncClient(transport=plugin, follow_redirects=True, timeout=30) as client:
        yield SimpleNamespace(
            open=client.stream,
            read=lambda r: r.aread(),
            status=plugin.status,
            error=httpx.TransportError,
            timeout=float,
        )


@contextlib.asynccontextmanager
async def with_sync_httpx(**settings):
    """Its calls are made in threads, as the backends are on this event loop."""
    plugin = PacelineSyncTransport(**settings)

    @contextlib.asynccontextmanager
    async def stream(*arguments, **options):
        answer = await asyncio.to_thread(client.send, client.build_request(*arguments, **options), stream=True)
        with contextlib.closing(answer):
            yield answer

    with httpx.Client(transport=plugin, follow_redirects=True, timeout=30) as client:
        yield SimpleNamespace(
            open=stream,
            read=lambda r: asyncio.to_thread(r.read),
            status=plugin.status,
            error=httpx.TransportError,
            timeout=float,
        )


@pytest.fixture(params=[with_aiohttp, with_httpx, with_sync_httpx])
def connect(request):
    return request.param


async def fetch(client, url="http://fleet/", method="GET", **options):
    async with client.open(method, url, **options) as answer:
        return await client.read(answer)


def in_flight(client):
    return sum(backend["in_flight"] for backend in client.status()["backends"])


def documented(plugin, fast, slow):
    source, names = example("docs/integrations.md", plugin), {}
    exec(source.replace("http://127.0.0.1:9001", fast.url).replace("http://127.0.0.1:9002", slow.url), names)
    return names


@pytest.mark.parametrize("plugin", ["PacelineMiddleware(", "PacelineTransport(", "PacelineSyncTransport("])
async def test_the_documented_examples(rig, capsys, plugin):
    """These backends give no load report, as one that came late would make the fast backend look busy."""
    fast, slow = await rig.origin(reply(200, b"quick")), await rig.origin()
    if main := (await asyncio.to_thread(documented, plugin, fast, slow)).get("main"):
        await main()
    assert "quick" in capsys.readouterr().out


async def test_the_aiohttp_example_has_no_cap_on_connections(rig, monkeypatch):
    """Its one request is joined by 149 more, on the session that the example made."""
    gate, get = Gate(), aiohttp.ClientSession.get
    origins = [await rig.origin(gate) for _ in range(2)]

    async def get_many(session, url):
        held = asyncio.gather(*(get(session, f"{url}hold") for _ in range(150)))
        await until(lambda: gate.held == 150)
        gate.opened.set()
        return (await held)[0]

    monkeypatch.setattr(aiohttp.ClientSession, "get", get_many)
    await documented("PacelineMiddleware(", *origins)["main"]()
    assert gate.held == 150


async def test_requests_go_to_the_fast_backend_and_other_hosts_pass(rig, connect):
    fast, slow, other = [await rig.origin() for _ in range(3)]
    async with connect(fast=[fast.url], slow=[slow.url], policy="jsq") as client:
        assert [await fetch(client, "http://fleet/a%20b?c=d") for _ in range(20)] == [b"ok"] * 20
        await fetch(client, other.url)
        assert client.status()["measured_requests"] == 20
    assert [len(origin.heads) for origin in (fast, slow, other)] == [20, 0, 1]
    assert fast.heads[0].startswith(b"GET /a%%20b?c=d HTTP/1.1\r\nHost: 127.0.0.1:%d\r\n" % fast.port)


@pytest.mark.parametrize("connect", [with_aiohttp, with_httpx])
async def test_a_stream_holds_its_lease_until_it_is_closed_or_cancelled(rig, connect):
    origin = await rig.origin(CHUNKED + b"1\r\na\r\n")
    async with connect(backends=[origin.url]) as client:
        async with client.open("GET", "http://fleet/"):
            assert in_flight(client) == 1
        assert in_flight(client) == 0
        origin.script = silent
        waiting = asyncio.create_task(fetch(client))
        await until(lambda: len(origin.heads) == 2)
        waiting.cancel()
        await until(lambda: in_flight(client) == 0)


async def test_an_unreachable_backend_is_passed_over(rig, connect):
    fast, slow = await rig.origin(), await rig.origin(OK)
    await fast.stop()
    async with connect(fast=[fast.url], slow=[slow.url], timeouts={"no_backend": 0.2}) as client:
        assert await fetch(client, method="POST", json=[1]) == b"ok"
        assert slow.bodies == [b"[1]"]
        await slow.stop()
        with pytest.raises(client.error):
            await fetch(client)
        assert in_flight(client) == 0


def healthy(client):
    return [backend["healthy"] for backend in client.status()["backends"]]


@pytest.mark.slow
async def test_a_hung_backend_is_ejected_though_the_callers_timeout_ends_its_requests(rig, connect):
    hung, good = await rig.origin(silent), await rig.origin()
    async with connect(fast=[hung.url], slow=[good.url], policy="random", health={"back_off": 60}) as client:

        async def ejected():
            tries = (fetch(client, timeout=client.timeout(0.5)) for _ in range(4))
            await asyncio.gather(*tries, return_exceptions=True)
            return not healthy(client)[0]

        await until(ejected)
        assert "stopped answering" in client.status()["backends"][0]["problem"]
        assert [await fetch(client) for _ in range(5)] == [b"ok"] * 5
        assert in_flight(client) == 0


@pytest.fixture
def deaf_url():
    """A listener whose accept queue is full, so that the kernel drops further attempts to connect."""
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as listener,
        socket.create_connection(listener.getsockname()),
    ):
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"


async def test_a_connect_timeout_fails_over(rig, connect, deaf_url):
    good = await rig.origin()
    settings = {"policy": "jsq", "load_source": "local", "timeouts": {"connect": 0.5}}
    async with connect(fast=[deaf_url], slow=[good.url], **settings) as client:
        assert await fetch(client, method="POST", json=[1]) == b"ok"
        assert (good.bodies, healthy(client)) == ([b"[1]"], [False, True])


async def test_a_wait_for_the_sessions_own_connection_limit_is_no_connect_timeout(rig):
    gate = Gate()
    origin = await rig.origin(gate)
    plugin = PacelineMiddleware([origin.url], timeouts={"connect": 0.3})
    connector = aiohttp.TCPConnector(limit=1)
    async with plugin, aiohttp.ClientSession(connector=connector, middlewares=[plugin]) as session:
        both = asyncio.gather(session.get("http://fleet/hold"), session.get("http://fleet/hold"))
        await until(lambda: gate.held)
        await asyncio.sleep(0.7)
        gate.opened.set()
        assert [answer.status for answer in await both] == [200, 200]
        assert (healthy(plugin), sum(plugin.status()["decisions"].values())) == ([True], 2)


async def test_backend_ca_decides_which_backends_are_trusted(rig, connect, certificates):
    origins = []
    for pair in certificates:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(pair.certificate, pair.key)
        origins.append(await rig.origin(ssl=context))
    stranger, trusted = (f"https://localhost:{origin.port}" for origin in origins)
    tls = {"backend_ca": certificates[1].certificate}
    async with connect(fast=[stranger], slow=[trusted], policy="jsq", tls=tls) as client:
        assert await fetch(client) == b"ok"
        assert ([len(origin.heads) for origin in origins], healthy(client)) == ([0, 1], [False, True])


@pytest.mark.parametrize("prefix", ["", "/api"])
async def test_a_redirect_to_a_backends_own_address_stays_in_the_balancer(rig, connect, prefix):
    async def redirect(wire):
        places = {b"/own": f"{origin.url}{prefix}/there?a=%20", b"/bare": f"{prefix}/there", b"/out": other.url}
        place = places.get(wire.head.split()[1].removeprefix(prefix.encode()))
        wire.send(b"HTTP/1.1 302 X\r\nLocation: %b\r\nContent-Length: 0\r\n\r\n" % place.encode() if place else OK)

    origin, other = await rig.origin(redirect), await rig.origin(reply(200, b"other"))
    async with connect(backends=[origin.url + prefix], load_source="local") as client:
        answers = [await fetch(client, f"http://fleet/{path}") for path in ("own", "bare", "out")]
        assert answers == [b"ok", b"ok", b"other"]
        assert sum(client.status()["decisions"].values()) == 5
    paths = ("/own", "/there?a=%20", "/bare", "/there", "/out")
    assert [head.split()[1].decode() for head in origin.heads] == [prefix + path for path in paths]


FAULTS = {  # what a backend does, and whether that ejects it
    "404": (reply(404), False),
    "429": (reply(429), True),
    "501": (reply(501), False),
    "503": (reply(503), True),
    "no reply": (then_close(b""), True),
    "not HTTP": (then_close(b"nonsense\r\n\r\n"), True),
    "half a body": (then_close(OK[:-1]), True),
}


@pytest.mark.parametrize("fault", FAULTS)
async def test_faults_are_blamed_as_in_the_relay(rig, connect, fault):
    script, ejects = FAULTS[fault]
    faulty, good = await rig.origin(script), await rig.origin()
    settings = {"fast": [faulty.url], "slow": [good.url], "policy": "jsq", "health": {"back_off": 60}}
    settings |= {"p_fast": 1, "p_slow": 0}
    relay = await rig.dispatcher(**settings)
    async with connect(**settings) as client:
        for url in ("http://fleet/", relay.url):
            for _ in range(60):  # enough for a comparison with the good backend
                with contextlib.suppress(client.error):
                    await fetch(client, url, "POST")
        assert healthy(client) == healthy(relay) == [not ejects, True]


async def test_a_fault_in_the_callers_own_body_is_not_the_backends(rig, connect):
    def body():
        yield b"a"
        raise ValueError("no more")

    async def async_body():
        for piece in body():
            yield piece

    origins = [await rig.origin() for _ in range(2)]
    key, make = {with_aiohttp: ("data", async_body), with_httpx: ("content", async_body)}.get(
        connect, ("content", body)
    )
    async with connect(fast=[origins[0].url], slow=[origins[1].url], policy="jsq") as client:
        for _ in range(8):
            with pytest.raises((ValueError, client.error)):
                await fetch(client, method="POST", **{key: make()})
        assert (healthy(client), in_flight(client)) == ([True, True], 0)


@pytest.mark.parametrize("connect", [with_httpx, with_sync_httpx])
async def test_httpx_keeps_the_environments_proxy_for_other_hosts(rig, connect, monkeypatch):
    backend, proxy, other = await rig.origin(), await rig.origin(reply(200, b"proxied")), await rig.origin()
    for name in ("http_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    async with connect(backends=[backend.url]) as client:
        assert [await fetch(client, url) for url in (other.url, "http://fleet/")] == [b"proxied", b"ok"]
    async with connect(backends=[backend.url], trust_env=False) as client:
        assert await fetch(client, other.url) == b"ok"


async def test_the_synchronous_transport_works_on_after_a_fork(rig):
    def in_child():
        """A usual exit would fail to join the pool's thread, which this process was forked from."""
        os._exit(client.get("http://fleet/child").text != "ok")

    origin = await rig.origin(then_close(OK.replace(b"\r\n", b"\r\nConnection: close\r\n", 1)))
    with httpx.Client(transport=PacelineSyncTransport([origin.url]), timeout=30) as client:
        await asyncio.to_thread(client.get, "http://fleet/parent")
        child = multiprocessing.get_context("fork").Process(target=in_child, daemon=True)
        await asyncio.to_thread(child.start)
        await until(lambda: child.exitcode is not None)
    assert (child.exitcode, [head.split()[1] for head in origin.heads]) == (0, [b"/parent", b"/child"])


@pytest.mark.parametrize("connect", [with_aiohttp, with_httpx])
async def test_limits_and_request_classes_are_learned(rig, connect):
    pool = await rig.worker(0.04, slots=2, report=False)
    async with connect(backends=[pool.url]) as client:

        async def nth(n):
            await asyncio.sleep(0.002 * n)  # requests of one instant may reach the worker in another order
            await fetch(client, f"http://fleet/items/{n}")

        async def learned():
            for count in (1, 2, 3, 6, 4):
                await asyncio.gather(*map(nth, range(count)))
            backend = client.status()["backends"][0]
            return (backend["concurrency"], backend["at_least"]) == (2, False)

        await until(learned, 120)
        assert client.status()["request_classes"][0]["name"].startswith("GET /items/")


@pytest.mark.uncompiled
async def test_a_wait_for_the_sessions_own_connection_is_not_taken_for_service(rig, monkeypatch):
    timed = []
    monkeypatch.setattr(gathering, "record", lambda lease, *_: timed.append(lease.began is not None))
    worker = await rig.worker(0.01, slots=20, report=False)
    async with (
        PacelineMiddleware(backends=[worker.url]) as fleet,
        aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=1), middlewares=[fleet]) as session,
    ):
        client = SimpleNamespace(open=session.request, read=lambda reply: reply.read())
        await asyncio.gather(*(fetch(client) for _ in range(10)))
    assert timed == [True] + [False] * 9


@pytest.mark.parametrize("library", ["httpx", "httpx2"])
async def test_one_transport_serves_either_library_and_raises_its_errors(rig, library):
    library, origin = importlib.import_module(library), await rig.origin()
    async with library.AsyncClient(transport=PacelineTransport([origin.url], timeouts={"no_backend": 0})) as client:
        assert (await client.get("http://fleet/")).text == "ok"
        await origin.stop()
        with pytest.raises(library.TransportError):
            await client.get("http://fleet/")


async def test_the_manuals_example_runs_with_the_current_sdk(rig, capsys):
    servers = [await Server(name, "qwen3").start(rig) for name in "AB"]
    source = example("docs/integrations.md", "DefaultHttpxClient")
    for port, server in zip((9001, 9002), servers, strict=True):
        source = source.replace(f"http://127.0.0.1:{port}", server.url)
    await asyncio.to_thread(exec, source, {})
    assert capsys.readouterr().out == "['qwen3']\n"
