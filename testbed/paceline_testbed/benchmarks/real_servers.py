"""Paceline with no settings against tuned HAProxies, in front of gunicorn and llama.cpp."""

import asyncio
import json
import math
import time
from collections.abc import Callable, Sequence

import aiohttp
import numpy as np
from yarl import URL

from paceline_dispatcher.settings import tomlfile
from paceline_planner import Curve
from paceline_testbed.benchmarks.cases import TOLD
from paceline_testbed.benchmarks.common import interval, print_table, progress, start_paceline
from paceline_testbed.running import gunicorn, llama, peers
from paceline_testbed.running.cluster import Cluster
from paceline_testbed.running.loadgen import Generator
from paceline_testbed.running.processes import Processes
from paceline_testbed.running.records import Record
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.scenario import Scenario

_NAMES = ("auto", *TOLD)
_POOLS = (2, 2, 4, 12)  # gunicorn workers
_POOL_LOAD = 0.8
_LEARNING = 2000  # requests. On gunicorn, as many again are measured
_LLAMA_LOAD = 0.7  # lower, as the generator and the balancer take their time from the same cores
_LLAMA_ROUNDS = 3  # for each seed. Turns are short, so that the machine's speed changes little within a round
_LLAMA_TURN_S = 6.0
_LLAMA_SETTLE_S = 0.5
_LLAMA_TIMING_S = 5.0
_TOKENS = 3  # in a request of size 1

Figures = dict[str, dict[str, float]]  # by contender


def _work(rate_per_s: float, warm_up_s: float, duration_s: float, seed: int) -> workload.Workload:
    fields = {"stages": [{"duration": duration_s, "rate": rate_per_s}], "warm_up": warm_up_s, "seed": seed}
    return workload.build(tomlfile.validate(Scenario, fields))


async def _balancer(processes: Processes, name: str, servers: Sequence[peers.Server], path: str = "/") -> Cluster:
    if name in TOLD:
        port, _ = await peers.start(processes, name, servers)
    else:
        port, _ = await start_paceline(processes, "serve", *(f"--backend=127.0.0.1:{s.port}" for s in servers))
    return Cluster(name, [f"http://127.0.0.1:{port}{path}"])


async def _send(
    work: workload.Workload, clusters: Sequence[Cluster], body_for: Callable[[float], object] | None = None
) -> Figures:
    records: list[Record] = []
    await Generator(work, 1.0, 0, records.append, body_for).run(clusters)
    figures = {}
    for cluster in clusters:
        own = [record for record in records if record.contender == cluster.name]
        times = [record.response_s for record in own if record.due_s >= 0 and not record.error] or [math.nan]
        figures[cluster.name] = {
            "mean_s": float(np.mean(times)),
            "p99_s": float(np.quantile(times, 0.99)),
            "requests": len(times),
            "failures": sum(bool(record.error) for record in own),
        }
    return figures


async def _gunicorn(seed: int) -> Figures:
    """Side by side from a cold start, each contender with pools of its own."""
    with Processes() as processes:
        clusters = []
        for name in _NAMES:
            servers = [peers.Server(await gunicorn.start(processes, n), Curve(gunicorn.SERVICE_S, n)) for n in _POOLS]
            clusters.append(await _balancer(processes, name, servers))
        await asyncio.sleep(gunicorn.BOOT_S)
        rate_per_s = _POOL_LOAD * sum(_POOLS) / gunicorn.SERVICE_S
        half_s = _LEARNING / rate_per_s
        figures = await _send(_work(rate_per_s, half_s, half_s, seed), clusters)
    progress(json.dumps({"case": "gunicorn", "seed": seed, **figures}))
    return figures


def _completion(size: float) -> object:
    return {"prompt": "Hello", "max_tokens": math.ceil(size * _TOKENS), "ignore_eos": True, "temperature": 0}


async def _timed(server: llama.Server) -> peers.Server:
    """Its mean time for a request alone, over evenly spread quantiles of the sizes."""
    sizes = -np.log1p(-(np.arange(10) + 0.5) / 10)
    requests = 0
    async with aiohttp.ClientSession(raise_for_status=True) as session:

        async def complete(size: float) -> None:
            async with session.post(f"{server.url}/v1/completions", json=_completion(size)) as reply:
                await reply.read()

        await complete(1.0)  # reads the model into memory
        began_at = time.monotonic()
        while (took_s := time.monotonic() - began_at) < _LLAMA_TIMING_S:
            for size in sizes / sizes.mean():
                await complete(size)
            requests += len(sizes)
    return peers.Server(URL(server.url).port or 0, Curve(took_s / requests))


async def _llama(seeds: Sequence[int]) -> list[Figures]:
    """The servers compute, so contenders take turns at the same two. One dispatcher learns, then serves all seeds."""
    with Processes() as processes:
        started = [await llama.start(processes, llama.Settings(kind)) for kind in ("Q8_0", "F32")]
        servers = await asyncio.gather(*map(_timed, started))  # both at once, as they will run
        progress(json.dumps({"case": "llama.cpp", "service_s": [server.curve.service_s for server in servers]}))
        rate_per_s = _LLAMA_LOAD * sum(server.curve.capacity_per_s for server in servers)
        clusters = [await _balancer(processes, name, servers, "/v1/completions") for name in _NAMES]
        await _send(_work(rate_per_s, 0.0, _LEARNING / rate_per_s, 0), clusters[:1], _completion)
        runs = []
        for seed in (_LLAMA_ROUNDS * seed + n for seed in seeds for n in range(_LLAMA_ROUNDS)):
            work = _work(rate_per_s, _LLAMA_SETTLE_S, _LLAMA_TURN_S, seed)
            figures: Figures = {}
            for cluster in clusters:
                figures |= await _send(work, [cluster], _completion)
            progress(json.dumps({"case": "llama.cpp", "seed": seed, **figures}))
            runs.append(figures)
            clusters.append(clusters.pop(0))  # none always goes first
    return runs


def _row(title: str, runs: list[Figures]) -> list[object]:
    best = min(TOLD, key=lambda peer: sum(run[peer]["mean_s"] for run in runs))
    return [
        title,
        *(interval([1000 * run[name]["mean_s"] for run in runs], ".0f") for name in _NAMES),
        *(interval([run["auto"][key] / run[best][key] for run in runs]) for key in ("mean_s", "p99_s")),
        sum(run[name]["failures"] for run in runs for name in _NAMES),
    ]


async def real_servers(*seeds: str) -> None:
    numbers = [int(seed) for seed in seeds or "123"]
    rows = [
        _row(f"gunicorn, pools of {_POOLS}, at {_POOL_LOAD}", [await _gunicorn(seed) for seed in numbers]),
        _row(f"llama.cpp, Q8_0 and F32, at {_LLAMA_LOAD}", await _llama(numbers)),
    ]
    times = [f"{name}, ms" for name in _NAMES]
    print_table(["Servers", *times, "Mean over best HAProxy's", "p99 over its p99", "Failed"], rows)
