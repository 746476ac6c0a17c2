"""A policy of the user's own, in a dispatcher."""

import asyncio
import signal
import time
from pathlib import Path

import numpy as np
from pytest import approx

from paceline_dispatcher.planning.estimator import TICK_S
from paceline_planner import Fleet, Group, Plan, System
from paceline_planner.simulator import simulate
from support import example, get, serve, status_when, until
from support.policies import written
from support.simulated import World


def test_the_router_and_the_simulator_agree_request_by_request():
    fleet = Fleet((Group(1, 0.2, 2), Group(1, 0.7), Group(1, 1.5, 3)))
    for name, load in (("QuickestFree", 0.8), ("InTurn", 0.2), ("Dawdles", 0.3)):
        system, plan = System.at_load(fleet, load), Plan(f"support.policies:{name}", query=(1, 1, 1))
        world = World(fleet, plan)
        run = world.run(system.rate_per_s, 2000)
        world.finish()
        simulated = np.zeros(2000)
        simulate(system, plan, arrivals_s=run.arrivals, sizes=run.sizes, responses_s=simulated)
        assert run.responses == approx(simulated.tolist()), name
        assert world.router.sender.mistakes == 0


async def test_the_manuals_class_with_a_name_routes_and_gets_no_plan(rig):
    exec(example("docs/api.md", "class Last(Policy)").partition("print")[0], {})
    workers = [await rig.worker(name=name) for name in "abc"]
    dispatcher = await rig.dispatcher(fast=workers[:2], slow=workers[2:], policy="last", planning=True)
    assert await rig.statuses(30) == [200] * 30
    await until(lambda: dispatcher.balancer.live.decider.answer)
    assert [backend.load.sent for backend in dispatcher.router.backends] == [0, 0, 30]
    status = dispatcher.status()
    assert (status["policy"], status["predicted_mean_s"], status["counts"]["planner_restarts"]) == ("last", None, 0)


async def test_its_sample_is_probed_and_shows_other_senders(rig, tmp_path, patient_probes):
    busy, free = await rig.worker(name="busy"), await rig.worker(name="free")
    file = written(tmp_path, "return Sample([*pool.members, pool.members[0]])")
    dispatcher = await rig.dispatcher(fast=[busy, free], policy=file, load_source="probe")
    await until(lambda: all(backend.reporting.probed for backend in dispatcher.router.backends))
    others = [asyncio.create_task(get(f"{busy.url}/?size=60000")) for _ in range(3)]
    await until(lambda: dispatcher.router.backends[0].requests == 3)
    answered = dispatcher.status()["probes"]["answered"]
    assert await rig.statuses(10) == [200] * 10
    assert [backend.load.sent for backend in dispatcher.router.backends] == [0, 10]
    assert dispatcher.status()["probes"]["answered"] >= answered + 20
    for task in others:
        task.cancel()


async def test_it_holds_a_request_back(rig):
    await rig.dispatcher(await rig.origin(), policy="support.policies:Dawdles")
    began_at = time.monotonic()
    assert await rig.statuses(2) == [200] * 2
    assert time.monotonic() - began_at > 0.49


async def test_no_mistake_costs_a_request(rig, tmp_path):
    answers = "[lambda: 1 / 0, lambda: None, Wait, sys.exit, lambda: Sample([]), lambda: Sample(pool.members)]"
    file = Path(written(tmp_path, f"import sys\nself.calls += 1\nreturn {answers}[self.calls % 6]()"))
    file.write_text(file.read_text() + "\n    def choose(self, plan, sample):\n        raise KeyError\n")
    dispatcher = await rig.dispatcher(await rig.origin(), await rig.origin(), policy=str(file))
    assert await rig.statuses(24) == [200] * 24
    assert dispatcher.status()["counts"]["policy_errors"] == 24


async def test_serve_logs_the_line_and_a_reload_takes_up_the_mended_file(rig, processes, tmp_path):
    first, last = await rig.origin(), await rig.origin()
    file = written(tmp_path, "return pool.members[2]")
    child, url, admin = await serve(processes, "--fast", first.url, "--slow", last.url, "--policy", file)
    await get(url)
    await until(lambda: f"{file}, line 8: IndexError" in processes.log(child))
    assert "paceline_policy_errors_total 1.0" in await get(f"{admin}/metrics")
    written(tmp_path, "return (")
    child.send_signal(signal.SIGHUP)
    await status_when(admin, lambda status: status["counts"]["reload_failures"])
    written(tmp_path, "return pool.members[1]")
    child.send_signal(signal.SIGHUP)

    async def mended():
        before = len(last.heads)
        for _ in range(5):
            await get(url)
        return len(last.heads) == before + 5

    await until(mended)
    errors = (await get(f"{admin}/status"))["counts"]["policy_errors"]
    assert await mended() and (await get(f"{admin}/status"))["counts"]["policy_errors"] == errors


async def test_a_reload_that_is_refused_leaves_the_old_policy(rig, processes, tmp_path):
    first, last = await rig.origin(), await rig.origin()
    written(tmp_path, "return pool.members[0]")
    file = tmp_path / "paceline.toml"
    file.write_text('policy = "mine.py"\n')
    child, url, admin = await serve(processes, "--fast", first.url, "--slow", last.url, "--config", file)
    written(tmp_path, "return pool.members[1]")
    file.write_text('policy = "mine.py"\nslots = -1\n')
    child.send_signal(signal.SIGHUP)
    await status_when(admin, lambda status: status["counts"]["reload_failures"])
    await asyncio.sleep(3 * TICK_S)  # time for a new policy to be taken up, if it were
    for _ in range(5):
        await get(url)
    assert (len(first.heads), len(last.heads)) == (5, 0)
