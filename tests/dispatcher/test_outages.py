"""Backends that come and go, and polls that stop while there is nothing to balance."""

import asyncio
import time

import pytest

from support import until
from support.sockets import OK, reply, request

QUICK_CHECKS = {"interval": 0.05, "back_off": 0.05, "slow_start": 0}
PATIENT = {"no_backend": 60}


async def stopped(rig, **settings):
    """A dispatcher whose only backend was down before it started."""
    origin = await rig.origin()
    await origin.stop()
    return origin, await rig.dispatcher(origin, **{"health": QUICK_CHECKS} | settings)


async def waiting_posts(rig, dispatcher, *bodies):
    clients = [await rig.client() for _ in bodies]
    for client, body in zip(clients, bodies, strict=True):
        client.send(request(b"POST", body=body))
    await until(lambda: dispatcher.status()["waiting"] == len(bodies))
    return clients


class Starting:
    """A server that would take any request, but whose health path fails, or hangs, until it is ready."""

    def __init__(self, hangs):
        self.ready, self.hangs = asyncio.Event(), hangs
        self.checks = self.requests = 0

    async def __call__(self, wire):
        await wire.read_body()
        if not wire.head.startswith(b"GET /up "):
            self.requests += 1
            return wire.send(OK)
        self.checks += 1
        if self.hangs:
            await self.ready.wait()
        wire.send(OK if self.ready.is_set() else reply(503))


@pytest.mark.parametrize("slots", [None, 1])
async def test_requests_wait_while_every_backend_restarts(rig, slots):
    origins = [await rig.origin() for _ in "ab"]
    dispatcher = await rig.dispatcher(*origins, slots=slots)
    await rig.statuses(10)
    for origin in origins:
        await origin.stop()
    bodies, clients = [b"%d" % n if n % 2 else b"" for n in range(50)], []
    for body in bodies:
        clients.append(await rig.client())
        clients[-1].send(request(b"POST" if body else b"GET", body=body))
        await asyncio.sleep(0.01)
    for origin in origins:
        origin.bodies.clear()
        await origin.start(port=origin.port)
    assert [(await client.read()).status for client in clients] == [200] * 50
    assert sorted(origins[0].bodies + origins[1].bodies) == sorted(bodies)
    assert dispatcher.status()["waiting"] == 0


async def test_the_wait_ends_in_503(rig):
    origin, dispatcher = await stopped(rig, timeouts={"no_backend": 0.3})
    for data in (request(), request(b"POST", body=b"once")):
        began_at = time.monotonic()
        assert await rig.statuses(1, data) == [503]
        assert time.monotonic() - began_at > 0.25
    assert dispatcher.status()["waiting"] == 0
    assert rig.config(origin).timeouts.no_backend == 5


async def test_only_so_many_wait_and_one_that_leaves_is_never_sent(rig):
    origin, dispatcher = await stopped(rig, timeouts=PATIENT, limits={"waiting": 3})
    leaving, *staying = await waiting_posts(rig, dispatcher, b"gone", b"a", b"b")
    assert await rig.statuses(2) == [503, 503]
    assert dispatcher.status()["waiting"] == 3
    leaving.writer.close()
    await until(lambda: dispatcher.status()["waiting"] == 2)
    await origin.start(port=origin.port)
    assert [(await client.read()).status for client in staying] == [200, 200]
    assert sorted(origin.bodies) == [b"a", b"b"]


async def test_a_backend_added_during_an_outage_takes_those_waiting(rig):
    new = await rig.origin()
    down, dispatcher = await stopped(rig, timeouts=PATIENT)
    (client,) = await waiting_posts(rig, dispatcher, b"once")
    await dispatcher.reload(rig.config(down, new, timeouts=PATIENT))
    assert ((await client.read()).status, new.bodies) == (200, [b"once"])


async def test_a_busy_backend_is_not_an_outage(rig):
    async def slow(wire):
        await asyncio.sleep(0.3)
        wire.send(OK)

    await rig.through(slow, slots=1, timeouts={"no_backend": 0.05})
    assert await asyncio.gather(*(rig.statuses(1) for _ in range(3))) == [[200]] * 3


@pytest.mark.parametrize("hangs", [False, True])
async def test_requests_wait_for_the_first_passed_check(rig, hangs):
    server = Starting(hangs)
    await rig.through(server, health=QUICK_CHECKS | {"path": "/up"}, timeouts=PATIENT)
    await until(lambda: server.checks)
    (client,) = await waiting_posts(rig, rig.dispatchers[0], b"once")
    assert server.requests == 0
    server.ready.set()
    assert ((await client.read()).status, server.requests) == (200, 1)


@pytest.mark.parametrize("hangs", [False, True])
@pytest.mark.parametrize("added_later", [False, True])
async def test_a_backend_gets_nothing_before_it_passes_a_check(rig, added_later, hangs):
    server, health = Starting(hangs), QUICK_CHECKS | {"path": "/up"}
    new, old = await rig.origin(server), await rig.origin()
    dispatcher = await rig.dispatcher(*([old] if added_later else [new, old]), health=health)
    if added_later:
        await dispatcher.reload(rig.config(new, old, health=health))
    assert await rig.statuses(20) == [200] * 20
    assert server.requests == 0
    server.ready.set()

    async def used():
        assert await rig.statuses(5) == [200] * 5
        return server.requests

    await until(used)


async def test_polls_stop_without_requests_and_resume_with_the_next(rig, monkeypatch):
    monkeypatch.setattr("paceline_dispatcher.watching.probes.QUIET_S", 1.0)
    pages = {"auto": b'{"in_flight": 0}', "llama.cpp": b"llamacpp:requests_processing 0\n"}

    async def sleeps_and_wakes(source):
        origin = await rig.origin(OK, reply(200, pages[source]))
        dispatcher = await rig.dispatcher(origin, load_source=source)

        async def left_alone():
            polls = origin.probes
            await asyncio.sleep(1.2)  # more than two periods of polling
            return origin.probes == polls

        assert await rig.statuses(1, dispatcher=dispatcher) == [200]
        await until(lambda: origin.probes)
        await until(left_alone)
        polls = origin.probes
        assert await rig.statuses(1, dispatcher=dispatcher) == [200]
        await until(lambda: origin.probes > polls)

    await asyncio.gather(*map(sleeps_and_wakes, pages))
