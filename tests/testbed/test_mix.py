"""Scenarios with request classes."""

import numpy as np
import pytest
from pytest import approx

from paceline_planner import InputError
from paceline_testbed.emulate import Run
from paceline_testbed.reports import report
from paceline_testbed.results import simulation
from paceline_testbed.results.analysis import analyse
from paceline_testbed.running.cluster import Cluster
from paceline_testbed.running.loadgen import Generator
from paceline_testbed.running.records import Record, Recorder
from paceline_testbed.scenarios import scenario, workload
from support import example
from support.sockets import reply

MIX = example("docs/scenarios.md", "[[requests]]")
STAGE = "[[stages]]\nduration = 100\nrate = 10\n"
IDLE = 'sizes = "constant"\npolicy = "jsq"\n[[workers]]\nservice_time = 0.1\nslots = 30\n'  # nothing waits


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "s.toml").write_text(text)
        return scenario.load(tmp_path / "s.toml")

    return load


def column(classes, key):
    return [kind[key] for kind in classes]


def test_shares_and_costs_are_relative(load):
    assert load(IDLE + STAGE + MIX).mix() == [
        ("avatar", "/avatar", approx(0.85), approx(0.1)),
        ("/reports/monthly", "/reports/monthly", approx(0.15), approx(6.1)),
    ]


def test_each_stage_has_its_shares_and_its_load_at_the_same_arrivals(load):
    work = workload.build(load(IDLE + STAGE * 2 + MIX))
    last = work.due_s >= 100
    assert np.bincount(work.classes[last]).tolist() == [850, 150]
    assert work.sizes[last] == approx(np.array([0.1, 6.1])[work.classes[last]])
    assert (work.due_s == workload.build(load(IDLE + STAGE * 2)).due_s).all()


@pytest.mark.parametrize("stages", [1, 2])
def test_simulated_classes_take_their_own_times(load, stages):
    (result,), _ = simulation.sweep([load(IDLE + STAGE * stages + MIX)], 5000)
    for part in (result.describe(), *result.stages):
        for key in ("mean_response_s", "p99_response_s"):
            assert column(part["request_classes"], key) == approx([0.01, 0.61])


def test_an_overloaded_fleet_has_no_times_for_its_classes(load):
    (result,), _ = simulation.sweep([load(IDLE + STAGE.replace("rate = 10", "load = 1.5") + MIX)], 5000)
    assert column(result.request_classes, "mean_response_s") == [None, None]


def test_without_classes_results_do_not_mention_them(load):
    (result,), _ = simulation.sweep([load(IDLE + STAGE * 2)], 5000)
    assert "request_classes" not in str(result.describe())


def test_measured_classes_stand_beside_predicted_ones(load, tmp_path):
    """Every request takes its service time, except the last, which fails."""
    given = load(IDLE + STAGE + MIX)
    work = workload.build(given)
    records = [
        Record("jsq", i, 0, due_s, size, 0.0, size / 10, 200, "", "a", 0.0, size / 10, 0.0, work.class_of(i).name)
        for i, (due_s, size) in enumerate(zip(work.due_s, work.sizes, strict=True))
    ]
    records[-1] = records[-1]._replace(error="status 502", response_s=99.0)
    status = {"at_s": 1, "policy": "jsq", "classes": {}, "plan": {}, "probes": {"answered": 0, "round_trip_s": 0.0}}
    result = analyse(given, work, "jsq", records, [status], predict=True)
    classes = result.describe()["request_classes"]
    for key in ("mean_response_s", "p99_response_s", "predicted_mean_s", "predicted_p99_s", "simulated_mean_s"):
        assert column(classes, key) == approx([0.01, 0.61], rel=0.01)
    assert classes[work.classes[-1]]["failures"] == sum(column(classes, "failures")) == 1
    recorder = Recorder(given, tmp_path / "run")
    recorder.close()
    rows = report.rows(Run(given, work, recorder, [], [result]))
    assert [row[0] for row in rows] == ["jsq", "jsq: avatar", "jsq: /reports/monthly"]
    assert (tmp_path / "run/requests.csv").read_text().endswith(",request_class\n")


async def test_every_contender_gets_each_class_at_its_path_with_its_size(load, rig):
    seen = []

    async def script(wire):
        seen.append((wire.head.split()[1], float(wire.header(b"x-paceline-size")[0])))
        wire.send(reply(200))

    origin = await rig.origin(script)
    work = workload.build(load(f"warm_up = 0\n{IDLE}[[stages]]\nduration = 0.1\nrate = 200\n{MIX}"))
    records = []
    await Generator(work, 1.0, 0, records.append).run([Cluster(name, [f"{origin.url}/{name}?q=1"]) for name in "ab"])
    for name in (b"a", b"b"):
        assert seen.count((b"/%b/avatar?q=1" % name, 0.1)) == 17
        assert seen.count((b"/%b/reports/monthly?q=1" % name, 6.1)) == 3
    assert len({(record.request, record.request_class) for record in records}) == 20


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MIX.replace('name = "avatar"', ""), "line 1.*a name or a path"),
        (MIX.replace("share = 15", "share = 0"), "line 8.*above 0"),
        (MIX.replace("cost = 61", ""), "cost: this key is required"),
        (MIX.replace("cost = 61", "cost = 1e9"), "costs.*within 1,000,000 times"),
        (MIX.replace('"/reports', '"reports'), "line 6.*starts with /"),
        (MIX.replace("monthly", "?monthly"), "has no ?"),
        (MIX.replace("avatar", "metrics"), "workers answer /metrics"),
        (MIX * 2, "two .* are called 'avatar'"),
        (MIX.replace("avatar", "reports/1").replace("monthly", "2"), "/reports/1 and /reports/2 for one request class"),
    ],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text + STAGE + "[[workers]]\nservice_time = 1")


def test_a_trace_cannot_have_classes(load):
    with pytest.raises(InputError, match="a trace brings its own requests"):
        load(f'{IDLE}{MIX}[trace]\nfile = "t.csv"')
