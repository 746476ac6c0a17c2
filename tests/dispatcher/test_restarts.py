"""Rolling restarts of real application servers behind a real dispatcher, under load."""

import asyncio
import contextlib
import itertools
import socket
from collections import Counter

import pytest

from paceline_testbed.running.processes import python
from support import serve, until
from support.sockets import Wire, request

BACKENDS, CLIENTS = 3, 8
REPLIES_AT_WORK = 10  # from a backend, before it counts as being in service

SERVERS = {
    "gunicorn-sync": "gunicorn --bind=127.0.0.1:{port} --workers=2 service:wsgi",
    "gunicorn-threads": "gunicorn --bind=127.0.0.1:{port} --threads=4 service:wsgi",
    "uvicorn": "uvicorn --host=127.0.0.1 --port={port} --lifespan=off --no-access-log service:asgi",
}

# A POST is written down before its work, so that one cut short still counts as having run.
SERVICE = """
import asyncio, os, time

NAME = os.environ["BACKEND_NAME"].encode()

def record(number):
    with open(os.environ["POSTS_FILE"], "ab") as posts:
        posts.write(number + b"\\n")

def wsgi(environ, start_response):
    if environ["REQUEST_METHOD"] == "POST":
        record(environ["wsgi.input"].read())
    time.sleep(0.02)
    start_response("200 OK", [("Content-Length", str(len(NAME)))])
    return [NAME]

async def asgi(scope, receive, send):
    if scope["method"] == "POST":
        messages = [await receive()]
        while messages[-1]["more_body"]:
            messages.append(await receive())
        record(b"".join(message["body"] for message in messages))
    await asyncio.sleep(0.02)
    await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"%d" % len(NAME))]})
    await send({"type": "http.response.body", "body": NAME})
"""


@pytest.fixture
def ports():
    """Bound but not listening, so that nothing else is given one while its backend is down."""
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.socket()) for _ in range(BACKENDS)]
        for each in held:
            each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            each.bind(("127.0.0.1", 0))
        yield [each.getsockname()[1] for each in held]


class Load:
    """Clients that send GETs and numbered POSTs without pause. Raw sockets, because libraries retry a GET."""

    def __init__(self, url):
        self._port = int(url.rpartition(":")[2])
        self._numbers = itertools.count()
        self._stopping = False
        self.outcomes = {b"GET": {}, b"POST": {}}  # a status or an error, by number
        self.replies = Counter()  # by the backend's name

    async def __aenter__(self):
        self._clients = asyncio.gather(*(self._client() for _ in range(CLIENTS)))
        return self

    async def __aexit__(self, *_):
        self._stopping = True
        await self._clients

    async def served_by(self, name):
        await until(lambda: self.replies[name.encode()] >= REPLIES_AT_WORK, 100)

    async def _client(self):
        while not self._stopping:
            wire = Wire(*await asyncio.open_connection("127.0.0.1", self._port))
            with contextlib.closing(wire.writer):
                reusable = True
                while reusable and not self._stopping:
                    reusable = await self._ask(wire)

    async def _ask(self, wire):
        """Whether the connection can be used again."""
        number = next(self._numbers)
        method, body = (b"POST", b"%d" % number) if number % 2 else (b"GET", b"")
        try:
            await wire.ask(request(method, body=body))
        except (OSError, EOFError) as error:
            self.outcomes[method][number] = type(error).__name__
            return False
        self.outcomes[method][number] = wire.status
        self.replies[wire.body] += 1
        return b"close" not in wire.header(b"connection")


@pytest.mark.slow
@pytest.mark.parametrize("kind", SERVERS)
async def test_a_rolling_restart_loses_no_get_and_repeats_no_post(processes, ports, kind):
    (processes.folder / "service.py").write_text(SERVICE)
    posts, folder = processes.file(""), str(processes.folder)

    async def start(port, name):
        environment = {"PYTHONPATH": folder, "HOME": folder, "POSTS_FILE": str(posts), "BACKEND_NAME": name}
        child = processes.start(python(*SERVERS[kind].format(port=port).split()), environment)
        await processes.listening(child, port)
        return child

    old = {port: await start(port, f"old-{port}") for port in ports}
    _, url, _ = await serve(processes, *(f"--backend=127.0.0.1:{port}" for port in ports))
    async with Load(url) as load:
        for port, child in old.items():
            await load.served_by(f"old-{port}")
            child.terminate()
            await asyncio.to_thread(child.wait)
            await start(port, f"new-{port}")
            await load.served_by(f"new-{port}")

    runs = Counter(map(int, posts.read_text().split()))
    succeeded = [number for number, outcome in load.outcomes[b"POST"].items() if outcome == 200]
    assert Counter(load.outcomes[b"GET"].values()).keys() == {200}
    assert [number for number, count in runs.items() if count > 1] == []
    assert {runs[number] for number in succeeded} == {1}
