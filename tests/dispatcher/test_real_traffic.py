"""Learning from traffic and backends that do not follow the curve, with the whole dispatcher in simulated time."""

import asyncio
from dataclasses import replace
from statistics import fmean, geometric_mean

import pytest
from pytest import approx

from weather.clients import Clients
from weather.clock import now, simulated
from weather.conditions import ratio
from weather.dispatcher import Dispatcher
from weather.servers import FLEETS, Server, capacity_per_s, fleet
from weather.yardstick import LeastConnections, TrueWeights

EQUAL = ((4, {"service_s": 0.1, "cores": 4}),)
MIXED = ((2, {"service_s": 0.08, "cores": 4}), (3, {"service_s": 0.16, "cores": 2}))
MOSTLY_SHORT = {"cv2": 0.08, "kinds": ((0.95, "GET /", 0.15), (0.05, "GET /", 17))}


def shown(dispatcher, key):
    return [backend[key] for backend in dispatcher.status()["backends"]]


def true(servers, key):
    return [getattr(server, key) for server in servers]


async def fill(clients, servers):
    """Show the backends' limits, and then run at load 0.7."""
    await clients.loop(2 * sum(true(servers, "knee")), 8)
    await clients.arrive(0.7 * capacity_per_s(servers), 15)


@simulated
async def test_a_few_very_long_requests_do_not_hide_what_the_short_ones_say():
    servers = fleet(*MIXED)
    async with Dispatcher(servers, 1).running() as dispatcher:
        await Clients(dispatcher, 1, **MOSTLY_SHORT).arrive(0.75 * capacity_per_s(servers), 30)
        quick_s, *_, slow_s = shown(dispatcher, "service_s")
        assert shown(dispatcher, "concurrency") == true(servers, "knee")
    assert slow_s / quick_s == approx(2, rel=0.1)
    assert quick_s == approx(0.08, rel=0.25)


@pytest.mark.parametrize("cv2", [0, 1])
@simulated
async def test_a_pause_is_not_taken_for_a_lower_limit(cv2):
    means_s = []
    for balancer in (Dispatcher, LeastConnections):
        server = Server(0.3, slots=9)
        async with balancer([server], 1).running() as running:
            clients = Clients(running, 1, cv2=cv2)
            await clients.arrive(20, 20)
            server.freeze()
            await clients.arrive(20, 1.5)
            server.freeze(False)
            await clients.arrive(20, 15)
            await clients.finish()
        means_s.append(fmean(clients.times_s(now() - 20)))
    assert means_s[0] == approx(means_s[1], rel=0.05)


@simulated
async def test_the_order_in_which_a_burst_arrives_does_not_blur_a_pools_size():
    servers = fleet(*FLEETS["pools"])
    async with Dispatcher(servers, 1).running() as dispatcher:
        clients = Clients(dispatcher, 1)
        for _ in range(6):
            clients.start(120)
            await clients.arrive(0.2 * capacity_per_s(servers), 5)
        assert shown(dispatcher, "concurrency") == true(servers, "knee")
        assert shown(dispatcher, "service_s") == approx(true(servers, "service_s"), rel=0.15)


@simulated
async def test_a_backend_that_turns_quick_after_an_error_is_rated_so_and_nothing_grows():
    changed, *_ = servers = fleet((3, {"service_s": 0.1}))
    async with Dispatcher(servers, 1).running() as dispatcher:
        clients = Clients(dispatcher, 1, cv2=0)
        await clients.arrive(20, 10)
        for status, service_s in ((500, 0.1), (200, 0.001)):  # an error, and a reply that comes far too soon
            changed.status_of = lambda _, status=status: status
            changed.service_s = service_s
            arrivals = changed.arrivals
            while changed.arrivals == arrivals:
                await clients.loop(1, 0.001)
        changed.service_s = 0.02
        await clients.arrive(20, 30)
        assert shown(dispatcher, "service_s")[0] == approx(0.02, rel=0.15)
        assert not dispatcher.router.backends[0].tally.held_back


@simulated
async def test_the_class_fast_clears_a_backend_that_was_accused_of_being_too_quick():
    changed, *_ = servers = fleet((3, {"service_s": 0.1}))
    async with Dispatcher(servers, 1).running() as dispatcher:
        clients = Clients(dispatcher, 1, cv2=0)
        await clients.arrive(20, 10)
        changed.service_s = 0.008
        await clients.arrive(20, 10)
        assert shown(dispatcher, "suspect") == [True, False, False]
        settings = {backend: backend.settings for backend in dispatcher.servers}
        first = dispatcher.router.backends[0]
        dispatcher.live.decider.take_backends(settings | {first: replace(first.settings, label="fast")})
        await clients.arrive(20, 10)
        assert shown(dispatcher, "suspect") == [False] * 3
        assert fmean(clients.times_s(now() - 3)) < 0.02


@simulated
async def test_the_only_backend_takes_requests_at_once_though_it_has_always_been_as_busy():
    server = Server(2, slots=8)
    async with Dispatcher([server], 1, slots=8).running() as dispatcher:
        clients = Clients(dispatcher, 1, cv2=0)
        users = asyncio.create_task(clients.loop(3, 120))
        for _ in range(12):
            await asyncio.sleep(9.3)
            clients.start(5)
        await users
    assert max(clients.times_s()) == approx(2, abs=0.01)


@simulated
async def test_our_own_stall_teaches_nothing():
    servers = fleet((2, {"service_s": 0.5, "slots": 8}), (4, {"service_s": 1.5, "slots": 8}))
    async with Dispatcher(servers, 1).running() as dispatcher:
        clients = Clients(dispatcher, 1)
        await fill(clients, servers)
        await clients.loop(60, 10)
        before = shown(dispatcher, "capacity_per_s")
        await asyncio.gather(clients.loop(40, 12), stall_later(dispatcher))
        assert shown(dispatcher, "capacity_per_s") == approx(before, rel=0.06)


async def stall_later(dispatcher):
    await asyncio.sleep(4)
    await dispatcher.process.stall(5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@simulated
async def test_a_backend_that_joins_cold_and_warms_only_by_serving_gets_its_share(seed):
    servers = fleet(*EQUAL)
    async with Dispatcher(servers, seed).running() as dispatcher:
        clients = Clients(dispatcher, seed, cv2=0.5)
        await clients.arrive(40, 15)
        (cold,) = fleet((1, EQUAL[0][1]))
        cold.stop()
        cold.stopped = False
        dispatcher.reload(added=[cold])
        await clients.arrive(40, 170)
        before = cold.arrivals
        await clients.arrive(40, 10)
    assert (cold.arrivals - before) / 400 == approx(0.2, abs=0.06)


async def beside_a_slow_database(balancer, servers, seed, meanwhile=lambda: None):
    async def database():
        for calls_s, for_s in ((0, 20), (0.3, 1.6), (0.3, 15), (0, 0)):
            for server in servers:
                server.calls_s = calls_s
            await asyncio.sleep(for_s)
            if for_s == 1.6:
                meanwhile()

    async with balancer.running():
        clients = Clients(balancer, seed)
        await asyncio.gather(clients.arrive(0.6 * capacity_per_s(servers), 45), database())
        await clients.finish()
    return fmean(clients.times_s())


@pytest.mark.slow
@simulated
async def test_a_shared_database_that_turns_slow_leaves_it_about_as_good_as_least_connections():
    ratios = []
    for seed in range(4):
        ours, theirs = fleet(*EQUAL), fleet(*EQUAL)
        mean_s = await beside_a_slow_database(Dispatcher(ours, seed), ours, seed)
        ratios.append(mean_s / await beside_a_slow_database(LeastConnections(theirs, seed), theirs, seed))
    assert geometric_mean(ratios) == approx(1, abs=0.05)


@simulated
async def test_when_backends_slow_together_it_is_said_and_no_learned_limit_is_kept():
    servers, seen = fleet(*EQUAL), []
    dispatcher = Dispatcher(servers, 1)
    await beside_a_slow_database(dispatcher, servers, 1, lambda: seen.append(dispatcher.status()))
    assert "slowed" in seen[0]["caveats"]
    assert all(backend["at_least"] for backend in seen[0]["backends"])
    assert "slowed" not in dispatcher.status()["caveats"]


@simulated
async def test_a_rate_at_which_requests_are_sampled_does_not_skew_the_curve():
    servers = fleet((2, {"service_s": 0.02, "slots": 16}))
    async with Dispatcher(servers, 1).running() as dispatcher:
        clients = Clients(dispatcher, 1)
        for users in (100, 4, 100):
            await clients.loop(users, 2)
        assert shown(dispatcher, "service_s") == approx([0.021] * 2, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "yardstick", "expected"),
    [
        ("mostly-short", TrueWeights, 1.0),
        ("polls", TrueWeights, 1.1),
        ("polls-on-one-path", LeastConnections, 0.55),
        ("database", LeastConnections, 1.0),
        ("slow-spell", TrueWeights, 0.9),
    ],
)
def test_a_condition_over_several_seeds(name, yardstick, expected):
    assert ratio(name, range(3), yardstick) == approx(expected, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["third-party", "restarts"])
def test_on_equal_backends_a_passing_trouble_costs_little_more_than_under_least_connections(name):
    assert ratio(name, range(6)) < 1.05


@simulated
async def test_a_lasting_shortfall_has_the_curves_learned_anew_and_a_pause_does_not():
    for calls_for_s, anew in ((0.7, False), (8, True)):
        servers = fleet(*EQUAL)
        async with Dispatcher(servers, 1).running() as dispatcher:
            clients = Clients(dispatcher, 1)
            await clients.arrive(100, 15)
            for calls_s, for_s in ((0.4, calls_for_s), (0.4 * anew, 5)):
                for server in servers:
                    server.calls_s = calls_s
                await clients.arrive(100, for_s)
            assert shown(dispatcher, "service_s") == approx([0.5 if anew else 0.1] * 4, rel=0.25)
