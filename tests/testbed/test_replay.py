"""`paceline replay`, on logs of fleets whose truth is known."""

import asyncio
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
from paceline_testbed.reports import replayed
from paceline_testbed.running.processes import python
from paceline_testbed.scenarios.scenario import load
from support import ROOT, example, paceline, result_of, until
from support.browser import SIZES, cut_off, first_screen, keep
from support.logs import ingress, nginx, replay_of, served

POOLS = load("pools").fleet()


def described(requests, form=nginx):
    return replayed.describe(replay_of(map(form, requests)))


def true_mean_s(fleet, level, requests):
    """Under Paceline, from the true curves and sizes."""
    system, requests = System(fleet, level * fleet.capacity_per_s, probing=False), sorted(requests)
    arrivals_s, sizes = [r.at - requests[0].at for r in requests], [r.size for r in requests]
    return simulate(system, finite.best_plan(system, effort=0.05), arrivals_s=arrivals_s, sizes=sizes, warm_up=0).mean_s


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.parametrize(("path", "small", "large"), [("/admin", "", ""), ("/", " pool=admin", " pool=web")])
def test_a_small_upstream_is_a_pool_of_its_own(path, small, large):
    first = served(POOLS, 0.5, 12, first=20, at=-1, classes=((path, 1, 1),))
    log = replay_of([*(nginx(r) + small for r in first), *(nginx(r) + large for r in served(POOLS, 0.5, 150))]).log
    assert (log.summary.rows, log.summary.skipped["of other pools"]) == (150, 12)
    assert re.search(r"This is about (web|10\.0\.0\.[12]:80);", log.summary.notes[0])


def test_paths_that_never_recur_do_not_split_a_pool():
    requests = [
        r._replace(path=f"/page-{chr(97 + n % 26)}{chr(97 + n // 26)}") for n, r in enumerate(served(POOLS, 0.5, 150))
    ]
    assert len(replay_of(map(nginx, requests)).backends) == POOLS.count


@pytest.mark.slow
def test_backends_count_at_once_only_while_they_are_there():
    requests = sorted(served(Fleet((Group(20, 0.1),)), 0.6, 30_000))

    def pod(number, r):
        place = int(r.backend.split(".")[3].split(":")[0])
        return r._replace(backend=f"10.1.{(number + 15 * place) // 300}.{place}:80")

    result = described([pod(number, r) for number, r in enumerate(requests)])
    assert result["requests"] == 30_000
    assert sum(backend["in_fleet"] for backend in result["backends"]) == approx(20, abs=5)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["/poll", "/"])
def test_long_polls_are_not_taken_for_work(path):
    requests = served(POOLS, 0.8, 4000, classes=(("/", 0.95, 1), (path, 0.05, 0)))
    result = described(requests)
    assert result["trace"]["skipped"] == approx(sum(not r.size for r in requests), rel=0.2)
    assert result["capacity_per_s"] == approx(POOLS.capacity_per_s, rel=0.15)


def said_by(result):
    return " ".join(str(cell) for part in replayed.sections(result) for cell in (part.rows, part.remarks))


def test_a_log_whose_check_misses_claims_no_capacity_and_no_gain():
    result = replay_of(map(nginx, served(POOLS, 0.7, 1000)))
    assert "What if" in [part.title for part in replayed.sections(result)]
    result.forecast.check = result.forecast.check._replace(mean_s=1.84 * result.logged.mean_s)
    found = replayed.describe(result)
    assert (found["verdict"], found["headroom"], found["load"]) == ("unsure", None, None)
    assert {(change["load"], change["mean_response_s"]) for change in found["changes"]} == {(None, None)}
    assert "cannot tell" in found["message"] and "84%" in found["message"]
    assert "Headroom: not known" in said_by(result) and not re.search("over capacity|Paceline", said_by(result))


def test_a_lower_bound_never_shows_that_a_fleet_would_be_over_capacity():
    result = replay_of(map(nginx, served(load("batching").fleet(), 0.3, 1000)))
    assert result.forecast.capacity_range_per_s[1] is None and result.forecast.changes[3].load > 1
    assert "not known" in said_by(result) and "over capacity" not in said_by(result)


def test_an_overloaded_log_is_not_replayed_as_if_every_client_waited():
    result = described(served(POOLS, 1.2, 1500))
    assert (result["verdict"], result["headroom"]) == ("unsure", None)


@pytest.mark.slow
def test_long_paths_cut_no_figure_from_a_table(tmp_path):
    classes = (("/" + "long/" * 31, 0.8, 0.25), ("/report", 0.2, 4))
    (tmp_path / "log").write_text("\n".join(map(nginx, served(POOLS, 0.6, 1500, classes=classes))))
    printed = paceline("replay", tmp_path / "log", "--out", tmp_path).stdout
    assert re.search(r"^GET.* 1,\d{3} +0\.\d\d$", printed, re.M), printed


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
async def test_the_report_has_gain_doubt_and_headroom_on_its_first_screen(page, tmp_path, size):
    result = await asyncio.to_thread(result_of, "replay", ROOT / "docs/sample-access.log.gz", "--out", tmp_path)
    await page.set_viewport_size(size)
    await page.goto((tmp_path / "report.html").as_uri())
    await keep(page, "replay")
    seen = await first_screen(page)
    assert re.search(r"sample-access.log.gz: [\d,]+ requests in .* from 20\d\d-\d\d-\d\d", seen)
    assert (
        re.search(r"Gain\s+\d+%.*Doubt\s+±\d+%.*Headroom\s+(at least )?\d+%", seen, re.S) and result["message"] in seen
    )
    assert "nine times in ten" in await page.inner_text("main")
    assert await cut_off(page) == []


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


@pytest.mark.slow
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
    assert not re.search(r"<script|/<b>|https?://", page)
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
