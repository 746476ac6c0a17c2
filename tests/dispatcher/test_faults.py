"""Backends and clients that fail, and the limits."""

import asyncio
import os
import resource
import socket

import pytest

from support import get, need, serve, until
from support.sockets import CHUNKED, HOLD, OK, Gate, Wire, reply, request, silent, then_close
from support.strain import fault_run

POST = request(b"POST", body=b"once")
LARGE_POST = request(b"POST", body=bytes(2 << 20))  # too large to be gathered first
FIRST_FAST = {"load_source": "local", "policy": "jsq", "p_fast": 1, "p_slow": 0}


async def test_a_stopped_backend_is_tried_once_and_warms_up_on_return(rig):
    fast, slow = await rig.origin(), await rig.origin()
    dispatcher = await rig.dispatcher(
        fast=[fast], slow=[slow], policy="jsq", health={"back_off": 0.5, "slow_start": 60}
    )
    await fast.stop()
    assert await rig.statuses(1, POST) + await rig.statuses(20) == [200] * 21
    assert dispatcher.router.backends[0].load.sent <= 1
    assert dispatcher.status()["plan"]["p_fast"] == 0
    await fast.start(port=fast.port)
    await until(lambda: dispatcher.router.backends[0].healthy)
    await rig.statuses(200)
    assert 2 < len(fast.heads) < 60


async def test_a_backend_that_fails_at_once_attracts_nothing(rig):
    workers, failing = [await rig.worker(0.01) for _ in "ab"], await rig.origin(reply(500))
    dispatcher = await rig.dispatcher(fast=[*workers, failing], learning=True)
    await asyncio.gather(*(rig.statuses(250) for _ in range(4)))
    assert len(failing.heads) < 50
    assert dispatcher.router.backends[2].estimate.service_s >= dispatcher.router.backends[0].estimate.service_s * 0.8
    assert dispatcher.status()["counts"]["ejections"] > 1


@pytest.mark.parametrize("statuses", [(500, 503), (404, 200), (501, 200)])
async def test_no_ejection_for_a_shared_failure_or_a_clients_mistake(rig, statuses):
    dispatcher = await rig.dispatcher(*[await rig.origin(reply(status)) for status in statuses])
    assert set(await rig.statuses(60)) == set(statuses)
    assert dispatcher.status()["counts"]["ejections"] == 0


async def test_a_health_path_ejects_and_restores_but_busy_is_not_dead(rig):
    sick, busy = await rig.origin(reply(503)), await rig.origin()
    dispatcher = await rig.dispatcher(
        sick, busy, health={"path": "/up", "interval": 0.05, "back_off": 0.05}, timeouts={"connect": 0.5}
    )
    first, second = dispatcher.router.backends
    await until(lambda: not first.healthy)
    busy.script = silent
    (await rig.client()).send(request())
    checks = second.reporting.checks
    await until(lambda: second.reporting.checks > checks + 3)
    assert second.healthy
    sick.script = OK
    await until(lambda: first.healthy)


@pytest.mark.parametrize(
    ("data", "script", "status"),
    [
        (request(), then_close(b""), 200),
        (request(b"PUT", body=b"again"), then_close(b"HTTP/1.1 2", reset=True), 200),
        (request(), silent, 200),
        (POST, then_close(b""), 502),
        (POST, silent, 504),
        (request(b"PUT", body=bytes(300_000)), then_close(b""), 502),
        (request(), reply(503), 503),
    ],
    ids=["get", "put", "silent get", "post", "silent post", "long put", "a reply"],
)
async def test_only_safe_requests_are_retried(rig, data, script, status):
    first, second = await rig.origin(script), await rig.origin()
    timeouts = {"reply_header": 0.5} if script is silent else {}
    await rig.dispatcher(fast=[first], slow=[second], timeouts=timeouts, **FIRST_FAST)
    assert await rig.statuses(1, data) == [status]
    assert (len(first.heads), second.bodies) == (1, [data.partition(b"\r\n\r\n")[2]] * (status == 200))


async def test_retries_have_a_budget(rig):
    origins = [await rig.origin(then_close(b"")) for _ in range(4)]
    await rig.dispatcher(*origins, load_source="local")
    assert set(await rig.statuses(300)) == {502}
    assert 400 < sum(len(origin.heads) for origin in origins) <= 300 * 1.2 + 100


async def test_a_connection_dropped_in_mid_upload_gives_an_error(rig):
    async def script(wire):
        await wire.reader.readexactly(65536)
        wire.reset()

    origin, client = await rig.through()
    await client.ask()
    origin.script = script
    assert (await client.ask(request(b"PUT", body=bytes(5 << 20)))).status == 502


async def test_closing_an_idle_connection_is_routine(rig):
    async def script(wire):
        wire.send(OK) if wire.count == 1 else wire.writer.close()

    origin, _ = await rig.through(script, load_source="local", limits={"retries": 0})
    assert await rig.statuses(20) == [200] * 20
    origin.script = then_close(OK)
    for _ in range(10):
        assert await rig.statuses(1) == [200]
        await until(lambda: not any(rig.dispatchers[0].balancer.connections.idle.values()))
        assert await rig.statuses(1, POST) == [200]
    assert not rig.dispatchers[0].router.backends[0].standing.comparisons


async def test_a_backend_that_does_not_accept_is_passed_over(rig):
    with socket.create_server(("127.0.0.1", 0), backlog=0) as full, socket.create_connection(full.getsockname()):
        stuck = f"127.0.0.1:{full.getsockname()[1]}"
        await rig.dispatcher(fast=[stuck], slow=[await rig.origin()], timeouts={"connect": 0.3}, **FIRST_FAST)
        assert await rig.statuses(1, POST) == [200]


@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize(
    ("data", "answer"), [(LARGE_POST[:999], b""), (request(), b""), (request(), CHUNKED + b"1\r\na\r\n")]
)
async def test_no_backend_is_blamed_for_a_client_that_leaves(rig, data, answer, reset):
    origin, _ = await rig.through(answer)
    clients = [await rig.client() for _ in range(10)]
    for client in clients:
        client.send(data)
    await until(lambda: len(origin.heads) == 10)
    for client in clients:
        client.reset() if reset else client.writer.close()
    await rig.settled()
    assert not rig.dispatchers[0].router.backends[0].standing.comparisons
    await until(lambda: all(wire.writer.is_closing() for wire in origin.wires))


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (request(b"GET", b"/" + b"a" * 16_000, b"Cookie: " + b"a" * 48_000), 200),
        (request(b"GET", b"/", *[b"A: b"] * 255), 200),
        (request(b"GET", b"/", *[b"A: b"] * 256), 431),
        (request(b"GET", b"/", b"Cookie: " + b"a" * 1_000_000), 431),
        (request(b"GET", b"/" + b"a" * 70_000), 414),
        (request()[:-2], 408),
        (POST[:-1], 408),
    ],
    ids=lambda value: value if isinstance(value, int) else len(value),
)
async def test_limits_on_clients(rig, data, status):
    await rig.through(timeouts={"request_header": 0.5, "idle": 0.5} if status == 408 else {})
    assert await rig.statuses(1, data) == [status]


async def test_trickled_headers_idle_clients_and_stalled_readers_are_let_go(rig):
    origin, idle = await rig.through(timeouts={"request_header": 0.5, "keep_alive": 0.3, "idle": 0.3})
    await idle.ask()
    origin.script = reply(200, bytes(30 << 20))
    trickling, stalled = await rig.client(), await rig.client()
    stalled.send(request())
    trickling.send(b"GET /")
    answer = asyncio.create_task(trickling.read())
    await until(lambda: answer.done() or trickling.send(b"a"))
    assert (trickling.status, await idle.reader.read()) == (408, b"")
    await rig.settled()
    assert not rig.dispatchers[0].router.backends[0].standing.comparisons


async def test_the_limit_on_connections(rig):
    _, first = await rig.through(limits={"connections": 1})
    assert await rig.statuses(1) == [503]
    assert (await first.ask()).status == 200


async def test_the_queue_is_bounded_and_a_client_that_hangs_up_leaves_it(rig):
    gate = Gate()
    origin, first = await rig.through(gate, slots=1, limits={"waiting": 2}, timeouts={"waiting": 2})
    router, leaving, patient = rig.dispatchers[0].router, await rig.client(), await rig.client()
    for number, client in enumerate((first, leaving, patient)):
        client.send(HOLD)
        await until(lambda n=number: gate.held and len(router.waiting) == n)
    assert await rig.statuses(1) == [503]
    leaving.writer.close()
    await until(lambda: len(router.waiting) == 1)
    assert b"came free" in (await patient.read()).body
    gate.opened.set()
    assert ((await first.read()).status, len(origin.heads)) == (200, 1)


async def test_running_out_of_file_descriptors_is_survived(rig, processes):
    origin = await rig.origin(Gate())
    child, url, admin = await serve(processes, "--backend", origin.url)
    resource.prlimit(child.pid, resource.RLIMIT_NOFILE, (60, 60))
    clients = [Wire(*await asyncio.open_connection("127.0.0.1", url.rpartition(":")[2])) for _ in range(100)]
    await until(lambda: len(os.listdir(f"/proc/{child.pid}/fd")) >= 58)  # too few are left for ten requests
    for client in clients[:10]:
        client.send(HOLD)
    answered, waiting = await asyncio.wait(
        [asyncio.create_task(c.read()) for c in clients[:10]], return_when="FIRST_COMPLETED"
    )
    assert answered.pop().result().status == 503
    for client in clients:
        client.reset()
    await asyncio.gather(*waiting, return_exceptions=True)

    async def recovered():
        return await asyncio.gather(get(url), return_exceptions=True) == ["ok"]

    await until(recovered)
    assert (await get(f"{admin}/status"))["counts"]["ejections"] == 0


@pytest.mark.slow
async def test_no_get_is_lost_and_no_post_repeated_while_backends_fail():
    need("nginx")
    counts = await fault_run(20_000)
    assert (counts["GET failed"], counts["POST delivered twice"]) == (0, 0)
    assert counts["POST delivered"] >= counts["POST served"] > 6000
    assert counts["kills"] and counts["freezes"]
