"""Admission in Envoy's picker and in the Python clients."""

import asyncio
import contextlib
import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import aiohttp
import httpx
import pytest

from paceline_dispatcher.http.bodies import chunk
from paceline_plugins.aiohttp import PacelineMiddleware
from paceline_plugins.envoy import configuration
from paceline_plugins.envoy.launch import OwnEnvoy
from paceline_plugins.envoy.picker import Picker
from paceline_plugins.httpx import PacelineSyncTransport, PacelineTransport
from support import get, need, until
from support.envoy import as_gateway, attached
from support.sockets import CHUNKED, OK, request

FIRST, SECOND = {"Authorization": "Bearer first-secret"}, {"Authorization": "Bearer second-secret"}


class Counting:
    """A script that answers once opened, and notes the most requests that it has had at once."""

    def __init__(self):
        self.opened = asyncio.Event()
        self.paths = []
        self.held = self.most = 0

    async def __call__(self, wire):
        self.paths.append(wire.head.split()[1].decode())
        self.held += 1
        self.most = max(self.most, self.held)
        await self.opened.wait()
        await asyncio.sleep(0.005)
        self.held -= 1
        wire.send(OK)


class Refused(Exception):
    """However the caller is told."""


@contextlib.contextmanager
def raising(refusal, timeout):
    try:
        yield
    except timeout as error:
        raise TimeoutError from error
    except refusal as error:
        raise Refused(str(error)) from error


@pytest.fixture(autouse=True)
def patient_envoy(monkeypatch):
    """Otherwise a pause in this process makes Envoy choose by itself."""
    for name in ("_ANSWER_S", "_PICKER_CHECK_S"):
        monkeypatch.setattr(configuration, name, 30.0)


@contextlib.asynccontextmanager
async def through(url, dispatcher):
    async def fetch(path, headers, limit_s):
        async with asyncio.timeout(limit_s), session.get(url + path, headers=headers) as answer:
            text = await answer.text()
        if answer.status != 200:
            assert (answer.status, answer.headers["Retry-After"]) == (503, "1")
            raise Refused(text)

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        yield SimpleNamespace(fetch=fetch, status=dispatcher.status, dispatcher=dispatcher)


@contextlib.asynccontextmanager
async def envoy(rig, processes, origin, **settings):
    need("envoy")
    dispatcher = await rig.dispatcher(origin, front=OwnEnvoy, **settings)
    async with through(dispatcher.url, dispatcher) as caller:
        yield caller


@contextlib.asynccontextmanager
async def gateway(rig, processes, origin, **settings):
    """All callers here have one address, so they write X-Forwarded-For as the gateway would leave it."""

    def edit(manager):
        as_gateway(manager)
        manager.update(early_header_mutation_extensions=[], skip_xff_append=True)

    dispatcher = await rig.dispatcher(origin, front=Picker, **settings)
    async with through((await attached(processes, dispatcher, edit)).url, dispatcher) as caller:
        yield caller


@contextlib.asynccontextmanager
async def in_aiohttp(rig, processes, origin, **settings):
    async def fetch(path, headers, limit_s):
        with raising(aiohttp.ClientConnectionError, TimeoutError):
            async with session.get(f"http://fleet{path}", headers=headers, timeout=aiohttp.ClientTimeout(limit_s)) as r:
                assert await r.text() == "ok"

    plugin = PacelineMiddleware([origin.url], **settings)
    async with plugin, aiohttp.ClientSession(middlewares=[plugin]) as session:
        yield SimpleNamespace(fetch=fetch, status=plugin.status)


def over_httpx(plugin, send):
    async def fetch(path, headers, limit_s):
        with raising(httpx.ConnectError, httpx.TimeoutException):
            assert (await send(f"http://fleet{path}", headers=headers, timeout=limit_s)).text == "ok"

    return SimpleNamespace(fetch=fetch, status=plugin.status)


@contextlib.asynccontextmanager
async def in_httpx(rig, processes, origin, **settings):
    plugin = PacelineTransport([origin.url], **settings)
    async with httpx.AsyncClient(transport=plugin) as client:
        yield over_httpx(plugin, client.get)


@contextlib.asynccontextmanager
async def in_sync_httpx(rig, processes, origin, **settings):
    def send(url, **options):
        return asyncio.wrap_future(threads.submit(client.get, url, **options))

    plugin, threads = PacelineSyncTransport([origin.url], **settings), ThreadPoolExecutor(100)
    with httpx.Client(transport=plugin) as client:
        yield over_httpx(plugin, send)
    threads.shutdown(wait=False)


class Full:
    """One backend whose slots are all taken until `finish`."""

    def __init__(self, caller, backend):
        self.caller, self.backend, self.status = caller, backend, caller.status
        self.requests = []

    def send(self, path, headers=None, limit_s=60):
        self.requests.append(asyncio.create_task(self.caller.fetch(path, headers, limit_s)))
        return self.requests[-1]

    async def queue(self, path, headers=None, count=1):
        before = self.status()["waiting"]
        for _ in range(count):
            self.send(path, headers)
        await until(lambda: self.status()["waiting"] == before + count)

    async def finish(self):
        """The paths that the backend got after those that filled it. Requests that have already ended are left out."""
        self.backend.opened.set()
        await asyncio.gather(*(each for each in self.requests if not each.done()))
        await until(lambda: not self.status()["backends"][0]["in_flight"])
        return [path for path in self.backend.paths if path != "/fill"]


@pytest.fixture
async def fill(rig, processes):
    async def start(way, slots=1, **settings):
        backend = Counting()
        calling = way(rig, processes, await rig.origin(backend), slots=slots, **settings)
        full = Full(await stack.enter_async_context(calling), backend)
        for _ in range(slots):
            full.send("/fill")
        await until(lambda: backend.held == slots)
        return full

    async with contextlib.AsyncExitStack() as stack:
        yield start


every_way = pytest.mark.parametrize("way", [envoy, gateway, in_aiohttp, in_httpx, in_sync_httpx])
behind_envoy = pytest.mark.parametrize("way", [envoy, gateway])


@every_way
async def test_a_long_queue_never_passes_the_slots(fill, way):
    full = await fill(way, slots=2)
    await full.queue("/work", count=80)
    assert await full.finish() == ["/work"] * 80
    assert full.backend.most == 2


@every_way
async def test_a_second_client_goes_ahead_of_a_backlog(fill, way):
    full = await fill(way)
    await full.queue("/first", FIRST, count=10)
    await full.queue("/second", SECOND, count=2)
    assert await full.finish() == ["/first", "/second"] * 2 + ["/first"] * 8


@pytest.mark.parametrize(
    ("trusted", "proxies", "place"),
    [(["127.0.0.1"], "", 1), (["127.0.0.1", "198.18.0.0/24"], ", 198.18.0.1, 198.18.0.2", 1), ([], "", 10)],
    ids=["one proxy", "three proxies", "not trusted"],
)
async def test_only_a_trusted_proxy_can_name_a_second_client(fill, trusted, proxies, place):
    full = await fill(envoy, trusted_proxies=trusted)
    for number in range(10):  # what a client writes before its own address counts for nothing
        await full.queue("/first", {"X-Forwarded-For": f"198.51.100.{number}, 203.0.113.1{proxies}"})
    await full.queue("/second", {"X-Forwarded-For": f"203.0.113.2{proxies}"})
    assert (await full.finish()).index("/second") == place


async def test_behind_a_gateway_a_client_is_the_address_that_the_gateway_adds(fill):
    full = await fill(gateway)
    for number in range(10):
        await full.queue("/first", {"X-Forwarded-For": f"198.51.100.{number},203.0.113.1"})
    await full.queue("/second", {"X-Forwarded-For": "203.0.113.2"})
    assert (await full.finish()).index("/second") == 1


@every_way
async def test_a_full_queue_refuses_the_client_that_has_most_of_it(fill, way):
    full = await fill(way, limits={"waiting": 3})
    await full.queue("/first", FIRST, count=2)
    await full.queue("/displaced", FIRST)
    displaced = full.requests[-1]
    with pytest.raises(Refused, match="too many requests are waiting"):
        await full.send("/surplus", FIRST)
    full.send("/second", SECOND)
    with pytest.raises(Refused, match="too many requests are waiting"):
        await displaced
    assert await full.finish() == ["/first", "/second", "/first"]
    assert (full.status()["refused"], full.status()["clients_left"]) == (2, 0)


@every_way
async def test_a_request_that_waits_too_long_is_refused(fill, way):
    full = await fill(way, timeouts={"waiting": 0.2})
    with pytest.raises(Refused, match="no backend came free in time"):
        await full.send("/late")
    assert await full.finish() == []
    assert (full.status()["refused"], full.status()["clients_left"]) == (1, 0)


@pytest.mark.parametrize("way", [envoy, gateway, in_aiohttp, in_httpx])
async def test_a_caller_that_gives_up_is_counted_and_its_request_is_never_sent(fill, way):
    full = await fill(way, timeouts={"waiting": 20})
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(full.send("/left"), 1)
    await until(lambda: not full.status()["waiting"])
    await full.queue("/stayed")
    assert await full.finish() == ["/stayed"]
    assert (full.status()["refused"], full.status()["clients_left"]) == (0, 1)


@pytest.mark.parametrize("way", [in_httpx, in_sync_httpx])
async def test_a_batch_may_wait_for_longer_than_the_timeouts_of_httpx(fill, way):
    full = await fill(way)
    full.send("/patient", limit_s=1)
    await until(lambda: full.status()["longest_wait_s"] > 1.2)
    assert await full.finish() == ["/patient"]


async def test_an_interrupted_synchronous_caller_leaves_the_queue(rig):
    def interrupt_once_it_waits():
        asyncio.run(until(lambda: plugin.status()["waiting"]))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    backend = Counting()
    plugin = PacelineSyncTransport([(await rig.origin(backend)).url], slots=1)
    with httpx.Client(transport=plugin, timeout=30) as client:
        filling = asyncio.create_task(asyncio.to_thread(client.get, "http://fleet/fill"))
        await until(lambda: backend.held)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Thread(target=interrupt_once_it_waits).start()
        with pytest.raises(KeyboardInterrupt):
            client.get("http://fleet/left")
        status = plugin.status()
        backend.opened.set()
        await filling
    assert (status["waiting"], status["clients_left"], backend.paths) == (0, 1, ["/fill"])


@every_way
async def test_the_authorization_value_is_shown_nowhere(fill, way, tmp_path, caplog):
    caplog.set_level("DEBUG", "paceline")
    log = tmp_path / "log"
    full = await fill(way, limits={"waiting": 1}, **{"access_log": log} if way in (envoy, gateway) else {})
    await full.queue("/served", FIRST)
    with pytest.raises(Refused) as refusal:
        await full.send("/refused", FIRST)
    shown = [str(refusal.value), json.dumps(full.status())]
    await full.finish()
    if way in (envoy, gateway):
        await until(lambda: log.read_text().count("\n") == 3)
        shown += [log.read_text(), await get(f"{full.caller.dispatcher.admin}/metrics")]
    assert "secret" not in "".join([*shown, json.dumps(full.status()), caplog.text])


@behind_envoy
async def test_asking_for_a_stream_skips_no_queue_where_replies_are_ordinary(fill, way):
    full = await fill(way, slots=2)
    await full.finish()  # the class has now had replies
    full.backend.opened.clear()
    for _ in range(30):
        full.send("/fill", {"Accept": "text/event-stream"})
    await until(lambda: full.status()["waiting"] == 28)
    await full.finish()
    assert (full.backend.most, full.status()["backends"][0]["open_sockets"]) == (2, 0)


@behind_envoy
async def test_only_one_request_of_a_new_class_passes_the_slots_by_asking_for_a_stream(fill, way):
    full = await fill(way, slots=2)
    for _ in range(30):
        full.send("/new", {"Accept": "text/event-stream"})
    await until(lambda: (full.status()["waiting"], full.backend.held) == (29, 3))
    assert await full.finish() == ["/new"] * 30
    assert full.backend.most == 3


async def test_real_event_streams_take_no_slot_behind_envoy(rig):
    need("envoy")
    events = CHUNKED.replace(b"\r\n", b"\r\nContent-Type: text/event-stream\r\n", 1)
    dispatcher = await rig.dispatcher(await rig.origin(events), front=OwnEnvoy, slots=1)
    for _ in range(5):
        listener = await rig.client()
        listener.send(request(b"GET", b"/events", b"Accept: text/event-stream"))
        await listener.read_head()
    backend = dispatcher.router.backends[0]
    assert (backend.load.lasting, backend.load.working) == (5, 0)


async def test_a_reply_that_is_broken_off_counts_for_its_own_request_class(rig):
    """Otherwise it would be compared with other requests, and a path that breaks everywhere could eject a backend."""
    need("envoy")
    origin = await rig.origin(CHUNKED + chunk(b"half"))
    dispatcher = await rig.dispatcher(origin, front=OwnEnvoy)
    compared = dispatcher.router.backends[0].standing.comparisons
    for count, path in enumerate((b"/a", b"/b", b"/c"), 1):
        client = await rig.client()
        client.send(request(b"GET", path))
        await client.read_head()
        origin.wires[-1].reset()
        await until(lambda count=count: len(compared) == count)
    assert [kind.name for kind in compared] == ["GET /a", "GET /b", "GET /c"]
