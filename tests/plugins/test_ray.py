import json
import os
import subprocess
import sys
import tempfile

from support import alone, example

DRIVER = """
import asyncio, json, ray
from collections import Counter
from ray import serve
from paceline_dispatcher.admin.status import status
from service import Caller, Model, Pool

ray.init(num_cpus=2, include_dashboard=False, object_store_memory=100 << 20)
serve.start(proxy_location="Disabled")
small = {"ray_actor_options": {"num_cpus": 0}}
model = Model.options(num_replicas=3, user_config={"a": 1}, **small)
caller = serve.run(Caller.options(**small).bind(model.bind(), Pool.options(**small).bind()), route_prefix=None)
handle, pool = (serve.get_deployment_handle(name, "default") for name in ("Model", "Pool"))

def backends(handle):
    return status(handle._router._asyncio_router.request_router._fleet.live)["backends"]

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
        if (backends(pool)[0]["concurrency"], backends(pool)[0]["at_least"]) == (2, False):
            return {"pool": backends(pool)[0]}

async def from_a_replica():
    answers = [await asyncio.wait_for(caller.remote(count), 60) for count in (2, 8, 40)]
    while await caller.in_flight.remote():
        await asyncio.sleep(0.05)
    return {"from_a_replica": list(map(len, answers))}

async def main():
    print(json.dumps(await fast_and_slow() | await limit() | await from_a_replica()))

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


@serve.deployment
class Caller:
    def __init__(self, model, _):
        self.model = model

    async def __call__(self, count):
        return await asyncio.gather(*(self.model.remote() for _ in range(count)))

    async def in_flight(self):
        router = self.model._router._asyncio_router.request_router
        return sum(backend.load.own for backend in router._fleet.backends.values())
"""


def test_a_real_cluster(tmp_path, monkeypatch):
    """The router learns which replica is fast and how many calls one takes, and serves calls made inside a replica.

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
