"""A fresh fleet of simulated GPUs, with one contender in front of it."""

import asyncio
import time
from typing import NamedTuple

from paceline_benchmarks.rigs import chatting, dynamo, routers
from paceline_benchmarks.rigs.conversations import Conversation, Turn
from paceline_benchmarks.rigs.gpus import GpuFleet
from paceline_planner import Curve
from paceline_testbed.running import peers
from paceline_testbed.running.processes import Processes, StartError, python

OURS = "paceline"
TOLD = ("haproxy-leastconn", "haproxy-first")
_READY_S = 60.0
_REGISTERING_S = 2.0  # for a router to know all servers
_NEVER_S = 300.0  # a request waits so long in HAProxy


class Front(NamedTuple):
    url: str
    admin_url: str = ""


def _url(port: int) -> str:
    return f"http://127.0.0.1:{port}"


async def _ready(port: int) -> int:
    """Returns once a chat gets through whole."""
    turn = Turn(0.0, ("", "time"), 2)
    deadline = time.monotonic() + _READY_S
    while error := (await chatting.ask(_url(port), Conversation("", 0.0, (turn,)), turn)).error:
        if time.monotonic() > deadline:
            raise StartError(f"no chat gets through: {error}")
        await asyncio.sleep(0.2)
    return port


async def start(processes: Processes, fleet: GpuFleet, contender: str) -> Front:
    """Paceline has seen no request when this returns."""
    if contender in routers.DYNAMO:
        return Front(_url(await _ready(await dynamo.start(processes, fleet.gpus, routers.DYNAMO[contender].split()))))
    ports = await asyncio.gather(*(dynamo.start(processes, [gpu]) for gpu in fleet.gpus))
    urls = [_url(await _ready(port)) for port in ports]
    if contender == OURS:
        flags = ["--api", "openai", "--listen", 0, "--admin", 0, "--json", *(f"--backend={url}" for url in urls)]
        said = await processes.announcement(processes.start(python("paceline", "serve", *flags)))
        return Front(said["listen"], said["admin"])
    if contender in TOLD:
        if not peers.binary(contender):
            raise StartError(f"haproxy is not on PATH; get it with {peers.how_to_install(contender)}")
        curves = (Curve(gpu.batch / gpu.capacity_per_s, gpu.batch) for gpu in fleet.gpus)
        port, _ = await peers.start(
            processes, contender, list(map(peers.Server, ports, curves)), reuse=False, queue_s=_NEVER_S
        )
    else:
        port = await routers.start(processes, contender, urls)
        await asyncio.sleep(_REGISTERING_S)
    return Front(_url(await _ready(port)))
