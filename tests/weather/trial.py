"""One seed, played under Paceline and under least-connections."""

import asyncio
import logging
import random
import traceback
from statistics import fmean
from typing import NamedTuple

from weather.clients import Clients
from weather.clock import now, run
from weather.dispatcher import Dispatcher
from weather.faults import inflict
from weather.score import Score, endings, scores
from weather.servers import capacity_per_s
from weather.store import Company
from weather.world import draw
from weather.yardstick import LeastConnections

_ENDS_WITHIN_S = 20_000.0  # after the traffic. Longer than a request can wait, and then take
_RESTING_S = 6.0
_RETURNS_WITHIN_S = 40.0  # the longest back-off in the manual, and some checks
_TIE_BREAKS = 3  # runs of least-connections. In a short fault, luck in breaking ties can double its cost or halve it
_TOLD = 12  # of the last things that happened


class Trial(NamedTuple):
    seed: int
    ours: Score | None  # None if something failed
    theirs: Score
    story: str

    @property
    def ratio(self):
        return self.ours.cost_s / self.theirs.cost_s


async def _traffic(world, clients, servers):
    rng = random.Random(f"traffic {world.seed}")
    rate_per_s, slots = world.load * capacity_per_s(servers), sum(server.knee for server in servers)
    if world.pattern == "closed-loop":
        await clients.loop(max(1, round(slots * rng.choice([0.6, 1, 2, 8]))), world.length_s)
    elif world.pattern == "bursty":
        for _ in range(bursts := rng.randint(3, 10)):
            clients.start(round(rate_per_s * world.length_s / bursts / 2))
            await clients.arrive(rate_per_s / 2, world.length_s / bursts)
    elif world.pattern == "too much":
        calm = rng.choice([0, 0.3])
        for share, factor in ((calm, 1), (0.3, rng.uniform(1.2, 3) / world.load), (0.7 - calm, 1)):
            await clients.arrive(factor * rate_per_s, share * world.length_s)
    else:
        clients.start()
        await clients.arrive(rate_per_s, world.length_s)


async def _batch(world, servers, balancer):
    """Forty clients with costly requests fill the fleet for a while. Only the other clients are scored."""
    rng = random.Random(f"batch {world.seed}")
    batch = Clients(balancer, -world.seed, kinds=((1, "POST /batch", 4),), client=lambda: f"batch {rng.randrange(40)}")
    await asyncio.sleep(0.3 * world.length_s)
    await batch.loop(max(40, 4 * sum(server.knee for server in servers)), 0.4 * world.length_s)


async def _play(world, servers, balancer):
    senders = random.Random(f"senders {world.seed}")
    clients = Clients(balancer, world.seed, client=lambda: senders.randrange(world.senders), **world.requests)
    faults = [inflict(fault, world, servers, balancer, clients) for fault in world.faults]
    batch = [_batch(world, servers, balancer)] if world.application == "pages beside a batch" else []

    async def play():
        await asyncio.gather(_traffic(world, clients, servers), *faults, *batch)
        await clients.finish()

    playing = asyncio.create_task(play())
    await asyncio.wait([playing], timeout=world.length_s + _ENDS_WITHIN_S)
    assert playing.done(), "a request never ended"
    playing.result()
    return endings(clients)


async def _theirs(world, number):
    servers = world.servers()
    order = random.Random(f"ties {number}").sample(servers, len(servers))
    return await _play(world, servers, LeastConnections(order, world.seed + number, world.slots))


def _mean(scores):
    return Score(*map(fmean, zip(*scores, strict=True)))


async def _ours(world, story, company=None):
    servers, began_at = world.servers(), now()
    balancer = company.balancer(servers) if company else Dispatcher(servers, world.seed, slots=world.slots)
    try:
        async with balancer.running():
            troubles = [company.meanwhile(balancer)] if company else []
            ended, *_ = await asyncio.gather(_play(world, servers, balancer), *troubles)
            while any(server.count for server in servers):
                await asyncio.sleep(1)
            blamed = any(dispatcher.watcher.blamed for dispatcher in balancer.dispatchers)
            await asyncio.sleep(_RETURNS_WITHIN_S if blamed else _RESTING_S)
            for dispatcher in balancer.dispatchers:
                dispatcher.watcher.check_rest({s for number, s in enumerate(servers) if number not in world.faulty})
            lost = sum(not (ending.served or ending.patience_s) for ending in ended)
            assert world.faulty or not lost, f"{lost} requests of clients that stay were lost on a sound fleet"
            return ended
    finally:
        story += [(at - began_at, sentence) for at, sentence in balancer.dispatchers[0].watcher.story[-_TOLD:]]
        story.append((now() - began_at, "the run ends"))


def _sentence(name, score):
    return f"{name}: {score.served:.1%} served, at a cost of {score.cost_s:.3g} s."


def trial(seed, peers=False):
    world = draw(seed)
    company = Company(world) if peers else None
    story, ours = [(fault.at_s, str(fault)) for fault in world.faults], None
    logging.disable()
    try:
        ours = run(_ours(world, story, company))
    except AssertionError as error:
        ending = f"FAILED: {error}"
    except Exception:
        ending = f"FAILED: {traceback.format_exc()}"
    finally:
        logging.disable(logging.NOTSET)
    theirs = [run(_theirs(world, number)) for number in range(_TIE_BREAKS)]
    if ours:
        ours, *theirs = scores(world, ours, *theirs)
        ending = _sentence("Paceline", ours)
    else:
        theirs = scores(world, *theirs)
    theirs = _mean(theirs)
    lines = [
        f"Seed {seed}. To replay it: make weather SEEDS='{'peers ' * peers}{seed}'",
        *world.describe(),
        *([str(company)] if company else []),
        *(f"{at_s:7.1f} s  {sentence}" for at_s, sentence in sorted(story)),
        ending,
        _sentence("Least-connections", theirs),
    ]
    return Trial(seed, ours, theirs, "\n".join(lines))
