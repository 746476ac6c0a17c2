"""What each release says over HTTP is still said: admin routes, /status, metrics, load reports and the access log."""

import asyncio
import json
import re
import sys
from urllib.parse import urlsplit

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from prometheus_client.parser import text_string_to_metric_families

from paceline_workers import ASGIMiddleware, WSGIMiddleware, aiohttp_middleware
from released.pins import SECOND, STORED, assert_holds, assert_keys, paths, sections
from support import get, missing, need, serve, status_when, until
from support.envoy import start_envoy
from support.inference import Server

ROUTES = {
    "/": "text/html",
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
    assert not set(sections("metrics")[heading]) - series(await get(f"{url}/metrics"))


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
        learned = any(backend["curve"] for backend in status["backends"])
        return status["predictions"]["finite"] and status["predictions"]["mean_field"] and learned and status

    status = await until(predicted, limit_s=200)
    assert_keys("status with predictions", status)
    assert_keys("settings of jsq", status["plan"])
    await assert_admin(admin)
    await assert_metrics("dispatcher", admin)
    await until(lambda: "\n" in log.read_text())
    now, was = (json.loads(file.read_text().splitlines()[0]) for file in (log, STORED / "access.jsonl"))
    assert paths(was) <= paths(now)

    reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
    writer.write(b"nonsense\r\n\r\n")
    assert b" 400 " in await reader.readline()
    writer.close()
    refused = await until(lambda: re.search(r'.*"status": ?400.*\n', log.read_text()))
    assert_keys("a refusal in the access log", json.loads(refused[0]))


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


async def test_envoy_run(processes, backends):
    need("envoy")
    (fast, slow), log = backends, processes.folder / "access.log"
    _, url, admin = await serve(
        processes, "--fast", fast, "--slow", slow, "--access-log", log, command=("envoy", "run")
    )

    async def logged():
        assert await get(url) == "ok"
        return "\n" in log.read_text()

    await until(logged)
    await assert_admin(admin)
    assert_keys("access log", json.loads(log.read_text().splitlines()[0]))


@pytest.mark.parametrize("release", [SECOND])
async def test_envoy_attach_steers_an_envoy_with_the_stored_configuration(processes, rig, originals):
    """Envoy takes the picker's choice, which is never the drained backend. By itself, it would send half there."""
    need("envoy")
    used, drained = await rig.origin(), await rig.origin()
    config = f'[[backends]]\nurl = "{used.url}"\n[[backends]]\nurl = "{drained.url}"\ndrain = true'
    _, picker, admin = await serve(processes, "--config", processes.file(config, ".toml"), command=("envoy", "attach"))
    ports = {"19100": urlsplit(picker).port, "19001": used.port, "19002": drained.port}
    printed = re.sub("|".join(ports), lambda port: str(ports[port[0]]), (originals / "envoy.yaml").read_text())
    envoy = await start_envoy(processes, printed)

    async def asked():
        assert await get(envoy.url) == "ok"
        return (await get(f"{admin}/status"))["backends"][0]["requests"]

    await until(asked)
    drained.heads.clear()
    assert [await get(envoy.url) for _ in range(30)] == ["ok"] * 30
    assert len(drained.heads) <= 3  # Envoy does not wait long for a picker on a busy machine


@pytest.mark.parametrize("release", [SECOND])
async def test_serve_routes_by_model_with_the_stored_configuration(processes, rig, stored, monkeypatch):
    """`check` hides the values of headers, so here a backend shows that they were read."""
    monkeypatch.setenv("BIG_GPU_KEY", "letmein")
    big = await Server("big", "its-own-name", key="letmein", prefix="/llm").start(rig)
    ollama = await Server("ollama", "tiny:latest", loaded=["tiny:latest"]).start(rig)
    text = (stored / "config.toml").read_text().replace("http://127.0.0.1:19001", big.origin.url)
    text = text.replace("/path/to/app.sock", str(processes.folder / "not-yet.sock"))
    text += f'[[backends]]\nurl = "{ollama.url}"\nclass = "slow"'
    _, url, admin = await serve(processes, "--config", processes.file(text, ".toml"))

    async def chat(model, content="Hello", path="/v1/chat/completions"):
        body = {"model": model, "stream": True, "messages": [{"role": "user", "content": content}]}
        async with aiohttp.request("POST", url + path, json=body) as reply:
            return reply.status, await reply.text()

    assert (await chat("gpt-4o"))[0] == 200
    (sent,) = [head.lower() for head in big.origin.heads if head.startswith(b"POST /llm/v1/chat/completions ")]
    assert b"\r\nhost: models.internal\r\n" in sent
    assert (await chat("gpt-4o", "long" * 600))[0] == 413
    for heading, path in (("OpenAI's error", "/v1/chat/completions"), ("Ollama's error", "/api/chat")):
        code, refusal = await chat("unknown", path=path)
        assert code == 404
        assert_keys(heading, json.loads(refusal))

    listed = await get(f"{url}/v1/models")
    assert {"qwen3", "gpt-4o", "tiny:latest"} <= {model["id"] for model in listed["data"]}
    assert_holds(await get(f"{url}/v1/models/qwen3"), {"id": "qwen3", "object": "model"})
    for path in ("/api/tags", "/api/ps"):
        assert "tiny:latest" in [model["name"] for model in (await get(url + path))["models"]]

    status = await status_when(admin, lambda status: any(model["streams"] for model in status["models"]))
    assert_keys("status with models", status)
    await assert_admin(admin)
    await assert_metrics("models", admin)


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
