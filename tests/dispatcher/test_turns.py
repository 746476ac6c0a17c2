"""The order in which waiting requests are served, with the whole dispatcher in simulated time."""

import asyncio
import itertools
from statistics import mean

import pytest
from pytest import approx

from weather.clients import Clients
from weather.clock import now, simulated
from weather.dispatcher import Dispatcher
from weather.servers import fleet

SERVICE_S = 0.1
FLEET = (2, {"service_s": SERVICE_S, "slots": 2})


def waits_s(clients):
    """At the dispatcher."""
    return [request.sent_at - request.began_at for request in clients.requests]


@pytest.mark.parametrize("senders", [1, 3000])
@simulated
async def test_a_patient_batch_is_served_whole_and_in_order(senders):
    async with Dispatcher(fleet(FLEET), 1, timeouts={"waiting": 100}).running() as dispatcher:
        await Clients(dispatcher, 1).loop(8, 10)
        numbers = itertools.count()
        batch = Clients(dispatcher, 2, client=lambda: next(numbers) % senders)
        batch.start(3000)
        await batch.finish()
    sent_at = [request.sent_at for request in batch.requests]
    assert batch.share_served() == 1
    assert sent_at == sorted(sent_at)


@pytest.mark.parametrize("kinds", [((1, "GET /", 1),), ((0.8, "GET /a", 0.5), (0.2, "GET /b", 3))])
@simulated
async def test_one_clients_flood_does_not_delay_another(kinds):
    async with Dispatcher(fleet(FLEET), 1, timeouts={"waiting": 100}).running() as dispatcher:
        await Clients(dispatcher, 1, kinds=kinds).loop(8, 15)
        flood, other = Clients(dispatcher, 2, kinds=kinds), Clients(dispatcher, 3, kinds=kinds)
        flood.start(2500)
        await other.arrive(5, 18)
        assert len(dispatcher.router.waiting) > 1000
        await asyncio.gather(flood.finish(), other.finish())
    assert flood.share_served() == other.share_served() == 1
    assert 0 < mean(waits_s(other)) < 2 * SERVICE_S


@pytest.mark.parametrize("warm_s", [0, 10])
@simulated
async def test_limits_hold_once_a_flood_that_came_before_them_has_drained(warm_s):
    async with Dispatcher(fleet(FLEET), 1).running() as dispatcher:
        flood, other = Clients(dispatcher, 1), Clients(dispatcher, 2)
        await flood.loop(2, warm_s)
        drained_at = now() + 40  # the backends take 15 s to show their knee, and as long again to finish their backlog
        await asyncio.gather(flood.loop(600, 60), other.loop(1, 60))
    assert max(r.response_s for r in other.requests if r.ended_at > drained_at) < 20 * SERVICE_S


@simulated
async def test_a_flood_that_fills_the_queue_loses_its_own_requests():
    async with Dispatcher(fleet(FLEET), 1, slots=2, limits={"waiting": 50}).running() as dispatcher:
        flood, other = Clients(dispatcher, 2), Clients(dispatcher, 3)
        await asyncio.gather(flood.arrive(400, 10), other.arrive(5, 10))
        await asyncio.gather(flood.finish(), other.finish())
        assert dispatcher.status()["refused"] == sum(request.status_seen == 503 for request in flood.requests)
    assert other.share_served() == 1
    assert flood.share_served() == approx(0.1, abs=0.02)


@simulated
async def test_a_patient_client_is_not_starved_by_a_crowd_that_leaves():
    async with Dispatcher(fleet(FLEET), 1, slots=2).running() as dispatcher:
        numbers = itertools.count()
        crowd = Clients(dispatcher, 2, patience_s=2, client=lambda: next(numbers))
        patient, began_at = Clients(dispatcher, 3), now()
        await asyncio.gather(crowd.arrive(80, 40), patient.loop(3, 35))
        await crowd.finish()
    assert patient.share_served() == 1
    assert max(waits_s(patient)) < 10
    assert sum(each.goodput_per_s(began_at, began_at + 40) for each in (crowd, patient)) == approx(39, abs=3)


@simulated
async def test_one_client_that_hangs_up_does_not_change_the_order_of_the_others():
    async with Dispatcher(fleet(FLEET), 1, slots=2).running() as dispatcher:
        batch, hasty = Clients(dispatcher, 2), Clients(dispatcher, 3, patience_s=0.3)
        await asyncio.gather(batch.arrive(60, 15), hasty.arrive(50, 15))
        await asyncio.gather(batch.finish(), hasty.finish())
    sent_at = [request.sent_at for request in batch.requests]
    assert hasty.share_served() < 0.5
    assert sent_at == sorted(sent_at)


@simulated
async def test_nothing_is_kept_of_clients_that_have_gone():
    async with Dispatcher(fleet(FLEET), 1, slots=2).running() as dispatcher:
        numbers = itertools.count()
        crowd = Clients(dispatcher, 2, patience_s=(0.5, 3), client=lambda: next(numbers))
        await crowd.arrive(300, 5)
        await crowd.finish()
        await asyncio.sleep(3)
        admission = dispatcher.router.admission
        assert not (admission.queue._clients or admission.queue._lanes or admission._waited)
