import json
import os
import subprocess
import sys
import tempfile

import pytest

from support import alone, example

DRIVER = """
import asyncio, json, pathlib, ray
from collections import Counter
from ray import serve
from paceline_dispatcher.admin.status import Reported, pool_status
from service import Caller, Gated, Mistaken, Model, Pool

ray.init(num_cpus=2, include_dashboard=False, object_store_memory=100 << 20)
serve.start(proxy_location="Disabled")
small = {"ray_actor_options": {"num_cpus": 0}}
model = Model.options(num_replicas=3, user_config={"a": 1}, **small)
gate = pathlib.Path("gate").absolute()
others = Pool.options(**small).bind(), Gated.options(**small).bind(gate), Mistaken.options(**small).bind()
caller = serve.run(Caller.options(**small).bind(model.bind(), *others), route_prefix=None)
handle, pool, gated = (serve.get_deployment_handle(name, "default") for name in ("Model", "Pool", "Gated"))

async def shown(handle):
    async def read():
        return pool_status(Reported(router.request_router._fleet.live))

    router = handle._router._asyncio_router
    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(read(), router._event_loop))

async def fast_and_slow():
    burst = await asyncio.gather(*(handle.remote() for _ in range(60)))  # beyond max_ongoing_requests
    for cancelled in [handle.remote() for _ in range(10)]:
        cancelled.cancel()
    learned = False
    while not learned:  # timings on a busy machine are noisy, so no fixed number of requests is enough
        for _ in range(45):
            await asyncio.gather(*(handle.remote() for _ in range(3)))
        learned = {await handle.remote() for _ in range(20)} == {0}
    return {"burst": Counter(burst), "in_turn": Counter([await handle.remote() for _ in range(60)])}

async def limit():
    while True:
        for count in (1, 2, 3, 6, 4):
            await asyncio.gather(*(pool.work.remote() for _ in range(count)))
        backend = (await shown(pool))["backends"][0]
        if (backend["concurrency"], backend["at_least"]) == (2, False):
            return {"pool": backend}

async def from_a_replica():
    answers = [await asyncio.wait_for(caller.remote(count), 60) for count in (2, 8, 40)]
    while await caller.in_flight.remote():
        await asyncio.sleep(0.05)
    return {"from_a_replica": list(map(len, answers))}

async def backlog():
    async def until(key, count):
        while (await shown(gated))[key] != count:
            await asyncio.sleep(0.05)

    await gated.remote(None)
    calls = {number: gated.remote(number) for number in range(600)}
    await until("waiting", 500)  # the rest wait in Ray's own queue
    for number in range(100, 105):
        calls.pop(number).cancel()
    await until("clients_left", 5)
    gate.touch()
    answers = await asyncio.gather(*calls.values())
    return {"answers": answers, "replica": await gated.seen.remote(), "refused": (await shown(gated))["refused"]}

async def mistake():
    try:
        await serve.get_deployment_handle("Mistaken", "default").remote()
    except ValueError as error:
        return {"mistake": str(error)}

async def main():
    seen = await fast_and_slow() | await limit() | await from_a_replica() | await backlog()
    print(json.dumps(seen | await mistake()))

asyncio.run(main())
"""
BODY = """
    async def reconfigure(self, config, rank):
        self.rank = rank.rank

    async def __call__(self):
        await asyncio.sleep(0.15 if self.rank else 0.01)
        return self.rank


@serve.deployment(request_router_config=router, max_ongoing_requests=20)
class Pool:
    def __init__(self):
        self.workers = asyncio.Semaphore(2)

    async def work(self):
        async with self.workers:
            await asyncio.sleep(0.08)


limited = RequestRouterConfig(
    request_router_class=router.request_router_class,
    request_router_kwargs={"slots": 2, "limits": {"waiting": 500}},
)


@serve.deployment(request_router_config=limited, max_ongoing_requests=20)
class Gated:
    def __init__(self, gate):
        self.gate, self.numbers, self.held, self.most = gate, [], 0, 0

    async def __call__(self, number):
        if number is None:
            return None
        self.numbers.append(number)
        self.held += 1
        self.most = max(self.most, self.held)
        await asyncio.sleep(0.005)
        while not self.gate.exists():
            await asyncio.sleep(0.05)
        self.held -= 1
        return number

    async def seen(self):
        return {"numbers": sorted(self.numbers), "most": self.most}


unusable = {"timeouts": {"waiting": 1}}
mistaken = RequestRouterConfig(request_router_class=router.request_router_class, request_router_kwargs=unusable)


@serve.deployment(request_router_config=mistaken)
class Mistaken:
    async def __call__(self):
        return None


@serve.deployment
class Caller:
    def __init__(self, model, *_):
        self.model = model

    async def __call__(self, count):
        return await asyncio.gather(*(self.model.remote() for _ in range(count)))

    async def in_flight(self):
        router = self.model._router._asyncio_router.request_router
        return sum(backend.load.own for backend in router._fleet.backends.values())
"""


@pytest.mark.slow
def test_a_real_cluster(tmp_path, monkeypatch):
    """The router learns which replica is fast and how many calls one takes, and serves calls made inside a replica.
    A long backlog waits in it and is served whole within the slots, but for the calls that are cancelled.

    Ray is slow to start, so this is one test. It may contact outside services, so it gets a network of its own.
    """
    command = alone(f"{sys.executable} driver.py")
    (tmp_path / "service.py").write_text("import asyncio\n" + example("docs/integrations.md", "PacelineRouter") + BODY)
    (tmp_path / "driver.py").write_text(DRIVER)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("RAY_worker_niceness", "0")  # at Ray's 15, its processes hardly run on a busy machine
    with tempfile.TemporaryDirectory() as short:  # Ray's socket paths must be short
        environment = os.environ | {"RAY_USAGE_STATS_ENABLED": "0", "RAY_TMPDIR": short}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    seen = json.loads(next(line for line in done.stdout.splitlines() if line.startswith('{"burst"')))
    assert (len(seen["burst"]), sum(seen["burst"].values())) == (3, 60)
    assert seen["in_turn"]["0"] >= 55
    assert (seen["pool"]["slots"], seen["pool"]["concurrency"]) == (None, 2)
    assert seen["from_a_replica"] == [2, 8, 40]
    assert "timeouts.waiting is not available" in seen["mistake"]
    wanted = [number for number in range(600) if number not in range(100, 105)]
    assert (seen["answers"], seen["replica"], seen["refused"]) == (wanted, {"numbers": wanted, "most": 2}, 0)
