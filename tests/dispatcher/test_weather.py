"""The whole dispatcher in drawn weather. `make weather` runs many more seeds."""

import asyncio
from collections import Counter

import pytest

from paceline_dispatcher.lifecycle.request import Lifecycle
from paceline_dispatcher.planning.driver import Driver
from paceline_dispatcher.routing.choosing.chooser import Chooser
from paceline_dispatcher.routing.fleet.backend import State
from paceline_dispatcher.routing.health.ejection import Ejection
from paceline_dispatcher.routing.job import Send
from paceline_dispatcher.routing.outcome import FAILED, SERVED
from weather.trial import trial
from weather.world import APPLICATIONS, FAULTS, RARE_FAULTS, draw

SEEDS = range(50)


@pytest.mark.parametrize("seed", [*SEEDS[:4], *(pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS[4:])])
def test_no_invariant_is_broken(seed):
    found = trial(seed)
    assert found.ours, found.story


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, *range(2, 24)))])
def test_no_invariant_is_broken_among_peers(seed):
    found = trial(seed, peers=True)
    assert found.ours, found.story


def test_those_seeds_have_every_kind_of_weather():
    worlds = [draw(seed) for seed in SEEDS]
    assert {fault.kind for world in worlds for fault in world.faults} == {*FAULTS, *RARE_FAULTS}
    assert {world.application for world in worlds} == set(APPLICATIONS)
    assert len({world.pattern for world in worlds}) == 5


def test_a_seed_gives_the_same_run_again():
    assert trial(9) == trial(9)


def timers_that_are_never_cancelled(monkeypatch):
    def wake_at(self, at):
        if at < self._wakes_at:
            self._wakes_at = at
            asyncio.get_running_loop().call_later(max(at - self.router.clock(), 0.001), self._wake)

    monkeypatch.setattr(Driver, "_wake_at", wake_at)


def a_queue_that_spills_past_configured_slots(monkeypatch):
    choose = Chooser.choose

    def spilling(self, job, need, since, now, rivals):
        found = choose(self, job, need, since, now, rivals)
        overdue = now > since + 3 * self.pool.unit_s and self.pool.members
        return Send(self.pool.members[0]) if overdue else found

    monkeypatch.setattr(Chooser, "choose", spilling)


def a_queue_that_forgets_clients_that_leave(monkeypatch):
    monkeypatch.setattr(Lifecycle, "left", lambda self, delivered, watch: None)


def ejection_after_five_errors_in_a_row(monkeypatch):
    record, streaks = Ejection.record, Counter()

    def hasty(self, backend, outcome, fleet, now):
        streaks[backend] = 0 if outcome is SERVED else streaks[backend] + (outcome is FAILED)
        if streaks[backend] >= 5 and outcome is FAILED and sum(b.healthy for b in fleet) > 1:
            return self._eject(backend, State.FAILING, "it fails", now)
        return record(self, backend, outcome, fleet, now)

    monkeypatch.setattr(Ejection, "record", hasty)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("put_in", "sign"),
    [
        (timers_that_are_never_cancelled, "its timers"),
        (a_queue_that_spills_past_configured_slots, "slots"),
        (a_queue_that_forgets_clients_that_leave, "after its client had left"),
        (ejection_after_five_errors_in_a_row, "is sound, but"),
    ],
)
def test_a_fault_that_is_put_in_is_found(monkeypatch, put_in, sign):
    put_in(monkeypatch)
    first = next((found for found in map(trial, SEEDS) if not found.ours), None)
    assert first and sign in first.story.partition("FAILED")[2]


@pytest.mark.parametrize("seed", [2601, pytest.param(2658, marks=pytest.mark.slow)])
def test_even_requests_that_run_side_by_side_are_not_held_to_one_slot(seed):
    assert trial(seed).ratio < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "most"),
    [
        pytest.param(130, 1.25, id="a backend of a small fleet restarts"),
        pytest.param(344, 1.25, id="a backend of a large fleet restarts"),
        pytest.param(3026, 1.25, id="an application that takes seconds calls itself"),
        pytest.param(3433, 1.25, id="backends that take seconds fail in an overload"),
        pytest.param(3641, 1.5, id="the first knee that is learned is far too low"),
        pytest.param(10486, 1.25, id="long requests outlast their clients, and short ones can still be served"),
        pytest.param(20218, 1.25, id="backends with one slot are silent over long requests that were abandoned"),
        pytest.param(20286, 1.5, id="a limit is learned while a backend that shares its time holds a batch"),
        pytest.param(30647, 1.25, id="clients leave a backend that has little traffic and reports its slots"),
        pytest.param(10666, 1.6, id="a few long requests fill a backend while clients leave"),
    ],
)
def test_hard_weather_costs_little_more_than_under_least_connections(seed, most):
    assert trial(seed).ratio < most


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10185, 10441])
def test_a_slow_backend_that_is_flooded_from_the_start_is_not_taken_for_hung(seed):
    found = trial(seed)
    assert found.ours, found.story


def test_one_clients_queue_of_bad_requests_gets_no_backend_blamed():
    found = trial(3042)
    assert found.ours, found.story
