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
from weather.servers import capacity_per_s
from weather.store import Company
from weather.world import draw
from weather.yardstick import LeastConnections

_LOST = 30  # mean service times that are added to the time of a request which is not served
_ENDS_WITHIN_S = 3000.0  # after the traffic. Longer than a request can wait, and then take
_RESTING_S = 6.0
_TOLD = 12  # of the last things that happened


class Score(NamedTuple):
    cost_s: float  # the mean time of a request, from its first try
    served: float  # the share of them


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
    await clients.finish()


async def _play(world, servers, balancer):
    senders = random.Random(f"senders {world.seed}")
    clients = Clients(balancer, world.seed, client=lambda: senders.randrange(world.senders), **world.requests)
    faults = [inflict(fault, world, servers, balancer) for fault in world.faults]
    playing = asyncio.gather(_traffic(world, clients, servers), *faults)
    await asyncio.wait([playing], timeout=world.length_s + _ENDS_WITHIN_S)
    assert playing.done(), "a request never ended"
    playing.result()
    lost_s = _LOST * world.unit_s
    costs_s = [last.ended_at - began_at + lost_s * (last.status_seen != 200) for began_at, last in clients.last_tries]
    return Score(fmean(costs_s), clients.share_served())


async def _theirs(world):
    servers = world.servers()
    return await _play(world, servers, LeastConnections(servers, world.seed))


async def _ours(world, story, company=None):
    servers, began_at = world.servers(), now()
    balancer = company.balancer(servers) if company else Dispatcher(servers, world.seed, slots=world.slots)
    try:
        async with balancer.running():
            troubles = [company.meanwhile(balancer)] if company else []
            score, *_ = await asyncio.gather(_play(world, servers, balancer), *troubles)
            while any(server.count for server in servers):
                await asyncio.sleep(1)
            out_s = [b.health.ejected_until + 1 - d.router.clock() for d in balancer.dispatchers for b in d.servers]
            await asyncio.sleep(max(_RESTING_S, *out_s))
            for dispatcher in balancer.dispatchers:
                dispatcher.watcher.check_rest({s for number, s in enumerate(servers) if number not in world.faulty})
            return score
    finally:
        story += [(at - began_at, sentence) for at, sentence in balancer.dispatchers[0].watcher.story[-_TOLD:]]
        story.append((now() - began_at, "the run ends"))


def _sentence(name, score):
    return f"{name}: {score.served:.1%} served, and a mean of {score.cost_s:.3g} s."


def trial(seed, peers=False):
    world = draw(seed)
    company = Company(world) if peers else None
    story, ours = [(fault.at_s, str(fault)) for fault in world.faults], None
    logging.disable()
    try:
        ours = run(_ours(world, story, company))
        ending = _sentence("Paceline", ours)
    except AssertionError as error:
        ending = f"FAILED: {error}"
    except Exception:
        ending = f"FAILED: {traceback.format_exc()}"
    finally:
        logging.disable(logging.NOTSET)
    theirs = run(_theirs(world))
    lines = [
        f"Seed {seed}. To replay it: make weather SEEDS='{'peers ' * peers}{seed}'",
        *world.describe(),
        *([str(company)] if company else []),
        *(f"{at_s:7.1f} s  {sentence}" for at_s, sentence in sorted(story)),
        ending,
        _sentence("Least-connections", theirs),
    ]
    return Trial(seed, ours, theirs, "\n".join(lines))
