"""A run's figures from made-up records, so that the load on this machine plays no part."""

import pytest
from pytest import approx

from paceline_dispatcher.settings import tomlfile
from paceline_testbed.results.analysis import analyse
from paceline_testbed.running.records import Record
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.scenario import Scenario


def analysed(hops_s):
    """Two requests in three are held for a second, and there are no probes."""
    workers = [{"name": "a", "service_time": 0.1, "cores": 4, "report": False}]
    stages = [{"duration": 10, "rate": 10}] * 2
    scenario = tomlfile.validate(Scenario, {"workers": workers, "stages": stages, "speedup": 2, "warm_up": 0})
    work = workload.build(scenario)
    records = [
        Record("auto", i, 0, due_s, 1.0, 0.0, 0.1 + hops_s + bool(i % 3), 200, "", "a-1", 0.0, 0.1, 0.0)
        for i, due_s in enumerate(work.due_s)
    ]
    status = {"policy": "hold", "classes": {}, "plan": {}, "probes": {"answered": 0, "round_trip_s": 0.0}}
    statuses = [
        status | {"at_s": at_s, "predicted_mean_s": mean_s, "capacity_per_s": 80.0}
        for at_s, mean_s in ((5, None), (12, 0.1), (15, 0.3))
    ]
    return analyse(scenario, work, "auto", records, statuses, predict=False)


def test_each_stage_has_what_the_dispatcher_published_on_the_scenarios_clock():
    published = [(stage.published_mean_s, stage.published_capacity_per_s) for stage in analysed(0.001).stages]
    assert published == [(None, 40), (approx(0.4), 40)]


@pytest.mark.parametrize(("hops_s", "warnings"), [(0.001, 0), (0.02, 1)])
def test_without_probes_slow_hops_are_told_from_holding(hops_s, warnings):
    assert len(analysed(hops_s).warnings) == warnings
