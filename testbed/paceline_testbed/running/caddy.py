"""Caddy with least-connections."""

from collections.abc import Sequence
from pathlib import Path

from paceline_testbed.running.processes import Processes, program
from paceline_testbed.traces.formats import CADDY_LINE


async def start(processes: Processes, port: int, ports: Sequence[int], log: Path | None) -> int:
    """Returns the process id."""
    upstreams = " ".join(f"127.0.0.1:{p}" for p in ports)
    transport = "transport http {\nkeepalive_idle_conns_per_host 256\n}"
    site = f"reverse_proxy {upstreams} {{\nlb_policy least_conn\n{transport}\n{CADDY_LINE if log else ''}\n}}"
    if log:
        site += f"\nlog {{\noutput file {log}\n}}"
    file = processes.file(f"{{\nadmin off\nauto_https off\n}}\n:{port} {{\nbind 127.0.0.1\n{site}\n}}\n")
    homes = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"), str(processes.folder))
    command = [program("caddy"), "run", "--adapter", "caddyfile", "--config", file]
    child = processes.start(command, homes | {"GOMAXPROCS": "1"})
    await processes.listening(child, port)
    return child.pid
