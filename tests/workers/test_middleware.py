import asyncio
import os
import signal

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from paceline_testbed.running.processes import free_port, python
from paceline_workers import aiohttp_middleware
from support import example, get, until

# Each answers with its process id once the file named in the query exists.
APPS = {
    "ASGI": """
import asyncio, os
async def app(scope, receive, send):
    while not os.path.exists(scope["query_string"]):
        await asyncio.sleep(0.01)
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": b"%d" % os.getpid()})
""",
    "WSGI": """
import os, time
def app(environ, start_response):
    start_response("200 OK", [])
    while not os.path.exists(environ["QUERY_STRING"]):
        time.sleep(0.01)
    yield b"%d" % os.getpid()
""",
}


async def start(processes, kind):
    port, source = free_port(), APPS[kind] + example("docs/integrations.md", f"{kind}Middleware(")
    (processes.folder / "service.py").write_text(source)
    server = {
        "ASGI": ("uvicorn", f"--port={port}", "--workers=2", "--lifespan=off", "--no-access-log"),
        "WSGI": ("gunicorn", f"--bind=127.0.0.1:{port}", "--workers=2", "--threads=8"),
    }[kind]
    child = processes.start(
        python(*server, "service:app"), {"PYTHONPATH": str(processes.folder), "HOME": str(processes.folder)}
    )
    await processes.listening(child, port)
    pids = set()

    async def both_serve():
        pids.update(await asyncio.gather(*(get(f"http://127.0.0.1:{port}/?/") for _ in range(12))))
        return len(pids) == 2

    await until(both_serve)
    return f"http://127.0.0.1:{port}", pids


async def reports(url, count):
    async def shown():
        found = [await get(f"{url}/paceline/load") for _ in range(10)]
        return all(report["in_flight"] == count for report in found) and found[-1]

    return await until(shown)


@pytest.mark.parametrize("kind", APPS)
async def test_every_process_reports_the_whole_server(processes, kind):
    url, pids = await start(processes, kind)
    before, gate = await reports(url, 0), processes.folder / "gate"
    calls = asyncio.gather(*(get(f"{url}/?{gate}") for _ in range(6)))
    await reports(url, 6)
    gate.touch()
    await calls
    after = await reports(url, 0)
    assert (after["completions"] - before["completions"], after["slots"]) == (6, 4)
    assert after["busy_seconds"] > before["busy_seconds"]

    doomed = asyncio.gather(*(get(f"{url}/?/never", "POST") for _ in range(4)), return_exceptions=True)
    await reports(url, 4)
    for pid in pids:
        os.kill(int(pid), signal.SIGKILL)
    await doomed
    await reports(url, 0)


async def test_aiohttp():
    async def fail(request):
        raise web.HTTPBadGateway

    app = web.Application(middlewares=[aiohttp_middleware()])
    app.router.add_get("/", fail)
    async with TestServer(app) as server:
        await get(server.make_url("/"))
        assert await get(server.make_url("/paceline/load")) == {"in_flight": 0, "arrivals": 1, "completions": 1}
