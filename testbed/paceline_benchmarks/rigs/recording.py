"""A real balancer's access log, written in front of an emulated fleet."""

import asyncio
import time
from collections.abc import Sequence
from pathlib import Path

from paceline_testbed.running import cluster
from paceline_testbed.running.loadgen import Generator
from paceline_testbed.running.processes import Processes
from paceline_testbed.running.records import Record
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.contenders import Contender
from paceline_testbed.scenarios.scenario import Scenario

# Each is told only the addresses.
WRITERS = {
    "nginx": "nginx/unweighted",
    "haproxy": "haproxy-leastconn/unweighted",
    "envoy": "envoy/unweighted",
    "caddy": "caddy",
    "traefik": "traefik",
}
_FLUSHED_S = 30.0
_LOOK_S = 0.05


def _requests_in(log: Path) -> int:
    """HAProxy also logs the empty connection by which we saw that it had started."""
    text = log.read_bytes()
    return text.count(b"\n") - text.count(b"<BADREQ>")


async def record(scenario: Scenario, program: str, log: Path, beside: Sequence[Contender] = ()) -> list[Record]:
    """Those `beside` it get the same requests, on their own copies of the fleet. Returns what the clients saw."""
    records: list[Record] = []
    work = workload.build(scenario)
    with Processes() as processes:
        contenders = (Contender(WRITERS[program], None), *beside)
        clusters = [await cluster.start(processes, scenario, each, 1, log) for each in contenders]
        await Generator(work, scenario.speedup, scenario.seed, records.append).run(clusters)
        deadline = time.monotonic() + _FLUSHED_S
        while _requests_in(log) < len(work.due_s) and time.monotonic() < deadline:
            await asyncio.sleep(_LOOK_S)
    return records
