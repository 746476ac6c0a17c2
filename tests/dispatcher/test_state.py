"""What was learned, across a restart."""

import json
from statistics import fmean, geometric_mean

import pytest
from pytest import approx

from paceline_dispatcher.operating.state import decode
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_planner import InputError
from support import ROOT, get, paceline, status_when, until
from support.operating import Operated
from support.traffic import traffic
from weather.clients import Clients
from weather.clock import now, run
from weather.dispatcher import Dispatcher
from weather.servers import FLEETS, capacity_per_s, fleet

STORED = (ROOT / "tests/released/stored/c86307c/state.json").read_text()


async def test_a_restart_starts_from_the_state_file_which_has_no_path_or_secret(rig, processes):
    worker, file = await rig.worker(0.01, 4, report=False), processes.folder / "state.json"
    site = Operated(processes).configure(a=worker)
    site.file.write_text(site.file.read_text() + 'headers = { Authorization = "swordfish" }')
    await site.start("--state", file)
    async with traffic(f"{site.url}/swordfish", 50):
        await status_when(site.admin, lambda status: (status["backends"][0]["curve"] or {}).get("requests", 0) > 30)
    site.child.terminate()
    await until(lambda: site.child.poll() == 0)
    assert "swordfish" not in file.read_text()
    (saved,) = decode(file.read_bytes())["default"].backends.values()
    await site.start("--state", file)
    assert (await get(f"{site.admin}/status"))["backends"][0]["curve"]["service_s"] == saved.curve.service_s


def test_version_1_opens_whole():
    (snapshot,) = decode(STORED.encode()).values()
    assert json.loads(json.dumps(snapshot.encode())) == json.loads(STORED)["pools"]["default"]
    assert [fit.limited for fit in snapshot.fits().values()] == [True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "damaged"),
        (STORED[:200], "damaged"),
        ("[" * 100_000, "damaged"),
        ('{"version": 1}', "not a state file"),
        (STORED.replace('"version": 1', '"version": 2', 1), "format version 2"),
        (STORED.replace('"pools": {', '"pools": {"x": 1, '), "damaged"),
        *((STORED.replace("0.125", bad), "curve") for bad in ("NaN", "-1", "1e999", '"soon"', "null")),
        (STORED.replace('"knee": 4', '"knee": 0'), "curve"),
        (STORED.replace('"requests": 500', '"requests": -5'), "bad backends"),
    ],
    ids=range(13),
)
def test_a_file_that_cannot_be_used_is_named(text, message):
    with pytest.raises(InputError, match=message):
        decode(text.encode())


async def test_such_a_file_gives_a_warning_and_a_cold_start_and_is_kept(rig, processes):
    file = processes.folder / "state.json"
    file.write_text("someone else's")
    site = await Operated(processes).configure(a=await rig.origin()).start("--state", file)
    assert await rig.statuses(1, dispatcher=site) == [200]
    site.child.terminate()
    await until(lambda: site.child.poll() == 0)
    assert site.log.count("starting cold") == 1
    assert decode(file.read_bytes()).keys() == {"default"}
    assert file.with_name("state.json.unread").read_text() == "someone else's"


def test_the_state_cannot_overwrite_the_configuration(tmp_path):
    (tmp_path / "c.toml").write_text('state = "c.toml"\n[[backends]]\nurl = "a:1"')
    assert "is the configuration already" in paceline("check", tmp_path / "c.toml").stderr


async def first_requests(name, load, seed, snapshot=None, after=0):
    """The mean of 500 that come `after` so many, and what has been learned by then."""
    servers = fleet(*FLEETS[name])
    rate_per_s = load * capacity_per_s(servers)
    dispatcher = Dispatcher(servers, seed)
    if snapshot:
        dispatcher.live.decider.restore(snapshot)
    async with dispatcher.running():
        await Clients(dispatcher, -seed).arrive(rate_per_s, after / rate_per_s)
        learned = dispatcher.live.estimator.snapshot()
        clients = Clients(dispatcher, seed)
        began_at = now()
        await clients.arrive(rate_per_s, 500 / rate_per_s)
        await clients.finish()
    return fmean(clients.times_s(began_at)), learned


def swapped(snapshot):
    """The first kind of backend is taken for the last, and the last for the first."""
    first, *_, last = snapshot.backends.values()
    count = sum(
        each.curve.knee == first.curve.knee and each.curve.service_s < 1.5 * first.curve.service_s
        for each in snapshot.backends.values()
    )
    wrong = {key: last if number < count else first for number, key in enumerate(snapshot.backends)}
    return Snapshot(wrong, *snapshot[1:])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["one-at-a-time", "pools", "more-cores"])
def test_a_true_state_starts_at_the_steady_mean_and_a_wrong_one_is_soon_overruled(name):
    true, wrong = [], []
    for seed in (1, 2, 3):
        steady_s, learned = run(first_requests(name, 0.7, seed, after=2000))
        true.append(run(first_requests(name, 0.7, seed, learned))[0] / steady_s)
        wrong.append(
            run(first_requests(name, 0.7, seed, swapped(learned)))[0] / run(first_requests(name, 0.7, seed))[0]
        )
    assert geometric_mean(true) == approx(1, abs=0.1)
    assert geometric_mean(wrong) == approx(1, abs=0.2)
