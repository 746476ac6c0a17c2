"""gRPC through the relay and through Envoy: the latency of one channel on unequal servers, and the cost of a call."""

import asyncio
import re
import statistics
import subprocess
import time
from random import Random

import grpc

from paceline_benchmarks.common import interval, pin, print_table, processor_us, progress, spread, start_paceline
from paceline_benchmarks.rigs.grpc_server import METHOD
from paceline_planner import Curve
from paceline_testbed.running import peers
from paceline_testbed.running.processes import Processes, python

_FLEET = [Curve(0.04, 2)] * 2 + [Curve(0.2, 2)] * 4
_LOADS = 0.4, 0.8
_WARM, _MEASURED = 2000, 4000  # calls
_ROUNDS, _CALLS = 11, 2000
_CONTENDERS = "Paceline", "envoy/unweighted", "envoy"


async def _servers(processes: Processes, fleet: list[Curve]) -> list[tuple[peers.Server, int]]:
    """Each with its process id."""
    module = "paceline_benchmarks.rigs.grpc_server"
    children = [processes.start(python(module, curve.service_s, curve.knee)) for curve in fleet]
    ports = [await processes.announcement(child) for child in children]
    return [(peers.Server(port, curve), child.pid) for port, curve, child in zip(ports, fleet, children, strict=True)]


async def _front(processes: Processes, name: str, servers: list[peers.Server]) -> tuple[int, int]:
    if name.startswith("envoy/") or name == "envoy":
        return await peers.start(processes, name, servers, http2=True)
    command = ["serve"] if name == "Paceline" else ["envoy", "run"]
    port, child = await start_paceline(processes, *command, *(f"--backend=h2c://127.0.0.1:{s.port}" for s in servers))
    return port, child.pid


async def _response_times(port: int, load: float, seed: int) -> list[float]:
    """Poisson arrivals with exponential sizes, all on one channel."""
    rng, rate_per_s = Random(seed), load * sum(curve.capacity_per_s for curve in _FLEET)
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
        call = channel.unary_unary(METHOD)

        async def timed(size: float) -> float:
            began_at = time.monotonic()
            await call(b"%f" % size)
            return time.monotonic() - began_at

        due_at, calls = time.monotonic(), []
        for _ in range(_WARM + _MEASURED):
            due_at += rng.expovariate(rate_per_s)
            await asyncio.sleep(due_at - time.monotonic())
            calls.append(asyncio.create_task(timed(rng.expovariate(1))))
        return (await asyncio.gather(*calls))[_WARM:]


async def _race(load: float, seed: int) -> list[list[float]]:
    """Each contender has its own copy of the fleet, and gets the same calls at the same time."""
    with Processes() as processes:
        ports = []
        for name in _CONTENDERS:
            servers = [server for server, _ in await _servers(processes, _FLEET)]
            ports.append((await _front(processes, name, servers))[0])
        return await asyncio.gather(*(_response_times(port, load, seed) for port in ports))


async def grpc_latency(*seeds: str) -> None:
    rows = []
    for load in _LOADS:
        runs = [list(map(statistics.fmean, await _race(load, int(seed)))) for seed in seeds or "123"]
        progress(load, runs)
        ratios = (interval([run[0] / run[other] for run in runs]) for other in (1, 2))
        rows.append([load, interval([1e3 * run[0] for run in runs], ".0f"), *ratios])
    print_table(["Load", "Mean, ms", "Over Envoy's `least_request`", "Over the same, told the true weights"], rows)


def _call_us(processes: Processes, port: int, pid: int, at_once: int) -> float:
    message = processes.folder / "message"
    message.write_bytes(b"\0\0\0\0\1" + b"1")
    flags = f"-n{_CALLS}", f"-m{at_once}", f"-d{message}", "-Hcontent-type: application/grpc", "-Hte: trailers"
    before_us = processor_us(pid)
    text = subprocess.run(["h2load", *flags, f"http://127.0.0.1:{port}{METHOD}"], capture_output=True, text=True).stdout
    if not re.search(rf"{_CALLS} succeeded.*\({_CALLS * len(b'12345done')}\) data", text, re.S):
        raise RuntimeError(text)
    return (processor_us(pid) - before_us) / _CALLS


async def grpc_cost() -> None:
    """Each proxy has one core, and h2load and two servers that do nothing have the other."""
    with Processes() as processes:
        started = await _servers(processes, [Curve(0.0, 16)] * 2)
        servers = [peers.Server(server.port) for server, _ in started]
        fronts = {name: await _front(processes, name, servers) for name in ("`envoy run`", "Paceline", "envoy")}
        for pid in (0, *(pid for _, pid in started)):
            pin(pid, proxy=False)
        for port, pid in fronts.values():
            pin(pid, proxy=True)
            _call_us(processes, port, pid, 16)
        columns = []
        for at_once in (1, 16):
            orders = (list(fronts)[:: -1 if number % 2 else 1] for number in range(_ROUNDS))
            rounds = [{name: _call_us(processes, *fronts[name], at_once) for name in order} for order in orders]
            columns.append([spread((each[name] for each in rounds), ",.0f") for name in fronts])
            columns.append([spread(each[name] / each["`envoy run`"] for each in rounds) for name in fronts])
    names = "`envoy run`", "`serve`", "Envoy alone"
    print_table(["Proxy", "One at a time, µs", "Ratio", "16 at once, µs", "Ratio"], zip(names, *columns, strict=True))
