"""Learning curves and routing by them, with no settings and no load reports. Mostly in simulated time."""

import asyncio
import random

import numpy as np
import pytest
from pytest import approx

from paceline_planner import Fleet, Goal, Group, Plan, Sizes, System
from paceline_planner.curve import UNLIMITED
from paceline_planner.simulator import simulate
from support import get, until
from support.learning import Site
from support.sockets import HOLD, OK

FLEETS = {
    "one at a time": Fleet((Group(2, 0.06), Group(6, 0.3))),
    "pools": Fleet((Group(2, 0.1, 6), Group(3, 0.25, 3))),
    "cores": Fleet((Group(1, 0.2, 12, threads=UNLIMITED), Group(3, 0.2, 3, threads=UNLIMITED))),
    "batching": Fleet((Group(2, 0.3, 24, drag=0.04), Group(2, 0.6, 6, drag=0.12))),
}
SIZES = {"exponential": Sizes(), "constant": Sizes.of("constant"), "long-tailed": Sizes.of("lognormal", 3)}


def told_the_truth(site, fleet, start=0):
    """The same requests under `hold` with the true curves."""
    arrivals_s, times_s = np.array(site.arrivals_s[start:]), np.zeros(len(site.sizes) - start)
    system = System(fleet, len(times_s) / np.ptp(arrivals_s), delay_s=0.001)
    plan = Goal("hold").first_plan(fleet, system.load)
    simulate(system, plan, arrivals_s=arrivals_s, sizes=site.sizes[start:], responses_s=times_s)
    return times_s


@pytest.mark.slow
@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("name", FLEETS)
def test_learned_curves_route_as_well_as_true_ones(name, sizes):
    fleet = FLEETS[name]
    site = Site(fleet, sizes=SIZES[sizes])
    site.run(0.8 * fleet.capacity_per_s, 4000)
    capacity_per_s = sum(backend.capacity_per_s for backend in site.dispatchers[0].servers)
    assert capacity_per_s == approx(fleet.capacity_per_s, rel=0.15)
    assert site.finish()[2000:].mean() == approx(told_the_truth(site, fleet)[2000:].mean(), rel=0.08)


@pytest.mark.parametrize("sizes", ["exponential", "constant"])
def test_a_pools_size_is_found_exactly(sizes):
    site = Site(FLEETS["pools"], sizes=SIZES[sizes])
    site.run(0.9 * FLEETS["pools"].capacity_per_s, 2000)
    fits = site.dispatchers[0].fits
    assert [(fit.curve.knee, fit.limited) for fit in fits] == [(6, True)] * 2 + [(3, True)] * 3
    assert all(fit.capacity_per_s[0] < fit.curve.capacity_per_s < fit.capacity_per_s[1] for fit in fits)


@pytest.mark.parametrize("seed", range(3))
def test_a_cold_start_is_no_worse_than_least_connections(seed):
    fleet = FLEETS["one at a time"]
    site, least = Site(fleet, seed), Site(fleet, seed, policy="jsq-d", d=fleet.count)
    for each in (site, least):
        each.run(0.7 * fleet.capacity_per_s, 500)
    assert 0.5 < site.finish().mean() / least.finish().mean() < 1.1


@pytest.mark.slow
@pytest.mark.parametrize(("before", "after"), [(12, 6), (6, 12)])
def test_a_change_of_cores_is_followed(before, after):
    def fleet(cores):
        return Fleet((Group(1, 0.2, cores, threads=UNLIMITED), Group(3, 0.2, 3, threads=UNLIMITED)))

    site = Site(fleet(before))
    site.run(0.8 * fleet(before).capacity_per_s, 3000)
    site.servers[0].curve = site.servers[0].curve._replace(knee=after)
    site.run(0.8 * fleet(after).capacity_per_s, 4000)
    assert site.dispatchers[0].fits[0].curve.capacity_per_s == approx(after / 0.2, rel=0.2)
    assert site.finish()[5000:].mean() == approx(told_the_truth(site, fleet(after), 5000).mean(), rel=0.08)


@pytest.mark.parametrize("seed", range(2))
def test_a_change_of_speed_is_followed_both_ways(seed):
    site = Site(Fleet((Group(3, 0.03), Group(6, 0.15))), seed)
    changed = site.servers[0]
    for factor, fast in ((1, 3), (5, 2), (1 / 5, 3)):
        changed.curve = changed.curve._replace(service_s=changed.curve.service_s * factor)
        site.run(70, 1500)
        assert len(site.dispatchers[0].router.pool.classes[0]) == fast
        learned_s = [fit.curve.service_s for fit in site.dispatchers[0].fits]
        assert learned_s == approx([server.curve.service_s for server in site.servers], rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", SIZES)
def test_equal_backends_stay_equally_loaded_despite_one_long_request(sizes):
    counts = []
    for seed in (1, 2):  # long-tailed sizes alone take one run in twelve past the tolerance
        site = Site(Fleet((Group(6, 0.05),)), seed, sizes=SIZES[sizes])
        site.run(40, 100)
        site.submit(100)
        site.run(40, 2900)
        counts.append(sorted(backend.load.sent for backend in site.dispatchers[0].servers))
    assert np.mean(counts, 0) == approx([500] * 6, rel=0.12)


@pytest.mark.parametrize("sizes", SIZES)
def test_backends_without_a_limit_are_not_throttled_and_show_only_what_was_seen(sizes):
    site = Site(Fleet((Group(1, 0.1, 5000), Group(2, 0.2, 5000))), sizes=SIZES[sizes])
    site.run(100, 2000)
    backends = list(site.dispatchers[0].servers)
    assert not any(backend.limited for backend in backends)
    assert 8 <= backends[0].concurrency <= 30  # ten on average
    for _ in range(500):
        site.submit(1)
    assert not site.dispatchers[0].router.waiting


def test_no_limit_is_read_from_times_that_the_dispatchers_own_lag_explains():
    site = Site(Fleet((Group(2, 0.02, 3),)))
    site.run(270, 1500)
    (dispatcher,) = site.dispatchers
    for lag_s, limited in ((0.001, True), (0.02, False)):
        findings = dispatcher.learner.learn(dispatcher.decider.evidence()._replace(lag_s=lag_s))
        assert [fit.limited for fit in findings.fits.values()] == [limited] * 2


def test_configured_slots_are_obeyed_and_a_lower_knee_is_learned():
    site = Site(Fleet((Group(2, 0.1, 2, threads=UNLIMITED),)), slots=8)
    site.run(34, 1500)
    backends = list(site.dispatchers[0].servers)
    assert [backend.concurrency for backend in backends] == [2, 2]
    for _ in range(100):
        site.submit(1000)
    site.clock.advance(site.clock.now + 5)
    assert [backend.load.working for backend in backends] == [8, 8]


@pytest.mark.slow
def test_three_dispatchers_without_reports_beat_three_that_were_told_the_truth():
    fleet = Fleet((Group(4, 0.06), Group(8, 0.3)))
    site = Site(fleet, dispatchers=3)
    site.run(70, 4000)
    system = System(fleet, 70, dispatchers=3, probing=False)
    assert 0.4 < site.finish()[2000:].mean() / simulate(system, Plan("sed", 0, 0), 200_000).mean_s < 1


class Pool:
    """A script with `size` workers, which can be made to answer only once it holds `barrier` requests."""

    def __init__(self, size, service_s):
        self.workers, self.service_s, self.barrier = asyncio.Semaphore(size), service_s, None
        self._rng = random.Random(size)

    async def __call__(self, wire):
        if b" /hold" in wire.head:
            await self.barrier.wait()
        else:
            async with self.workers:
                await asyncio.sleep(self.service_s * self._rng.uniform(0.5, 1.5))
        wire.send(OK)


@pytest.mark.slow
async def test_a_live_limit_is_shown_and_predicted_with_but_never_blocks(rig):
    pool = Pool(2, 0.03)
    dispatcher = await rig.dispatcher(await rig.origin(pool), planning=True)
    cold = dispatcher.status()
    assert (cold["backends"][0]["concurrency"], cold["predicted_mean_s"]) == (None, None)
    assert "unknown_concurrency" in cold["caveats"]

    async def learned():
        await asyncio.gather(*(rig.statuses(1) for _ in range(5)))
        await rig.statuses(2)
        status = dispatcher.status()
        return status["predicted_mean_s"] and not status["backends"][0]["at_least"] and status["backends"][0]

    backend = await until(learned, 120)
    assert (backend["concurrency"], backend["slots"]) == (2, None)
    assert backend["capacity_per_s"] == approx(backend["concurrency"] / 0.03, rel=0.35)
    assert f'paceline_backend_concurrency{{address="{backend["address"]}",url="{backend["url"]}"}} 2.0' in await get(
        f"{dispatcher.admin}/metrics"
    )
    pool.barrier = asyncio.Barrier(300)
    clients = [await rig.client() for _ in range(300)]
    for client in clients:
        client.send(HOLD)
    assert {(await client.read()).status for client in clients} == {200}


def test_a_very_fast_backend_that_was_at_first_taken_to_be_like_the_others_is_not_suspected():
    for seed in range(1, 7):
        site = Site(Fleet((Group(1, 0.01), Group(2, 0.3))), seed)
        site.run(3, 150)
        assert site.finish()[-50:].mean() < 0.05, seed  # with only its third of the requests, 0.2
