"""wrk and locust keep gunicorn pools full, through Paceline with no settings and through nginx with the true weights.

All run at once, each with pools of its own and the same list of requests.
"""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp

from paceline_dispatcher.settings import tomlfile
from paceline_planner import Curve, InputError, units
from paceline_testbed.benchmarks.common import own_processor_us, print_table, processor_us, progress
from paceline_testbed.running import gunicorn, load_tools, peers
from paceline_testbed.running.load_tools import CONNECTIONS, Tally
from paceline_testbed.running.processes import Processes, python
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.scenario import Scenario

_POOLS = (1, 2, 4)  # gunicorn workers
_LENGTH_S = 300.0
_SETTLING_S = 30.0  # or half of a shorter run
_LISTED = 10_000  # requests
_REQUESTS = (  # costs are scaled to a mean of 1, which takes gunicorn.SERVICE_S
    {"path": "/page", "share": 72, "cost": 0.5},
    {"path": "/report", "share": 18, "cost": 3},
    {"path": "/icon", "share": 10, "cost": 0.01},
)
_CV2 = 0.1  # of the sizes on one path


@dataclass
class Pair:
    """One tool's two balancers."""

    tool: str
    nginx_url: str
    url: str
    admin_url: str
    pid: int
    loads: list[float] = field(default_factory=list)
    silences: int = 0  # times that /status gave no load


def _requests() -> list[tuple[str, float]]:
    stages = [{"duration": 1, "rate": _LISTED}]
    fields = {"requests": _REQUESTS, "sizes": "lognormal", "cv2": _CV2, "stages": stages, "warm_up": 0}
    work = workload.build(tomlfile.validate(Scenario, fields))
    return [(work.mix[index].path, size) for index, size in zip(work.classes, work.sizes, strict=True)]


async def _pools(processes: Processes) -> list[peers.Server]:
    ports = await asyncio.gather(*(gunicorn.start(processes, workers) for workers in _POOLS))
    return [peers.Server(port, Curve(gunicorn.SERVICE_S, n)) for port, n in zip(ports, _POOLS, strict=True)]


async def _start(processes: Processes, tool: str) -> Pair:
    nginx_port, _ = await peers.start(processes, "nginx", await _pools(processes))
    backends = [f"--backend=127.0.0.1:{server.port}" for server in await _pools(processes)]
    child = processes.start(python("paceline", "serve", *backends, "--listen=0", "--admin=0", "--json"))
    urls = await processes.announcement(child)
    return Pair(tool, f"http://127.0.0.1:{nginx_port}", urls["listen"], urls["admin"], child.pid)


async def _watch(pair: Pair, length_s: float) -> None:
    """It stops a second early, so as not to see the load end."""
    end_at = time.monotonic() + length_s - 1
    await asyncio.sleep(min(_SETTLING_S, length_s / 2))
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(5), raise_for_status=True) as session:
        while time.monotonic() < end_at:
            load = None
            with contextlib.suppress(aiohttp.ClientError, OSError):
                async with session.get(f"{pair.admin_url}/status") as reply:
                    load = (await reply.json())["load"]
            if load is None:
                pair.silences += 1
            else:
                pair.loads.append(load)
            await asyncio.sleep(1)


def _ratio(ours: float, theirs: float) -> str:
    return f"{ours / theirs:.3f}" if theirs else "–"


def _cells(pair: Pair, ours: Tally, theirs: Tally, own_share: float, whole_share: float) -> dict[str, str]:
    loads = f"{min(pair.loads):.2f} to {max(pair.loads):.2f}" if pair.loads else "–"
    return {
        "Replies a second, Paceline": f"{ours.replies_per_s:.1f}",
        "Replies a second, nginx": f"{theirs.replies_per_s:.1f}",
        "Rate over nginx's (target: 0.97 or more)": _ratio(ours.replies_per_s, theirs.replies_per_s),
        "Failures, Paceline (target: 0)": str(ours.failures),
        "Failures, nginx": str(theirs.failures),
        "p99, Paceline": units.show(ours.p99_s),
        "p99, nginx": units.show(theirs.p99_s),
        "p99 over nginx's (target: 1.2 or less)": _ratio(ours.p99_s, theirs.p99_s),
        "The dispatcher's share of a core": f"{own_share:.1%}",
        "The same with its planning processes": f"{whole_share:.1%}",
        "`load` in /status, once settled": loads + (f", and missing {pair.silences} times" if pair.silences else ""),
    }


async def _saturate(processes: Processes, pair: Pair, requests: Path, length_s: float) -> dict[str, str]:
    began_at = time.monotonic()
    own_before_us = own_processor_us(pair.pid)
    whole_before_us = processor_us(pair.pid)
    ours, theirs, _ = await asyncio.gather(
        load_tools.run(processes, pair.tool, pair.url, requests, length_s),
        load_tools.run(processes, pair.tool, pair.nginx_url, requests, length_s),
        _watch(pair, length_s),
    )
    took_us = (time.monotonic() - began_at) * 1e6
    own_share = (own_processor_us(pair.pid) - own_before_us) / took_us
    whole_share = (processor_us(pair.pid) - whole_before_us) / took_us
    return _cells(pair, ours, theirs, own_share, whole_share)


def _chosen(words: Sequence[str]) -> tuple[list[str], float]:
    """The tools, and the length of the run."""
    try:
        lengths_s = [units.seconds(word) for word in words if word not in CONNECTIONS]
    except InputError as error:
        raise SystemExit(f"{error}. The other arguments are wrk and locust") from None
    tools = [tool for tool in CONNECTIONS if tool in words] or list(CONNECTIONS)
    return tools, max(1.0, min(lengths_s, default=_LENGTH_S))


async def saturation(*words: str) -> None:
    tools, length_s = _chosen(words)
    for tool in tools:
        load_tools.find(tool)
    with Processes() as processes:
        requests = load_tools.listing(processes, _requests())
        pairs = [await _start(processes, tool) for tool in tools]
        await asyncio.sleep(gunicorn.BOOT_S)
        capacity_per_s = sum(_POOLS) / gunicorn.SERVICE_S
        progress(f"{length_s:g} s on pools of {_POOLS}, which can serve {capacity_per_s:g} requests a second")
        columns = await asyncio.gather(*(_saturate(processes, pair, requests, length_s) for pair in pairs))
    headings = [f"{tool}, {CONNECTIONS[tool]} connections" for tool in tools]
    print_table(["Figure", *headings], ([name, *(column[name] for column in columns)] for name in columns[0]))
