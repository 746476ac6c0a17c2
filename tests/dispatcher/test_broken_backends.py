"""A quick answer is not a quick backend, a silent backend is found, and one long request proves nothing."""

import asyncio
import contextlib
import logging

import pytest

from support import get, until
from support.sockets import HOLD, OK, reply, silent

USUAL_S = 0.05
ERROR = b'{"error": "the model is not loaded"}'


async def usual(wire):
    await asyncio.sleep(USUAL_S)
    wire.send(OK)


async def stuck(wire):
    """Unlike `silent`, it does not even notice that its client has gone."""
    await asyncio.Event().wait()


def warnings_about(origin, caplog):
    return [r for r in caplog.records if r.levelno >= logging.WARNING and f"127.0.0.1:{origin.port}" in r.getMessage()]


async def shares(rig, origins, count, clients=4):
    """Each origin's share of `count` more requests."""
    before, turns = [len(origin.heads) for origin in origins], iter(range(count))

    async def send():
        for _ in turns:
            await rig.statuses(1)

    await asyncio.gather(*(send() for _ in range(clients)))
    return [(len(origin.heads) - earlier) / count for origin, earlier in zip(origins, before, strict=True)]


async def three_equals(rig, **settings):
    origins = [await rig.origin(usual) for _ in "abc"]
    dispatcher = await rig.dispatcher(*origins, learning=True, load_source="local", **settings)
    await shares(rig, origins, 30, clients=3)
    await until(lambda: all(backend["service_s"] for backend in dispatcher.status()["backends"]))
    return origins, dispatcher


@pytest.mark.parametrize(("status", "slots"), [(200, None), (200, 1), (404, None)])
async def test_a_backend_that_starts_answering_at_once_gains_no_share(rig, caplog, status, slots):
    origins, dispatcher = await three_equals(rig, slots=slots)
    origins[0].script = reply(status, ERROR)
    await shares(rig, origins, 40)
    assert (await shares(rig, origins, 60))[0] <= 0.4  # a third, and a few for where the count begins and ends
    assert [bool(warnings_about(origin, caplog)) for origin in origins] == [True, False, False]
    broken_s, *others_s = (backend["service_s"] for backend in dispatcher.status()["backends"])
    assert broken_s >= 0.7 * min(others_s)


async def test_a_suspected_backend_recovers(rig, caplog):
    origins, _ = await three_equals(rig, slots=1)
    mended, *others = origins
    mended.script = reply(200, ERROR)
    await shares(rig, origins, 40)
    assert warnings_about(mended, caplog)
    mended.script = usual
    assert (await shares(rig, origins, 45))[0] > 0.2
    for origin in others:
        origin.script = stuck
    holding = []
    while not all(origin.heads[-1].startswith(b"GET /hold") for origin in others):
        sent = sum(len(origin.heads) for origin in origins)
        holding.append(await rig.client())
        holding[-1].send(HOLD)
        await until(lambda sent=sent: sum(len(origin.heads) for origin in origins) > sent)
    assert await asyncio.wait_for(shares(rig, origins, 8), 30) == [1, 0, 0]


async def test_none_is_suspected_when_all_become_quick(rig, caplog):
    origins, _ = await three_equals(rig)
    for origin in origins:
        origin.script = OK
    await shares(rig, origins, 100)
    assert not any(warnings_about(origin, caplog) for origin in origins)


async def test_a_backend_that_is_meant_to_be_fast_is_not_suspected(rig, caplog):
    fast, *slow = origins = [await rig.origin(script) for script in (OK, usual, usual)]
    await rig.dispatcher(fast=[fast], slow=slow, learning=True, load_source="local")
    await shares(rig, origins, 100, clients=8)
    assert (await shares(rig, origins, 40, clients=1))[0] > 0.8
    assert not warnings_about(fast, caplog)


async def impatient_clients(rig):
    async def ask():
        client = await rig.client()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(client.ask(), 0.25)
        client.writer.close()

    await asyncio.gather(*(ask() for _ in range(8)))


@pytest.mark.slow
@pytest.mark.parametrize("script", [stuck, silent])
async def test_a_backend_that_never_answers_is_ejected_though_clients_give_up_first(rig, caplog, script):
    hung, working = await rig.origin(script), await rig.origin(usual)
    health = {"back_off": 60, "longest_back_off": 60}
    dispatcher = await rig.dispatcher(hung, working, learning=True, load_source="local", health=health)

    async def ejected():
        await impatient_clients(rig)
        return dispatcher.status()["counts"]["ejections"]

    await until(ejected)
    assert [backend["healthy"] for backend in dispatcher.status()["backends"]] == [False, True]
    assert warnings_about(hung, caplog)
    assert await shares(rig, [hung, working], 8) == [0, 1]


async def test_none_is_ejected_when_clients_give_up_on_all(rig):
    dispatcher = await rig.dispatcher(*[await rig.origin(stuck) for _ in "ab"], learning=True, load_source="local")
    for _ in range(7):  # well past the second of silence that would eject one alone
        await impatient_clients(rig)
    assert dispatcher.status()["counts"]["ejections"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("short_ones_go_on", [False, True])
async def test_one_long_request_leaves_equal_backends_equally_rated_and_loaded(rig, short_ones_go_on):
    workers = [await rig.worker(0.02) for _ in "abc"]  # long beside the delays of a busy machine
    dispatcher = await rig.dispatcher(*workers, learning=True)
    await rig.statuses(15)  # too few to have shown how much requests vary
    long = asyncio.create_task(get(f"{dispatcher.url}/?size=200"))
    while short_ones_go_on and not long.done():
        await rig.statuses(1)
    await long
    answered = dispatcher.status()["probes"]["answered"]
    await until(lambda: dispatcher.status()["probes"]["answered"] > answered + 3 * len(workers))
    before = [worker.report().arrivals for worker in workers]
    assert await rig.statuses(90) == [200] * 90
    served = [worker.report().arrivals - earlier for worker, earlier in zip(workers, before, strict=True)]
    rated_s = [backend["service_s"] for backend in dispatcher.status()["backends"]]
    assert all(18 <= count <= 42 for count in served), served
    assert max(rated_s) < 1.3 * min(rated_s)
