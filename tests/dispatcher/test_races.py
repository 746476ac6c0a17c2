"""Failures that need two things to happen at once."""

import asyncio
import json
import socket

import pytest

from paceline_dispatcher.watching import gauges
from support import until
from support.sockets import CHUNKED, OK, reply, request, silent

FIRST_FAST = {"load_source": "local", "policy": "jsq", "p_fast": 1, "p_slow": 0}


async def test_a_get_goes_to_a_backend_that_refused_it_and_has_since_come_back(rig):
    first, second = await rig.origin(), await rig.origin(silent)
    dispatcher = await rig.dispatcher(fast=[first], slow=[second], health={"back_off": 0.05}, **FIRST_FAST)
    await first.stop()
    client = await rig.client()
    client.send(request())
    await until(lambda: second.heads)
    await first.start(port=first.port)
    await until(lambda: dispatcher.router.backends[0].healthy)
    await second.stop()
    assert (await client.read()).status == 200


async def test_departed_work_is_forgotten_at_a_last_resort_backend(rig):
    load, sick = {"in_flight": 0, "slots": 1}, []

    async def report(wire):
        wire.send(reply(200, json.dumps(load).encode()))

    async def script(wire):
        if b" /up" in wire.head:
            return wire.send(reply(503) if sick else OK)
        if b" /stream" in wire.head:
            load["in_flight"] = 1
            wire.send(CHUNKED)
            await wire.reader.read()
            load["in_flight"] = 0
            return
        wire.send(OK)

    origin = await rig.origin(script, report)
    health = {"path": "/up", "interval": 0.05}
    dispatcher = await rig.dispatcher(origin, slots=1, policy="hold", health=health, timeouts={"waiting": 20})
    backend = dispatcher.router.backends[0]
    sick.append(True)
    await until(lambda: not backend.healthy)
    assert await rig.statuses(1) == [200]
    client = await rig.client()
    client.send(request(b"GET", b"/stream"))
    await client.read_head()
    client.reset()
    await until(lambda: not load["in_flight"])
    assert await rig.statuses(1) == [200]


async def test_a_post_whose_start_was_read_is_not_sent_again_after_a_broken_pipe(rig):
    loop = asyncio.get_running_loop()
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        dispatcher = await rig.dispatcher(f"127.0.0.1:{server.getsockname()[1]}", load_source="local")

        async def next_request():
            while True:
                connection, _ = await loop.sock_accept(server)
                if data := await loop.sock_recv(connection, 65536):
                    return connection, data
                connection.close()

        client = await rig.client()
        client.send(request(b"POST", b"/charge", b"Content-Length: 2000000") + b"first record")
        connection, data = await next_request()
        assert data.endswith(b"first record")
        connection.close()  # it dies, having acted on what it read
        (ours,) = dispatcher.relay.clients
        for _ in range(2):  # more of the upload is relayed before the loop sees that close
            ours.data_received(bytes(20_000))
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(next_request(), 1)


async def test_a_health_path_cannot_leave_the_prefix(rig):
    with pytest.raises(ValueError, match="cannot leave"):
        rig.config("host:1/v1", health={"path": "/../health"})


def test_gauges_whose_sum_overflows_are_a_value_error():
    with pytest.raises(ValueError):
        gauges.read("vllm", b"vllm:num_requests_running 1e308\nvllm:num_requests_waiting 1e308")


async def test_a_client_that_left_while_connecting_is_not_sent_from_the_queue(rig):
    with socket.create_server(("127.0.0.1", 0), backlog=0) as full, socket.create_connection(full.getsockname()):
        other, stuck = await rig.origin(), f"127.0.0.1:{full.getsockname()[1]}"
        dispatcher = await rig.dispatcher(fast=[stuck], slow=[other], timeouts={"connect": 0.5}, **FIRST_FAST)
        client = await rig.client()
        client.send(request(b"POST", b"/gone", body=b"once"))
        await until(lambda: dispatcher.router.backends[0].load.sent)
        client.writer.close()
        await rig.settled()
        assert not other.heads


async def test_a_client_that_never_sends_its_expected_body_holds_no_slot(rig):
    origin, client = await rig.through(slots=1, policy="hold", load_source="local", timeouts={"waiting": 20})
    client.send(request(b"POST", b"/", b"Expect: 100-continue", b"Content-Length: 5"))
    await until(lambda: origin.heads)
    assert await rig.statuses(1) == [200]
