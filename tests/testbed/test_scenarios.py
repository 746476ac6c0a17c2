import csv

import numpy as np
import pytest
from pytest import approx

from paceline_planner import InputError
from paceline_testbed.reports import reproduce
from paceline_testbed.results import simulation
from paceline_testbed.scenarios import scenario, workload
from support import example
from support.reference import PAPER_TABLE

BASE = '[[workers]]\nname = "a"\ncount = 2\nservice_time = "100ms"\n[[stages]]\nduration = 100\nrate = 10\n'


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "s.toml").write_text(text)
        return scenario.load(tmp_path / "s.toml")

    return load


@pytest.mark.parametrize("name", scenario.shipped())
def test_shipped_scenarios_build(name):
    assert len(workload.build(scenario.load(name)).due_s) > 1000


def test_the_documented_scenario_simulates(load):
    results, notes = simulation.sweep([load(example("docs/scenarios.md", "[[workers]]"))], 20_000)
    assert all(result.result.stable and len(result.stages) > 2 for result in results)
    assert "only emulate" in notes[0]


def test_jsq_2_goes_unstable_where_jiq_1_1_does_not():
    results, _ = simulation.sweep([scenario.load("unstable")], 300_000)
    assert {result.name: result.result.stable for result in results} == {"jiq-(1,1)": True, "jsq-2": False}


@pytest.mark.parametrize(
    ("name", "capacity_per_s"),
    [("one-at-a-time", 120), ("pools", 133.33), ("more-cores", 160), ("small-quick", 156), ("batching", 203.45)],
)
def test_the_silent_fleets(name, capacity_per_s):
    system = scenario.load(name, {"dispatchers": 3}).system(1.0)
    assert system.fleet.capacity_per_s == approx(capacity_per_s, abs=0.01)
    assert not system.probing


def test_a_resized_worker_is_simulated_with_its_new_cores(load):
    text = BASE.replace("count = 2", "cores = 4").replace("= 100\nrate = 10", "= 4000\nrate = 5")
    event = '[[events]]\nat = 2000\naction = "resize"\nworkers = "a"\ncores = 1'
    (result,), _ = simulation.sweep([load(f'policy = "jsq"\n{text}{event}')], 200_000)
    assert [stage["mean_response_s"] for stage in result.stages] == approx([0.1, 0.2], rel=0.04)  # M/M/4 and M/M/1


def test_ramps_and_bursts_have_their_rates(load):
    work = workload.build(
        load(BASE + "ramp_to = 30\n[[stages]]\nduration = 20\nload = 0.5\nburst = {factor = 5, every = 10, length = 2}")
    )
    assert np.histogram(work.due_s, [0, 50, 100, 108, 110])[0].tolist() == approx([750, 1250, 80, 100], abs=1)


def test_events_change_the_simulated_fleet(load):
    events = [(100, "slow", "factor = 1.5"), (200, "join", "count = 3"), (300, "die", "count = 2")]
    text = "".join(
        f'[[events]]\nat = {at}\naction = "{action}"\nworkers = "A"\n{more}\n' for at, action, more in events
    )
    (result,), _ = simulation.sweep([load(BASE.replace("= 100", "= 400") + text)], 100_000)
    assert [10 / stage["load"] for stage in result.stages] == approx([20, 50 / 3, 140 / 3, 30])
    means = [stage["mean_response_s"] for stage in result.stages]
    assert (means[0], means[3]) == approx((0.1 / 0.75, 0.1045), rel=0.04)  # M/M/2 and M/M/3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE.replace("count", "cuont"), "line 3.*did you mean 'count'"),
        (BASE + "load = 0.5", "line 5.*either load"),
        (BASE + '[[events]]\nat = 1\naction = "die"\nworkers = "b"', "unknown workers 'b'"),
        (BASE + '[[events]]\nat = 1\naction = "die"\nworkers = "a"\ncount = 2', "leaves no worker"),
        (BASE + '[[events]]\nat = 500\naction = "die"\nworkers = "a"', "after the last stage"),
        (BASE.replace("count", "cores = 2\nduty = 0.5\ncount"), "line 1.*duty.*cores or drag"),
        (BASE.replace("count", "drag = 0.1\ncount"), "line 1.*drag has no effect"),
        (BASE.replace("count", "cores = 2\ndrag = 2\ncount"), "line 4.*drag"),
        ('model = "mean-field"\n' + BASE.replace("count", "slots = 2\ndrag = 0.1\ncount"), "does not cover drag"),
        (BASE + '[[events]]\nat = 1\naction = "resize"\nworkers = "a"', "needs cores"),
        (BASE + '[[events]]\nat = 1\naction = "resize"\nworkers = "a"\ncores = 2', "those .* need cores"),
        ('compare = ["nginx/unweighted"]\n' + BASE, "unknown contender"),
        ('compare = ["ngnix"]\n' + BASE, "line 1.*did you mean 'nginx'"),
    ],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_reproduce_writes_the_papers_figures(tmp_path):
    files = [
        path
        for paths in reproduce.reproduce(tmp_path, (reproduce.heuristic, reproduce.queue_lengths))
        for path in paths
    ]
    assert files[0].read_bytes().startswith(b"\x89PNG")
    heuristic, lengths = (list(csv.DictReader(path.read_text().splitlines())) for path in files[1::2])
    assert [float(row["mean_response"]) for row in heuristic] == approx([row[4] for row in PAPER_TABLE], abs=0.001)
    idle = {
        r["policy"]: float(r["share"]) for r in lengths if (r["ratio"], r["class"], r["length"]) == ("10", "slow", "0")
    }
    assert idle["jsq-(2,2)"] == 1 > 0.6 > idle["jiq-plain"]
