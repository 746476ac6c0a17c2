"""Named conditions of real traffic, each over several seeds: `python -m weather.conditions SEEDS [NAME ...]`.

The seeded weather is short and mostly calm. These are where one rule of learning or exploring should matter, and so
show what switching it off costs.
"""

import asyncio
import logging
import multiprocessing
import random
import sys
from collections.abc import Callable
from statistics import fmean, geometric_mean
from typing import NamedTuple

from weather.clients import Clients
from weather.clock import run
from weather.dispatcher import Dispatcher
from weather.servers import FLEETS, capacity_per_s, fleet
from weather.yardstick import LeastConnections, TrueWeights

EQUAL = ((4, {"service_s": 0.2, "cores": 4}),)
MIXED = ((2, {"service_s": 0.16, "cores": 4}), (3, {"service_s": 0.32, "cores": 2}))
POOLS = ((2, {"service_s": 0.15, "slots": 4}), (3, {"service_s": 0.45, "slots": 4}))
HOME = ((1, {"service_s": 0.5, "slots": 4, "drag": 0.15}), (1, {"service_s": 2.5}))
MOSTLY_SHORT = {"cv2": 0.08, "kinds": ((0.95, "GET /", 0.15), (0.05, "GET /", 17))}
_POLL, _POLL_S = 1000, 5.0  # the size that marks a request which only waits, and for how long


async def _nothing(servers, balancer, rng):
    pass


async def _polls(servers, balancer, rng):
    for server in servers:
        server.waits_s = lambda request: _POLL_S * request.size / _POLL * (request.size > 30)


async def _database(servers, balancer, rng):
    for after_s, calls_s in ((25, 0.6), (20, 0.0)):
        await asyncio.sleep(after_s)
        for server in servers:
            server.calls_s = calls_s


async def _third_party(servers, balancer, rng):
    """For 30 s, three requests in ten wait about 1.5 s after their work."""
    for after_s, calls_s in ((35, 1.5), (30, 0.0)):
        await asyncio.sleep(after_s)
        for server in servers:
            server.calls_s = calls_s
            server.spread_call = lambda mean_s: mean_s * rng.uniform(0.5, 1.5) * (rng.random() < 0.3)


async def _pauses(servers, balancer, rng):
    while True:
        await asyncio.sleep(rng.expovariate(0.5))
        server = rng.choice(servers)
        server.freeze()
        await asyncio.sleep(rng.uniform(0.2, 1))
        server.freeze(False)


async def _restarts(servers, balancer, rng):
    for server in servers[:2]:
        await asyncio.sleep(12)
        server.stop()
        await asyncio.sleep(1)
        server.stopped = False


async def _slow_spell(servers, balancer, rng):
    for factor in (5, 1 / 5):
        await asyncio.sleep(20)
        servers[0].service_s *= factor


async def _turns_quick(servers, balancer, rng):
    await asyncio.sleep(20)
    servers[-1].service_s /= 8


async def _more_cores(servers, balancer, rng):
    servers[0].cores //= 4
    await asyncio.sleep(20)
    servers[0].cores *= 4


async def _more_workers(servers, balancer, rng):
    servers[0].slots = servers[0].cores = 2
    await asyncio.sleep(20)
    servers[0].slots = servers[0].cores = 8


class Condition(NamedTuple):
    groups: tuple
    load: float
    requests: dict | None = None  # for `Clients`
    meanwhile: Callable = _nothing
    length_s: float = 60.0
    burst: int = 0  # requests, every five seconds
    users: int = 0  # in place of the load


def _with_polls(name):
    return {"cv2": 0.5, "kinds": ((0.9, "GET /", 1), (0.1, name, _POLL))}


CONDITIONS = {
    "equal": Condition(EQUAL, 0.8, length_s=40),
    "mostly-short": Condition(MIXED, 0.75, MOSTLY_SHORT),
    "long-tailed": Condition(MIXED, 0.8, {"cv2": 6}),
    "polls": Condition(MIXED, 0.75, _with_polls("GET /poll"), _polls),
    "polls-on-one-path": Condition(MIXED, 0.75, _with_polls("GET /"), _polls),
    "database": Condition(EQUAL, 0.6, None, _database),
    "database-mixed": Condition(MIXED, 0.6, {"cv2": 0.3}, _database),
    "third-party": Condition(EQUAL, 0.6, None, _third_party, 100),
    "pauses": Condition(POOLS, 0.6, None, _pauses),
    "restarts": Condition(EQUAL, 0.55, {"cv2": 0.5}, _restarts, 70),
    "restarts-mixed": Condition(MIXED, 0.35, {"cv2": 0.5}, _restarts, 100),
    "slow-spell": Condition(POOLS, 0.35, None, _slow_spell, 80),
    "turns-quick": Condition(POOLS, 0.25, None, _turns_quick, 120),
    "more-cores": Condition(((1, {"service_s": 0.2, "cores": 12}), MIXED[1]), 0.38, None, _more_cores),
    "more-workers": Condition(((1, {"service_s": 0.1, "slots": 8}), POOLS[1]), 0.3, None, _more_workers, 100),
    "bursts": Condition(POOLS, 0.2, burst=120),
    "closed-loop": Condition(FLEETS["small-quick"], 0, length_s=15, users=60),
    "home": Condition(HOME, 0.2, {"cv2": 0.5}, length_s=100),
    **{
        f"{name}-{load}": Condition(groups, load, length_s=2000 / load / capacity_per_s(fleet(*groups)))
        for name, groups in FLEETS.items()
        for load in (0.4, 0.8)
    },
}


async def _traffic(condition, clients, rate_per_s):
    if condition.users:
        await clients.loop(condition.users, condition.length_s)
    elif condition.burst:
        for _ in range(round(condition.length_s / 5)):
            clients.start(condition.burst)
            await clients.arrive(rate_per_s, 5)
    else:
        await clients.arrive(rate_per_s, condition.length_s)
    await clients.finish()


async def mean_s(condition, balancer, seed):
    """Of the requests that are work."""
    servers = fleet(*condition.groups)
    rate_per_s = condition.load * capacity_per_s(servers)
    async with balancer(servers, seed).running() as running:
        clients = Clients(running, seed, **(condition.requests or {}))
        meanwhile = asyncio.create_task(condition.meanwhile(servers, running, random.Random(seed)))
        await _traffic(condition, clients, rate_per_s)
        meanwhile.cancel()
    return fmean(request.response_s for request in clients.requests if not servers[0].waits_s(request))


def ratio(name, seeds, yardstick=LeastConnections):
    """Paceline's mean over the yardstick's."""
    return geometric_mean(
        run(mean_s(CONDITIONS[name], Dispatcher, seed)) / run(mean_s(CONDITIONS[name], yardstick, seed))
        for seed in seeds
    )


def _row(name, seeds):
    ours, *theirs = (
        geometric_mean(run(mean_s(CONDITIONS[name], balancer, seed)) for seed in seeds)
        for balancer in (Dispatcher, LeastConnections, TrueWeights)
    )
    return f"| {name} | " + " | ".join(f"{ours / each:.2f}" for each in theirs) + " |"


def main(count="6", *names):
    logging.disable()
    print("| Condition | Over least-connections | Over the true weights |\n| --- | --- | --- |")
    with multiprocessing.Pool() as pool:
        print(*pool.starmap(_row, [(name, range(int(count))) for name in names or CONDITIONS], 1), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
