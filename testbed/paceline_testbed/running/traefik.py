"""Traefik with its `leasttime` strategy, which needs no weights."""

import asyncio
import json
from collections.abc import Sequence
from pathlib import Path

import aiohttp

from paceline_testbed.running.processes import Processes, StartError, program

_READY_PATH = "/traefik-ready"
_READY_S = 60


def _routes(ports: Sequence[int], checks: bool) -> dict[str, object]:
    balancer: dict[str, object] = {
        "strategy": "leasttime",
        "servers": [{"url": f"http://127.0.0.1:{port}"} for port in ports],
    }
    if checks:
        balancer["healthCheck"] = {"path": "/healthz", "interval": "500ms", "timeout": "1s"}
    fleet = {"rule": "PathPrefix(`/`)", "service": "fleet"} | ({"middlewares": ["retry"]} if checks else {})
    return {
        "routers": {"fleet": fleet, "ready": {"rule": f"Path(`{_READY_PATH}`)", "service": "ping@internal"}},
        "middlewares": {"retry": {"retry": {"attempts": 4}}},
        "services": {"fleet": {"loadBalancer": balancer}},
    }


async def _has_routes(port: int) -> None:
    """Traefik listens before it has read them. Asking a backend would put a false time into its averages."""
    async with aiohttp.ClientSession() as session:
        while True:
            async with session.get(f"http://127.0.0.1:{port}{_READY_PATH}") as reply:
                if reply.ok:
                    return
            await asyncio.sleep(0.03)


async def start(processes: Processes, port: int, ports: Sequence[int], checks: bool, log: Path | None) -> int:
    """Returns the process id. Its files are JSON, which it reads as YAML."""
    routes = processes.file(json.dumps({"http": _routes(ports, checks)}), ".yaml")
    settings = {
        "global": {"checkNewVersion": False, "sendAnonymousUsage": False},
        "entryPoints": {"web": {"address": f"127.0.0.1:{port}"}},
        "providers": {"file": {"filename": str(routes), "watch": False}},
        "serversTransport": {"maxIdleConnsPerHost": 1024},
        "ping": {"manualRouting": True},
        "log": {"filePath": "/dev/stderr"},  # nobody reads its standard output, which would fill up
    }
    if log:
        settings["accessLog"] = {"filePath": str(log), "format": "json"}
    config = processes.file(json.dumps(settings), ".yaml")
    child = processes.start([program("traefik"), f"--configFile={config}"], {"GOMAXPROCS": "1"})
    await processes.listening(child, port)
    try:
        await asyncio.wait_for(_has_routes(port), _READY_S)
    except TimeoutError:
        raise StartError(f"traefik did not load its routes:\n{processes.log(child)[-2000:]}") from None
    return child.pid
