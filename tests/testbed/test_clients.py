"""Clients that hang up, try again, or wait for each reply."""

import asyncio
import itertools
import json
import random

import pandas
import pytest
from pytest import approx

from paceline_dispatcher.serve import raise_file_limit
from paceline_dispatcher.settings import tomlfile
from paceline_planner import InputError
from paceline_planner.units import show_share
from paceline_testbed.results.analysis import analyse
from paceline_testbed.running.cluster import Cluster
from paceline_testbed.running.loadgen import Generator
from paceline_testbed.running.processes import free_port
from paceline_testbed.running.records import HUNG_UP, INTERRUPTED, Record
from paceline_testbed.scenarios import scenario, workload
from support import example, need, paceline, result_of, until
from support.sockets import reply

WORKERS = '[[workers]]\nname = "a"\nservice_time = "100ms"\nslots = 2\n'
STAGE = "[[stages]]\nduration = 10\nload = 0.5\n"
USERS = "[[stages]]\nduration = 10\nusers = 3\n"


def described(*stages, **more):
    return tomlfile.validate(scenario.Scenario, {"stages": stages, "warm_up": 0, **more})


async def sent(urls, *stages, **more):
    records = []
    given = described(*stages, **more)
    clusters = [Cluster(str(number), [url]) for number, url in enumerate(urls)]
    await Generator(workload.build(given), given.speedup, 1, records.append).run(clusters)
    return sorted(records)


@pytest.fixture
async def silent():
    """A server that never answers. For each connection, it notes whether the client has closed it."""
    closed = []

    async def hear(reader, writer):
        number = len(closed)
        closed.append(False)
        await reader.read()
        closed[number] = True
        writer.close()

    async with await asyncio.start_server(hear, "127.0.0.1", 0, backlog=4096) as server:
        yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", closed


async def test_a_client_closes_its_connection_and_tries_again(silent):
    url, closed = silent
    records = await sent([url], {"duration": 1, "rate": 5}, clients={"timeout": 2, "retries": 1}, speedup=5)
    assert [(record.error, record.attempts) for record in records] == [(HUNG_UP, 2)] * 5
    assert all(3.9 < record.response_s < 19 for record in records)  # on the scenario's clock, with timers in ms
    await until(lambda: closed == [True] * 10)


@pytest.mark.slow
async def test_thousands_can_be_outstanding(silent):
    raise_file_limit()
    records = await sent([silent[0]], {"duration": 0.1, "rate": 45_000}, clients={"timeout": 2})
    assert [record.error for record in records] == [HUNG_UP] * 4500


@pytest.mark.parametrize(("status", "attempts"), [(200, 1), (404, 1), (429, 3), (500, 3), (503, 3)])
async def test_only_refusals_are_tried_again(rig, status, attempts):
    origin = await rig.origin(reply(status))
    records = await sent([origin.url], {"duration": 0.1, "rate": 40}, clients={"retries": 2})
    assert [(record.status, record.attempts) for record in records] == [(status, attempts)] * 4
    assert len(origin.heads) == 4 * attempts


async def test_a_failed_connection_is_tried_again():
    (record,) = await sent([f"http://127.0.0.1:{free_port()}"], {"duration": 0.1, "rate": 10}, clients={"retries": 2})
    assert (record.error, record.attempts) == ("ClientConnectorError", 3)


async def test_users_wait_for_their_replies_and_every_contender_gets_the_same(rig):
    urls = [(await rig.worker(service_s, 10)).url for service_s in (0.01, 0.03)]
    mix = [{"name": "a", "share": 1, "cost": 1}, {"name": "b", "share": 1, "cost": 3}]
    records = await sent(urls, {"duration": 0.7, "users": 4}, {"duration": 0.7, "users": 2}, requests=mix)
    quick, slow = ([record for record in records if record.contender == name] for name in "01")

    def most_outstanding(since_s):
        moments = [record.due_s for record in slow if record.due_s >= since_s]
        return max(sum(r.due_s >= since_s and 0 <= at - r.due_s < r.response_s for r in slow) for at in moments)

    assert (most_outstanding(0), most_outstanding(0.7)) == (4, 2)
    assert {record.request_class for record in slow} == {"a", "b"}
    assert all((a.size, a.request_class) == (b.size, b.request_class) for a, b in zip(quick, slow, strict=False))


async def test_a_user_pauses_after_a_failure(rig):
    records = await sent([(await rig.origin(reply(503))).url], {"duration": 0.5, "users": 1})
    assert 1 <= len(records) <= 6
    assert all(later.due_s - earlier.due_s > 0.09 for earlier, later in itertools.pairwise(records))


def test_patience_is_drawn_evenly_from_its_range():
    clients = described({"duration": 1, "rate": 1}, clients={"timeout": ["1s", "10s"]}).clients
    rng = random.Random(1)
    waits_s = sorted(clients.patience_s(rng) for _ in range(10_001))
    assert (waits_s[0], waits_s[5000], waits_s[-1]) == approx((1, 5.5, 10), abs=0.15)  # the median's error is 0.045


def test_a_reply_counts_in_the_stage_where_it_arrives():
    stages = [{"duration": 10, "rate": 0.2}] * 2
    given = described(*stages, workers=[{"service_time": 2}], clients={"timeout": 20, "retries": 1})
    outcomes = [(1, 12, 200, "", 2), (2, 40, 0, HUNG_UP, 2), (11, 1, 200, "", 1), (12, 1, 503, "status 503", 2)]
    records = [
        Record("x", number, 0, due_s, 1.0, 0.0, response_s, status, error, attempts=attempts)
        for number, (due_s, response_s, status, error, attempts) in enumerate(outcomes)
    ]
    result = analyse(given, workload.build(given), "x", records, [], True).describe()
    keys = ("goodput_per_s", "goodput_over_capacity", "served_share", "left", "refused", "retries")
    found = [[figures[key] for key in keys] for figures in (*result["stages"], result)]
    assert found == [[0, 0, 0.5, 1, 0, 2], [0.2, 0.4, 0.5, 0, 1, 1], [0.1, 0.2, 0.5, 1, 1, 3]]


def test_an_interrupted_stage_of_users_ends_where_it_got_to():
    given = described({"duration": 100, "users": 1})
    records = [Record("x", 0, 0, 0.0, 1.0, 0.0, 1.9, 200, ""), Record("x", 1, 0, 2.0, 1.0, 0.0, 1.0, 0, INTERRUPTED)]
    whole = analyse(given, workload.build(given), "x", records, [], True).whole
    assert (whole.end_s, whole.goodput.goodput_per_s, whole.goodput.served_share) == (2, 0.5, 1)


@pytest.mark.slow
def test_an_overload_with_real_processes(tmp_path):
    need("haproxy")
    compare = (
        'compare = ["jsq", "haproxy-leastconn/unweighted", "haproxy-leastconn"]\nsizes = "constant"\nwarm_up = 0\n'
    )
    stages = "[[stages]]\nduration = 1\nusers = 2\n[[stages]]\nduration = 2\nload = 3\n"
    (tmp_path / "s.toml").write_text(f"{compare}[clients]\ntimeout = 1.5\nretries = 1\n{WORKERS}{stages}")
    done = paceline("emulate", tmp_path / "s.toml", "--out", tmp_path / "run")
    assert done.returncode == 0, done.stderr
    ours, untold, told = results = json.loads((tmp_path / "run/run.json").read_text())["results"]
    assert (untold["left"] > 0, untold["refused"], told["refused"] > 0) == (True, 0, True)
    assert [stage["load"] for stage in ours["stages"]] == [None, approx(3)]
    assert {each[key] for each in (ours, *ours["stages"]) for key in ("predicted_mean_s", "simulated_mean_s")} == {None}
    records = pandas.read_csv(tmp_path / "run/requests.csv")
    assert (records.attempts - 1).sum() == sum(result["retries"] for result in results) > 0
    for text in (done.stdout, (tmp_path / "run/report.html").read_text()):
        assert "2 users from 0 s" in text and show_share(told["served_share"]) in text
        assert "There is no prediction" in text and "Theory held" not in text


@pytest.mark.parametrize("command", ["plan", "simulate --requests 2000"])
def test_models_refuse_users_and_say_that_they_leave_clients_out(tmp_path, command):
    file = tmp_path / "s.toml"
    settings = 'policy = "jsq"\nmodel = "mean-field"\n'
    file.write_text(settings + WORKERS + USERS)
    done = paceline(command, file)
    assert (done.returncode, "only emulate runs a stage with users" in done.stderr) == (2, True)
    file.write_text(f"{settings}[clients]\nretries = 1\n{WORKERS}{STAGE}")
    assert "leave out [clients]" in result_of(command, file)["notes"][0]


def test_the_documented_clients_load(tmp_path):
    (tmp_path / "s.toml").write_text(WORKERS + example("docs/scenarios.md", "[clients]"))
    given = scenario.load(tmp_path / "s.toml")
    assert (given.clients.timeout, given.clients.retries, given.has_users) == ((1, 10), 2, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[clients]\ntimeout = 0\n" + STAGE, "line 2.*between 0.001"),
        ("[clients]\ntimeout = 'soon'\n" + STAGE, "line 2.*not a duration"),
        ("[clients]\ntimeout = [1, 1e30]\n" + STAGE, r"line 2.*limit is 1e\+20"),
        ("[clients]\ntimeout = [10, 1]\n" + STAGE, "line 2.*shortest comes first"),
        ("[clients]\ntimeout = [1, 2, 3]\n" + STAGE, "line 2.*the shortest and the longest"),
        ("[clients]\nretries = 11\n" + STAGE, "line 2.*limit is 10"),
        ("retries = 1\n" + STAGE, r"line 1.*belongs under \[clients\]"),
        (USERS.replace("3", "5001"), "line 3.*limit is 5,000"),
        (USERS.replace("3", "0"), "line 3.*users"),
        (USERS + "rate = 1", "line 1.*either load"),
        (USERS + "ramp_to = 0", "line 1.*add a stage"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        scenario.load(tmp_path / "s.toml")
