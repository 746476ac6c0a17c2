"""Backends as they are set up: their own headers, a path prefix, and Unix sockets."""

import asyncio
import json
import logging
import tempfile
import traceback

import aiohttp
import httpx
import pytest

from paceline_dispatcher.settings import config
from paceline_planner import InputError
from paceline_plugins.aiohttp import PacelineMiddleware
from paceline_plugins.httpx import PacelineTransport
from support import get, paceline, until
from support.sockets import Origin, Wire, reply, request, then_close

SECRET = "s3cr3t-v4lue"
URL = "http://127.0.0.1:9"  # only ever parsed
HEALTH = {"path": "/up", "interval": 0.05}
PAGES = {b"/paceline/load": b'{"in_flight": 0}', b"/metrics": b"llamacpp:requests_processing 0\n"}

polled = pytest.mark.parametrize(("source", "page"), [("auto", b"/paceline/load"), ("llama.cpp", b"/metrics")])


class Site:
    """Answers requests, checks and polls under its prefix, and 403 unless they carry exactly the wanted headers."""

    def __init__(self, prefix=b"", **wanted):
        self.prefix, self.wanted = prefix, wanted
        self.served, self.refused = set(), []

    async def __call__(self, wire):
        target = (await wire.read_body()).head.split()[1]
        carries = all(wire.header(name.encode()) == [value.encode()] for name, value in self.wanted.items())
        if not (carries and target.startswith(self.prefix + b"/")):
            self.refused.append(wire.head)
            return wire.send(reply(403))
        path = target.removeprefix(self.prefix)
        self.served.add(path)
        wire.send(reply(200, PAGES.get(path, b"ok")))


class UnixOrigin(Origin):
    async def start(self, path):
        self._tasks = set()
        self._server = await asyncio.start_unix_server(self._serve, path)
        self.path, self.url = path, f"unix:{path}"
        return self


@pytest.fixture
async def unix():
    with tempfile.TemporaryDirectory() as folder:  # pytest's own folders are too long for a socket's path
        origin = await UnixOrigin().start(f"{folder}/App.sock")
        yield origin
        await origin.stop()


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    monkeypatch.setenv("TEST_KEY", SECRET)
    monkeypatch.setenv("TEST_TWO_LINES", f"{SECRET}\nX-More: 1")
    monkeypatch.delenv("TEST_UNSET", raising=False)


def received(origin, name):
    return [Wire(None, None, head).header(name) for head in origin.heads]


def printed(error):
    return "".join(traceback.format_exception(error))


async def serves_everything(rig, sites, page):
    """Each site gets a request, a check and a poll, and has refused none."""

    async def seen():
        assert await rig.statuses(4, request(b"GET", b"/a?b=c", b"authorization: theirs")) == [200] * 4
        return all(site.served >= {b"/a?b=c", b"/up", page} for site in sites)

    await until(seen)
    await until(lambda: rig.dispatchers[0].status()["probes"]["answered"])
    assert not any(site.refused for site in sites)


@pytest.mark.parametrize("data", [request(), b"GET / HTTP/1.0\r\n\r\n"], ids=["its own", "none"])
async def test_host_can_be_set_for_a_backend_whatever_the_client_sends(rig, data):
    site = Site()
    origin = await rig.origin(site, site)
    site.wanted["host"] = host = f"localhost:{origin.port}"
    await rig.dispatcher(backends=[{"url": origin.url, "headers": {"Host": host}}])
    assert (await rig.statuses(3, data), site.refused) == ([200] * 3, [])


@polled
async def test_each_backend_gets_its_own_key_on_requests_checks_and_polls(rig, source, page):
    sites, backends = [], []
    for name in "ab":
        sites.append(site := Site(host=name, authorization=f"Bearer {SECRET}-{name}"))
        headers = {"Host": name, "Authorization": "Bearer ${TEST_KEY}-" + name}
        backends.append({"url": (await rig.origin(site, site)).url, "headers": headers})
    await rig.dispatcher(backends=backends, health=HEALTH, load_source=source)
    await serves_everything(rig, sites, page)


async def test_every_client_header_of_that_name_is_replaced_and_the_rest_pass(rig):
    origin = await rig.origin()
    await rig.dispatcher(backends=[{"url": origin.url, "headers": {"X-Key": "ours"}}])
    theirs = [b"x-key: 1", b"X-Key-Id: 2", b"X-KEY: 3", b"X-Note: x-key: 4"]
    assert await rig.statuses(1, request(b"POST", b"/", *theirs, body=b"x-key: 5\r\n")) == [200]
    found = [received(origin, name) for name in (b"x-key", b"x-key-id", b"x-note", b"host")]
    assert found == [[[b"ours"]], [[b"2"]], [[b"x-key: 4"]], [[b"site"]]]
    assert origin.bodies == [b"x-key: 5\r\n"]


async def test_a_retry_carries_nothing_of_the_first_backends_setup(rig):
    first, second = await rig.origin(then_close(b"")), await rig.origin()
    backends = [
        {"url": f"{first.url}/one", "class": "fast", "headers": {"Authorization": SECRET}},
        {"url": f"{second.url}/two", "class": "slow"},
    ]
    await rig.dispatcher(backends=backends, load_source="local", policy="jsq", p_fast=1, p_slow=0)
    assert await rig.statuses(1, request(b"GET", b"/a", b"Authorization: theirs")) == [200]
    assert [head.split()[1] for head in first.heads + second.heads] == [b"/one/a", b"/two/a"]
    assert received(first, b"authorization") + received(second, b"authorization") == [[SECRET.encode()], [b"theirs"]]


async def test_a_reload_changes_and_removes_headers(rig, monkeypatch):
    origin = await rig.origin()
    backends = [{"url": origin.url, "headers": {"X-Key": "${TEST_KEY}"}}]
    dispatcher = await rig.dispatcher(backends=backends)
    await rig.statuses(1)
    monkeypatch.setenv("TEST_KEY", "rotated")
    for changed in (rig.config(backends=backends), rig.config(origin)):
        await dispatcher.reload(changed)
        await rig.statuses(1)
    assert received(origin, b"x-key") == [[SECRET.encode()], [b"rotated"], []]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Authorization", SECRET + " ${TEST_UNSET}"),
        ("Content-Length", SECRET),
        ("transfer-encoding", SECRET),
        ("Connection", SECRET),
        ("X Key", SECRET),
        ("X-Key?", SECRET),
        ("X-Key", f"{SECRET}\r"),
        ("X-Key", f"{SECRET}\nX-More: 1"),
        ("X-Key", f"{SECRET}\0"),
        ("X-Key", "${TEST_TWO_LINES}"),
    ],
)
async def test_a_bad_header_is_named_and_its_value_is_not(rig, name, value):
    with pytest.raises(InputError) as caught:
        rig.config(backends=[{"url": URL, "headers": {name: value}}])
    assert name.lower() in str(caught.value).lower()
    assert SECRET not in printed(caught.value)


@pytest.mark.parametrize(
    "lines",
    [
        f'url = "{URL}"\nheaders = "Authorization: {SECRET}"',
        f'url = "{URL}"\nheaders = {{X-Key = ["{SECRET}"]}}',
        f'url = "{URL}"\nheaders = {{X-Key = "{SECRET}}}',
        f'url = "{URL}"\nheader = {{X-Key = "{SECRET}"}}',
        f'headers = {{X-Key = "{SECRET}"}}',
    ],
    ids=["not a table", "not a string", "bad TOML", "misspelt", "no url"],
)
def test_other_mistakes_in_the_file_show_no_value(tmp_path, lines):
    (tmp_path / "c.toml").write_text(f"[[backends]]\n{lines}\n")
    with pytest.raises(InputError) as caught:
        config.load(tmp_path / "c.toml")
    assert SECRET not in printed(caught.value)


async def test_values_are_shown_nowhere(rig, caplog, tmp_path):
    caplog.set_level(logging.DEBUG, "paceline")
    origin, log = await rig.origin(), tmp_path / "access.log"
    backends = [{"url": origin.url, "headers": {"Authorization": "Bearer ${TEST_KEY}", "Host": f"{SECRET}.test"}}]
    dispatcher = await rig.dispatcher(backends=backends, health=HEALTH, access_log=log)
    assert await rig.statuses(1) == [200]
    origin.script = then_close(b"")
    refusal = await (await rig.client()).ask(request(b"POST", body=b"once"))
    assert refusal.status >= 500
    await until(lambda: dispatcher.status()["counts"]["ejections"] and log.read_text().count("\n") == 2)
    shown = [await get(f"{dispatcher.admin}/{page}") for page in ("status", "metrics", "")]
    shown += [caplog.text, log.read_text(), refusal.head, refusal.body, repr(dispatcher.config)]
    assert [text for text in map(str, shown) if SECRET in text] == []


def test_check_shows_no_value(tmp_path):
    headers = f'{{Authorization = "Bearer ${{TEST_KEY}}", X-Key = "{SECRET}"}}'
    (tmp_path / "c.toml").write_text(f'[[backends]]\nurl = "{URL}"\nheaders = {headers}')
    done = paceline("check c.toml --json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["valid"]
    assert SECRET not in done.stdout + done.stderr


@polled
@pytest.mark.parametrize("prefix", ["/api", "/Team%20A/v1/"])
async def test_a_prefix_goes_before_requests_checks_and_polls(rig, prefix, source, page):
    site = Site(prefix.rstrip("/").encode())
    origin = await rig.origin(site, site)
    await rig.dispatcher(origin.url + prefix, health=HEALTH, load_source=source)
    await serves_everything(rig, [site], page)


async def test_two_prefixes_on_one_server_are_two_backends(rig):
    origin = await rig.origin()
    await rig.dispatcher(f"{origin.url}/a", f"{origin.url}/b", load_source="local")
    await rig.statuses(20)
    assert {head.split()[1] for head in origin.heads} == {b"/a/", b"/b/"}


@pytest.mark.parametrize(
    "target",
    [b"/..", b"/../b", b"/..?b", b"/a/../../b", b"/./../b", b"/%2e%2e/b", b"/.%2E/b", b"/..%2Fb", b"http://site/../b"],
)
async def test_a_request_cannot_climb_out_of_the_prefix(rig, target):
    origin = await rig.origin()
    await rig.dispatcher(f"{origin.url}/api", load_source="local")
    assert (await rig.statuses(1, request(b"GET", target)), origin.heads) == ([400], [])


@pytest.mark.parametrize(
    ("prefix", "target"),
    [("/api", b"/a/../b"), ("/api", b"/..a/b../..."), ("/api", b"/a?next=/../../b"), ("", b"/../b")],
)
async def test_dots_that_leave_no_prefix_pass_unchanged(rig, prefix, target):
    origin = await rig.origin()
    await rig.dispatcher(origin.url + prefix, load_source="local")
    assert await rig.statuses(1, request(b"GET", target)) == [200]
    assert origin.heads[0].split()[1] == prefix.encode() + target


@polled
async def test_a_unix_socket_gets_requests_checks_and_polls(rig, unix, source, page):
    unix.script = unix.report = site = Site()
    dispatcher = await rig.dispatcher(unix, health=HEALTH, load_source=source)
    await serves_everything(rig, [site], page)
    hosts = {(head.split()[1], *host) for head, host in zip(unix.heads, received(unix, b"host"), strict=True)}
    assert hosts == {(b"/up", b"localhost"), (b"/a?b=c", b"site")}
    assert dispatcher.status()["backends"][0]["url"] == unix.url
    assert unix.path in await get(f"{dispatcher.admin}/metrics")


async def test_a_unix_socket_that_is_not_there_yet_is_waited_for(rig, unix):
    path = f"{unix.path}2"
    await unix.stop()
    dispatcher = await rig.dispatcher(f"unix:{path}", health={"back_off": 0.05}, timeouts={"no_backend": 60})
    client = await rig.client()
    client.send(request(b"POST", body=b"once"))
    await until(lambda: dispatcher.status()["waiting"])
    await unix.start(path)
    assert ((await client.read()).status, unix.bodies) == (200, [b"once"])


async def with_aiohttp(backend, url):
    async with (
        PacelineMiddleware([backend]) as plugin,
        aiohttp.ClientSession(middlewares=[plugin]) as session,
        session.get(url) as answer,
    ):
        return await answer.read()


async def with_httpx(backend, url):
    async with httpx.AsyncClient(transport=PacelineTransport([backend])) as client:
        return (await client.get(url)).content


@pytest.mark.parametrize("fetch", [with_aiohttp, with_httpx])
async def test_the_python_clients_take_a_prefix_and_refuse_a_unix_socket(rig, unix, fetch):
    site = Site(b"/my%20api")
    origin = await rig.origin(site, site)
    assert await fetch(f"{origin.url}/my%20api", "http://fleet/a%2Fb%20c?d=e") == b"ok"
    assert (b"/a%2Fb%20c?d=e" in site.served, site.refused) == (True, [])
    with pytest.raises(InputError, match=r"(?i)unix socket"):
        await fetch(unix.url, "http://fleet/")


@pytest.mark.parametrize("feature", ["headers", "prefix", "unix"])
async def test_haproxy_refuses_what_it_would_not_honour(rig, unix, tmp_path, feature):
    origin = await rig.origin()
    entries = {
        "headers": f'url = "{origin.url}"\nheaders = {{X-Key = "{SECRET}"}}',
        "prefix": f'url = "{origin.url}/api"',
        "unix": f'url = "{unix.url}"',
    }
    (tmp_path / "c.toml").write_text(f"[[backends]]\n{entries[feature]}")
    done = await asyncio.to_thread(paceline, "haproxy run --config c.toml --listen=0 --admin=0", cwd=tmp_path)
    assert done.returncode == 2
    assert "haproxy" in done.stderr.lower()
    assert feature in done.stderr.lower()
    assert SECRET not in done.stdout + done.stderr
