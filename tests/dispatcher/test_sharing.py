"""Dispatchers that share, in simulated time. Their clocks differ. test_store.py has the real store."""

import asyncio
import contextlib
import itertools
import json
from dataclasses import replace
from statistics import fmean

import pytest
from pytest import approx

from paceline_benchmarks.large_sharing import simulate_sharing
from paceline_dispatcher.sharing.messages import MOST_BYTES
from paceline_planner import Fleet, Plan, System
from weather.clients import Clients, Request
from weather.clock import now, run, simulated
from weather.servers import FLEETS, capacity_per_s, fleet
from weather.store import Several, Sharing, Store


@contextlib.asynccontextmanager
async def sharing(servers, weights=(1, 1, 1), **settings):
    store = Store(1)
    async with Several(servers, 1, weights, store, **settings).running() as several:
        await asyncio.sleep(1)
        yield several, store


def states(several):
    return {dispatcher.status()["sharing"]["state"] for dispatcher in several.dispatchers}


async def mean_s(name, load, weights, store=None, lose=False):
    servers = fleet(*FLEETS[name])
    rate_per_s = load * capacity_per_s(servers)
    async with Several(servers, 1, weights, store).running() as several:
        clients = Clients(several, 1)
        await clients.arrive(rate_per_s, 1200 / rate_per_s)
        if lose:
            store.cut_off.update(several.dispatchers)
        began_at = now()
        await clients.arrive(rate_per_s, 1200 / rate_per_s)
        await clients.finish()
    assert clients.share_served() == 1
    return fmean(clients.times_s(began_at))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weights", "options"),
    [((8, 1, 1), {}), pytest.param((1,) * 8, {}, marks=pytest.mark.slow), ((1, 1, 1), {"loss": 0.05})],
    ids=["uneven", "eight", "lossy"],
)
def test_several_are_about_as_quick_as_one(weights, options):
    together, one = (run(mean_s("one-at-a-time", 0.8, *each)) for each in [(weights, Store(1, **options)), ((1,),)])
    assert together < 1.1 * one


@pytest.mark.slow
@pytest.mark.parametrize("name", FLEETS)
def test_without_the_store_they_are_about_as_quick_as_if_they_had_none(name):
    lost, apart = (run(mean_s(name, 0.8, (1, 1, 1), *each)) for each in [(Store(1), True), ()])
    assert lost < 1.15 * apart


@pytest.mark.slow
@simulated
async def test_each_publishes_the_whole_fleet_and_a_newcomer_starts_with_that():
    servers = fleet(*FLEETS["pools"])
    capacity = capacity_per_s(servers)
    async with sharing(servers, (8, 1, 0), target=0.4) as (several, store):
        await Clients(several, 1).arrive(0.85 * capacity, 30)
        shown = [dispatcher.status() for dispatcher in several.dispatchers]
        for status in shown:
            assert status["capacity_per_s"] == approx(capacity, rel=0.1)
            assert status["arrival_rate"] == approx(0.85 * capacity, rel=0.1)
            assert status["backends_needed"]["all"] == approx(6, abs=1)
            assert (len(status["peers"]), status["capacity_if_alone"], status["other_senders"]) == (2, False, False)
        async with Sharing(servers, 7, store).running() as newcomer:
            await asyncio.sleep(0.05)
            assert [b["concurrency"] for b in newcomer.status()["backends"]] == [4] * 6
            await Clients(several, 2).arrive(0.85 * capacity, 5)
            assert newcomer.status()["capacity_per_s"] == approx(capacity, rel=0.1)
        assert sum(b'"snapshot"' in data for _, data in store.published) == 1


@simulated
async def test_the_oldest_goes_first_whoever_holds_it():
    servers = fleet((1, {"service_s": 0.2}))
    async with sharing(servers, (8, 1, 1), slots=1) as (several, _):
        requests = []
        for _ in range(60):
            several.send(request := Request(1))
            requests.append(request)
            await asyncio.sleep(0.01)
        await requests[-1].ended
        assert sorted(requests, key=lambda request: request.sent_at) == requests
        assert servers[0].most == 1


@pytest.mark.slow
@pytest.mark.parametrize("weights", [(1, 1, 1), pytest.param((8, 1, 1), marks=pytest.mark.slow)])
@simulated
async def test_they_keep_their_goodput_at_twice_the_capacity(weights):
    servers = fleet((2, {"service_s": 0.12, "slots": 3}), (3, {"service_s": 0.36, "slots": 3}))
    capacity = capacity_per_s(servers)
    async with sharing(servers, weights) as (several, _):
        clients = Clients(several, 1, patience_s=3, client=itertools.cycle(range(16)).__next__)
        await clients.arrive(0.7 * capacity, 15)
        began_at = now()
        await clients.arrive(2 * capacity, 20)
        assert clients.goodput_per_s(began_at, now()) > 0.9 * capacity
        assert all(dispatcher.status()["overloaded"] for dispatcher in several.dispatchers)


@pytest.mark.slow
@simulated
async def test_quiet_dispatchers_keep_to_the_limits_of_one_whose_clients_leave():
    servers = fleet(*FLEETS["more-cores"])
    capacity = capacity_per_s(servers)
    async with sharing(servers, (0, 1, 1)) as (quiet, _):
        hasty, patient = Clients(quiet.dispatchers[0], 1, patience_s=3), Clients(quiet, 2)
        await asyncio.gather(hasty.arrive(2 * capacity, 25), patient.arrive(0.1 * capacity, 25))
        assert sum(each.goodput_per_s(now() - 15, now()) for each in (hasty, patient)) > 0.8 * capacity


@simulated
async def test_one_that_has_learned_too_low_a_limit_keeps_to_the_others():
    servers = fleet((1, {"service_s": 0.3, "slots": 12}))
    async with sharing(servers) as (several, _):
        clients = Clients(several, 1)
        await clients.loop(30, 8)
        mistaken = several.dispatchers[0]
        mistaken.live.amend = lambda batch: batch._replace(evidence=[])
        await asyncio.sleep(1)
        estimate = mistaken.router.backends[0].estimate
        estimate.fit = estimate.fit._replace(curve=estimate.fit.curve._replace(knee=1), limited=True)
        began_at = now()
        await clients.arrive(30, 10)
        await clients.finish()
        assert fmean(clients.times_s(began_at)) < 0.4


@simulated
async def test_peers_are_not_taken_for_other_senders_by_load_reports():
    servers = fleet(*FLEETS["pools"], reports=True)
    async with sharing(servers) as (several, _):
        await Clients(several, 1).arrive(60, 15)
        for status in (dispatcher.status() for dispatcher in several.dispatchers):
            assert (status["other_senders"], status["policy"]) == (False, "hold")
            assert status["arrival_rate"] == approx(60, rel=0.15)
        async with Several(servers, 5, (1,)).running() as stranger:
            await asyncio.gather(Clients(several, 2).arrive(60, 8), Clients(stranger, 3).arrive(30, 8))
            assert all(dispatcher.status()["other_senders"] for dispatcher in several.dispatchers)


@simulated
async def test_a_frozen_peer_is_forgotten_with_its_counts_and_its_queue():
    servers = fleet((2, {"service_s": 0.3}))
    async with sharing(servers, (1, 1), slots=1) as (several, _):
        frozen, other = several.dispatchers
        for _ in range(5):
            frozen.send(Request(1))
        await asyncio.sleep(0.1)
        assert [(peer["in_flight"], peer["waiting"]) for peer in other.status()["peers"]] == [(2, 3)]
        other.send(request := Request(1))
        thaw = asyncio.create_task(frozen.process.stall(6))
        await request.ended
        assert request.response_s < 3
        assert (other.status()["peers"], other.status()["sharing"]["share"]) == ([], 1)
        await thaw
        await asyncio.sleep(1)
        assert states(several) == {"in_step"}


@simulated
async def test_a_frozen_store_holds_up_no_request_and_each_keeps_to_its_share():
    servers = fleet((1, {"service_s": 0.5, "slots": 6}))
    async with sharing(servers, (1, 1), slots=6) as (several, store):
        first, second = several.dispatchers
        for _ in range(6):
            first.send(Request(0.2))
        await asyncio.sleep(0.05)
        frozen = asyncio.create_task(store.freeze(90))
        await asyncio.sleep(0.1)
        second.send(request := Request(1))  # the last that it heard is that the backend is full
        await request.ended
        assert request.sent_at - request.began_at < 0.15
        await asyncio.sleep(5)
        await Clients(several, 1).loop(30, 75)
        assert servers[0].most <= 7
        status = second.status()
        assert not status["sharing"]["connected"] and "goes on alone" in status["caveats"]["out_of_step"]
        await frozen
        await asyncio.sleep(5)
        assert states(several) == {"in_step"}


@simulated
async def test_messages_are_bounded_and_it_backs_off_from_short_requests():
    servers = fleet((2, {"service_s": 0.1, "slots": 200}))
    async with sharing(servers) as (several, store):
        clients = Clients(several, 1)
        await clients.arrive(1500, 2)
        assert states(several) == {"in_step"}
        assert 800 < sum(at > now() - 1 for at, _ in store.published) < 1050
        for server in servers:
            server.service_s = 0.001
        await clients.arrive(500, 8)
        assert states(several) == {"backed_off"}
        assert sum(at > now() - 1 for at, _ in store.published) < 10
        assert several.dispatchers[0].status()["arrival_rate"] == approx(500, rel=0.2)


@pytest.mark.slow
def test_many_dispatchers_do_not_all_send_to_the_same_free_backends():
    system = System.at_load(Fleet.from_ratio(200, 800, 5), 0.74)
    one, many = (simulate_sharing(replace(system, dispatchers=n), Plan("hold")).mean_s for n in (1, 12))
    assert many < 1.25 * one


@simulated
async def test_nonsense_is_counted_and_ignored():
    servers = fleet((2, {"service_s": 0.1}))
    async with sharing(servers, (1, 1)) as (several, store):
        first = several.dispatchers[0]
        old = [data for _, data in store.published[-4:]]
        real = json.loads(old[-1]) | {"sender": "new"}
        changes = [
            {"version": 2},
            {"at": float("nan")},
            {"counts": {"a": -1}},
            {"waiting": [["", 0, 1, False, [1]]]},
            {"changes": [["a", 1, 1, "exploded"]]},
            {"heartbeat": real["heartbeat"] | {"fleet": ["elsewhere"]}},
            {"heartbeat": real["heartbeat"] | {"name": "x" * 1000}},
        ]
        nonsense = [b"", b"\xff", b"[]", b"[" * 10_000, b" " * (MOST_BYTES + 1), *old]
        nonsense += [json.dumps(real | change).encode() for change in changes]
        for data in nonsense:
            first.member.receive(data)
        clients = Clients(several, 1)
        await clients.loop(3, 2)
        status = first.status()
        assert status["sharing"]["messages"]["ignored"] == len(nonsense)
        assert (len(status["peers"]), states(several), clients.share_served()) == (1, {"in_step"}, 1)


@simulated
async def test_a_dispatcher_that_cannot_see_others_says_so():
    for reports in (False, True):
        async with Several(fleet((1, {"service_s": 0.1}), reports=reports), 1, (1,)).running() as alone:
            await asyncio.sleep(1)
            status = alone.dispatchers[0].status()
            assert (status["capacity_if_alone"], status["sharing"], status["peers"]) == (not reports, None, [])
