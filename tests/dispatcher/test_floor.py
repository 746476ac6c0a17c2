"""Least-connections is the floor: ordinary applications, and a learner that has stopped, must not do much worse.

Times are compared in simulated time. `make bench NAME=floor` compares them live, against HAProxy.
"""

import asyncio
import cProfile
import math
import pstats
import random

import pytest

from paceline_benchmarks import floor as live
from paceline_dispatcher.routing.choosing.sessions import Sessions, digest
from paceline_dispatcher.routing.job import Need
from paceline_dispatcher.routing.outcome import SERVED
from paceline_planner import Fleet, Group, Plan
from support.simulated import Ticket, World
from weather.clients import Clients
from weather.clock import simulated
from weather.dispatcher import Dispatcher
from weather.floor import figure
from weather.score import endings
from weather.servers import fleet
from weather.yardstick import LeastConnections

SEEDS = (1, 2)
ROUND_ROBIN_FAILS = 0.2 / 4


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("calls-itself", 1.05),
        slow("calls-itself-as-one-client", 1.05),
        slow("calls-itself-twice", 1.15),
        slow("calls-itself-on-one-path", 1.05),
        slow("calls-itself-and-reports", 1.05),
        slow("calls-itself-and-reports-unseen", 1.05),
        ("only-waits", 1.01),
        slow("only-waits-after-learning", 1.01),
        slow("only-waits-while-some-leave", 1.05),
        ("more-workers", 1.5),
        slow("more-workers-later", 1.5),
        ("more-workers-unseen", 1.5),
        slow("more-workers-at-one-of-three", 1.2),
        ("only-backend-restarts", 1),
        slow("only-backend-restarts-and-clients-stay", 1),
        ("quick-backend-slows-unseen", 1.2),
        slow("pages-beside-a-batch-on-threads", 1.05),
        slow("overload-pools-unseen", 0.5),
    ],
)
def test_it_is_not_much_worse_than_least_connections(name, most):
    assert figure(name, Dispatcher, SEEDS) / figure(name, LeastConnections, SEEDS) <= most


@simulated
async def test_reported_slots_cause_no_deadlock_while_the_learner_has_never_answered():
    async with Dispatcher(fleet((2, {"service_s": 1, "slots": 2}), reports=True), 1).running() as dispatcher:
        dispatcher.live.learner.late_s = math.inf
        one_path = {"kinds": ((1, "GET /page", 1),), "pages": ("GET /page",)}
        clients = Clients(dispatcher, 1, patience_s=None, cv2=0, client=object, **one_path)
        await clients.loop(2, 15)
        await asyncio.sleep(10)
        clients.start(40)
        await asyncio.wait_for(clients.finish(), 40)
    assert all(ending.served for ending in endings(clients))


def test_pages_hardly_wait_beside_a_batch():
    """A request of the batch takes 9 s, and so does a page under least-connections."""
    page_s, batch_s = 0.1, 9
    assert page_s < figure("pages-beside-a-batch", Dispatcher, SEEDS) < page_s + 0.05 * batch_s


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [("quick-backend-fails", 0.3), ("quick-backend-fails-late", 0.25), ("quick-backend-fails-at-a-trickle", 1)],
)
def test_a_quick_backend_that_fails_in_part_costs_fewer_requests_than_under_round_robin(name, most):
    assert figure(name, Dispatcher, SEEDS) < most * ROUND_ROBIN_FAILS


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calls-itself", "starved-learner", "more-workers"])
async def test_every_request_is_served_over_real_sockets(name):
    assert (await live.play(name, "auto", 1, scale=0.7)).served == 1


def calls_for_each_request(backends):
    """Of Python functions, while three sessions' requests wait for every backend."""
    world, rng, leases = World(Fleet((Group(backends, 1.0),)), Plan("hold")), random.Random(1), []
    sessions = Sessions(world.router.chooser, "default")
    sessions.take(world.backends)

    def submit(home):
        ticket = Ticket(leases.append, world.router.classes.other)
        ticket.need, ticket.client = Need(home=home), rng.random()
        world.router.submit(ticket)

    for backend in 4 * world.backends:
        submit(backend)
    world.router.arrange()
    with cProfile.Profile() as profile:
        for number in range(200):
            submit(sessions.by_key(digest(b"%d" % number)))
            leases.pop(0).release(SERVED)
    assert len(leases) == backends
    return pstats.Stats(profile).total_calls / 200


def test_the_cost_of_a_request_with_a_session_does_not_grow_with_the_fleet():
    assert calls_for_each_request(1000) == pytest.approx(calls_for_each_request(100), rel=0.1)
