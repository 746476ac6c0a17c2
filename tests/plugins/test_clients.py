import asyncio
import contextlib
from types import SimpleNamespace

import aiohttp
import httpx
import pytest

from paceline_plugins.aiohttp import PacelineMiddleware
from paceline_plugins.httpx import PacelineTransport
from support import example, until
from support.sockets import CHUNKED, OK, reply, silent


@contextlib.asynccontextmanager
async def with_aiohttp(**settings):
    async with PacelineMiddleware(**settings) as plugin, aiohttp.ClientSession(middlewares=[plugin]) as session:
        yield SimpleNamespace(
            open=session.request, read=lambda r: r.read(), status=plugin.status, error=aiohttp.ClientError
        )


@contextlib.asynccontextmanager
async def with_httpx(**settings):
    async with httpx.AsyncClient(transport=(plugin := PacelineTransport(**settings))) as client:
        yield SimpleNamespace(
            open=client.stream, read=lambda r: r.aread(), status=plugin.status, error=httpx.TransportError
        )


@pytest.fixture(params=[with_aiohttp, with_httpx])
def connect(request):
    return request.param


async def fetch(client, url="http://fleet/", method="GET", **options):
    async with client.open(method, url, **options) as answer:
        return await client.read(answer)


def in_flight(client):
    return sum(backend["in_flight"] for backend in client.status()["backends"])


@pytest.mark.parametrize("plugin", ["PacelineMiddleware(", "PacelineTransport("])
async def test_the_documented_examples(rig, capsys, plugin):
    """These backends give no load report, as one that came late would make the fast backend look busy."""
    fast, slow = await rig.origin(reply(200, b"quick")), await rig.origin()
    source, names = example("docs/integrations.md", plugin), {}
    exec(source.replace("http://127.0.0.1:9001", fast.url).replace("http://127.0.0.1:9002", slow.url), names)
    await names["main"]()
    assert "quick" in capsys.readouterr().out


async def test_requests_go_to_the_fast_backend_and_other_hosts_pass(rig, connect):
    fast, slow, other = [await rig.origin() for _ in range(3)]
    async with connect(fast=[fast.url], slow=[slow.url], policy="jsq") as client:
        assert [await fetch(client, "http://fleet/a%20b?c=d") for _ in range(20)] == [b"ok"] * 20
        await fetch(client, other.url)
        assert client.status()["measured_requests"] == 20
    assert [len(origin.heads) for origin in (fast, slow, other)] == [20, 0, 1]
    assert fast.heads[0].startswith(b"GET /a%%20b?c=d HTTP/1.1\r\nHost: 127.0.0.1:%d\r\n" % fast.port)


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
    async with connect(fast=[fast.url], slow=[slow.url]) as client:
        assert await fetch(client, method="POST", json=[1]) == b"ok"
        assert slow.bodies == [b"[1]"]
        await slow.stop()
        with pytest.raises(client.error):
            await fetch(client)
        assert in_flight(client) == 0
