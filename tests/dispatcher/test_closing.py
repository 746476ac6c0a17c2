"""Backends that close a kept-alive connection: no request fails for it, and none runs twice."""

import asyncio
import os
import socket

import pytest

from support import until
from support.sockets import CHUNKED, OK, request, then_close

STREAM = [CHUNKED + b"9\r\ndata: a\n\n\r\n", b"9\r\ndata: b\n\n\r\n0\r\n\r\n"]
PLAIN = [OK]


def answering(pieces, ran, close_after_s=None):
    """Offers keep-alive. With `close_after_s`, it reads nothing after its reply and closes that much later."""

    async def script(wire):
        ran.append((await wire.read_body()).body)
        if close_after_s is not None:
            wire.writer.transport.pause_reading()
        for piece in pieces:
            await asyncio.sleep(0.002)
            wire.send(piece)
        if close_after_s:
            await asyncio.sleep(close_after_s)
        if close_after_s is not None:
            wire.writer.close()

    return script


async def post_all(rig, clients, each):
    """The bodies sent, which all differ and must all succeed."""

    async def post(bodies):
        return [status for body in bodies for status in await rig.statuses(1, request(b"POST", body=body))]

    bodies = [[b"%d.%d" % (client, n) for n in range(each)] for client in range(clients)]
    assert await asyncio.gather(*map(post, bodies)) == [[200] * each] * clients
    return sorted(body for sent in bodies for body in sent)


def descriptor(wire):
    return wire.writer.get_extra_info("socket").fileno()


@pytest.mark.parametrize("after_s", [0, 0.005])
@pytest.mark.parametrize(
    ("pieces", "slots"), [(STREAM, 1), (STREAM, None), (PLAIN, 1)], ids=["queued streams", "streams", "queued plain"]
)
async def test_posts_to_servers_that_close_after_each_reply_all_run_once(rig, pieces, slots, after_s):
    ran = []
    await rig.dispatcher(*[await rig.origin(answering(pieces, ran, after_s)) for _ in "ab"], slots=slots)
    assert await post_all(rig, clients=6, each=20) == sorted(ran)


@pytest.mark.parametrize("pieces", [STREAM, PLAIN], ids=["stream", "plain"])
async def test_a_late_close_is_learned_from_earlier_replies(rig, pieces):
    ran = []
    origin, client = await rig.through(answering(pieces, ran, 0.02), slots=1, load_source="local")
    for _ in range(3):
        await client.ask()
        await until(lambda: all(wire.writer.is_closing() for wire in origin.wires))
    ran.clear()
    assert await post_all(rig, clients=3, each=10) == sorted(ran)


async def test_keep_alive_is_given_up_only_for_the_backend_that_closes(rig):
    ran = []
    closing, steady = await rig.origin(answering(STREAM, ran, 0)), await rig.origin(answering(STREAM, ran))
    dispatcher = await rig.dispatcher(closing, steady, slots=1)
    assert await post_all(rig, clients=4, each=50) == sorted(ran)
    assert min(len(closing.heads), len(steady.heads)) > 30
    assert len({id(wire) for wire in steady.wires}) <= len(steady.heads) / 4
    assert dispatcher.status()["counts"]["ejections"] == 0


@pytest.mark.parametrize(("method", "size"), [(b"POST", 4), (b"PATCH", 4), (b"POST", 20_000), (b"PUT", 4)])
async def test_a_request_that_crosses_the_close_of_an_idle_connection_runs_once(rig, method, size):
    origin, client = await rig.through(load_source="local")
    for _ in range(5):
        await client.ask()
    # Both happen before the dispatcher runs again, and it hears of the request first.
    os.write(descriptor(client), request(method, body=b"a" * size))
    with socket.socket(fileno=os.dup(descriptor(origin.wires[-1]))) as idle:
        idle.shutdown(socket.SHUT_RDWR)
    assert (await client.read()).status == 200
    assert origin.bodies[5:] == [b"a" * size]


@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("habit", [OK, then_close(OK)], ids=["keeps alive", "closes"])
async def test_a_post_that_was_read_and_then_dropped_is_not_repeated(rig, habit, reset):
    origins = [await rig.origin(habit) for _ in "ab"]
    await rig.dispatcher(*origins, load_source="local")
    assert await rig.statuses(20) == [200] * 20
    for origin in origins:
        origin.script = then_close(b"", reset)
    assert await rig.statuses(1, request(b"POST", body=b"once")) == [502]
    assert sum(head.startswith(b"POST") for origin in origins for head in origin.heads) == 1
