"""What each kind of fault does to a run."""

import asyncio
import math
import random

from paceline_planner import Plan
from weather.clients import Clients
from weather.servers import Server, capacity_per_s


async def _freeze(fault, world, servers, balancer, clients):
    servers[fault.backend].freeze(answers_checks=fault.kind == "only checks answered")
    await asyncio.sleep(fault.for_s)
    servers[fault.backend].freeze(False)


async def _backend_errors(fault, world, servers, balancer, clients):
    server, rng = servers[fault.backend], random.Random(fault.luck)
    share = 0.3 + fault.luck
    if fault.kind == "some errors":
        share, server.fails_late = 0.05 + 0.25 * fault.luck, rng.random() < 0.5
    server.status_of = lambda request: 500 if rng.random() < share else request.status
    await asyncio.sleep(fault.for_s)
    server.status_of = lambda request: request.status


async def _hollow_replies(fault, world, servers, balancer, clients):
    servers[fault.backend].hollow = True
    await asyncio.sleep(fault.for_s)
    servers[fault.backend].hollow = False


async def _request_errors(fault, world, servers, balancer, clients):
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


async def _restart(fault, world, servers, balancer, clients):
    servers[fault.backend].stop()
    await asyncio.sleep(fault.for_s)
    servers[fault.backend].stopped = False


async def _slow_dependency(fault, world, servers, balancer, clients):
    for calls_s in ((0.5 + 4 * fault.luck) * world.unit_s, 0.0):
        for server in servers:
            server.calls_s = calls_s
        await asyncio.sleep(fault.for_s if calls_s else 0)


async def _shared_database(fault, world, servers, balancer, clients):
    """It can carry from somewhat less than the traffic to twice as much."""
    query_s = random.Random(fault.luck).uniform(0.5, 3) * world.unit_s
    rate_per_s = (0.7 + 1.3 * fault.luck) * world.load * capacity_per_s(servers)
    database = Server(query_s, slots=math.ceil(rate_per_s * query_s))
    for server in servers:
        server.database = database
    await asyncio.sleep(fault.for_s)
    for server in servers:
        server.database = None


async def _more_workers(fault, world, servers, balancer, clients):
    """Traffic rises, and up to 5 s later one address has ten times the workers."""
    server = servers[fault.backend]

    async def grow():
        await asyncio.sleep(5 * fault.luck)
        server.resize(10)

    await asyncio.gather(grow(), clients.arrive(4 * server.capacity_per_s, 5 * fault.luck + fault.for_s))


async def _reload(fault, world, servers, balancer, clients):
    """A new backend joins, and later the one that it is like may be drained."""
    servers.append(world.servers()[fault.backend])
    balancer.reload(added=servers[-1:], slots=world.slots)
    await asyncio.sleep(fault.for_s)
    balancer.reload(drained=[servers[fault.backend]] * (fault.luck < 0.7), slots=world.slots)


async def _stall(fault, world, servers, balancer, clients):
    await balancer.process.stall(fault.for_s)


async def _learners_death(fault, world, servers, balancer, clients):
    for dispatcher in balancer.dispatchers[:1]:
        dispatcher.live.learner.killed = True


async def _late_learner(fault, world, servers, balancer, clients):
    for dispatcher in balancer.dispatchers:
        dispatcher.live.learner.late_s = math.inf if fault.kind == "silent learner" else 3 + 7 * fault.luck


async def _change_of_plan(fault, world, servers, balancer, clients):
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
    "late learner": _late_learner,
    "silent learner": _late_learner,
    "more workers": _more_workers,
    "shared database": _shared_database,
    "only checks answered": _freeze,
    "hollow replies": _hollow_replies,
    "some errors": _backend_errors,
}


async def inflict(fault, world, servers, balancer, clients):
    await asyncio.sleep(fault.at_s)
    await _ACTIONS[fault.kind](fault, world, servers, balancer, clients)
