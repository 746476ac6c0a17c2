"""What release 0.1.0 says over HTTP is still said: admin routes, /status, metrics, load reports and the access log."""

import json
import sys

import aiohttp
from aiohttp import web
from aiohttp.test_utils import TestServer
from prometheus_client.parser import text_string_to_metric_families

from paceline_workers import ASGIMiddleware, WSGIMiddleware, aiohttp_middleware
from released.pins import STORED, assert_keys, paths, sections
from support import get, missing, need, serve, status_when, until

ROUTES = {
    "/": "text/html",
    "/dashboard.js": "text/javascript",
    "/style.css": "text/css",
    "/healthz": "text/plain",
    "/status": "application/json",
    "/metrics": "text/plain",
}


async def start(processes, *arguments):
    """The addresses that a command announces."""
    return await processes.announcement(processes.start([sys.executable, "-P", "-m", "paceline", *arguments, "--json"]))


async def worker(processes, service_time="1ms"):
    return (await start(processes, "worker", "--listen=0", "--service-time", service_time))["listen"]


def series(page):
    """Each sample as `type:name`, and with each of its labels as `type:name{label}` and `type:name{label=value}`."""
    found = set()
    for family in text_string_to_metric_families(page):
        for sample in family.samples:
            name = f"{family.type}:{sample.name}"
            found.add(name)
            for label, value in sample.labels.items():
                found |= {f"{name}{{{label}}}", f"{name}{{{label}={value}}}"}
    return found


async def assert_metrics(heading, url):
    assert not set(sections("metrics.txt")[heading]) - series(await get(f"{url}/metrics"))


async def assert_admin(admin):
    for route, kind in ROUTES.items():
        async with aiohttp.request("GET", admin + route) as page:
            assert (route, page.status, page.content_type) == (route, 200, kind)
    assert_keys("status", await get(f"{admin}/status"))


async def test_worker(processes):
    url = await worker(processes)
    served = await get(f"{url}/?size=0.5")
    assert_keys("a worker's reply", served)
    assert served["size"] == 0.5
    assert (await get(url, headers={"X-Paceline-Size": "2"}))["size"] == 2
    assert await get(f"{url}/healthz") == "ok\n"
    assert_keys("load report", await get(f"{url}/paceline/load"))
    await assert_metrics("worker", url)


async def test_serve(processes):
    fast, slow, log = await worker(processes, "5ms"), await worker(processes, "10ms"), processes.folder / "access.log"
    _, url, admin = await serve(processes, "--fast", fast, "--slow", slow, "--policy=jsq", "--access-log", log)
    assert "few_requests" in (await get(f"{admin}/status"))["caveats"]

    async def predicted():
        await get(url)
        status = await get(f"{admin}/status")
        return status["predictions"]["finite"] and status["predictions"]["mean_field"] and status

    status = await until(predicted, limit_s=200)
    assert_keys("status with predictions", status)
    assert_keys("settings of jsq", status["plan"])
    await assert_admin(admin)
    await assert_metrics("dispatcher", admin)
    await until(lambda: "\n" in log.read_text())
    now, was = (json.loads(file.read_text().splitlines()[0]) for file in (log, STORED / "access.jsonl"))
    assert paths(was) <= paths(now)


async def test_serve_reads_the_load_report_of_the_release(processes, backends):
    _, _, admin = await serve(processes, "--backend", backends[0], "--policy=hold")
    status = await status_when(admin, lambda status: status["backends"][0]["slots"] == 3)
    assert_keys("settings of hold", status["plan"])


async def test_haproxy_run(processes, backends):
    need("haproxy")
    fast, slow = backends
    _, url, admin = await serve(processes, "--fast", fast, "--slow", slow, command=("haproxy", "run"))
    assert await get(url) == "ok"
    await assert_admin(admin)


async def test_haproxy_attach(processes):
    urls = await start(processes, "haproxy", "attach", "--socket", processes.folder / "not-yet.sock", "--admin=0")
    assert urls["listen"] is None
    assert await get(f"{urls['admin']}/healthz") == "ok\n"


async def test_the_aiohttp_plugin(backends):
    from paceline_plugins.aiohttp import PacelineMiddleware

    fast, slow = backends
    plugin = PacelineMiddleware(fast=[fast], slow=[slow], host="127.0.0.1", policy="jsq", slots=1)
    async with plugin, aiohttp.ClientSession(middlewares=[plugin]) as session, session.get(fast) as served:
        assert await served.text() == "ok"
        assert_keys("status", plugin.status())
        assert sum(backend["requests"] for backend in plugin.status()["backends"]) == 1


async def test_the_httpx_plugin(backends):
    try:
        import httpx
    except ImportError:
        missing("httpx")
    from paceline_plugins.httpx import PacelineTransport

    fast, slow = backends
    plugin = PacelineTransport(fast=[fast], slow=[slow], host="127.0.0.1", policy="jsq", slots=1)
    async with httpx.AsyncClient(transport=plugin, timeout=None) as client:
        assert (await client.get(fast)).text == "ok"
        assert_keys("status", plugin.status())
        assert sum(backend["requests"] for backend in plugin.status()["backends"]) == 1


async def test_the_load_report_of_asgi():
    sent = []

    async def send(message):
        sent.append(message.get("body", b""))

    await ASGIMiddleware(None, slots=4)({"type": "http", "method": "GET", "path": "/paceline/load"}, None, send)
    assert_keys("load report", json.loads(b"".join(sent)))


def test_the_load_report_of_wsgi():
    environ = {"REQUEST_METHOD": "GET", "PATH_INFO": "/paceline/load"}
    body = WSGIMiddleware(None, slots=4)(environ, lambda status, headers: None)
    assert_keys("load report", json.loads(b"".join(body)))


async def test_the_load_report_of_aiohttp():
    async with TestServer(web.Application(middlewares=[aiohttp_middleware(slots=4)])) as server:
        assert_keys("load report", await get(server.make_url("/paceline/load")))
