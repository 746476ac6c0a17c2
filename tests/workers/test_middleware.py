import asyncio
import json
import os
import signal
import subprocess
import sys

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from paceline_testbed.running.processes import free_port, python
from paceline_workers import WSGIMiddleware, aiohttp_middleware
from support import descendants, example, get, missing, need, until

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


BACKGROUND = """
import asyncio, os
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.responses import StreamingResponse
from starlette.routing import Route

async def pieces(gate):
    yield "first"
    while not os.path.exists(gate):
        await asyncio.sleep(0.01)

async def for_ever(gate):
    os.remove(gate)
    await asyncio.Event().wait()

async def page(request):
    gate = request.url.query
    return StreamingResponse(pieces(gate), background=BackgroundTask(for_ever, gate))

app = Starlette(routes=[Route("/", page)])
"""

# Only sendfile can send this file.
DOWNLOAD = """
import io, os
class Unreadable(io.FileIO):
    read = None
    def close(self):
        super().close()
        os.remove(self.name)
def app(environ, start_response):
    start_response("200 OK", [("Content-Length", str(os.path.getsize(environ["QUERY_STRING"])))])
    return environ["wsgi.file_wrapper"](Unreadable(environ["QUERY_STRING"]))
"""

# What a Windows Python lacks.
AS_ON_WINDOWS = """
import os, sys
sys.modules["fcntl"] = None
del os.getuid, os.pwrite, os.lockf
"""

READ_ONLY = "mount --rbind {0} {0} && mount -o remount,bind,ro {0}"
FULL = "mount -t tmpfs -o size=4k none {0} && head -c 4096 /dev/zero > {0}/filler"


def container(*setup):
    """A command prefix that gives a server its own process ids and mounts."""
    prefix = [need("unshare"), "--map-root-user", "--pid", "--mount-proc", "--kill-child"]
    if subprocess.run([*prefix, "true"]).returncode:
        missing("a process namespace")
    return [*prefix, "sh", "-c", " && ".join([*setup, 'exec "$@"']), "sh"]


async def launch(processes, kind, source=None, workers=1, port=None, inside=(), env=()):
    port = port or free_port()
    source = (source or APPS[kind]) + example("docs/integrations.md", f"{kind}Middleware(")
    (processes.folder / "service.py").write_text(source)
    server = {
        "ASGI": ("uvicorn", f"--port={port}", "--lifespan=off", "--no-access-log"),
        "WSGI": ("gunicorn", f"--bind=127.0.0.1:{port}", "--threads=8", f"--worker-tmp-dir={processes.folder}"),
    }[kind]
    path = os.pathsep.join([str(processes.folder), os.environ["PYTHONPATH"]])
    child = processes.start(
        [*inside, *python(*server, f"--workers={workers}", "service:app")],
        {"PYTHONPATH": path, "HOME": str(processes.folder), **dict(env)},
    )
    await processes.listening(child, port)
    return child, f"http://127.0.0.1:{port}"


async def start(processes, kind, **options):
    """A server with two processes, both of which have served."""
    child, url = await launch(processes, kind, workers=2, **options)
    pids = set()

    async def both_serve():
        pids.update(await asyncio.gather(*(get(f"{url}/?/") for _ in range(12))))
        return len(pids) == 2

    await until(both_serve)
    return child, url, pids


async def reports(url, count):
    async def shown():
        found = [await get(f"{url}/paceline/load") for _ in range(10)]
        return all(report["in_flight"] == count for report in found) and found[-1]

    return await until(shown)


@pytest.mark.parametrize("kind", APPS)
async def test_every_process_reports_the_whole_server(processes, kind):
    _, url, pids = await start(processes, kind)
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


async def assert_counts_six(url, gate):
    calls = asyncio.gather(*(get(f"{url}/?{gate}") for _ in range(6)))
    during = await reports(url, 6)
    gate.touch()
    await calls
    assert (await reports(url, 0))["completions"] - during["completions"] == 6


@pytest.mark.parametrize("kind", APPS)
async def test_a_container_that_restarts_with_the_same_process_ids_starts_from_nothing(processes, kind):
    port, pids = free_port(), []
    for _ in range(2):
        child, url = await launch(processes, kind, port=port, inside=container())
        fresh = await get(f"{url}/paceline/load")
        assert (fresh["in_flight"], fresh["arrivals"], fresh["busy_seconds"]) == (0, 0, 0)
        pids.append(await get(f"{url}/?/"))
        doomed = asyncio.gather(*(get(f"{url}/?/never", "POST") for _ in range(3)), return_exceptions=True)
        await reports(url, 3)
        os.kill(descendants(child.pid)[0], signal.SIGKILL)
        await doomed
        await until(lambda child=child: child.poll() is not None)
    assert pids[0] == pids[1]


def without(processes, how, *more):
    """Every folder that `tempfile` tries is spoilt, but the test's own files stay in reach."""
    spoilt = processes.folder / "spoilt"
    spoilt.mkdir()
    setup = [READ_ONLY.format(folder) for folder in ("/tmp", "/var/tmp")]
    own = f"mount --bind {processes.folder} {processes.folder}"
    inside = container(own, *setup, how.format(spoilt), *more, f"cd {spoilt}")
    return {"inside": inside, "env": dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(spoilt))}


@pytest.mark.parametrize("kind", APPS)
@pytest.mark.parametrize("how", [READ_ONLY, FULL], ids=["read-only", "full"])
async def test_without_a_temporary_folder_processes_still_share(processes, kind, how):
    _, url, _ = await start(processes, kind, **without(processes, how, "mount -t tmpfs none /dev/shm"))
    await assert_counts_six(url, processes.folder / "gate")


async def test_with_nowhere_to_write_a_single_process_reports_in_full(processes):
    child, url = await launch(processes, "ASGI", **without(processes, READ_ONLY, FULL.format("/dev/shm")))
    await assert_counts_six(url, processes.folder / "gate")
    assert "only this process" not in processes.log(child)


@pytest.mark.parametrize("kind", APPS)
async def test_with_nowhere_to_write_each_of_several_processes_warns_once_and_gives_no_totals(processes, kind):
    child, url, _ = await start(processes, kind, **without(processes, READ_ONLY, FULL.format("/dev/shm")))
    assert await reports(url, 0) == {"in_flight": 0, "slots": 4}
    assert processes.log(child).count("only this process") == 2


async def test_a_folder_that_others_can_write_to_is_not_used(processes):
    folder = processes.folder / "paceline-0"
    folder.mkdir()
    folder.chmod(0o777)
    _, url, _ = await start(processes, "ASGI", inside=container("mount -t tmpfs none /dev/shm"))
    await assert_counts_six(url, processes.folder / "gate")
    assert not list(folder.iterdir())


async def test_it_needs_nothing_that_windows_lacks(processes):
    _, url = await launch(processes, "ASGI", AS_ON_WINDOWS + APPS["ASGI"])
    await assert_counts_six(url, processes.folder / "gate")


async def test_a_starlette_stream_is_in_flight_and_its_background_task_is_not(processes):
    _, url = await launch(processes, "ASGI", BACKGROUND)
    gate = processes.folder / "gate"
    async with aiohttp.request("GET", f"{url}/?{gate}") as reply:
        await reply.content.readexactly(5)
        assert (await get(f"{url}/paceline/load"))["in_flight"] == 1
        gate.touch()
        await reply.read()
    await until(lambda: not gate.exists())
    report = await get(f"{url}/paceline/load")
    assert (report["in_flight"], report["completions"]) == (0, 1)


async def test_gunicorn_sends_a_file_with_sendfile_and_it_counts_until_closed(processes):
    _, url = await launch(processes, "WSGI", DOWNLOAD)
    file, size = processes.file(""), 64 * 1024**2  # more than the sockets hold
    os.truncate(file, size)
    async with aiohttp.request("GET", f"{url}/?{file}") as reply:
        await reports(url, 1)
        assert len(await reply.read()) == size
    assert (await reports(url, 0))["completions"] == 1
    assert not file.exists()


def test_a_wsgi_reply_keeps_its_length():
    reply = WSGIMiddleware(lambda *_: [b"one piece"])({"SERVER_PORT": "length"}, None)
    assert len(reply) == 1
    reply.close()


def test_addresses_from_a_header_do_not_use_up_the_files(processes):
    source = """
import resource
from paceline_workers import WSGIMiddleware
resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
app = WSGIMiddleware(lambda *_: [])
for port in range(1000):
    app({"SERVER_PORT": port}, None).close()
print(app({"SERVER_PORT": 0, "PATH_INFO": "/paceline/load"}, lambda *_: None)[0].decode())
open("/dev/null")
"""
    child = processes.start([sys.executable, "-c", source])
    assert (json.load(child.stdout)["completions"], child.wait()) == (1, 0)
    assert not list(processes.folder.glob("paceline-*/*"))


async def test_aiohttp():
    async def fail(request):
        raise web.HTTPBadGateway

    app = web.Application(middlewares=[aiohttp_middleware()])
    app.router.add_get("/", fail)
    async with TestServer(app) as server:
        await get(server.make_url("/"))
        assert await get(server.make_url("/paceline/load")) == {"in_flight": 0, "arrivals": 1, "completions": 1}
