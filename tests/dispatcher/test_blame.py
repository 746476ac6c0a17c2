"""Whose fault an error or a silence is, with the whole dispatcher in simulated time."""

import asyncio
import random
from statistics import mean

import pytest
from pytest import approx

from weather.clients import Clients
from weather.clock import now, simulated
from weather.dispatcher import Dispatcher
from weather.servers import Server, capacity_per_s, fleet

FOUR = ((4, {"service_s": 0.08, "slots": 2}),)
SIX = ((2, {"service_s": 0.1, "slots": 4}), (4, {"service_s": 0.3, "slots": 4}))


async def bursts(odd):
    for _ in range(12):
        for _ in range(20):
            odd.start()
            await odd.finish()
        await asyncio.sleep(2)


async def beside(groups, seed, name, status, pattern):
    """Ordinary requests at load 0.6, and for a while an odd client. Returns their mean time then, and the status."""
    servers = fleet(*groups)
    async with Dispatcher(servers, seed).running() as dispatcher:
        ordinary = Clients(dispatcher, seed)
        odd = Clients(dispatcher, -seed, kinds=((1, name, 1),), status=status)
        await ordinary.loop(2 * sum(server.knee for server in servers), 5)
        await ordinary.arrive(0.6 * capacity_per_s(servers), 20)
        began_at = now()
        await asyncio.gather(ordinary.arrive(0.6 * capacity_per_s(servers), 25), pattern(odd))
        status = dispatcher.status()
        await ordinary.finish()
        assert ordinary.share_served() == 1
        assert not dispatcher.watcher.blamed
        return mean(ordinary.times_s(began_at)), status


@pytest.mark.slow
@pytest.mark.parametrize(
    ("groups", "name", "status", "pattern"),
    [
        (FOUR, "GET /broken", 500, bursts),
        (FOUR, "GET /", 500, bursts),
        (SIX, "GET /", 429, lambda odd: odd.arrive(50, 25)),
        (SIX, "GET /broken", 500, lambda odd: odd.arrive(50, 25)),
        (SIX, "GET /missing", 404, lambda odd: odd.arrive(100, 25)),
        (SIX, "GET /", 404, lambda odd: odd.arrive(100, 25)),
    ],
    ids=["a broken page", "a broken query", "a rate limit", "a flood of errors", "a crawler", "a crawler of one path"],
)
@simulated
async def test_a_client_that_gets_errors_changes_nothing_for_the_others(groups, name, status, pattern):
    calm_s, calm = await beside(groups, 1, name, status, lambda odd: asyncio.sleep(0))
    mean_s, shown = await beside(groups, 1, name, status, pattern)
    assert shown["counts"].get("ejections", 0) == 0
    assert mean_s == approx(calm_s, rel=0.1)
    assert shown["arrival_rate"] == approx(calm["arrival_rate"], rel=0.02)
    assert shown["load"] == approx(calm["load"], abs=0.04)
    assert [b["concurrency"] for b in shown["backends"]] == [b["concurrency"] for b in calm["backends"]]
    true_s = [server.service_s for server in fleet(*groups)]
    assert [backend["service_s"] for backend in shown["backends"]] == approx(true_s, rel=0.25)


async def until_out(dispatcher, *servers):
    """Returns how long it took."""
    began_at = now()
    while any(backend.healthy for backend, server in dispatcher.servers.items() if server in servers):
        await asyncio.sleep(0.1)
        assert now() < began_at + 30
    return now() - began_at


@pytest.mark.parametrize(
    ("broken", "share", "odd_per_s"),
    [((0,), 1, 0), ((5,), 1, 0), ((0, 3), 1, 0), ((0,), 0.6, 0), ((0,), 1, 50)],
    ids=["a quick one", "a slow one", "two", "partly", "beside an odd client"],
)
@simulated
async def test_a_broken_backend_is_found_within_seconds(broken, share, odd_per_s):
    servers, rng = fleet(*SIX), random.Random(1)
    async with Dispatcher(servers, 1).running() as dispatcher:
        ordinary, odd = Clients(dispatcher, 1), Clients(dispatcher, 2, status=429)
        traffic = asyncio.gather(ordinary.arrive(80, 40), *([odd.arrive(odd_per_s, 40)] if odd_per_s else []))
        await asyncio.sleep(20)
        for index in broken:
            servers[index].status_of = lambda request: 500 if rng.random() < share else request.status
        for index in broken:
            assert await until_out(dispatcher, servers[index]) < 5
        await traffic
        ejected = [index for index, server in enumerate(servers) if server in dispatcher.watcher.blamed]
    assert ejected == list(broken)


@pytest.mark.parametrize("patience_s", [30, 1])
@simulated
async def test_a_frozen_backend_is_out_of_service_within_seconds_and_returns_when_thawed(patience_s):
    quick, _ = servers = [Server(0.03), Server(0.15)]
    async with Dispatcher(servers, 1).running() as dispatcher:
        clients = Clients(dispatcher, 1, patience_s=patience_s)
        traffic = asyncio.create_task(clients.arrive(20, 60))
        await asyncio.sleep(20)
        quick.freeze()
        assert await until_out(dispatcher, quick) < 7
        await asyncio.sleep(5)
        arrivals = quick.arrivals
        await asyncio.sleep(5)
        assert quick.arrivals == arrivals
        quick.freeze(False)
        await traffic
        await clients.finish()
        assert [backend["service_s"] for backend in dispatcher.status()["backends"]] == approx([0.03, 0.15], rel=0.25)
    assert clients.share_served(now() - 10) == approx(1, abs=0.02)


@pytest.mark.parametrize("patience_s", [None, 2])
@simulated
async def test_a_page_that_hangs_everywhere_gets_no_backend_ejected(patience_s):
    async with Dispatcher(fleet(*SIX), 1).running() as dispatcher:
        ordinary = Clients(dispatcher, 1)
        odd = Clients(dispatcher, 2, patience_s=patience_s, kinds=((1, "GET /report", 100),), cv2=0)
        await ordinary.arrive(50, 15)
        await asyncio.gather(ordinary.arrive(50, 40), odd.arrive(0.3, 40))
        await asyncio.gather(ordinary.finish(), odd.finish())
        assert dispatcher.status()["counts"].get("ejections", 0) == 0
