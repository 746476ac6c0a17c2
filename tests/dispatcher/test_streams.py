"""Replies in tokens, for whose first one a person waits. The fleets are simulated, and so is time."""

import json
from statistics import geometric_mean

import numpy as np
import pytest

from paceline_benchmarks.rigs.gpus import FLEETS
from paceline_dispatcher.inference.reading import JsonReader
from paceline_dispatcher.learning import grid, starts
from weather.chats import limits_through_overload, race
from weather.clock import run


def history(slots, start_s, seed=1, requests=400):
    """Of a backend that runs that many at once, and is offered about ten. Also when each began."""
    rng = np.random.default_rng(seed)
    free_at, changes, begun = np.zeros(slots), [], []
    for sent_at in np.cumsum(rng.exponential(0.1, requests)):
        first_at = max(sent_at, free_at.min()) + start_s * rng.lognormal(0, 0.4)
        free_at[free_at.argmin()] = ended_at = first_at + rng.exponential(1 - start_s)
        changes += [(sent_at, 1), (ended_at, -1)]
        begun.append((sent_at, first_at))
    times, steps = np.array(sorted(changes)).T
    return times, np.cumsum(steps).astype(np.int64), np.array(begun)


def likely_knees(*seen):
    by_knee = starts.likelihood(starts.sums_of(*seen)).reshape(grid.SHAPE)[0, :, 0]
    return grid.KNEES[by_knee > -3].tolist()


@pytest.mark.parametrize("slots", [11, 12, 14])
def test_first_tokens_show_how_many_run_at_once(slots):
    assert likely_knees(*history(slots, 0.05)) == [slots]


@pytest.mark.parametrize("start_s", [0.05, 0.9])
def test_a_late_first_token_alone_shows_no_limit(start_s):
    knees = likely_knees(*history(1000, start_s))
    assert knees[0] > 14 and knees[-1] == grid.KNEES[-1]


@pytest.mark.parametrize(("said", "kept"), [(True, "true"), (False, "false")])
def test_a_body_says_whether_it_streams(said, kept):
    reader = JsonReader()
    reader.feed(json.dumps({"options": {"stream": not said}, "stream": said}).encode())
    assert reader.result().fields == {"stream": kept}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limit"),
    [("equal", "absent"), *(pytest.param(name, "true", marks=pytest.mark.slow) for name in FLEETS)],
)
def test_learned_limits_stay_near_the_truth_through_an_overload(name, limit):
    fleet = FLEETS[name]
    for gpu, limits in zip(fleet.gpus, run(limits_through_overload(fleet, limit, 0)), strict=True):
        assert len(limits) > 70
        assert 0.75 * gpu.batch <= min(limits) <= max(limits) <= 1.25 * gpu.batch


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["true", "absent"])
@pytest.mark.parametrize("load", [0.55, 1.0])
def test_it_keeps_up_with_a_balancer_that_was_told_the_truth(load, limit):
    seeds = range(12 if load == 1 else 4)  # on a full fleet, the ratio of p99s moves by 0.2 from seed to seed
    warm, cold = zip(*(run(race(FLEETS["mixed"], load, limit, seed)) for seed in seeds), strict=True)
    total, first_token, p99 = map(geometric_mean, zip(*warm, strict=True))
    assert 0.9 < total < 1.05 and 0.7 < first_token < 1.05 and 0.6 < p99 < 1.2
    assert 0.9 < geometric_mean(each.total_s for each in cold) < 1.1
