"""The whole dispatcher in drawn weather. `make weather` runs many more seeds."""

import asyncio
import math
from collections import Counter

import pytest

from paceline_dispatcher.planning.driver import Driver
from paceline_dispatcher.routing.backend import State
from paceline_dispatcher.routing.ejection import Ejection
from paceline_dispatcher.routing.outcome import FAILED, SERVED
from paceline_dispatcher.routing.router import Router
from weather.trial import trial
from weather.world import FAULTS, draw

SEEDS = range(36)


@pytest.mark.parametrize("seed", [*SEEDS[:12], *(pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS[12:])])
def test_no_invariant_is_broken(seed):
    found = trial(seed)
    assert found.ours, found.story


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, *range(2, 24)))])
def test_no_invariant_is_broken_among_peers(seed):
    found = trial(seed, peers=True)
    assert found.ours, found.story


def test_those_seeds_have_every_kind_of_weather():
    worlds = [draw(seed) for seed in SEEDS]
    assert {fault.kind for world in worlds for fault in world.faults} == set(FAULTS)
    assert len({world.pattern for world in worlds}) == 5


def test_a_seed_gives_the_same_run_again():
    assert trial(9) == trial(9)


def timers_that_are_never_cancelled(monkeypatch):
    def wake_at(self, at):
        if at < self._wakes_at:
            self._wakes_at = at
            asyncio.get_running_loop().call_later(max(at - self.router.clock(), 0.001), self._wake)

    monkeypatch.setattr(Driver, "_wake_at", wake_at)


def a_queue_that_spills_past_learned_limits(monkeypatch):
    choose = Router.choose

    def spilling(self, job, need, since, now, rivals):
        found = choose(self, job, need, since, now, rivals)
        if found != math.inf or not (uncapped := [b for b in self.pool.members if not b.capped]):
            return found
        overdue_at = since + 3 * self.pool.tiers[-1].group.service_s
        return (min(uncapped, key=lambda b: b.cost()), None) if now >= overdue_at else overdue_at

    monkeypatch.setattr(Router, "choose", spilling)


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
        (a_queue_that_spills_past_learned_limits, "a learned limit of"),
        (ejection_after_five_errors_in_a_row, "is sound, but"),
    ],
)
def test_a_fault_that_is_put_in_is_found(monkeypatch, put_in, sign):
    put_in(monkeypatch)
    first = next((found for found in map(trial, SEEDS) if not found.ours), None)
    assert first and sign in first.story


@pytest.mark.parametrize("seed", [2601, pytest.param(2658, marks=pytest.mark.slow)])
def test_even_requests_that_run_side_by_side_are_not_held_to_one_slot(seed):
    assert trial(seed).ratio < 1.5
