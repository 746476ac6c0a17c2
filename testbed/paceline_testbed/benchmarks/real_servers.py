"""Paceline with no settings against tuned HAProxies, in front of gunicorn."""

import asyncio
import json
import math
from collections.abc import Sequence

import numpy as np

from paceline_dispatcher.settings import tomlfile
from paceline_planner import Curve
from paceline_testbed.benchmarks.cases import TOLD
from paceline_testbed.benchmarks.common import interval, print_table, progress, start_paceline
from paceline_testbed.running import gunicorn, peers
from paceline_testbed.running.cluster import Cluster
from paceline_testbed.running.loadgen import Generator
from paceline_testbed.running.processes import Processes
from paceline_testbed.running.records import Record
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.scenario import Scenario

_NAMES = ("auto", *TOLD)
_POOLS = (2, 2, 4, 12)  # gunicorn workers
_POOL_LOAD = 0.8
_LEARNING = 2000  # requests. As many again are measured

Figures = dict[str, dict[str, float]]  # by contender


def _work(rate_per_s: float, warm_up_s: float, duration_s: float, seed: int) -> workload.Workload:
    fields = {"stages": [{"duration": duration_s, "rate": rate_per_s}], "warm_up": warm_up_s, "seed": seed}
    return workload.build(tomlfile.validate(Scenario, fields))


async def _balancer(processes: Processes, name: str, servers: Sequence[peers.Server]) -> Cluster:
    if name in TOLD:
        port, _ = await peers.start(processes, name, servers)
    else:
        port, _ = await start_paceline(processes, "serve", *(f"--backend=127.0.0.1:{s.port}" for s in servers))
    return Cluster(name, [f"http://127.0.0.1:{port}/"])


async def _send(work: workload.Workload, clusters: Sequence[Cluster]) -> Figures:
    records: list[Record] = []
    await Generator(work, 1.0, 0, records.append).run(clusters)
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
    rows = [_row(f"gunicorn, pools of {_POOLS}, at {_POOL_LOAD}", [await _gunicorn(seed) for seed in numbers])]
    times = [f"{name}, ms" for name in _NAMES]
    print_table(["Servers", *times, "Mean over best HAProxy's", "p99 over its p99", "Failed"], rows)
