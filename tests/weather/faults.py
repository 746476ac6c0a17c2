"""What each kind of fault does to a run."""

import asyncio
import random

from paceline_planner import Plan
from weather.clients import Clients
from weather.servers import capacity_per_s


async def _freeze(fault, world, servers, balancer):
    servers[fault.backend].freeze()
    await asyncio.sleep(fault.for_s)
    servers[fault.backend].freeze(False)


async def _backend_errors(fault, world, servers, balancer):
    server, rng, share = servers[fault.backend], random.Random(fault.luck), min(1.0, 0.3 + fault.luck)
    server.status_of = lambda request: 500 if rng.random() < share else request.status
    await asyncio.sleep(fault.for_s)
    server.status_of = lambda request: request.status


async def _request_errors(fault, world, servers, balancer):
    """From a client of its own, steadily or in quick runs."""
    rng = random.Random(fault.luck)
    name, status = rng.choice(["GET /", "GET /odd"]), rng.choice([404, 429, 500])
    odd = Clients(balancer, fault.luck, kinds=((1, name, 1),), status=status)
    if rng.random() < 0.5:
        await odd.arrive(max(5, rng.uniform(0.3, 1.5) * world.load * capacity_per_s(servers)), fault.for_s)
    else:
        for _ in range(1 + int(fault.for_s / 2)):
            await asyncio.gather(odd.loop(1, 0.03), asyncio.sleep(2))
    await odd.finish()


async def _restart(fault, world, servers, balancer):
    servers[fault.backend].stop()
    await asyncio.sleep(fault.for_s)
    servers[fault.backend].stopped = False


async def _slow_dependency(fault, world, servers, balancer):
    for calls_s in ((0.5 + 4 * fault.luck) * world.unit_s, 0.0):
        for server in servers:
            server.calls_s = calls_s
        await asyncio.sleep(fault.for_s if calls_s else 0)


async def _reload(fault, world, servers, balancer):
    """A new backend joins, and later the one that it is like may be drained."""
    servers.append(world.servers()[fault.backend])
    balancer.reload(added=servers[-1:], slots=world.slots)
    await asyncio.sleep(fault.for_s)
    balancer.reload(drained=[servers[fault.backend]] * (fault.luck < 0.7), slots=world.slots)


async def _stall(fault, world, servers, balancer):
    await balancer.process.stall(fault.for_s)


async def _learners_death(fault, world, servers, balancer):
    for dispatcher in balancer.dispatchers[:1]:
        dispatcher.live.learner.killed = True


async def _change_of_plan(fault, world, servers, balancer):
    for dispatcher in balancer.dispatchers[:1]:
        dispatcher.plan = Plan("sed", 0, 0, wait_weight=1 + fault.luck)
        await asyncio.sleep(fault.for_s)
        dispatcher.plan = None


_ACTIONS = {
    "pause": _freeze,
    "freeze": _freeze,
    "backend errors": _backend_errors,
    "request errors": _request_errors,
    "restart": _restart,
    "slow dependency": _slow_dependency,
    "reload": _reload,
    "stall": _stall,
    "learner's death": _learners_death,
    "change of plan": _change_of_plan,
}


async def inflict(fault, world, servers, balancer):
    await asyncio.sleep(fault.at_s)
    await _ACTIONS[fault.kind](fault, world, servers, balancer)
