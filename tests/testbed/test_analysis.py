"""A run's figures from made-up records, so that the load on this machine plays no part."""

import re

import pytest
from pytest import approx

from paceline_dispatcher.settings import tomlfile
from paceline_testbed.emulate import Run
from paceline_testbed.reports import figures, point_figures, report
from paceline_testbed.results import verdicts
from paceline_testbed.results.analysis import analyse
from paceline_testbed.results.figures import Figures
from paceline_testbed.running.records import HUNG_UP, Record, Recorder
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.scenario import Scenario, load
from support import paceline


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


def measured(load, mean_s, interval_s, slow_machine=True):
    figures = Figures(0, 10, load, 2000, mean_response_s=mean_s, interval_s=interval_s, predicted_mean_s=1.0)
    figures.verdict = verdicts.on_theory(figures, False, slow_machine)
    return figures


def test_each_load_has_a_verdict_that_respects_its_interval():
    stages = [measured(0.3, 0.999, 0.01), measured(0.6, 0.83, 0.2), measured(0.7, 0.7, 0.1), measured(0.9, 1.5, 0.1)]
    close, noisy, quicker, slower = verdicts.of_stages(stages).splitlines()
    assert close.startswith("At load 0.30: Theory held") and "within 1% of" in close
    assert noisy.startswith("At load 0.60: Theory held")
    assert "did not hold" in quicker and "machine" not in quicker
    assert "did not hold" in slower and "machine" in slower
    assert "too few" in measured(0.5, 1.5, None).verdict


def test_the_report_of_an_overload_leads_with_the_share_served(tmp_path):
    scenario = load("overload")
    work = workload.build(scenario)
    run = Run(scenario, work, Recorder(scenario, tmp_path), [])
    for name, served, time_s in (("hasty", 19, 0.3), ("steady", 65, 2.0)):
        run.recorder.records[name] = records = [
            Record(name, i, 0, due_s, 1.0, 0.0, time_s, 200, HUNG_UP * (i % 100 >= served), "", 0.0, 0.2, 0.0)
            for i, due_s in enumerate(work.due_s)
        ]
        run.results.append(analyse(scenario, work, name, records, [], predict=False))
    run.recorder.close()
    page = report.write(run).read_text()
    assert re.search("<h2>(.*?)<", page)[1] == "What the clients got"
    assert not re.search("Did theory hold|Over capacity|<th>Predicted|<th>Mean-field|<th>Plan", page)
    ranking = figures.comparison(run)
    assert [label.get_text() for label in ranking.axes[0].get_yticklabels()] == ["hasty", "steady"]  # from the bottom
    assert "Share served" in ranking.get_suptitle()
    for figure in (point_figures.against_load(run.points()), figures.distributions(run)):
        (axes,) = figure.axes
        assert "served requests only" in axes.get_title()
        labels = [text.get_text() for text in axes.get_legend().get_texts()]
        assert all("% served" in label for label in labels if label not in ("measured", "unstable"))


def test_a_stage_that_is_unstable_at_the_end_says_so(tmp_path):
    workers = "[[workers]]\ncount = 2\nservice_time = 0.02\n[[workers]]\ncount = 8\nservice_time = 0.2\n"
    stages = "".join(f"[[stages]]\nduration = 30\nload = {level}\n" for level in (0.2, 0.8))
    (tmp_path / "s.toml").write_text(workers + stages)
    printed = paceline("simulate", tmp_path / "s.toml", "--policy jsq-2 --requests 20000").stdout
    assert re.search(r"from 0 s +0.20 +[\d.]+ ms.*\n.*from 30 s +0.80 +unstable", printed), printed
