"""Learned curves as HAProxy's weights, and configured slots as its `maxconn`."""

import asyncio
from types import SimpleNamespace

import pytest

from paceline_dispatcher.settings.config import Config
from paceline_plugins.haproxy.sidecar import Sidecar
from support import get, status_when, until
from support.haproxy import HAProxy, column, names, shows
from support.sockets import OK, Gate, reply


class Pool:
    """A script with so many workers. With `batch` set, it answers only once it holds that many requests."""

    def __init__(self, size):
        self._workers = asyncio.Semaphore(size)
        self.batch = None

    async def __call__(self, wire):
        if self.batch:
            await self.batch.wait()
        else:
            async with self._workers:
                await asyncio.sleep(0.04)
        wire.send(OK)


async def learn(haproxy, *slots):
    async def learned():
        for count in (1, 3, 6, 14, 10):
            await asyncio.gather(*(get(haproxy.url) for _ in range(count)))
        status = await status_when(haproxy.admin, lambda status: True)
        return [backend["curve"] and backend["curve"]["knee"] for backend in status["backends"]] == list(slots)

    await until(learned, 150)


@pytest.mark.slow
async def test_weights_are_learned_and_given_back_and_learned_slots_never_block(rig, processes):
    pools = Pool(4), Pool(2)
    origins = [await rig.origin(pool) for pool in pools]
    haproxy = await HAProxy(processes, *origins, options=("weight 7", "weight 9 maxconn 50")).start()
    await haproxy.attach()
    await learn(haproxy, 4, 2)
    assert await column(haproxy.socket, "slim") == ["", "50"]
    large, small = map(int, await column(haproxy.socket, "uweight"))
    assert small < large == 100

    pools[0].batch = pools[1].batch = asyncio.Barrier(20)
    assert await asyncio.wait_for(asyncio.gather(*(get(haproxy.url) for _ in range(20))), 60) == ["ok"] * 20

    haproxy.sidecar.kill()
    await shows(haproxy.socket, "uweight", "7", "9")


async def test_the_users_lower_maxconn_stands_and_haproxy_queues(rig, processes):
    gate = Gate()
    origins = [await rig.origin(gate) for _ in range(2)]
    haproxy = await HAProxy(processes, *origins, options=("maxconn 2", "maxconn 9")).start()
    await haproxy.attach("--slots=4")
    await shows(haproxy.socket, "slim", "2", "4")
    held = asyncio.gather(*(get(f"{haproxy.url}/hold") for _ in range(10)))
    status = await status_when(haproxy.admin, lambda status: status["waiting"] == 4 and gate.held >= 6)
    assert ([backend["slots"] for backend in status["backends"]], gate.held) == ([2, 4], 6)

    haproxy.sidecar.kill()  # the next one must not take the last one's limit for the user's
    await haproxy.attach("--slots=6")
    await shows(haproxy.socket, "slim", "2", "6")
    await haproxy.ask("set maxconn server app/slow1 3")
    await status_when(haproxy.admin, lambda status: status["backends"][1]["slots"] == 3)
    assert await column(haproxy.socket, "slim") == ["2", "3"]
    gate.opened.set()
    assert await held == ["ok"] * 10


async def test_queued_requests_go_on_when_the_sidecar_dies(rig, processes):
    gate = Gate()
    haproxy = await HAProxy(processes, await rig.origin(gate), await rig.origin(gate)).start()
    await haproxy.attach("--slots=1")
    held = asyncio.gather(*(get(f"{haproxy.url}/hold") for _ in range(10)))
    await status_when(haproxy.admin, lambda status: status["waiting"])
    haproxy.sidecar.kill()
    await until(lambda: gate.held == 10)
    gate.opened.set()
    assert await held == ["ok"] * 10


@pytest.mark.parametrize(("status", "slow"), [(404, False), (500, False), (500, True)])
async def test_errors_are_load_only_for_as_long_as_they_take(rig, processes, status, slow):
    async def script(wire):
        crawls = b" /crawl" in wire.head
        await asyncio.sleep(0 if crawls and not slow else 1)  # as long as a backend is taken to need at first
        wire.send(reply(status) if crawls else OK)

    async def tick():
        await sidecar.mirror()
        sidecar.live.tick()
        await sidecar.push()

    haproxy = HAProxy(processes, await rig.origin(script), await rig.origin(script))
    haproxy.text = haproxy.text.replace("slow1", "fast2")  # one that is called slow is taken to need longer
    await haproxy.start()
    sidecar = Sidecar(Config(), str(haproxy.socket), "app")
    traffic = sidecar.live.router.traffic
    counted = []
    traffic.window = SimpleNamespace(add=lambda _, events: counted.append(events), events=0, seconds=0.0)
    await tick()
    for _ in range(2):
        await asyncio.gather(*(get(haproxy.url + path) for path in ["/"] * 10 + ["/crawl"] * 30))
        await tick()
    assert counted[-1] == pytest.approx(40 if slow else 10, abs=3)


async def test_a_line_that_is_missing_is_named(rig, processes):
    haproxy = HAProxy(processes, await rig.worker(name="fast"), await rig.worker(name="slow"))
    haproxy.text = "".join(line for line in haproxy.text.splitlines(keepends=True) if "paceline_queued" not in line)
    await (await haproxy.start()).attach()
    await names(haproxy.url, 5)
    await until(lambda: "lacks the line with paceline_queued" in processes.log(haproxy.sidecar))


async def test_a_plan_from_before_a_reload_may_name_a_server_that_is_gone(rig, processes):
    haproxy = await HAProxy(processes, await rig.worker(name="fast"), await rig.worker(name="slow")).start()
    sidecar = Sidecar(Config(), str(haproxy.socket), "app")
    await sidecar.mirror()
    haproxy.process.kill()
    haproxy.process.wait()
    haproxy.text = "".join(line for line in haproxy.text.splitlines(keepends=True) if "fast1" not in line)
    await haproxy.start()
    await sidecar.push()
    assert await names(haproxy.url, 5) == {"slow": 5}
    assert "ALERT" not in processes.log(haproxy.process)
