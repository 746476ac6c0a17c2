"""Requests a second and added delay, with wrk against a trivial nginx origin.

Each proxy is pinned to one core; wrk and the origin share another. Rounds take the proxies in alternating order, and
ratios are taken within a round. Processor time per request is the steadier figure on a virtual machine, because it
leaves out the time that the host gives to others.
"""

import os
import re
import subprocess
from collections.abc import Iterator, Mapping

import aiohttp

from paceline_benchmarks.common import (
    UNCOMPILED,
    on_the_proxys_core,
    pin,
    print_table,
    processor_us,
    progress,
    spread,
    start_paceline,
)
from paceline_plugins.haproxy.configuration import lines_to_add
from paceline_testbed.running import peers
from paceline_testbed.running.processes import Processes, free_port, program, python

_ROUNDS = 15  # many short ones, so that the machine's speed changes little within each


async def origin(processes: Processes, count: int, reports: bool = False) -> list[int]:
    ports = [free_port() for _ in range(count)]
    report = """return 200 '{"in_flight": 0}';""" if reports else "return 404;"
    listens = "".join(f"listen 127.0.0.1:{port};" for port in ports)
    http = f"server {{ {listens} location = /paceline/load {{ {report} }} location / {{ return 200 'ok'; }} }}"
    child = processes.start(peers.nginx_command(processes, http))
    await processes.listening(child, ports[-1])
    pin(child.pid, proxy=False)
    return ports


async def _paceline(
    processes: Processes,
    ports: list[int],
    *arguments: str,
    labelled: bool = False,
    env: Mapping[str, str] | None = None,
) -> tuple[int, int]:
    halves = ("--fast", "--slow") if labelled else ("--backend", "--backend")
    backends = [f"{halves[i >= len(ports) / 2]}=127.0.0.1:{port}" for i, port in enumerate(ports)]
    port, child = await start_paceline(processes, *arguments, *backends, env=env)
    return port, child.pid


def _wrk(port: int, connections: int, seconds: int) -> tuple[float, int, float]:
    """Requests a second, their number, and the median latency in microseconds."""
    command = f"taskset -c {min(os.sched_getaffinity(0))} wrk -t1 -c{connections} -d{seconds}s --latency".split()
    text = subprocess.run([*command, f"http://127.0.0.1:{port}/"], capture_output=True, text=True, check=True).stdout
    if "Non-2xx" in text or "Socket errors" in text:
        raise RuntimeError(text)
    median, unit, count, rate = re.findall(r"50%\s+([\d.]+)(\w+).*?(\d+) requests in.*?sec:\s+([\d.]+)", text, re.S)[0]
    return float(rate), int(count), float(median) * {"us": 1, "ms": 1e3, "s": 1e6}[unit]


def _round(port: int, pid: int, direct_us: float | None) -> dict[str, float]:
    before_us = processor_us(pid)
    rate, count, _ = _wrk(port, 64, 1)
    figures = {"Requests a second": rate, "Processor time, µs": (processor_us(pid) - before_us) / count}
    return figures | ({} if direct_us is None else {"Added delay, µs": _wrk(port, 1, 1)[2] - direct_us})


def _compare(proxies: Mapping[str, tuple[int, int]], origin_port: int | None = None) -> None:
    """Against the first. With `origin_port`, also the delay that each adds on a single connection."""
    rounds: list[dict[str, dict[str, float]]] = []
    for port, pid in proxies.values():
        pin(pid, proxy=True)
        _wrk(port, 64, 2)
    for number in range(_ROUNDS):
        direct_us = _wrk(origin_port, 1, 1)[2] if origin_port else None
        rounds.append({name: _round(*proxies[name], direct_us) for name in list(proxies)[:: -1 if number % 2 else 1]})
        progress(rounds[-1])
    first = next(iter(proxies))

    def cells(name: str) -> Iterator[str]:
        for figure in rounds[0][first]:
            yield spread((each[name][figure] for each in rounds), ",.0f")
            yield "" if name == first else spread(each[name][figure] / each[first][figure] for each in rounds)

    columns = [column for figure in rounds[0][first] for column in (figure, "Ratio")]
    print_table(["Proxy", *columns], ([name, *cells(name)] for name in proxies))


async def throughput() -> None:
    with Processes() as processes:
        ports = await origin(processes, 8)
        reporting = await origin(processes, 8, reports=True)
        servers = [peers.Server(port) for port in ports]
        probing = ("--policy=jsq", "--load-source=probe", "--p-fast=0.5", "--p-slow=1")  # pinned, so all four are sent
        proxies = {
            "HAProxy": await peers.start(processes, "haproxy-leastconn", servers),
            "nginx": await peers.start(processes, "nginx", servers),
            "Caddy": await peers.start(processes, "caddy", servers),
            "Paceline, no settings": await _paceline(processes, ports, "serve"),
            "Paceline, uncompiled": await _paceline(processes, ports, "serve", env=UNCOMPILED),
            "Paceline, jsq, own counts": await _paceline(processes, ports, "serve", "--policy=jsq", labelled=True),
            "Paceline, jsq, (2,2) probes": await _paceline(processes, reporting, "serve", *probing, labelled=True),
        }
        _compare(proxies, ports[0])


async def _attached(processes: Processes, servers: list[peers.Server]) -> tuple[int, int]:
    """The plain HAProxy's configuration with the plugin's lines added, and a sidecar on its core."""
    port = free_port()
    socket = str(processes.folder / "socket")
    before, _, after = lines_to_add(socket, "fleet").partition("backend fleet\n")
    text = before + peers.haproxy_configuration("leastconn", port, servers, checks=False) + after
    haproxy = processes.start([program("haproxy"), "-db", "-f", processes.file(text)])
    await processes.listening(haproxy, port)
    flags = "--socket", socket, "--load-source=local", "--admin=0", "--json"
    sidecar = processes.start(python("paceline", "haproxy", "attach", *flags))
    await processes.announcement(sidecar)
    pin(sidecar.pid, proxy=True)
    return port, haproxy.pid


async def haproxy_plugin() -> None:
    with Processes() as processes:
        ports = await origin(processes, 8)
        servers = [peers.Server(port) for port in ports]
        proxies = {
            "HAProxy": await peers.start(processes, "haproxy-leastconn", servers),
            "The same, with the plugin attached": await _attached(processes, servers),
            "`haproxy run`": await _paceline(processes, ports, "haproxy", "run", "--load-source=local", labelled=True),
        }
        _compare(proxies)


async def envoy_picker() -> None:
    """Envoy and the picker share one core. Envoy passes over a slow picker, so its part is counted as well."""
    with Processes() as processes:
        ports = await origin(processes, 8)
        flags = [f"--backend=127.0.0.1:{port}" for port in ports]
        command = python("paceline", "envoy", "run", *flags, "--listen=0", "--admin=0", "--json")
        child = processes.start(on_the_proxys_core(command))  # so that it has one thread, as the plain Envoy has
        urls = await processes.announcement(child)
        port = int(urls["listen"].rpartition(":")[2])
        plain = await peers.start(processes, "envoy", [peers.Server(port) for port in ports])
        _compare({"Envoy": plain, "`envoy run`": (port, child.pid)}, ports[0])
        before = await _served_by_picker(urls["admin"])
        count = _wrk(port, 64, 3)[1]
        print(f"\nThe picker followed {await _served_by_picker(urls['admin']) - before:,} of {count:,} requests.")


async def _served_by_picker(admin: str) -> int:
    async with aiohttp.request("GET", f"{admin}/metrics") as reply:
        return int(float(re.findall(r'replies_total\{status="2xx"\} (.+)', await reply.text())[0]))
