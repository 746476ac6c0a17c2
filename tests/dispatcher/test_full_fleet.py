"""A full fleet and odd clients, over real sockets. The order of events is tested here, and their timing elsewhere."""

import asyncio
import json
import os
import signal
import time

import pytest
from pytest import approx

from paceline_testbed.running.processes import python
from support import get, until
from support.sockets import HOLD, OK, Gate, reply, request

ONE_SLOT = {"slots": 1, "load_source": "local"}


async def send(rig, data, count=1, **options):
    """Keep the result for as long as these clients should stay."""
    clients = [await rig.client(**options) for _ in range(count)]
    for client in clients:
        client.send(data)
    return clients


async def fill(rig, **settings):
    gate = Gate()
    origin, first = await rig.through(gate, **ONE_SLOT | settings)
    first.send(HOLD)
    await until(lambda: gate.held)
    return gate, origin, rig.dispatchers[0]


def paths(origin):
    return [head.split()[1] for head in origin.heads]


@pytest.mark.parametrize(
    ("floods", "asks", "address", "takes_turns"),
    [
        ([b"Authorization: Bearer a"], [b"Authorization: Bearer b"], "127.0.0.1", True),
        ([], [b"Authorization: Bearer b"], "127.0.0.1", True),
        ([], [], "127.0.0.2", True),
        ([b"X-Forwarded-For: 192.0.2.1"], [b"X-Forwarded-For: 192.0.2.2"], "127.0.0.1", True),
        ([b"X-Forwarded-For: 192.0.2.1"], [b"X-Forwarded-For: 192.0.2.2, 192.0.2.1"], "127.0.0.1", False),
        ([b"Authorization: Bearer a"], [b"Authorization: Bearer a"], "127.0.0.2", False),
    ],
    ids=["two keys", "one key", "two addresses", "behind a proxy", "a forged hop", "one key from two addresses"],
)
async def test_clients_take_turns(rig, floods, asks, address, takes_turns):
    gate, origin, dispatcher = await fill(rig, trusted_proxies=["127.0.0.1"])
    clients = await send(rig, request(b"GET", b"/flood", *floods), 20)
    await until(lambda: dispatcher.status()["waiting"] == 20)
    clients += await send(rig, request(b"GET", b"/other", *asks), local_addr=(address, 0))
    await until(lambda: dispatcher.status()["waiting"] == 21)
    gate.opened.set()
    assert {(await client.read()).status for client in clients} == {200}
    assert paths(origin).index(b"/other") in ((1, 2) if takes_turns else (21,))


async def test_a_client_cannot_pass_for_many_by_forwarded_addresses(rig):
    gate, origin, dispatcher = await fill(rig)
    clients = []
    for number in range(10):
        clients += await send(rig, request(b"GET", b"/flood", b"X-Forwarded-For: 192.0.2.%d" % number))
    clients += await send(rig, request(b"GET", b"/other"), local_addr=("127.0.0.2", 0))
    await until(lambda: dispatcher.status()["waiting"] == 11)
    gate.opened.set()
    await rig.settled()
    assert paths(origin).index(b"/other") in (1, 2)


async def test_while_clients_leave_a_retry_gives_way_to_a_first_try(rig):
    gate, origin, dispatcher = await fill(rig)
    leaving = []
    for number in range(5):
        again = request(b"GET", b"/same?try=again", b"Authorization: %d" % number)
        leaving += await send(rig, again)
    await until(lambda: dispatcher.status()["longest_wait_s"] > 1)
    for client in leaving:
        client.writer.close()
    await until(lambda: dispatcher.status()["clients_left"] == 5)
    clients = await send(rig, again) + await send(rig, request(b"GET", b"/same?try=first"))
    await until(lambda: dispatcher.status()["waiting"] == 2)
    gate.opened.set()
    assert [(await client.read()).status for client in clients] == [200, 200]
    assert paths(origin)[1:] == [b"/same?try=first", b"/same?try=again"]


@pytest.mark.parametrize(("after_s", "counted"), [(0, 0), (0.3, 1)])
async def test_a_client_that_stops_sending_late_counts_as_leaving_at_once_and_still_gets_its_reply(
    rig, after_s, counted
):
    gate = Gate()
    origin, client = await rig.through(gate, **ONE_SLOT)
    client.send(HOLD)
    await asyncio.sleep(after_s)
    client.writer.write_eof()
    await until(lambda: origin.heads)
    await asyncio.sleep(0.2)
    assert rig.dispatchers[0].status()["clients_left"] == counted
    gate.opened.set()
    assert (await client.read()).status == 200
    await rig.settled()


async def test_an_overload_shows_and_the_key_does_not(rig, tmp_path):
    gate, origin, dispatcher = await fill(rig, limits={"waiting": 2}, access_log=tmp_path / "log")
    keyed, began_at = request(b"GET", b"/", b"Authorization: Bearer secret"), time.time()
    staying, leaving = await send(rig, keyed, 2)
    await until(lambda: dispatcher.status()["waiting"] == 2)
    refused = await (await rig.client()).ask(keyed)
    assert (refused.status, refused.header(b"retry-after")) == (503, [b"1"])
    leaving.writer.close()
    await until(lambda: dispatcher.status()["overloaded"])
    status, metrics = await get(f"{dispatcher.admin}/status"), await get(f"{dispatcher.admin}/metrics")
    assert (status["waiting"], status["clients_left"], status["refused"], len(origin.heads)) == (1, 1, 1, 1)
    assert began_at - 0.1 < status["overloaded_since"] < time.time() - 1
    assert status["longest_wait_s"] == approx(time.time() - began_at, abs=1)
    assert all(f"paceline_{name} 1.0" in metrics for name in ("overloaded", "clients_left_total", "refusals_total"))
    gate.opened.set()
    assert (await staying.read()).status == 200
    await until(lambda: not dispatcher.status()["overloaded"] and (tmp_path / "log").read_text().count("\n") == 4)
    assert "secret" not in json.dumps(status) + metrics + (tmp_path / "log").read_text()


@pytest.mark.parametrize("headers", [[b"Accept: text/event-stream"], [b"Connection: Upgrade", b"Upgrade: websocket"]])
async def test_asking_for_a_stream_does_not_jump_the_queue_where_the_replies_are_ordinary(rig, headers):
    gate = Gate()
    _, client = await rig.through(gate, **ONE_SLOT)
    asking = request(b"GET", b"/hold", *headers)
    gate.opened.set()
    assert (await client.ask(asking)).status == 200
    gate.opened.clear()
    clients = await send(rig, asking, 10)
    await until(lambda: rig.dispatchers[0].status()["waiting"] == 9)
    assert (gate.held, rig.dispatchers[0].status()["backends"][0]["open_sockets"]) == (2, 0)
    gate.opened.set()
    assert [(await client.read()).status for client in clients] == [200] * 10


async def test_made_up_paths_that_ask_for_streams_get_one_place_between_them(rig):
    gate, _, dispatcher = await fill(rig)
    clients = []
    for letter in b"abcdefghij":
        clients += await send(rig, request(b"GET", b"/hold-%c" % letter, b"Accept: text/event-stream"))
    await until(lambda: dispatcher.status()["waiting"] == 9 and gate.held == 2)
    gate.opened.set()
    assert [(await client.read()).status for client in clients] == [200] * 10


async def test_a_backend_that_answers_only_once_it_holds_300_requests_works_from_a_cold_start(rig):
    barrier = asyncio.Barrier(300)

    async def script(wire):
        await barrier.wait()
        wire.send(OK)

    await rig.through(script)
    assert {(await client.read()).status for client in await send(rig, request(), 300)} == {200}


@pytest.mark.parametrize("status", [429, 500])
async def test_a_page_that_fails_everywhere_gets_no_backend_ejected(rig, status):
    async def script(wire):
        await asyncio.sleep(0 if b"/broken" in wire.head else 0.01)
        wire.send(reply(status) if b"/broken" in wire.head else OK)

    dispatcher = await rig.dispatcher(*[await rig.origin(script) for _ in range(4)], learning=True)
    broken = request(b"GET", b"/broken")
    for _ in range(8):
        ordinary, _, odd = await asyncio.gather(rig.statuses(10), rig.statuses(10), rig.statuses(40, broken))
        assert (set(ordinary), set(odd)) == ({200}, {status})
    shown = dispatcher.status()
    assert (shown["counts"]["ejections"], [backend["problem"] for backend in shown["backends"]]) == (0, [None] * 4)


async def test_a_frozen_process_leaves_service_while_its_clients_still_wait(rig, processes):
    child = processes.start(python("paceline", "worker", "--service-time=0.01", "--listen=0", "--json"))
    quick = (await processes.announcement(child))["listen"]
    dispatcher = await rig.dispatcher(quick, await rig.worker(0.05), learning=True)
    frozen = dispatcher.router.backends[0]
    await asyncio.gather(rig.statuses(20), rig.statuses(20))
    await until(lambda: frozen.estimate.known)
    os.kill(child.pid, signal.SIGSTOP)
    try:
        clients = []
        while frozen.healthy:
            clients += await send(rig, request())
            await asyncio.sleep(0.1)
            assert len(clients) < 150
        assert frozen.problem == "it has stopped answering"
        assert await rig.statuses(3) == [200] * 3
    finally:
        os.kill(child.pid, signal.SIGCONT)
    assert {(await client.read()).status for client in clients} == {200}
    await until(lambda: frozen.healthy)
