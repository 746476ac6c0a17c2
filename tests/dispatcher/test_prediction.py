"""The published prediction against what is then measured, among backends that share no code with the model."""

import asyncio
import contextlib
import itertools
import math
import random
from statistics import fmean, median

import pytest

from weather.clients import Clients
from weather.clock import simulated
from weather.dispatcher import Dispatcher
from weather.servers import FLEETS, capacity_per_s, fleet


@contextlib.asynccontextmanager
async def watched(servers, after_s):
    """Gives the dispatcher, and a list that gets its status every second from `after_s` on."""
    statuses = []

    async def watch():
        await asyncio.sleep(after_s)
        while True:
            statuses.append(dispatcher.status())
            await asyncio.sleep(1)

    async with Dispatcher(servers, 1).running() as dispatcher:
        dispatcher.predicts = True
        watching = asyncio.create_task(watch())
        yield dispatcher, statuses
        watching.cancel()


async def steady(clients, full_per_s):
    await clients.arrive(0.7 * full_per_s, 90)


async def bursts(clients, full_per_s):
    for _ in range(18):
        clients.start(120)
        await clients.arrive(0.2 * full_per_s, 5)


async def swells(clients, full_per_s):
    rng = random.Random(1)
    for _ in range(90):
        await clients.arrive(rng.choice([0.1, 0.4, 1.3]) * full_per_s, 1)


def errors(statuses):
    return [abs(math.log(status["measured_over_predicted"])) for status in statuses]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "traffic"), [("one-at-a-time", steady), ("pools", bursts), ("more-cores", swells)])
@simulated
async def test_a_trusted_prediction_stands_and_is_near(name, traffic):
    servers = fleet(*FLEETS[name])
    async with watched(servers, after_s=40) as (dispatcher, statuses):
        await traffic(Clients(dispatcher, 1), capacity_per_s(servers))
    trusted = [status for status in statuses if status["prediction_trusted"]]
    assert len(trusted) >= 0.8 * len(statuses)
    assert median(errors(trusted)) < math.log(1.15)


@pytest.mark.slow
@simulated
async def test_the_range_holds_the_measured_mean_about_nine_times_in_ten():
    """One run has only two spans that do not overlap, so this takes many."""
    ranges = []
    for seed, (name, traffic) in enumerate(itertools.product(FLEETS, (steady, bursts))):
        servers = fleet(*FLEETS[name])
        async with watched(servers, after_s=40) as (dispatcher, statuses):
            await traffic(Clients(dispatcher, seed), capacity_per_s(servers))
        ranges += [(s["measured_mean_s"], *s["predicted_range_s"]) for s in statuses if s["prediction_trusted"]]
    assert fmean(low < measured < high for measured, low, high in ranges) >= 0.85
    assert median(high / low for _, low, high in ranges) < 1.6


@pytest.mark.slow
@simulated
async def test_a_prediction_that_has_been_missing_is_not_trusted_until_it_is_right_again():
    """For a while, response times are measured that nothing at the backends explains."""
    servers = fleet(*FLEETS["pools"])
    async with watched(servers, after_s=30) as (dispatcher, statuses):
        clients, rate_per_s = Clients(dispatcher, 1), 0.6 * capacity_per_s(servers)
        await clients.arrive(rate_per_s, 35)
        assert statuses[-1]["prediction_trusted"]
        for _ in range(30):
            await clients.arrive(rate_per_s, 0.5)
            dispatcher.live.measurements.pending["fast"] += [1.0] * 20
        assert list(statuses[-1]["caveats"]) == ["inaccurate"]
        assert not statuses[-1]["prediction_trusted"]
        assert statuses[-1]["prediction_error"] > 0.3
        assert statuses[-1]["predicted_mean_s"] == pytest.approx(statuses[0]["predicted_mean_s"], rel=0.25)
        await clients.arrive(rate_per_s, 40)
        assert statuses[-1]["prediction_trusted"]


@pytest.mark.slow
@simulated
async def test_requests_that_end_in_an_instant_error_are_not_predicted_as_work():
    servers = fleet(*FLEETS["pools"])
    async with watched(servers, after_s=35) as (dispatcher, statuses):
        rate_per_s = 0.6 * capacity_per_s(servers)
        odd = Clients(dispatcher, 2, status=404)
        await asyncio.gather(Clients(dispatcher, 1).arrive(rate_per_s, 45), odd.arrive(rate_per_s, 45))
    assert median(errors(statuses)) < math.log(1.15)
