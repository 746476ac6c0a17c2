import json
import os
import subprocess
import sys
import tempfile

from support import example, missing, need

DRIVER = """
import asyncio, json, ray
from collections import Counter
from ray import serve
from service import Model

ray.init(num_cpus=2, include_dashboard=False, object_store_memory=100 << 20)
serve.start(proxy_location="Disabled")
model = Model.options(num_replicas=3, ray_actor_options={"num_cpus": 0}, user_config={"a": 1})
handle = serve.run(model.bind(), route_prefix=None)

async def main():
    burst = await asyncio.gather(*(handle.remote() for _ in range(60)))  # beyond max_ongoing_requests
    for cancelled in [handle.remote() for _ in range(10)]:
        cancelled.cancel()
    learned = False
    while not learned:  # timings on a busy machine are noisy, so no fixed number of requests is enough
        for _ in range(45):
            await asyncio.gather(*(handle.remote() for _ in range(3)))
        learned = {await handle.remote() for _ in range(20)} == {0}
    print(json.dumps([Counter(burst), Counter([await handle.remote() for _ in range(60)])]))

asyncio.run(main())
"""
BODY = """
    async def reconfigure(self, config, rank):
        self.rank = rank.rank

    async def __call__(self):
        import asyncio

        await asyncio.sleep(0.15 if self.rank else 0.01)
        return self.rank
"""


def test_the_router_learns_which_replica_is_fast(tmp_path, monkeypatch):
    """Ray may contact outside services, so it gets a network of its own with only loopback."""
    alone = [need("unshare"), "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]
    if subprocess.run([*alone, "true"]).returncode:
        missing("a network namespace")
    (tmp_path / "service.py").write_text(example("docs/integrations.md", "PacelineRouter") + BODY)
    (tmp_path / "driver.py").write_text(DRIVER)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("RAY_worker_niceness", "0")  # at Ray's 15, its processes hardly run on a busy machine
    with tempfile.TemporaryDirectory() as short:  # Ray's socket paths must be short
        environment = os.environ | {"RAY_USAGE_STATS_ENABLED": "0", "RAY_TMPDIR": short}
        script = f"{need('ip')} link set lo up && {sys.executable} driver.py"
        done = subprocess.run(
            [*alone, "sh", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=220
        )
    assert done.returncode == 0, done.stderr
    burst, in_turn = json.loads(next(line for line in done.stdout.splitlines() if line.startswith("[{")))
    assert (len(burst), sum(burst.values())) == (3, 60)
    assert in_turn["0"] >= 55
