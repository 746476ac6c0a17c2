"""A fleet that is asked for more than it can do, with the whole dispatcher in simulated time."""

import asyncio
import itertools
from statistics import mean, median

import pytest
from pytest import approx

from paceline_planner import Plan
from weather.clients import Clients
from weather.clock import now, simulated
from weather.dispatcher import Dispatcher
from weather.servers import FLEETS, Server, capacity_per_s, fleet
from weather.yardstick import LeastConnections

TWO_PAIRS = (2, {"service_s": 0.1, "slots": 2})  # 40 requests a second
SMALL_AND_LARGE = ((0.8, "GET /a", 0.5), (0.2, "GET /b", 3))


async def statuses(dispatcher, for_s):
    found = []
    for _ in range(int(2 * for_s)):
        await asyncio.sleep(0.5)
        found.append(dispatcher.status())
    return found


@simulated
async def test_users_who_wait_for_each_reply_get_the_whole_capacity_from_a_nearly_idle_dispatcher():
    servers = fleet(TWO_PAIRS)
    async with Dispatcher(servers, 1).running() as dispatcher:
        clients = Clients(dispatcher, 1, kinds=SMALL_AND_LARGE)
        await clients.loop(24, 60)
    assert clients.share_served() == 1
    assert sum(server.busy_s for server in servers) / (4 * 60) == approx(1, abs=0.03)
    assert dispatcher.process.wakes < len(clients.requests)


@pytest.mark.parametrize("seed", range(2))
@simulated
async def test_a_load_test_is_served_as_fairly_as_by_least_connections_and_shows_as_a_steady_overload(seed):
    p99_s = []
    for balancer in (LeastConnections(fleet(TWO_PAIRS), seed), Dispatcher(fleet(TWO_PAIRS), seed)):
        async with balancer.running():
            clients, began_at = Clients(balancer, seed, kinds=SMALL_AND_LARGE), now()
            users = asyncio.create_task(clients.loop(75, 70))
            await asyncio.sleep(15)
            shown = await statuses(balancer, 55) if isinstance(balancer, Dispatcher) else None
            await users
            times_s = clients.times_s(began_at + 10)
            p99_s.append(times_s[int(0.99 * len(times_s))])
    assert p99_s[1] / p99_s[0] == approx(0.9, abs=0.3)
    assert all(status["overloaded"] and status["load"] >= 1 for status in shown)
    assert mean(status["load"] for status in shown) == approx(1.03, abs=0.04)
    assert mean(status["mean_wait_s"] for status in shown) == approx(71 / 40, rel=0.2)


@simulated
async def test_clients_that_wait_a_second_get_timely_replies_at_twice_the_capacity():
    async with Dispatcher(fleet(TWO_PAIRS), 1, slots=2).running() as dispatcher:
        clients, began_at = Clients(dispatcher, 1, patience_s=1, cv2=0.25), now()
        await clients.arrive(80, 20)
        await clients.finish()
        assert clients.goodput_per_s(began_at, began_at + 20) == approx(39, abs=2)
        assert dispatcher.status()["clients_left"] == sum(r.status_seen != 200 for r in clients.requests)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "load", "retries", "calm_s", "reports"),
    [
        ("one-at-a-time", 3, 2, 15, False),
        ("pools", 1.5, 0, 0, False),
        ("more-cores", 3, 0, 0, False),
        ("small-quick", 1.5, 2, 15, True),
        ("batching", 1.5, 2, 15, False),
    ],
)
@simulated
async def test_an_overload_leaves_the_goodput_whole_and_ends_when_it_ends(name, load, retries, calm_s, reports):
    servers = fleet(*FLEETS[name], reports=reports)
    capacity = capacity_per_s(servers)
    async with Dispatcher(servers, 1).running() as dispatcher:
        users = itertools.count()
        clients = Clients(dispatcher, 1, patience_s=(1, 10), retries=retries, client=lambda: next(users) % 50)
        await clients.arrive(0.7 * capacity, calm_s)
        began_at = now()
        await clients.arrive(load * capacity, 25)
        during = dispatcher.status()
        await clients.arrive(0.7 * capacity, 30)
        after = dispatcher.status()
        await clients.finish()
    assert clients.goodput_per_s(began_at, began_at + 25) / capacity == approx(0.98, abs=0.08)
    assert clients.share_served(began_at + 35) > 0.99
    assert (during["overloaded"], after["overloaded"], after["overloaded_since"]) == (True, False, None)
    assert (after["refused"], after["counts"].get("ejections", 0)) == (0, 0)


@pytest.mark.parametrize("name", ["one-at-a-time", "small-quick"])
@simulated
async def test_nothing_is_refused_at_load_nine_tenths(name):
    servers = fleet(*FLEETS[name])
    async with Dispatcher(servers, 1).running() as dispatcher:
        clients = Clients(dispatcher, 1)
        await clients.arrive(0.9 * capacity_per_s(servers), 40)
        await clients.finish()
    assert clients.share_served() == 1


@simulated
async def test_a_full_queue_refuses_and_does_not_spill_past_learned_limits():
    servers = fleet(TWO_PAIRS)
    async with Dispatcher(servers, 1, limits={"waiting": 10}).running() as dispatcher:
        await Clients(dispatcher, 1).loop(8, 20)
        for server in servers:
            server.most = 0
        burst = Clients(dispatcher, 2)
        burst.start(1000)
        await burst.finish()
    assert sum(request.status_seen == 503 for request in burst.requests) == approx(985, abs=1)
    assert all(server.most <= 3 for server in servers)


@pytest.mark.parametrize("plan", [None, Plan("sed", 0, 0)], ids=["hold", "sed"])
@simulated
async def test_configured_slots_hold_whatever_auto_has_chosen(plan):
    servers = fleet(TWO_PAIRS)
    async with Dispatcher(servers, 1, slots=2).running() as dispatcher:
        clients = Clients(dispatcher, 1)
        await clients.arrive(20, 5)
        clients.start(100)
        await asyncio.sleep(0)
        dispatcher.router.arrange(plan)
        clients.start(100)
        await asyncio.sleep(0)
        assert [backend.load.working for backend in dispatcher.servers] == [2, 2]
        await clients.finish()
    assert ([server.most for server in servers], clients.share_served()) == ([2, 2], 1)


@pytest.mark.parametrize("plan", [None, Plan("sed", 0, 0)], ids=["hold", "sed"])
@simulated
async def test_a_quick_backend_that_returns_clears_the_queue(plan):
    quick, slow = servers = [Server(0.03), Server(0.15)]
    async with Dispatcher(servers, 1, plan).running() as dispatcher:
        clients = Clients(dispatcher, 1)
        await clients.arrive(20, 20)
        quick.stopped = True
        await clients.arrive(20, 15)
        assert len(dispatcher.router.waiting) > 150
        quick.stopped = False
        back_at = now()
        await clients.arrive(20, 30)
        await clients.finish()
    assert slow.most < 20  # before its limit was known
    assert clients.share_served() == 1
    assert mean(clients.times_s(back_at + 15)) < 0.2


@pytest.mark.slow
@simulated
async def test_a_long_overload_does_not_wear_the_limits_away():
    servers = fleet(TWO_PAIRS, (1, {"service_s": 0.2, "cores": 4}))
    async with Dispatcher(servers, 1).running() as dispatcher:
        clients, began_at = Clients(dispatcher, 1, patience_s=3), now()
        await clients.arrive(40, 20)
        await clients.arrive(90, 140)
        _, shown = await asyncio.gather(clients.arrive(90, 60), statuses(dispatcher, 60))
        await clients.finish()
    assert clients.goodput_per_s(began_at + 160, began_at + 220) == approx(60, rel=0.07)
    assert [median(status["backends"][n]["concurrency"] for status in shown) for n in range(3)] == [2, 2, 4]
    assert [status["load"] for status in shown] == approx([1.5] * len(shown), rel=0.15)
