"""A worker's schedule in simulated time, against the closed forms of its curve."""

import random
import statistics

import pytest
from pytest import approx

from paceline_planner import Curve
from paceline_planner.intervals import half_width
from paceline_workers.schedule import Schedule

SHAPES = [(1, None, 0.0), (4, None, 0.0), (None, 3, 0.0), (8, None, 0.1), (6, 2, 0.3), (None, 4, 1.0)]


def served(schedule, requests):
    """When each of the (arrival, time alone) pairs started and finished."""
    times = {}
    for number, (at, alone_s) in enumerate(requests):
        schedule.add(at, alone_s, lambda *both, number=number: times.update({number: both}))
    schedule.advance(1e9)
    return [times[number] for number in range(len(requests))]


@pytest.mark.parametrize(("slots", "cores", "drag"), SHAPES)
def test_poisson_traffic_gives_the_mean_of_the_birth_and_death_chain(slots, cores, drag):
    schedule, rng = Schedule(slots, cores, drag), random.Random(1)
    curve = Curve(1.0, schedule.knee, drag)
    rate_per_s, shares = 0.6 * curve.capacity_per_s, [1.0]
    for count in range(1, 200):
        shares.append(shares[-1] * rate_per_s / curve.rate_per_s(count))
    expected_s = statistics.fmean(range(200), shares) / rate_per_s
    at = 0.0
    requests = [(at := at + rng.expovariate(rate_per_s), rng.expovariate(1)) for _ in range(40_000)]
    times = [finished_at - at for (at, _), (_, finished_at) in zip(requests, served(schedule, requests), strict=True)]
    batches = [statistics.fmean(times[i : i + 2000]) for i in range(0, len(times), 2000)]
    assert statistics.fmean(times) == approx(expected_s, abs=2 * half_width(batches))


def test_slots_share_the_cores_and_the_rest_wait_however_late_the_timer():
    assert served(Schedule(2, 1, 0.0), [(0, 1), (0, 3), (0, 1), (0, 1)]) == [(0, 2), (0, 6), (2, 4), (4, 6)]


def test_a_resize_changes_the_pace_from_then_on():
    schedule = Schedule(None, 2, 0.0)
    for _ in range(2):
        schedule.add(0.0, 3.0, print)
    schedule.resize(1.0, 1)
    assert schedule.next_finish_at() == 5.0
