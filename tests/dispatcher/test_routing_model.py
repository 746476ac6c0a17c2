"""The dispatcher's routing code in simulated time: against reference figures and the simulator."""

import statistics

import numpy as np
import pytest
from pytest import approx

from paceline_dispatcher.routing.fleet.backend import Settings
from paceline_dispatcher.routing.outcome import SERVED
from paceline_dispatcher.routing.traffic.window import Window
from paceline_planner import Fleet, Group, Plan, System
from paceline_planner.intervals import half_width
from paceline_planner.simulator import simulate
from support.learning import Server
from support.reference import FINITE_FLEETS
from support.simulated import Ticket, World

FIRST = Fleet.from_ratio(4, 16, 5)
MIXED = Fleet((Group(2, 0.3, 2), Group(3, 0.7), Group(5, 1.5, 2)))


def with_error(times):
    times = np.array(times[len(times) // 10 :])
    return times.mean(), half_width([part.mean() for part in np.array_split(times, 20)])


@pytest.mark.slow
@pytest.mark.parametrize("row", FINITE_FLEETS, ids=str)
def test_reference_fleets(row):
    policy, k_fast, k_slow, load, p_fast, p_slow, expected, _ = row
    world = World(Fleet.from_ratio(k_fast, k_slow, 5), Plan(policy, 2, 2, p_fast, p_slow))
    mean, interval = with_error(
        world.run(
            load * (k_fast + k_slow), 1_500_000 if expected > 2.5 else 400_000 if load == 0.9 else 100_000
        ).responses
    )
    assert mean == approx(expected, abs=2 * interval)
    assert interval < 0.08 * expected


@pytest.mark.parametrize(
    "plan",
    [
        *(Plan(policy, 2, 3, 0.7, 0.6, k_fast=5) for policy in ("jiq", "jsq")),
        Plan("jiq", 0, 0, 0.6, k_fast=2),
        Plan("jiq", query=(1, 2, 1), p_idle=(1, 0.6, 0.8), p_queue=(0.5, 0.3, 0.2)),
        Plan("jsq", query=(2, 1, 2), p_idle=(1, 0.9, 0.5), p_queue=(0.6, 0.4, 0)),
        *(Plan("sed", *d, wait_weight=2.5) for d in ((2, 3), (0, 0))),
        *(Plan(policy, d=3) for policy in ("jsq-d", "sed-d", "wjsq-d", "jiq-plain", "random")),
    ],
    ids=lambda plan: plan.name,
)
def test_the_simulator_has_the_same_sampling_rules(plan):
    system = System.at_load(MIXED, 0.55)
    mean, interval = with_error(World(MIXED, plan).run(system.rate_per_s, 60_000).responses)
    assert mean == approx(simulate(system, plan).mean_s, abs=2 * interval)
    assert interval < 0.05 * mean


@pytest.mark.parametrize("plan", [Plan("hold"), Plan("hold", patience=0.6), Plan("hold", patience=0.2, ahead=0.2)])
def test_the_simulator_holds_the_same_way_request_by_request(plan):
    fleet = Fleet((Group(1, 0.2, 2), Group(1, 0.7), Group(1, 1.5, 3)))
    system, world = System.at_load(fleet, 0.8), World(fleet, plan)
    world.router.take(dict.fromkeys(world.backends, Settings()))  # no request is sent ahead of configured slots
    run = world.run(system.rate_per_s, 5000)
    world.finish()
    simulated = np.zeros(5000)
    simulate(system, plan, arrivals_s=run.arrivals, sizes=run.sizes, responses_s=simulated)
    assert run.responses == approx(simulated.tolist())


def test_no_request_waits_for_ever_beside_an_idle_backend():
    world, responses = World(Fleet.from_times(1, 1, 1.0, 10.0), Plan("hold", patience=1)), []
    for size in (1000, 1):
        world.submit(size, responses)
    world.finish()
    assert responses == [1000, 20]


def test_probes_that_cannot_matter_are_not_sent():
    def probed(plan):
        router = World(FIRST, plan).router
        for backend in router.backends:
            backend.reporting.probed = True
        router.arrange()
        return sorted(b.place.speed_class for b in router.submit(Ticket(lambda lease: None)) or ())

    assert probed(Plan("jsq", 2, 2, 1, 1)) == ["fast", "fast", "slow", "slow"]
    assert probed(Plan("jsq", 2, 2, 1, 0)) == ["fast", "fast"]
    assert probed(Plan("jsq", 1, 2, 1, 0)) == probed(Plan("random")) == []


def test_a_burst_does_not_pile_onto_one_backend():
    router = World(Fleet.from_times(4, 0, 1, 1), Plan("jsq", 4, 0)).router
    for backend in router.backends:
        backend.reporting.probed = True
    router.arrange()
    tickets = [Ticket(lambda lease: None) for _ in range(8)]
    assert all(map(router.submit, tickets))
    for ticket in tickets:
        router.decide(ticket)
    assert [backend.load.in_flight for backend in router.backends] == [2, 2, 2, 2]


def test_the_rate_is_steady_under_noise_and_follows_a_step():
    rng, window, rates = np.random.default_rng(1), Window(), []
    for tick in range(610):
        window.add(0.5, int(rng.poisson(50 if tick < 600 else 70)))
        rates.append(window.events / window.seconds)
    assert statistics.pstdev(rates[60:600]) < 3
    assert rates[-1] == approx(140, rel=0.1)


@pytest.mark.parametrize("plan", [Plan("hold", patience=0.3), Plan("sed", 0, 0, wait_weight=2)], ids=str)
def test_the_simulator_follows_curves_the_same_way_request_by_request(plan):
    fleet = Fleet((Group(1, 0.2, 8, drag=0.1), Group(1, 0.3, 2, threads=5), Group(1, 0.9, 3, drag=0.05)))
    world = World(fleet, plan)
    servers = {backend: Server(world, backend.place.curve) for backend in world.backends}
    rng = np.random.default_rng(1)
    arrivals_s, sizes = np.cumsum(rng.exponential(1.25 / fleet.capacity_per_s, 3000)), rng.exponential(size=3000)
    responses_s, simulated_s = np.zeros(3000), np.zeros(3000)

    def ticket(index):
        def done(lease):
            responses_s[index] = world.now - arrivals_s[index]
            lease.release(SERVED)

        return Ticket(lambda lease: servers[lease.backend].serve(sizes[index], lambda: done(lease)))

    for index, at in enumerate(arrivals_s):
        world.advance(at)
        world.router.submit(ticket(index))
    world.finish()
    simulate(System.at_load(fleet, 0.8), plan, arrivals_s=arrivals_s, sizes=sizes, responses_s=simulated_s)
    assert responses_s == approx(simulated_s)
