"""Whole runs with real processes, and their pages in a real browser."""

import asyncio
import json
import signal

import pandas
import pytest
from pytest import approx

from paceline_testbed.running.processes import python
from paceline_testbed.scenarios.contenders import PEERS
from support import command_line, descendants, need, result_of, until
from support.sockets import reply

NAME = "<img src=x onerror=alert(1)> & $x^$"
FLEET = "--k-fast 1 --k-slow 2 --fast-time 40ms --slow-time 200ms --load 0.6"


@pytest.mark.slow
async def test_a_run_its_records_and_its_report(page, tmp_path):
    groups = f'[[workers]]\nname = "{NAME}"\nclass = "fast"\ncount = 2\nservice_time = "100ms"\n'
    groups += '[[workers]]\nclass = "slow"\ncount = 3\nservice_time = "300ms"\n'
    stages = "".join(f"[[stages]]\nduration = 4\nload = {load}\n" for load in (0.4, 0.6))
    (tmp_path / "s.toml").write_text(f'name = "{NAME}"\npolicy = "jsq"\ndispatchers = 2\nseed = 5\n{groups}{stages}')
    result = await asyncio.to_thread(result_of, "emulate", tmp_path / "s.toml", "--out", tmp_path / "run")
    records, about = pandas.read_csv(tmp_path / "run/requests.csv"), json.loads((tmp_path / "run/run.json").read_text())
    assert len(records) == result["requests"] == 24 + 48 + 72
    assert records[records.due_s >= 0].response_s.mean() == approx(result["mean_response_s"], rel=1e-4)
    assert (records.response_s >= records.waiting_s + records.service_s).all()
    assert (set(records.dispatcher), result["failures"], about["seed"], about["complete"]) == ({0, 1}, 0, 5, True)
    assert min(result[key] for key in ("predicted_mean_s", "simulated_mean_s", "mean_field_mean_s")) > 0.1
    await page.goto((tmp_path / "run/report.html").as_uri())
    text = await page.inner_text("main")
    assert (await page.inner_text("h1"), f"2 × {NAME}" in text, result["verdict"] in text.replace("\n\n", "\n")) == (
        NAME,
        True,
        True,
    )
    assert f"{result['stages'][0]['mean_response_s'] * 1000:.1f} ms" in text
    assert await page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5


@pytest.mark.slow
def test_peers_get_the_same_requests_and_survive_events(tmp_path):
    for name in ("haproxy", "nginx", "envoy"):
        need(name)
    events = "".join(
        f'[[events]]\nat = {at}\naction = "{action}"\nworkers = "a"\n' for at, action in ((0.2, "join"), (3, "die"))
    )
    stage = "[[stages]]\nduration = 5\nload = 0.7\n"
    (tmp_path / "s.toml").write_text(f'[[workers]]\nname = "a"\ncount = 2\nservice_time = "50ms"\n{stage}{events}')
    result = result_of("emulate", tmp_path / "s.toml", "--compare auto,peers,haproxy-paceline --out", tmp_path / "run")
    assert [each["name"] for each in result["results"]] == ["auto", "haproxy-paceline", *PEERS]
    records = pandas.read_csv(tmp_path / "run/requests.csv")
    assert set(records.groupby(["request", "due_s", "size"]).size()) == {7}
    assert set(records[records.due_s > 4].worker.dropna()) == {"a-2", "a-3"}
    assert (records.groupby("contender").error.count() < 10).all()
    assert result["failures"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
async def test_an_interrupted_run_keeps_its_records_and_leaves_no_process(processes, number):
    records = processes.folder / "run/requests.csv"
    child = processes.start(python("paceline", "emulate", *FLEET.split(), "--warm-up=0", "--out", records.parent))
    await until(lambda: records.exists() and records.read_text().count("\n") > 30, 100)
    started = descendants(child.pid)
    assert sum("paceline_testbed.running.host" in command_line(pid) for pid in started) == 3
    child.send_signal(number)
    assert await asyncio.to_thread(child.wait) == {signal.SIGINT: 130, signal.SIGKILL: -9}[number]
    await until(lambda: not any(map(command_line, started)))
    assert len(pandas.read_csv(records)) >= 30
    assert records.with_name("report.html").exists() == (number == signal.SIGINT)


async def test_load_for_a_running_dispatcher_records_failures_and_keeps_text_as_text(rig, tmp_path):
    body = json.dumps({"worker": "=1+1", "waiting_s": 0, "service_s": 0.001, "late_s": 0}).encode()
    dispatcher = await rig.dispatcher(await rig.origin(reply(200, body)), await rig.origin(reply(404)), policy="jsq")
    flags = f"emulate --url {dispatcher.url} --admin {dispatcher.admin} --rate 100 --duration 1 --warm-up 0 --out"
    result = await asyncio.to_thread(result_of, flags, tmp_path)
    records = pandas.read_csv(tmp_path / "requests.csv")
    assert (len(records), set(records.worker.dropna())) == (100, {"'=1+1"})
    assert result["failures"] == (records.status == 404).sum() > 0


@pytest.mark.slow
def test_a_machine_that_cannot_keep_up_is_named(tmp_path):
    result = result_of("emulate --k-fast 2 --fast-time 0.05ms --rate 200 --duration 1 --out", tmp_path)
    assert "This machine, not the fleet" in result["warnings"][0]
