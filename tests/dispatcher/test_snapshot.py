"""What was learned outlives the learner."""

import asyncio
import json

import pytest
from pytest import approx

from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.routing.traffic.classes import RequestClass
from paceline_planner import InputError
from weather.clients import Clients
from weather.clock import simulated
from weather.dispatcher import Dispatcher
from weather.servers import capacity_per_s, fleet

GROUPS = ((1, {"service_s": 0.1, "slots": 8}), (2, {"service_s": 0.3, "cores": 3}))
KINDS = ((0.8, "GET /a", 0.5), (0.2, "GET /b", 3))


@pytest.mark.slow
@simulated
async def test_a_learner_that_restarts_has_forgotten_nothing_and_still_follows_a_change():
    servers = fleet(*GROUPS)
    async with Dispatcher(servers, 1).running() as dispatcher:
        clients = Clients(dispatcher, 1, kinds=KINDS)
        await clients.arrive(0.9 * capacity_per_s(servers), 40)
        await clients.finish()
        await asyncio.sleep(1)
        before = dispatcher.status()
        dispatcher.live.learner.killed = True
        await clients.loop(1, 5)
        after = dispatcher.status()
        servers[0].service_s = 0.2
        await clients.arrive(30, 30)
        assert dispatcher.status()["backends"][0]["service_s"] == approx(0.2, rel=0.2)
    assert after["counts"]["planner_restarts"] == 1
    assert before["backends"][0]["concurrency"] == 8
    for key in ("concurrency", "service_s", "capacity_per_s"):
        assert [b[key] for b in after["backends"]] == approx([b[key] for b in before["backends"]], rel=0.1)
    costs = [{kind["name"]: kind["cost"] for kind in status["request_classes"]} for status in (before, after)]
    assert costs[1] == approx(costs[0], rel=0.1)


@simulated
async def test_a_snapshot_is_small_json_and_means_the_same_in_another_dispatcher():
    async with Dispatcher(fleet(*GROUPS), 1).running() as dispatcher:
        await Clients(dispatcher, 1, kinds=KINDS).loop(12, 15)
        snapshot = dispatcher.live.estimator.snapshot()
    text = json.dumps(snapshot.encode())
    assert len(text) < 1000
    assert Snapshot.decode(json.loads(text)) == snapshot
    assert set(snapshot.backends) == {backend.estimate.key for backend in Dispatcher(fleet(*GROUPS), 2).servers}
    assert set(snapshot.classes) == {RequestClass(name).key for name in ("GET /a", "GET /b")}
    assert "GET" not in text


def test_a_snapshot_of_a_later_version_is_refused():
    with pytest.raises(InputError, match="version 2"):
        Snapshot.decode({"version": 2})
