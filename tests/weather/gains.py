"""What each rule of routing gains: `python -m weather.gains SEEDS [RULE ...]` plays its case with and without it.

A case gives a figure that is better when lower. A rule that gains nothing in its own case should be deleted.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import multiprocessing
import sys
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import NamedTuple
from unittest.mock import patch

from paceline_benchmarks.rigs import gpus
from paceline_dispatcher.routing.admission.limits import Conditions
from paceline_dispatcher.routing.choosing import scores
from paceline_planner import Plan
from weather import chats, conditions, floor
from weather.clients import Clients
from weather.clock import now, run
from weather.dispatcher import Dispatcher
from weather.servers import capacity_per_s, fleet
from weather.yardstick import LeastConnections

_ROUTING = "paceline_dispatcher.routing."


class Rule(NamedTuple):
    case: Callable  # of a balancer and a seed
    switch: tuple[str, object] | None = None  # what to replace, and with what, to turn the rule off
    without: Callable = Dispatcher  # the balancer for that run


def _condition(name):
    return partial(conditions.mean_s, conditions.CONDITIONS[name])


def _set(name, value=math.inf):
    return _ROUTING + name, value


async def _cheap_beside_costly(balancer, seed):
    kinds = ((0.8, "GET /page", 0.25), (0.2, "GET /report", 4))
    return await conditions.mean_s(conditions.Condition(conditions.POOLS, 0.8, {"kinds": kinds}), balancer, seed)


async def _fault(begin, balancer, seed):
    """Something befalls one of the quick backends for 30 s. A request that is not served counts as a minute."""
    servers = fleet(*conditions.POOLS)
    async with balancer(servers, seed).running() as running:
        clients = Clients(running, seed, patience_s=10)
        await clients.arrive(0.4 * capacity_per_s(servers), 15)
        began_at = now()
        begin(servers[0])
        await clients.arrive(0.4 * capacity_per_s(servers), 30)
        await clients.finish()
    return floor.mean_s(clients, began_at)


def _slow_down(server):
    server.service_s *= 10


async def _one_client_floods(balancer, seed):
    """The figure is the mean of another client, which asks for the same path."""
    async with balancer(fleet((2, {"service_s": 0.1, "slots": 2})), seed).running() as running:
        flood, other = Clients(running, seed), Clients(running, -seed)
        began_at = now()
        await asyncio.gather(flood.loop(120, 60), other.arrive(4, 60))
        await other.finish()
    return floor.mean_s(other, began_at + 25)


async def _flooded_before_the_limit(balancer, seed):
    """A batch comes to a quiet backend that shares its time. The figure is the mean of a client that asks for pages."""
    async with balancer(fleet((1, {"service_s": 0.1, "cores": 4}), reports=True), seed).running() as running:
        batch = Clients(running, seed, kinds=((1, "POST /batch", 25),), cv2=0.1)
        pages = Clients(running, -seed, kinds=((1, "GET /page", 1),), cv2=0.1)
        await pages.arrive(2, 10)
        began_at = now()
        await asyncio.gather(batch.loop(40, 20), pages.arrive(2, 40))
        await pages.finish()
    return floor.mean_s(pages, began_at)


async def _retried_overload(balancer, seed):
    """Clients leave after 1 to 10 s and try twice more. The figure is the mean of those that come after the peak."""
    servers = fleet(*conditions.POOLS)
    async with balancer(servers, seed).running() as running:
        senders = itertools.cycle(range(50))
        clients = Clients(running, seed, patience_s=(1, 10), retries=2, client=lambda: next(senders))
        await clients.arrive(0.7 * capacity_per_s(servers), 10)
        await clients.arrive(2 * capacity_per_s(servers), 20)
        began_at = now()
        await clients.arrive(0.7 * capacity_per_s(servers), 20)
        await clients.finish()
    return floor.mean_s(clients, began_at)


async def _chats(balancer, seed):
    """Of the total time, once started. It takes no notice of `balancer`."""
    warm, _ = await chats.race(gpus.FLEETS["documents"], gpus.LOADS[-1], "true", seed)
    return warm[0]


def _never_in_a_hurry(**given):
    return Conditions(**given | {"patience_s": None})


RULES = {
    "speeds": Rule(_condition("one-at-a-time-0.4"), without=LeastConnections),
    "holding": Rule(_condition("one-at-a-time-0.8"), without=partial(Dispatcher, plan=Plan("sed", 0, 0))),
    "costs": Rule(_cheap_beside_costly, _set("traffic.classes.RequestClass.set_cost", lambda *given: None)),
    "cached-prompts": Rule(
        _chats, ("paceline_dispatcher.inference.placing.Placing.preferred", lambda *given: (None, 0))
    ),
    "trials": Rule(_condition("turns-quick"), _set("choosing.exploration._TRIAL_SHARE", 0)),
    "knee": Rule(
        floor.CASES["pages-beside-a-batch"], _set("admission.limits.Limits._limit", lambda *given: (math.inf, math.inf))
    ),
    "tests": Rule(floor.CASES["more-workers"], _set("admission.limits.Limits.schedule", lambda *given: None)),
    "old-requests": Rule(_flooded_before_the_limit, _set("admission.limits.Limits._older_than", lambda *given: 0)),
    "lapse": Rule(_condition("database-mixed"), _set("evidence.shortfall._SURE_ERRORS")),
    "fall-back": Rule(floor.CASES["quick-backend-slows-unseen"], _set("fleet.pool.FAR_OFF")),
    "in-time": Rule(floor.CASES["overload-more-cores-cold"], _set("admission.admission.Conditions", _never_in_a_hurry)),
    "classes": Rule(floor.CASES["pages-beside-a-batch"], _set("admission.admission._FAIR_SHARE", 0)),
    "turns": Rule(_one_client_floods, without=LeastConnections),
    "newest-first": Rule(floor.CASES["overload-pools"], _set("admission.patience._LATE_SHARE")),
    "returning": Rule(_retried_overload, _set("admission.patience._RETURNS_S", 0)),
    "bad-replies": Rule(floor.CASES["quick-backend-fails"], _set("health.bad_replies._MARGIN")),
    "hollow": Rule(
        partial(_fault, lambda server: setattr(server, "hollow", True)),
        _set("health.hollow.is_hollow", lambda *given: False),
    ),
    "silence": Rule(
        partial(_fault, lambda server: server.freeze()), _set("health.silence.watch", lambda *given: False)
    ),
    "slow-start": Rule(_condition("restarts"), _set("choosing.scores.TERMS", [scores.uncached, scores.bad_replies])),
    "warming": Rule(_condition("restarts-mixed"), _set("evidence.gathering.discard", lambda backend: None)),
    "change": Rule(partial(_fault, _slow_down), ("paceline_dispatcher.learning.change._CHANGED", math.inf)),
}


def _row(name, seeds):
    rule = RULES[name]
    ons = [run(rule.case(Dispatcher, seed)) for seed in seeds]
    with patch(*rule.switch) if rule.switch else contextlib.nullcontext():
        offs = [run(rule.case(rule.without, seed)) for seed in seeds]
    ratios = [off / on for on, off in zip(ons, offs, strict=True)]
    figures = f"{geometric_mean(ons):.3f} | {geometric_mean(offs):.3f}"
    return f"| {name} | {figures} | {geometric_mean(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f}) |"


def main(count="6", *names):
    logging.disable()
    print("| Rule | With it | Without it | Gain |\n| --- | --- | --- | --- |")
    with multiprocessing.Pool() as pool:
        print(*pool.starmap(_row, [(name, range(1, 1 + int(count))) for name in names or RULES], 1), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
