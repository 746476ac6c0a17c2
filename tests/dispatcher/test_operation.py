"""Reloading, draining, names, logs, and real clients, servers and Prometheus."""

import asyncio
import json
import signal
import socket
import subprocess
import sys

import httpx
import pytest
import websockets

from paceline_planner import InputError
from paceline_testbed.running import peers
from paceline_testbed.running.processes import free_port, python
from paceline_testbed.traces import reading as traces
from support import alone, example, get, need, serve, status_when, until
from support.sockets import HOLD, Gate, request


async def test_a_request_keeps_its_count_while_its_backend_is_removed_and_added(rig):
    gate, other = Gate(), await rig.origin()
    origin, client = await rig.through(gate)
    dispatcher = rig.dispatchers[0]

    def count():
        return [b["in_flight"] for b in dispatcher.status()["backends"] if b["url"] == origin.url]

    client.send(HOLD)
    await until(lambda: gate.held)
    for backends in ([origin], [other], [other, origin]):
        await dispatcher.reload(rig.config(*backends))
        assert count() == [1]
    gate.opened.set()
    assert ((await client.read()).status, count()) == (200, [0])
    with pytest.raises(InputError, match="needs a restart"):
        await dispatcher.reload(rig.config(origin, listen=1))


async def test_a_drained_backend_gets_nothing(rig):
    drained, other = await rig.origin(), await rig.origin()
    dispatcher = await rig.dispatcher(backends=[{"url": drained.url, "drain": True}, {"url": other.url}])
    assert (await rig.statuses(10), drained.heads) == ([200] * 10, [])
    await dispatcher.reload(rig.config(backends=[{"url": other.url, "drain": True}], timeouts={"no_backend": 0.1}))
    assert await rig.statuses(1) == [503]


async def test_sighup_reloads_and_sigterm_drains(rig, processes):
    gate = Gate()
    old, new = await rig.origin(), await rig.origin(gate)
    file = processes.file(f'[[backends]]\nurl = "{old.url}"')
    child, url, admin = await serve(processes, "--config", file)
    file.write_text("polcy = 1")
    child.send_signal(signal.SIGHUP)
    await status_when(admin, lambda status: status["counts"]["reload_failures"])
    await until(lambda: "did you mean 'policy'" in processes.log(child))
    assert await get(url) == "ok"
    file.write_text(f'[[backends]]\nurl = "{new.url}"')
    child.send_signal(signal.SIGHUP)
    await status_when(admin, lambda status: status["backends"][0]["url"] == new.url)
    held = asyncio.create_task(get(f"{url}/hold"))
    await until(lambda: gate.held)
    child.terminate()

    async def draining():
        return await get(f"{admin}/healthz") == "draining\n"

    await until(draining)
    gate.opened.set()
    assert (await held, await asyncio.to_thread(child.wait)) == ("ok", 0)


async def test_a_name_stands_for_all_its_addresses_and_is_followed(rig, monkeypatch):
    first = await rig.origin()
    second, third = [await rig.origin(host=f"127.0.0.{n}", port=first.port) for n in (2, 3)]
    hosts = ["127.0.0.1", "127.0.0.2"]

    def resolve(name, port, **_):
        if not hosts:
            raise socket.gaierror(socket.EAI_AGAIN, "no answer")
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (host, port)) for host in hosts]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    dispatcher = await rig.dispatcher(f"fleet.test:{first.port}", health={"resolve_interval": 0.05})
    await rig.statuses(10)
    assert first.heads and second.heads
    hosts[:] = ["127.0.0.3"]
    await until(lambda: len(dispatcher.router.backends) == 1)
    hosts.clear()
    await dispatcher.balancer.configure()
    await rig.statuses(10)
    assert len(third.heads) == 10


NAME_SERVER = """
import asyncio, struct
from paceline_dispatcher.balancer import Balancer
from paceline_dispatcher.settings import config

class Server(asyncio.DatagramProtocol):
    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, query, client):
        question = query[12 : query.index(0, 12) + 5]
        found = self.says == "address" and question[-3] == 1
        record = struct.pack("!3HIH4B", 0xC00C, 1, 1, 0, 4, 127, 0, 0, 2) * found
        flags = 0x8580 | {"SERVFAIL": 2, "NXDOMAIN": 3}.get(self.says, 0)
        self.transport.sendto(query[:2] + struct.pack("!5H", flags, 1, found, 0, 0) + question + record, client)

async def main():
    _, server = await asyncio.get_running_loop().create_datagram_endpoint(Server, ("127.0.0.1", 53))
    balancer = Balancer(config.load(None, {"backends": [{"url": "fleet.test:9"}]}))
    for server.says in ("address", "SERVFAIL", "NXDOMAIN", "address", "nothing"):
        await balancer.configure()
        print(len(balancer.router.backends), end=" ")

asyncio.run(main())
"""


def test_addresses_outlast_a_name_servers_failure_but_not_its_word_that_there_are_none(processes):
    """The system's own resolver asks a name server of ours."""
    resolver = processes.file("nameserver 127.0.0.1\n")
    script = f"mount --bind {resolver} /etc/resolv.conf && {sys.executable} {processes.file(NAME_SERVER)}"
    assert subprocess.check_output(alone(script), timeout=60).split() == b"1 1 0 1 0".split()


async def test_the_access_log_is_json_and_replays_as_a_trace(rig, tmp_path):
    log, target = tmp_path / "access.log", b'/"a\\\xe9'
    worker = await rig.worker(0.01)
    dispatcher = await rig.dispatcher(worker, access_log=log, learning=True)

    async def knows_the_speed():
        """The first timings include this machine's delays. The worker's own counters come to outweigh them."""
        await rig.statuses(10)
        return dispatcher.router.estimates.known and dispatcher.status()["backends"][0]["service_s"] < 0.02

    await until(knows_the_speed)
    count = worker.report().arrivals + 3
    await rig.statuses(1, request(b"GET", b"/?size=10"))
    await rig.statuses(1, request(b"GET", target))
    await rig.statuses(1, b"nonsense\r\n\r\n")
    await until(lambda: log.read_text().count("\n") == count)
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert (lines[-2]["target"].encode("latin-1"), lines[-1]["status"]) == (target, 400)
    assert lines[-3]["size"] > 3
    assert len(traces.read(log).sizes) == count


async def test_stock_http_servers_and_curl(processes):
    curl, ports, page = need("curl"), [free_port(), free_port()], processes.file("a file\n", ".txt")
    for port in ports:
        await processes.listening(
            processes.start(python("http.server", port, "-b", "127.0.0.1", "-d", page.parent)), port
        )
    _, url, _ = await serve(processes, f"--fast=http://127.0.0.1:{ports[0]}", f"--slow=http://127.0.0.1:{ports[1]}")
    assert subprocess.check_output([curl, "-sf", "--noproxy", "*", *[f"{url}/{page.name}"] * 5]) == b"a file\n" * 5


APPS = """
async def asgi(scope, receive, send):
    if scope["type"] == "websocket":
        await receive()
        await send({"type": "websocket.accept"})
        return await send({"type": "websocket.send", "text": (await receive())["text"]})
    length, more = 0, True
    while more:
        message = await receive()
        length, more = length + len(message["body"]), message["more_body"]
    await send({"type": "http.response.start", "status": 200 if scope["path"] == "/" else 404})
    await send({"type": "http.response.body", "body": b"%d" % length})

def wsgi(environ, start_response):
    start_response("200 OK", [])
    return [b"%d" % len(environ["wsgi.input"].read())]
"""


@pytest.mark.parametrize("server", ["uvicorn", "gunicorn", "nginx"])
async def test_real_clients_and_servers(rig, processes, server):
    curl, port, upload = need("curl"), free_port(), processes.file("x" * 2_000_000)
    (processes.folder / "apps.py").write_text(APPS)
    command = python("uvicorn", f"--port={port}", "--lifespan=off", "--no-access-log", "apps:asgi")
    if server == "gunicorn":
        command = python("gunicorn", f"--bind=127.0.0.1:{port}", "apps:wsgi")
    await processes.listening(
        processes.start(command, dict.fromkeys(("PYTHONPATH", "HOME"), str(processes.folder))), port
    )
    if server == "nginx":
        need("nginx")
        upgrade = "proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;"
        place = f"client_max_body_size 0; location / {{ proxy_pass http://127.0.0.1:{port}; {upgrade} }}"
        http = f"server {{ listen 127.0.0.1:{(port := free_port())}; {place} }}"
        await processes.listening(processes.start(peers.nginx_command(processes, http)), port)
    dispatcher = await rig.dispatcher(f"127.0.0.1:{port}")
    for options in ([], ["-H", "Transfer-Encoding: chunked"], ["--http1.0"], ["--http2"]):
        command = [curl, "-sf", "--noproxy", "*", *options, "--data-binary", f"@{upload}", dispatcher.url]
        assert await asyncio.to_thread(subprocess.check_output, command) == b"2000000"
    async with httpx.AsyncClient(base_url=dispatcher.url, trust_env=False) as client:
        assert [(await client.head("/")).status_code, (await client.put("/", content=b"abc")).text] == [200, "3"]
    if server != "gunicorn":
        async with websockets.connect(f"ws://{dispatcher.address}", proxy=None) as connection:
            await connection.send("hello")
            assert await connection.recv() == "hello"


@pytest.mark.slow
async def test_prometheus_scrapes_measured_over_predicted(rig, processes):
    prometheus, promtool, port = need("prometheus"), need("promtool"), free_port()
    dispatcher = await rig.dispatcher(fast=[await rig.worker(0.05)], policy="jsq", model="mean-field", planning=True)
    job = {
        "job_name": "paceline",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [str(dispatcher.admin_address)]}],
    }
    config = processes.file(json.dumps({"scrape_configs": [job]}))
    flags = [
        f"--config.file={config}",
        f"--web.listen-address=127.0.0.1:{port}",
        f"--storage.tsdb.path={processes.folder}/db",
    ]
    await processes.listening(processes.start([prometheus, *flags]), port)
    query = example("docs/metrics.md", "paceline_response_seconds_sum")

    async def ratio():
        await rig.statuses(1)
        await asyncio.sleep(0.3)
        answer = await get(f"http://127.0.0.1:{port}/api/v1/query", params={"query": query})
        return isinstance(answer, dict) and [r for r in answer["data"]["result"] if 0.5 < float(r["value"][1]) < 2]

    await until(ratio, 90)
    page = await get(f"{dispatcher.admin}/metrics")
    checked = subprocess.run([promtool, "check", "metrics"], input=page, capture_output=True, text=True)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")


async def test_a_second_signal_stops_at_once(rig, processes):
    gate = Gate()
    child, url, _ = await serve(processes, "--backend", (await rig.origin(gate)).url)
    held = asyncio.create_task(get(f"{url}/hold"))
    await until(lambda: gate.held)
    child.terminate()
    await until(lambda: "draining" in processes.log(child))
    child.terminate()
    assert ("shutting down" in await held, await asyncio.to_thread(child.wait)) == (True, 0)
