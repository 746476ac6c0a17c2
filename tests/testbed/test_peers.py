import asyncio
import re

import aiohttp
import pytest

from paceline_planner import Curve
from paceline_testbed.running import peers
from paceline_testbed.scenarios.contenders import ADAPTIVE, LEAST_TIME, UNTOLD
from support import get, missing, need


def test_peers_are_told_capacities_and_knees_in_order():
    servers = [peers.Server(1, Curve(0.2, 2)), peers.Server(2, Curve(0.2, 11, 0.1)), peers.Server(3, Curve(0.1, 6))]
    told = re.findall(r":(\d) weight (\d+) maxconn (\d+)", peers.haproxy_configuration("first", 80, servers, False))
    assert told == [("3", "120", "6"), ("2", "55", "11"), ("1", "20", "2")]


def test_a_told_haproxy_is_set_for_an_overload_only_when_asked():
    servers = [peers.Server(1, Curve(0.2, 7))]
    plain, guarded = (peers.haproxy_configuration("leastconn", 80, servers, False, queue_s=s) for s in (None, 0.5))
    for setting in ("maxconn 7", "timeout queue 500ms", "option abortonclose"):
        assert setting in guarded and setting not in plain


@pytest.mark.parametrize(("told_s", "limits"), [(0.002, True), (0.5, False)])
async def test_adaptive_envoy_refuses_while_replies_take_longer_than_it_was_told(rig, processes, told_s, limits):
    """Its limit starts at the knee of 4, and has to grow to the 8 that come at once."""
    need("envoy")
    worker = await rig.worker(0.1, 8)
    server = peers.Server(int(worker.url.rpartition(":")[2]), Curve(told_s, 4))
    port, _ = await peers.start(processes, ADAPTIVE, [server])

    async def status():
        async with aiohttp.request("GET", f"http://127.0.0.1:{port}/") as reply:
            return reply.status

    for _ in range(12):
        statuses = await asyncio.gather(*(status() for _ in range(8)))
    assert set(statuses) == ({200, 503} if limits else {200})


@pytest.mark.parametrize("checks", [False, True])
@pytest.mark.parametrize("peer", UNTOLD)
async def test_untold_peers_start_and_know_nothing(rig, processes, peer, checks):
    assert peers.binary(peer) or missing(peer)
    workers = [await rig.worker(0.001, name=name) for name in "ab"]
    ports = [int(worker.url.rpartition(":")[2]) for worker in workers]
    servers = [peers.Server(ports[0], Curve(0.001, 1000)), peers.Server(ports[1], Curve(100.0))]
    port, _ = await peers.start(processes, peer, servers, checks)
    names = [(await get(f"http://127.0.0.1:{port}/"))["worker"] for _ in range(60)]
    assert names.count("b") >= (1 if peer in ("traefik", LEAST_TIME) else 10)  # those keep to whichever answered sooner
