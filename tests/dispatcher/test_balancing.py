"""Where live requests go, and what the dispatcher learns and plans."""

import asyncio
import json
import os
import signal

import pytest
from pytest import approx

from paceline_dispatcher.planning.questions import Question
from paceline_dispatcher.planning.solver import Solver
from paceline_dispatcher.settings.presets import PRESETS
from paceline_planner import Fleet, Goal, System
from support import get, until
from support.sockets import HOLD, OK, Gate, reply, silent
from support.traffic import traffic


def report(**fields):
    return reply(200, json.dumps(fields).encode())


@pytest.mark.usefixtures("patient_probes")
async def test_requests_in_turn_all_go_to_the_fast_backend(rig):
    fast, *slow = [await rig.worker() for _ in range(4)]
    await rig.dispatcher(fast=[fast], slow=slow, policy="jsq")
    await rig.statuses(100)
    assert fast.report().arrivals == 100


async def test_a_busy_backend_is_avoided(rig):
    gate = Gate()
    origins = [await rig.origin(gate) for _ in "ab"]
    await rig.dispatcher(fast=origins, policy="jsq", d_fast=2)
    (await rig.client()).send(HOLD)
    await until(lambda: gate.held)
    await rig.statuses(200)
    assert sorted(len(origin.heads) for origin in origins) == [1, 200]


@pytest.mark.parametrize("policy", ["auto", "jsq"])
async def test_idle_backends_share_equally(rig, policy):
    origins = [await rig.origin() for _ in range(4)]
    dispatcher = await rig.dispatcher(fast=origins, policy=policy)
    dispatcher.router.rng.seed(1)
    await rig.statuses(1000)
    assert all(200 <= len(origin.heads) <= 300 for origin in origins)


async def test_unknown_concurrency_is_never_throttled(rig):
    gate = Gate()
    await rig.through(gate, policy="hold")
    clients = [await rig.client() for _ in range(300)]
    for client in clients:
        client.send(HOLD)
    await until(lambda: gate.held == 300)
    gate.opened.set()
    assert {(await client.read()).status for client in clients} == {200}
    assert "unknown_concurrency" in rig.dispatchers[0].status()["caveats"]


@pytest.mark.usefixtures("patient_probes")
@pytest.mark.parametrize("policy", ["auto", "jsq"])
async def test_none_waits_behind_another_dispatchers_long_request(rig, policy):
    workers = [await rig.worker() for _ in "ab"]
    a, b = [await rig.dispatcher(fast=workers, policy=policy) for _ in "ab"]
    await until(lambda: all(backend["probed"] for backend in b.status()["backends"]))
    long = asyncio.create_task(get(f"{a.url}/?size=100000"))
    busy = await until(lambda: next((worker for worker in workers if worker.report().in_flight), None))
    await rig.statuses(100, dispatcher=b)
    assert busy.report().arrivals == 1
    long.cancel()


async def test_auto_holds_when_alone_and_probes_when_others_send(rig):
    workers = [await rig.worker() for _ in "ab"]
    a, b = [await rig.dispatcher(*workers) for _ in "ab"]
    await rig.statuses(60, dispatcher=a)
    await until(lambda: a.status()["policy"] == "hold")
    assert "fastest free slot" in a.status()["reason"]
    await rig.statuses(20, dispatcher=b)
    await until(lambda: a.status()["policy"] == "sed")
    assert a.status()["reason"].startswith("Others are sending")


async def test_each_dispatcher_plans_for_the_total_rate(rig):
    workers = [await rig.worker() for _ in "ab"]
    a, b = [await rig.dispatcher(fast=workers) for _ in "ab"]
    async with traffic(a.url, 10), traffic(b.url, 10):
        await asyncio.sleep(3)
        await until(lambda: [d.status()["arrival_rate"] for d in (a, b)] == approx([20, 20], rel=0.1))


@pytest.mark.parametrize(
    "bad", [reply(404), reply(200, b"<html>"), report(in_flight=-1), reply(200, bytes(99_000)), silent]
)
async def test_a_broken_load_report_costs_one_warning(rig, caplog, bad):
    origins = [await rig.origin(report=report(in_flight=0)) for _ in "ab"]
    dispatcher = await rig.dispatcher(fast=origins, policy="jsq")
    await until(lambda: all(backend["probed"] for backend in dispatcher.status()["backends"]))
    origins[0].report = bad
    assert await rig.statuses(50) == [200] * 50
    await until(lambda: not dispatcher.router.backends[0].reporting.probed)
    origins[0].report = reply(500)
    await until(lambda: dispatcher.balancer.live.probing.failures["error"])
    assert await rig.statuses(50) == [200] * 50
    assert origins[0].heads
    assert caplog.text.count("gives no load report") == 1
    assert 'paceline_probe_failures_total{reason="error"} 0' not in await get(f"{dispatcher.admin}/metrics")


async def test_local_never_asks(rig):
    origin, client = await rig.through(load_source="local")
    await client.ask()
    assert origin.probes == 0


@pytest.mark.parametrize("preset", PRESETS)
async def test_an_inference_servers_gauges_are_polled(rig, preset):
    running, waiting = PRESETS[preset]

    def page(count):
        text = (
            f'# TYPE {running} gauge\n{running}{{model="a}} b"}} {count}.0\n{waiting} {count}\n{running}_by_reason 9\n'
        )
        return reply(200, text.encode())

    busy, idle = await rig.origin(OK, page(3)), await rig.origin(OK, page(0))
    dispatcher = await rig.dispatcher(busy, idle, load_source=preset)
    await until(lambda: [b["others_in_flight"] for b in dispatcher.status()["backends"]] == [6, 0])
    await rig.statuses(40)
    assert (len(idle.heads), idle.probes < 20) == (40, True)


async def test_waiting_is_not_taken_for_service(rig):
    dispatcher = await rig.dispatcher(fast=[await rig.worker(0.05)], policy="jsq", learning=True)
    await asyncio.gather(*(rig.statuses(5) for _ in range(10)))
    await until(lambda: dispatcher.status()["classes"]["fast"]["service_s"] == approx(0.05, rel=0.15))
    assert dispatcher.status()["measured_mean_s"] > 0.3


async def test_the_plan_follows_load_and_outlives_the_planning_process(rig):
    fast, slow = [await rig.worker(0.04) for _ in range(2)], [await rig.worker(0.2) for _ in range(8)]
    dispatcher = await rig.dispatcher(fast=fast, slow=slow, policy="jsq", model="mean-field", planning=True)

    def plans(p_slow):
        status = dispatcher.status()
        return status["predicted_mean_s"] and status["plan"]["p_slow"] == p_slow and status

    await asyncio.gather(*(rig.statuses(3) for _ in range(10)))
    async with traffic(dispatcher.url, 10):
        status = await until(lambda: plans(0), 60)
    os.kill(status["planner_pid"], signal.SIGKILL)
    async with traffic(dispatcher.url, 79):  # well past 70, where the best p_slow reaches 1
        status = await until(lambda: plans(1), 60)
    assert status["counts"]["planner_restarts"] == 1
    assert status["decisions"]["idle_fast"] and status["decisions"]["idle_slow"]
    async with traffic(dispatcher.url, 130):
        await until(lambda: "overload" in dispatcher.status()["caveats"])


async def test_the_analytic_plan_comes_at_once_and_the_refined_one_is_cached():
    solver, system = Solver(), System.at_load(Fleet.from_ratio(4, 16, 5), 0.9)

    def ask(load):
        return solver.answer(Question(system.with_load(load), Goal("jsq"), "finite"))

    first = ask(0.9)
    assert (first.refined, first.plan.p_fast, first.mean_field.mean_s) == (
        False,
        approx(0.839, abs=0.001),
        approx(1.595, abs=0.001),
    )
    refined = await until(lambda: (answer := ask(0.9)).refined and answer.finite.mean_s < 2.3 and answer, 200)
    assert 0.55 < refined.plan.p_fast < 0.75
    assert (ask(0.3).refined, ask(0.905).plan) == (False, refined.plan)


async def test_there_is_a_prediction_while_the_slow_backend_is_still_unused(rig):
    fast, slow = await rig.worker(0.02), await rig.worker(0.1)
    dispatcher = await rig.dispatcher(fast=[fast], slow=[slow], policy="jsq", model="mean-field", planning=True)
    await rig.statuses(10)
    await until(lambda: dispatcher.status()["predicted_mean_s"], 60)
    assert (dispatcher.status()["plan_source"], dispatcher.status()["plan"]["p_slow"]) == ("safe", 1)
