"""`backends_needed`, as an autoscaler would use it."""

import asyncio
from statistics import fmean, quantiles

import pytest

from paceline_dispatcher.planning.sizing import _fewest
from paceline_dispatcher.settings import tomlfile
from paceline_dispatcher.settings.config import Config
from paceline_planner import InputError
from support import get, until
from support.traffic import traffic
from weather.clients import Clients
from weather.clock import now, simulated
from weather.dispatcher import Dispatcher
from weather.servers import Server, fleet


def pool():
    return Server(0.2, slots=2)


def figure(times_s, objective):
    return fmean(times_s) if objective == "mean" else quantiles(times_s, n=100)[-1]


async def autoscale(dispatcher, in_service, sizes):
    while True:
        await asyncio.sleep(10)
        wanted = (dispatcher.status()["backends_needed"] or {}).get("all") or len(in_service)
        added = [pool() for _ in range(wanted - len(in_service))]
        dispatcher.reload(added=added, drained=in_service[wanted:])
        in_service[:] = [*in_service[:wanted], *added]
        sizes.append((now(), wanted))


async def served_by(count, rate_per_s, objective):
    async with Dispatcher([pool() for _ in range(count)], 2, slots=2).running() as dispatcher:
        clients = Clients(dispatcher, 2)
        await clients.arrive(rate_per_s, 5000 / rate_per_s)
        await clients.finish()
    return figure(clients.times_s(), objective)


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "target_s"), [("mean", 0.25), ("p99", 1.2)])
@simulated
async def test_a_fleet_that_is_scaled_by_it_meets_its_target_with_at_most_one_to_spare(objective, target_s):
    in_service, sizes, stages = [pool() for _ in range(3)], [], []
    async with Dispatcher(in_service, 1, target=target_s, objective=objective).running() as dispatcher:
        scaling = asyncio.create_task(autoscale(dispatcher, in_service, sizes))
        clients = Clients(dispatcher, 1)
        for rate_per_s in (25, 75, 25):
            await clients.arrive(rate_per_s, 180)
            stages.append((rate_per_s, now() - 90, now()))
        scaling.cancel()
        await clients.finish()
    for rate_per_s, start, end in stages:
        counts = {count for at, count in sizes if start <= at < end}
        assert figure(clients.times_s(start, end), objective) <= target_s
        assert max(counts) - min(counts) <= 1
        assert await served_by(max(counts) - 2, rate_per_s, objective) > target_s


@simulated
async def test_it_is_right_in_an_overload_that_clients_leave():
    async with Dispatcher([pool() for _ in range(3)], 1, target="300ms").running() as dispatcher:
        await Clients(dispatcher, 1, patience_s=3).arrive(90, 30)
        status = dispatcher.status()
    assert status["overloaded"]
    assert not status["backends_needed_at_most"]
    assert status["backends_needed"]["all"] in (10, 11, 12)  # nine would be full


@pytest.mark.slow
@simulated
async def test_each_class_is_counted_with_the_other_as_it_is():
    servers = fleet((2, {"service_s": 0.05}), (4, {"service_s": 0.25}))
    async with Dispatcher(servers, 1, target="100ms").running() as dispatcher:
        await Clients(dispatcher, 1).arrive(48, 90)
        needed = dispatcher.status()["backends_needed"]
    assert needed["fast"] in (3, 4)
    assert needed["all"] > 6
    assert needed["slow"] is None  # each takes longer than the target


@simulated
async def test_it_says_when_a_limit_is_not_known():
    async with Dispatcher([Server(0.1, cores=1000) for _ in range(2)], 1, target="1s").running() as dispatcher:
        assert dispatcher.status()["backends_needed"] is None
        await Clients(dispatcher, 1).arrive(50, 20)
        status = dispatcher.status()
    assert status["backends_needed_at_most"]
    assert status["backends_needed"]["all"] in (1, 2)


@pytest.mark.parametrize("start", [1, 2, 7, 40])
@pytest.mark.parametrize("answer", [0, 1, 7, 8, 40, 41])
def test_the_search_finds_the_fewest_from_any_start(start, answer):
    assert _fewest(lambda count: count >= answer, start, 40) == (answer if answer <= 40 else None)


@pytest.mark.parametrize("target", ["0", "-1s", "soon", "never"])
def test_a_target_must_be_a_duration(target):
    with pytest.raises(InputError, match="target"):
        tomlfile.validate(Config, {"target": target})


@pytest.mark.slow
async def test_a_live_dispatcher_publishes_it(rig):
    workers = [await rig.worker(0.02) for _ in range(6)]
    dispatcher = await rig.dispatcher(*workers, target="500ms", planning=True)
    async with traffic(dispatcher.url, 70):
        await until(lambda: (dispatcher.status()["backends_needed"] or {}).get("all") in (2, 3), 200)
        assert 'paceline_backends_needed{class="all"} NaN' not in await get(f"{dispatcher.admin}/metrics")
