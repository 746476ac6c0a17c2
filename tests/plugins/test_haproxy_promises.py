"""What HAProxy does without the plugin, it still does with it."""

import asyncio
import os
import signal
import ssl
import sys
from collections import Counter

import aiohttp
import pytest

from paceline_testbed.running.processes import free_port, python
from support import command_line, descendants, get, need, serve, until
from support.haproxy import RUN, HAProxy, column, names, shows
from support.sockets import OK, Gate, reply

ONLY_FAST = ("--p-fast=1", "--p-slow=0", "--load-source=local")
STICKY = {  # the lines, the servers' options, and the header that tells a session
    "cookie": ("cookie server insert", ("cookie fast", "cookie slow"), lambda name: {"Cookie": f"server={name}"}),
    "table": ("stick-table type string size 9\nstick on req.hdr(session)", ("", ""), lambda name: {"Session": name}),
}


@pytest.fixture
async def workers(rig):
    return await rig.worker(name="fast"), await rig.worker(name="slow")


@pytest.mark.parametrize("kind", STICKY)
async def test_sessions_keep_their_servers(processes, workers, kind):
    lines, options, header = STICKY[kind]
    haproxy = await HAProxy(processes, *workers, options, lines).start()

    async def sessions():
        return [(await get(haproxy.url, headers=header(name)))["worker"] for name in ("fast", "slow")]

    before = await sessions()
    assert set(before) == {"fast", "slow"}
    await haproxy.attach()
    assert [await sessions() for _ in range(10)] == [before] * 10
    await until(lambda: "sessions are sticky" in processes.log(haproxy.sidecar))


async def test_a_table_that_only_counts_does_not_stop_the_plan(processes, workers):
    lines = "stick-table type ip size 9 store http_req_cnt\nhttp-request track-sc0 src"
    haproxy = await HAProxy(processes, *workers, lines=lines).start()
    await haproxy.attach("--d-fast=1", "--d-slow=0", *ONLY_FAST)
    assert await names(haproxy.url, 10) == {"fast": 10}


async def test_a_request_leaves_a_server_that_refuses_the_connection(processes, workers):
    haproxy = await HAProxy(processes, *workers, options=("", "")).start()  # no check will find it down
    await haproxy.attach("--d-fast=1", "--d-slow=0", *ONLY_FAST)
    await workers[0].stop(crash=True)
    assert [(await get(haproxy.url, "POST"))["worker"] for _ in range(3)] == ["slow"] * 3
    assert await column(haproxy.socket, "wredis") == ["3", "0"]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ONLY_FAST], ids=["hold", "jsq"])
async def test_without_the_sidecar_servers_still_drain_and_return(processes, workers, flags):
    haproxy = await HAProxy(processes, *workers).start()
    await haproxy.attach(*flags)
    haproxy.sidecar.kill()

    async def serves(wanted):
        served = await asyncio.gather(*(names(haproxy.url, 3, size=20) for _ in range(4)))
        return wanted(sum(served, Counter()))

    for out, back in (("state drain", "state ready"), ("weight 0", "weight 1"), ("state maint", "state ready")):
        await haproxy.ask(f"set server app/fast1 {out}")
        await until(lambda: serves(lambda served: served == {"slow": 12}))
        await haproxy.ask(f"set server app/fast1 {back}")
        await until(lambda: serves(lambda served: served["fast"]))


async def test_haproxy_has_no_warning_about_the_manuals_lines(processes, workers):
    haproxy = await HAProxy(processes, *workers).start()
    await haproxy.attach()
    await names(haproxy.url, 3)
    assert not [line for line in processes.log(haproxy.process).splitlines() if "WARNING" in line or "ALERT" in line]


async def test_two_servers_at_one_address_have_their_own_series(processes, workers):
    haproxy = await HAProxy(processes, workers[0], workers[0]).start()
    await haproxy.attach()
    lines = (await get(f"{haproxy.admin}/metrics")).splitlines()
    series = [line.rpartition(" ")[0] for line in lines if not line.startswith("#")]
    assert len(series) == len(set(series))
    assert sum(name.startswith("paceline_backend_in_flight{") for name in series) == 2


async def test_the_checks_of_run_send_the_backends_name(rig, processes, certificates):
    need("haproxy")

    async def virtual_host(wire):
        wire.send(OK if wire.header(b"host") == [f"localhost:{origin.port}".encode()] else reply(421))

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificates[0].certificate, certificates[0].key)
    context.sni_callback = lambda _, name, __: None if name == "localhost" else ssl.ALERT_DESCRIPTION_UNRECOGNIZED_NAME
    origin = await rig.origin(virtual_host, ssl=context)
    file = processes.file(f'[health]\npath = "/up"\n[tls]\nbackend_ca = "{certificates[0].certificate}"')
    _, url, _ = await serve(processes, "--config", file, f"--backend=https://localhost:{origin.port}", command=RUN)
    await shows(next(processes.folder.glob("*/runtime.sock")), "check_status", "L7OK")
    assert await get(url, headers={"Host": f"localhost:{origin.port}"}) == "ok"


@pytest.mark.parametrize("trusted", [False, True])
async def test_run_believes_only_trusted_proxies(rig, processes, trusted):
    need("haproxy")
    origin = await rig.origin()
    file = processes.file(f'trusted_proxies = ["{"127.0.0.0" if trusted else "10.0.0.0"}/8"]')
    _, url, _ = await serve(processes, "--config", file, "--backend", origin.url, command=RUN)
    await get(url, headers=dict.fromkeys(("Forwarded", "X-Forwarded-For", "X_Forwarded_Host"), "claimed"))
    assert origin.heads[0].count(b"claimed") == 3 * trusted
    assert origin.wires[0].header(b"x-forwarded-for")[-1] == b"127.0.0.1"


async def test_run_takes_many_trusted_proxies_and_a_refused_reload_changes_nothing(rig, processes, monkeypatch):
    more = processes.file("")  # HAProxy reads this too, and Paceline does not
    (processes.folder / "haproxy").write_text(f'#!/bin/sh\nexec {need("haproxy")} -f {more} "$@"\n')
    (processes.folder / "haproxy").chmod(0o755)
    monkeypatch.setenv("PATH", str(processes.folder), prepend=os.pathsep)
    origin, file = await rig.origin(), processes.file("")
    child, url, admin = await serve(processes, "--config", file, "--backend", origin.url, command=RUN)

    async def believed():
        await get(url, headers={"Forwarded": "claimed"})
        return b"claimed" in origin.heads[-1]

    file.write_text(f"trusted_proxies = {[*(f'10.0.{n}.0/24' for n in range(69)), '127.0.0.1']}")
    child.send_signal(signal.SIGHUP)
    await until(believed)
    file.write_text("")
    more.write_text("nonsense\n")
    child.send_signal(signal.SIGHUP)
    await until(lambda: "not reloaded" in processes.log(child))
    sent = (await get(f"{admin}/status"))["backends"][0]["requests"]

    async def still_counted():
        assert await believed()
        return (await get(f"{admin}/status"))["backends"][0]["requests"] >= sent + 20

    await until(still_counted)


async def test_ctrl_c_on_run_lets_requests_finish(rig, processes, request):
    need("haproxy")
    gate, port = Gate(), free_port()
    url, origin = f"http://127.0.0.1:{port}", await rig.origin(gate)
    run = python("paceline", *RUN, f"--listen={port}", "--admin=0", "--backend", origin.url)
    terminal = processes.start([sys.executable, "-c", "import pty, sys; sys.exit(pty.spawn(sys.argv[1:]) > 0)", *run])
    await processes.listening(terminal, port)
    held = asyncio.create_task(get(f"{url}/hold"))
    await until(lambda: gate.held)
    started = [pid for pid in descendants(terminal.pid) if "haproxy" in command_line(pid)]
    request.addfinalizer(lambda: [os.kill(pid, signal.SIGKILL) for pid in started if command_line(pid)])
    terminal.stdin.write(b"\x03")
    terminal.stdin.flush()

    async def refuses():
        try:
            await get(url, timeout=aiohttp.ClientTimeout(5))
        except (aiohttp.ClientError, TimeoutError) as error:
            return isinstance(error, aiohttp.ClientConnectorError)

    await until(refuses)
    gate.opened.set()
    assert await held == "ok"
    await until(lambda: terminal.poll() is not None)
    assert len(started) >= 2  # a child that was just forked has its parent's command line too
    assert (terminal.returncode, {command_line(pid) for pid in started}) == (0, {""})


async def test_run_waits_for_a_backend_for_no_backend_and_brings_it_in_slowly(rig, processes):
    need("haproxy")
    port = free_port()
    file = processes.file("[timeouts]\nno_backend = 60\n[health]\ninterval = 0.1\nslow_start = 600")
    _, url, _ = await serve(processes, "--config", file, f"--backend=127.0.0.1:{port}", command=RUN)
    socket = next(processes.folder.glob("*/runtime.sock"))
    await shows(socket, "status", "DOWN")
    waiting = asyncio.create_task(get(url))
    assert not (await asyncio.wait([waiting], timeout=0.5))[0]
    await rig.origin(port=port)
    assert await waiting == "ok"
    assert int((await column(socket, "throttle"))[0]) < 50


async def test_run_ends_a_wait_for_a_slot_after_timeouts_waiting(rig, processes):
    need("haproxy")
    gate = Gate()
    file = processes.file("[timeouts]\nwaiting = 0.2")
    _, url, _ = await serve(
        processes, "--config", file, "--slots=1", "--backend", (await rig.origin(gate)).url, command=RUN
    )
    await shows(next(processes.folder.glob("*/runtime.sock")), "slim", "1")
    held = asyncio.create_task(get(f"{url}/hold"))
    await until(lambda: gate.held)
    assert "503" in await asyncio.wait_for(get(f"{url}/hold"), 30)
    gate.opened.set()
    assert (await held, gate.held) == ("ok", 1)
