"""`paceline replay`, on logs of fleets whose truth is known."""

import base64
import gzip
import re
import signal
from functools import partial

import numpy as np
import pytest
from pytest import approx

from paceline_planner import Fleet, Group, System, finite
from paceline_planner.simulator import simulate
from paceline_testbed.replaying.replay import replay
from paceline_testbed.reports import replayed
from paceline_testbed.running.processes import python
from paceline_testbed.scenarios.scenario import load
from paceline_testbed.traces import logs
from support import ROOT, example, paceline, result_of, until
from support.logs import ingress, nginx, served

POOLS = load("pools").fleet()


def replay_of(lines, pool=None):
    reader = logs.Reader()
    reader.take(["\n".join(lines)], "log")
    return replay(reader.finish(), pool)


def described(requests, form=nginx):
    return replayed.describe(replay_of(map(form, requests)))


def true_mean_s(fleet, level, requests):
    """Under Paceline, from the true curves and sizes."""
    system, requests = System(fleet, level * fleet.capacity_per_s, probing=False), sorted(requests)
    arrivals_s, sizes = [r.at - requests[0].at for r in requests], [r.size for r in requests]
    return simulate(system, finite.best_plan(system, effort=0.05), arrivals_s=arrivals_s, sizes=sizes, warm_up=0).mean_s


@pytest.mark.parametrize("name", ["one-at-a-time", "pools", "small-quick"])
def test_the_check_the_promise_and_the_capacity_are_near_the_truth(name):
    fleet = load(name).fleet()
    requests = served(fleet, 0.7)
    result = described(requests)
    assert (result["verdict"], result["logged_routing"], result["requests"]) == ("gain", "least-connections", 3000)
    assert result["logged_mean_s"] == approx(np.mean([r.took_s for r in requests]), rel=0.001)
    assert result["logged_p99_s"] == approx(np.quantile([r.took_s for r in requests], 0.99), rel=0.001)
    assert result["simulated_logged_mean_s"] == approx(result["logged_mean_s"], rel=0.1)
    truth_s = true_mean_s(fleet, 0.7, requests)
    low_s, high_s = result["mean_response_range_s"]
    assert result["mean_response_s"] == approx(truth_s, rel=0.15)
    assert 0.6 * truth_s < low_s < truth_s < high_s < 1.6 * truth_s
    assert result["capacity_per_s"] == approx(fleet.capacity_per_s, rel=0.15)
    assert len(result["backends"]) == fleet.count


@pytest.mark.parametrize(
    ("name", "rule", "kept"),
    [("small-quick", "leastconn", slice(500, 3500)), ("one-at-a-time", "roundrobin", slice(None))],
)
def test_the_ends_of_a_log_and_backends_that_are_always_full_do_not_mislead(name, rule, kept):
    fleet = load(name).fleet()
    requests = served(fleet, 0.7, 4000, rule, seed=2)[kept]
    assert described(requests)["mean_response_s"] == approx(true_mean_s(fleet, 0.7, requests), rel=0.15)


def test_a_gain_is_not_denied_where_the_log_hides_a_curve():
    fleet = load("batching").fleet()
    assert described(served(fleet, 0.9))["verdict"] in ("gain", "unsure")


def test_changes_are_near_what_they_would_really_do():
    requests = served(POOLS, 0.6)
    changes = {change["change"]: change for change in described(requests)["changes"]}
    quick, slow = POOLS.groups
    for title, fleet, level in (
        ("25% more traffic", POOLS, 0.75),
        ("One more like 10.0.0.1:80", Fleet((Group(3, 0.1, 4), slow)), 0.6 / 1.3),
        ("Without 10.0.0.3:80", Fleet((quick, Group(3, 0.3, 4))), 0.6 / 0.9),
    ):
        there = served(fleet, level, 10_000)
        assert changes[title]["load"] == approx(level, rel=0.1)
        assert changes[title]["mean_response_s"] == approx(true_mean_s(fleet, level, there), rel=0.15)
        assert changes[title]["logged_routing_mean_response_s"] == approx(np.mean([r.took_s for r in there]), rel=0.15)
    assert changes["100% more traffic"]["mean_response_s"] is None


@pytest.mark.parametrize(
    ("rule", "name"),
    [
        ("roundrobin", "round robin"),
        ("two", "the less busy of two"),
        ("weighted", "weighted least-connections"),
        ("random", "a choice that ignores load"),
    ],
)
def test_the_logged_rule_is_recognised(rule, name):
    result = described(served(POOLS, 0.45, 1500, rule))
    assert result["logged_routing"] == name
    assert result["simulated_logged_mean_s"] == approx(result["logged_mean_s"], rel=0.1)


def test_request_classes_are_learned_with_their_costs():
    classes = (("/items/1", 0.4, 0.25), ("/items/2", 0.4, 0.25), ("/report", 0.2, 4))
    result = described(served(POOLS, 0.6, classes=classes))
    costs = {kind["name"]: kind["cost"] for kind in result["request_classes"]}
    assert costs == approx({"GET /items/{id}": 0.25, "GET /report": 4}, rel=0.15)


def test_equal_backends_have_nothing_to_gain():
    result = described(served(Fleet((Group(4, 0.1, 4),)), 0.4, 2000))
    assert result["verdict"] == "no_gain"
    assert result["mean_response_s"] == approx(result["logged_mean_s"], rel=0.05)


def test_a_thin_log_promises_nothing():
    result = described(served(POOLS, 0.7, 60))
    assert (result["verdict"], result["mean_response_s"], result["capacity_per_s"]) == ("too_thin", None, None)
    assert sum(backend["requests"] for backend in result["backends"]) == 60


def test_a_quiet_log_gives_capacity_only_as_a_lower_bound():
    fleet = load("batching").fleet()
    result = described(served(fleet, 0.1, 1000))
    assert result["at_least"]
    assert 0.1 < result["capacity_per_s"] / fleet.capacity_per_s < 1


def test_whole_seconds_are_said_to_blur_and_get_the_line_to_add():
    result = described(served(POOLS, 0.7, 1000), ingress)
    assert result["verdict"] == "unsure"
    assert re.search(r"whole seconds.*log-format-upstream: .*\$msec", result["message"], re.S)


def test_pools_are_kept_apart():
    lines = [
        *map(ingress, served(POOLS, 0.5, 150)),
        *map(partial(ingress, pool="api"), served(POOLS, 0.5, 90, first=9)),
    ]
    for pool, count in ((None, 150), ("api", 90), ("10.0.0.9:80", 90)):
        summary = replay_of(lines, pool).log.summary
        assert (summary.rows, summary.skipped["of other pools"]) == (count, 240 - count)


def test_backends_that_were_replaced_do_not_add_to_the_capacity():
    before = served(POOLS, 0.7, 1500)
    after = served(POOLS, 0.7, 1500, seed=2, first=11, at=1500 / (0.7 * POOLS.capacity_per_s))
    result = described(before + after)
    assert (len(result["backends"]), sum(backend["in_fleet"] for backend in result["backends"])) == (12, 6)
    assert result["capacity_per_s"] == approx(POOLS.capacity_per_s, rel=0.15)


def test_quick_failures_are_not_taken_for_speed():
    requests = served(POOLS, 0.6, 2000)
    failures = [nginx(r._replace(backend="10.0.0.99:80", took_s=0.001), 502) for r in requests[::10]]
    result = replayed.describe(replay_of([*map(nginx, requests), *failures]))
    assert (result["failed"], result["backends"][-1]["capacity_per_s"]) == (200, None)
    assert result["capacity_per_s"] == approx(POOLS.capacity_per_s, rel=0.15)


def test_a_long_log_is_replayed_in_stretches(monkeypatch):
    monkeypatch.setattr("paceline_testbed.replaying.stretches._LENGTH", 1500)
    monkeypatch.setattr("paceline_testbed.replaying.stretches._BUDGET", 3000)
    requests = served(POOLS, 0.7, 9000)
    result = described(requests)
    assert (result["requests"], result["replayed"]) == (9000, 3000)
    assert result["mean_response_s"] == approx(true_mean_s(POOLS, 0.7, requests), rel=0.15)


def test_the_readmes_example_prints_what_it_says(tmp_path):
    sample = re.search(r"paceline replay (\S+)", example("README.md", "paceline replay"))[1]
    result = result_of("replay", ROOT / sample, "--out", tmp_path)
    assert (result["verdict"], result["trace"]["format"]) == ("gain", "nginx")
    shown = re.search(r"from ([\d.]+) ms to ([\d.]+) ms", (ROOT / "README.md").read_text())
    assert [1000 * result["logged_mean_s"], 1000 * result["mean_response_s"]] == approx(
        list(map(float, shown.groups())), rel=0.05
    )
    assert result["capacity_per_s"] == approx(POOLS.capacity_per_s, rel=0.15)


def test_text_stays_text_and_clients_and_queries_stay_out(tmp_path):
    classes = (("/<script>alert(1)</script>", 0.5, 0.2), ("/\x1b[2J[bold]$x^$", 0.5, 1.8))
    requests = [r._replace(backend=f"unix:/<b>{r.backend}") for r in served(POOLS, 0.6, 600, classes=classes)]
    lines = [line + "\n" for line in map(nginx, requests)]
    (tmp_path / "old.gz").write_bytes(gzip.compress("".join(lines[:300]).encode()))
    done = paceline("replay -", tmp_path / "old.gz", "--out", tmp_path, input="".join(lines[300:]))
    assert done.returncode == 0, done.stderr
    assert "600 requests" in done.stdout and "[2J[bold]$x^$" in done.stdout
    page = (tmp_path / "report.html").read_text()
    pictures = [base64.b64decode(each).decode() for each in re.findall(r"base64,([^\"]+)", page)]
    assert len(pictures) == 4 and not any("mathdefault" in each for each in pictures)
    assert "&lt;script&gt;alert(1)" in page and "unix:/&lt;b&gt;" in page
    assert not re.search(r"<script|<b>|https?://", page)
    for text in (done.stdout, page, *pictures):
        assert not re.search("203\\.0\\.113\\.7|secret|\x1b", text)


def test_a_mistake_has_status_2_and_leaves_no_folder(tmp_path):
    done = paceline("replay nowhere.log", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (2, "paceline: cannot read nowhere.log: No such file or directory\n")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", [["replay"], ["simulate", "--k-fast=2", "--trace"]])
async def test_reading_shows_progress_and_stops_at_ctrl_c(processes, command):
    """Its input stays open, so only the signal can end it."""
    child = processes.start(python("paceline", *command, "-"))
    await until(lambda: "reading standard input" in processes.log(child), 200)
    child.send_signal(signal.SIGINT)
    await until(lambda: child.poll() is not None)
    assert (child.returncode, child.stdout.read()) == (130, b"")
