"""Paceline's router against Ray's default, on 2 fast and 6 slow replicas at ratio 5 and load 0.4.

Ray may contact outside services, so run this in a network namespace that has only loopback, as `make bench` does.
"""

import asyncio
import random
import statistics
import time
from typing import Any

import ray
from ray import serve
from ray.serve.config import RequestRouterConfig

from paceline_testbed.benchmarks.common import print_table, spread

_SERVICE_S = (0.08, 0.08, *[0.4] * 6)
_RATE_PER_S = 0.4 * sum(1 / s for s in _SERVICE_S)
_WARM_UP = 300
_REQUESTS = 400


class _Replica:
    """Serves one request at a time. Its speed is set after it starts, so the routers are told nothing."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()

    async def reconfigure(self, _: object, rank: Any) -> None:
        self._service_s = _SERVICE_S[rank.rank]

    async def __call__(self, size: float) -> None:
        async with self._lock:
            await asyncio.sleep(size * self._service_s)


async def _mean_s(handle: Any, seed: int, requests: int) -> float:
    async def call(due_at: float, size: float) -> float:
        await asyncio.sleep(due_at - time.monotonic())
        await handle.remote(size)
        return time.monotonic() - due_at

    rng = random.Random(seed)
    due_at = time.monotonic()
    calls = [call(due_at := due_at + rng.expovariate(_RATE_PER_S), rng.expovariate(1)) for _ in range(requests)]
    return statistics.fmean(await asyncio.gather(*calls))


def ray_router() -> None:
    ray.init(num_cpus=2, include_dashboard=False, log_to_driver=False, object_store_memory=100 << 20)
    serve.start(proxy_location="Disabled")
    options = {"num_replicas": len(_SERVICE_S), "ray_actor_options": {"num_cpus": 0}, "user_config": {"ranked": True}}
    ours = {"request_router_config": RequestRouterConfig(request_router_class="paceline_plugins.ray:PacelineRouter")}
    handles = [
        serve.run(serve.deployment(_Replica, **options, **more).bind(), name=name, route_prefix=None)
        for name, more in (("paceline", ours), ("default", {}))
    ]

    async def measure() -> list[list[float]]:
        rounds = ((0, _WARM_UP), (1, _REQUESTS), (2, _REQUESTS), (3, _REQUESTS))
        return [await asyncio.gather(*(_mean_s(handle, *each) for handle in handles)) for each in rounds][1:]

    means = asyncio.run(measure())
    row = [*(spread((pair[i] * 1e3 for pair in means), ".0f") for i in (0, 1)), spread(a / b for a, b in means)]
    print_table(("Paceline, ms", "Ray's default, ms", "Ratio"), [row])
    serve.shutdown()
    ray.shutdown()
