"""Several loads and policies in one command, and the folder that it writes."""

import csv
import json
import os
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from pytest import approx

from paceline_planner import Curve, Prediction
from paceline_testbed.reports import tidy
from paceline_testbed.results import queues
from paceline_testbed.results.points import MEASURED, Point, contests
from paceline_testbed.running.processes import python
from paceline_testbed.scenarios.scenario import Machine, Workers
from support import ROOT, example, paceline, result_of
from support.policies import THREE_SPEEDS

PAPER = "--k-fast 4 --k-slow 16 --ratio 5"


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def words_in(svg):
    """matplotlib draws each text as outlines, after a comment that has it."""
    assert ElementTree.parse(svg).getroot().tag.endswith("svg")
    return svg.read_text()


def point(name, batches, served_share=1.0, stable=True):
    found = Prediction(stable, float(np.mean(batches)), batch_means_s=tuple(batches))
    return Point(name, MEASURED, 0.5, found, served_share=served_share)


def test_a_small_steady_difference_wins_and_a_larger_erratic_one_ties():
    shared, erratic = np.random.default_rng(1).uniform(1, 3, (2, 20))
    (contest,) = contests(
        [point("b", shared + 0.01), point("a", shared), point("c", erratic - erratic.mean() + shared.mean() + 0.1)]
    )
    assert contest.winners == ["a", "c"]
    assert contest.gaps["b"].interval_s == approx(0, abs=1e-9) and "A tie of a and c" in contest.verdict


def test_nobody_wins_by_refusing_or_while_unstable_or_on_too_few_requests():
    (contest,) = contests([point("sheds", [1] * 5, 0.8), point("grows", [2] * 5, stable=False), point("a", [3] * 5)])
    assert contest.verdict == "At load 0.5: a wins. grows is unstable. sheds served 80%."
    assert "too few requests" in contests([point("a", [1]), point("b", [9])])[0].verdict


def test_a_name_stays_text_in_the_csv(tmp_path):
    tidy.write(tmp_path, [point("=1+1.py", [1.0])])
    assert rows(tmp_path / "results.csv")[0]["contender"] == "'=1+1.py"


def test_queue_lengths_are_shares_of_time():
    machines = [Machine(name, "g", Workers(service_time=1, slots=2), 1.0, None) for name in "ab"]
    assert machines[0].curve == Curve(1.0, 2)
    stays = {"a": [(-5, 2), (1, 4), (1.5, 3), (9, 20), (30, 31)]}
    utilisation, lengths = queues.measure({"fast": machines}, stays, 0, 10)
    assert lengths == {"fast": approx([0.75, 0.15, 0.075, 0.025])}
    assert utilisation == {"fast": approx(0.175)}


def test_simulate_gives_the_papers_kind_of_figure(tmp_path):
    sweep = f"simulate {PAPER} --model mean-field --requests 100000"
    result = result_of(f"{sweep} --load 0.3,0.8 --compare jsq,jiq,jsq-2 --out", tmp_path)
    found = {(each["name"], round(each["load"], 6)): each for each in result["results"]}
    assert list(found) == [(name, load) for load in (0.3, 0.8) for name in ("jsq", "jiq", "jsq-2")]
    assert found["jiq", 0.8]["mean_response_s"] == result_of(f"{sweep} --load 0.8 --policy jiq")["mean_response_s"]
    busy = result["winners"][1]
    assert busy["winners"] == ["jsq"] and "jsq-2 is unstable" in busy["verdict"]
    apart_s = np.hypot(*(found[name, 0.8]["intervals_s"]["mean"] for name in ("jsq", "jiq")))
    assert 0 < busy["differences"][0]["interval_s"] < apart_s
    table = {(row["contender"], row["load"], row["source"]): row for row in rows(tmp_path / "results.csv")}
    assert len(table) == 10 and table["jsq-2", "0.8", "simulated"]["stable"] == "false"
    assert float(table["jsq", "0.8", "theory"]["mean_response_s"]) == approx(found["jsq", 0.8]["mean_field_response_s"])
    assert json.loads((tmp_path / "run.json").read_text())["results"] == result["results"]
    assert "At load 0.8: jsq wins" in (tmp_path / "report.html").read_text()
    assert all(f"<!-- {word} -->" in words_in(tmp_path / "latency.svg") for word in ("theory", "jsq-2", "unstable"))
    assert "already holds a run" in paceline(f"{sweep} --load 0.5 --out", tmp_path).stderr


def test_plan_sweeps_several_policies(tmp_path):
    result = result_of(f"plan {PAPER} --model mean-field --sweep --compare jiq,jsq --plot", tmp_path / "plot.svg")
    assert [each["name"] for each in result["sweep"]] == ["jiq", "jsq"] * 10
    assert result["winners"][-1]["winners"] == ["jsq"]
    assert "<!-- jiq -->" in words_in(tmp_path / "plot.svg")


@pytest.mark.parametrize(
    ("loads", "message"), [("0,7", "with a point"), ("0.3,x", "takes numbers"), ("0.3,-1", "above 0")]
)
def test_bad_loads_are_named(loads, message):
    done = paceline(f"simulate {PAPER} --load {loads}")
    assert (done.returncode, message in done.stderr) == (2, True)


@pytest.mark.slow
def test_emulate_measures_the_queues_of_three_classes_beside_theory(tmp_path):
    (tmp_path / "three.toml").write_text(THREE_SPEEDS)
    # Until the speeds are learned, requests pile up at the slowest class. On a busy machine that takes 20 s to clear.
    flags = "--policy jiq --query 1,1,1 --safe --load 0.6 --warm-up 40s --duration 50s --processes 2 --out run"
    result = result_of("emulate three.toml", flags, cwd=tmp_path)
    assert list(result["utilisation"]) == ["class1", "class2", "class3"] and result["failures"] == 0
    for method in ("predicted", "mean_field"):
        assert result["utilisation"] == approx(result[f"{method}_utilisation"], abs=0.12)
        for name, shares in result["queue_lengths"].items():
            assert sum(shares) == approx(1) and shares[:2] == approx(
                result[f"{method}_queue_lengths"][name][:2], abs=0.12
            )
    assert {row["source"] for row in rows(tmp_path / "run/queues.csv")} == {"theory", "simulated", "measured"}
    assert "<!-- class3 -->" in words_in(tmp_path / "run/queues-jiq-0.6.svg")


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_manuals_three_commands_work_with_an_installed_paceline(tmp_path):
    subprocess.run(
        python("hatchling", "build", "-t", "wheel", "-d", tmp_path),
        cwd=ROOT,
        env=os.environ | {"PACELINE_COMPILE": "0"},
        check=True,
    )
    site, empty = tmp_path / "site", tmp_path / "empty"
    subprocess.run(
        python("pip", "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl")), check=True
    )
    empty.mkdir()
    installed = os.environ | {"PATH": f"{site}/bin{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import paceline_planner; print(paceline_planner.__file__)"]
    assert subprocess.check_output(where, cwd=empty, env=installed, text=True).startswith(str(site))
    subprocess.run(["sh", "-ec", example("docs/own-policy.md", "cat > mine.py")], cwd=empty, env=installed, check=True)
    assert all(
        f"<!-- {word} -->" in words_in(empty / "measured/latency.svg")
        for word in ("mine.py", "theory", "simulated", "measured")
    )
    mine = [row for row in rows(empty / "measured/results.csv") if row["contender"] == "mine.py"]
    assert [(row["load"], row["source"]) for row in mine] == [
        (load, source) for load in ("0.3", "0.6", "0.8") for source in ("theory", "simulated", "measured")
    ]
    assert {row["served_share"] for row in mine} == {"1"}
    run = json.loads((empty / "measured/run.json").read_text())
    assert (len(run["results"]), len(run["winners"]), run["complete"]) == (6, 3, True)
    assert not [warning for result in run["results"] for warning in result["warnings"] if "failed" in warning]
    assert len(rows(empty / "simulated/results.csv")) == 15
