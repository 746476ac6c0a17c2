"""Ordinary situations in which a balancer that learns could do far worse than least-connections.

`python -m weather.floor SEEDS [NAME ...]` plays each under both. A case gives a figure that is better when lower.
"""

import asyncio
import itertools
import logging
import math
import multiprocessing
import random
import sys
from functools import partial
from statistics import fmean, geometric_mean

from weather.clients import Clients
from weather.clock import now, run
from weather.dispatcher import Dispatcher
from weather.servers import FLEETS, capacity_per_s, fleet
from weather.yardstick import LeastConnections

_LOST_S = 60.0  # what a request that is not served counts as


def mean_s(clients, start=0.0):
    return fmean(last.ended_at - at if last.served else _LOST_S for at, last in clients.last_tries if at >= start)


def _stop_learner(balancer):
    for dispatcher in balancer.dispatchers:
        dispatcher.live.learner.late_s = math.inf


async def calls_itself(balancer, seed, pages=("GET /page",), work="GET /api", caller=None, learns=True, **options):
    """Pages only await a call through the same balancer. First twelve come each second, and then 300 at once."""
    async with balancer(fleet((2, {"service_s": 0.2, "slots": 2}), **options), seed).running() as running:
        if not learns:
            _stop_learner(running)
        clients = Clients(running, seed, patience_s=30, kinds=((1, work, 1),), cv2=0, pages=pages, caller=caller)
        await clients.arrive(12, 30)
        began_at = now()
        clients.start(300)
        await clients.finish()
    return mean_s(clients, began_at)


async def only_waits(balancer, seed, learns_for_s=0, patience_s=None):
    """Requests wait 2 s for something else, at 75 a second, and the learner gets no processor time."""
    async with balancer(fleet((2, {"service_s": 2, "slots": 10_000})), seed).running() as running:
        clients = Clients(running, seed, cv2=0, patience_s=patience_s)
        await clients.arrive(2, learns_for_s)
        _stop_learner(running)
        await clients.arrive(75, 30)
        await clients.finish()
    return mean_s(clients)


async def more_workers(balancer, seed, after_s=5, cv2=0, learner_stops=False, addresses=1):
    """One address has four workers of 500 ms. Traffic rises sevenfold, and some time later it has forty."""
    servers = fleet((addresses, {"service_s": 0.5, "slots": 4}))
    async with balancer(servers, seed).running() as running:
        clients = Clients(running, seed, cv2=cv2)
        await clients.loop(8 * addresses, 10)
        await clients.arrive(5 * addresses, 20)
        began_at = now()
        if learner_stops:
            _stop_learner(running)
        rate_per_s = 30 + 5 * addresses
        await clients.arrive(rate_per_s, after_s)
        servers[0].resize(10)
        await clients.arrive(rate_per_s, 20)
        await clients.finish()
    return mean_s(clients, began_at)


async def pages_beside_a_batch(balancer, seed, shape="slots", cv2=0.25):
    """Forty clients overload one path, and one sends a little to another. The figure is that client's mean."""
    async with balancer(fleet((2, {"service_s": 0.1, shape: 2})), seed).running() as running:
        senders = itertools.cycle(range(40))
        batch = Clients(running, seed, kinds=((1, "POST /batch", 3),), cv2=cv2, client=lambda: next(senders))
        pages = Clients(running, -seed, kinds=((1, "GET /page", 1),), cv2=cv2)
        began_at = now()
        await asyncio.gather(batch.loop(120, 60), pages.arrive(4, 60))
        await pages.finish()
    return mean_s(pages, began_at + 25)


async def only_backend_restarts(balancer, seed, patience_s=(2, 10)):
    (server,) = servers = fleet((1, {"service_s": 0.1, "slots": 4}))
    async with balancer(servers, seed).running() as running:
        clients = Clients(running, seed, patience_s=patience_s)
        await clients.arrive(25, 10)
        await clients.arrive(70, 8)
        server.stop()
        await clients.arrive(70, 3)
        server.stopped = False
        await clients.arrive(70, 5)
        await clients.arrive(25, 20)
        await clients.finish()
    return mean_s(clients)


async def quick_backend_fails(balancer, seed, rate_per_s=30, share=0.2, fails_late=False, after_s=0):
    """A backend that is four times quicker than three others fails in part. The figure is the share that fails."""
    quick, *_ = servers = fleet((1, {"service_s": 0.05, "slots": 4}), (3, {"service_s": 0.2, "slots": 4}))
    rng = random.Random(seed)
    quick.status_of = lambda request: 500 if rng.random() < share else 200
    quick.fails_late = fails_late
    async with balancer(servers, seed).running() as running:
        clients, began_at = Clients(running, seed), now()
        await clients.arrive(rate_per_s, 60)
        await clients.finish()
    return max(1 - clients.share_served(began_at + after_s), 1e-3)


async def quick_backend_slows_unseen(balancer, seed):
    """The learner stops, and then the backend that gets most requests turns ten times slower."""
    quick, *_ = servers = fleet((1, {"service_s": 0.05, "slots": 8}), (3, {"service_s": 0.15, "slots": 4}))
    async with balancer(servers, seed).running() as running:
        clients = Clients(running, seed)
        await clients.arrive(20, 20)
        _stop_learner(running)
        quick.service_s *= 10
        began_at = now()
        await clients.arrive(20, 40)
        await clients.finish()
    return mean_s(clients, began_at)


async def overload(balancer, seed, name, load=3, calm_s=10, learns=True):
    """Clients leave after 1 to 10 s. The figure is the fleet's capacity over the replies that reach a client."""
    servers = fleet(*((count // 2, shape) for count, shape in FLEETS[name]))
    async with balancer(servers, seed).running() as running:
        if not learns:
            _stop_learner(running)
        senders = itertools.cycle(range(50))
        clients = Clients(running, seed, patience_s=(1, 10), client=lambda: next(senders))
        await clients.arrive(0.7 * capacity_per_s(servers), calm_s)
        began_at = now()
        await clients.arrive(load * capacity_per_s(servers), 30)
        await clients.finish()
    return capacity_per_s(servers) / clients.goodput_per_s(began_at, began_at + 30)


CASES = {
    "calls-itself": calls_itself,
    "calls-itself-as-one-client": partial(calls_itself, caller="the backends"),
    "calls-itself-twice": partial(calls_itself, pages=("GET /page", "GET /part")),
    "calls-itself-on-one-path": partial(calls_itself, work="GET /page"),
    "calls-itself-and-reports": partial(calls_itself, reports=True),
    "calls-itself-and-reports-unseen": partial(calls_itself, reports=True, learns=False),
    "only-waits": only_waits,
    "only-waits-after-learning": partial(only_waits, learns_for_s=30),
    "only-waits-while-some-leave": partial(only_waits, learns_for_s=30, patience_s=(1, 10)),
    "more-workers": more_workers,
    "more-workers-later": partial(more_workers, after_s=15, cv2=1),
    "more-workers-unseen": partial(more_workers, learner_stops=True),
    "more-workers-at-one-of-three": partial(more_workers, addresses=3, cv2=1),
    "pages-beside-a-batch": pages_beside_a_batch,
    "pages-beside-a-batch-on-threads": partial(pages_beside_a_batch, shape="cores", cv2=1),
    "only-backend-restarts": only_backend_restarts,
    "only-backend-restarts-and-clients-stay": partial(only_backend_restarts, patience_s=None),
    "quick-backend-fails": quick_backend_fails,
    "quick-backend-fails-late": partial(quick_backend_fails, fails_late=True, after_s=20),
    "quick-backend-fails-at-a-trickle": partial(quick_backend_fails, rate_per_s=4),
    "quick-backend-slows-unseen": quick_backend_slows_unseen,
    **{f"overload-{name}": partial(overload, name=name) for name in FLEETS},
    **{f"overload-{name}-cold": partial(overload, name=name, calm_s=0) for name in ("pools", "more-cores")},
    "overload-pools-unseen": partial(overload, name="pools", calm_s=0, learns=False),
}


def figure(name, balancer, seeds):
    return geometric_mean(run(CASES[name](balancer, seed)) for seed in seeds)


def _row(name, seeds):
    ours, theirs = (figure(name, balancer, seeds) for balancer in (Dispatcher, LeastConnections))
    return f"| {name} | {ours:.3f} | {theirs:.3f} | {ours / theirs:.2f} |"


def main(count="3", *words):
    logging.disable()
    names = [name for name in CASES if not words or name.startswith(words)]
    print("| Case | Paceline | Least-connections | Ratio |\n| --- | --- | --- | --- |")
    with multiprocessing.Pool() as pool:
        print(*pool.starmap(_row, [(name, range(1, 1 + int(count))) for name in names], 1), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
