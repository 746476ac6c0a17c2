"""One contender's real processes: its own copy of the fleet, and its balancers."""

import asyncio
import json
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

from paceline_dispatcher.planning.live import SPEEDUP
from paceline_testbed.running import peers
from paceline_testbed.running.processes import Processes, python
from paceline_testbed.scenarios.contenders import Contender
from paceline_testbed.scenarios.scenario import Machine, Scenario


def _state(machine: Machine, speedup: float) -> dict[str, object]:
    options = machine.spec.model_dump(include={"slots", "drag", "duty", "report"})
    options |= {"name": machine.name, "cores": machine.cores}
    return {"up": machine.up, "service_s": machine.service_s / speedup, "options": options}


@dataclass
class Cluster:
    name: str
    urls: list[str] = field(default_factory=list)
    admin_url: str | None = None
    hosts: "list[subprocess.Popen[bytes]]" = field(default_factory=list)

    def become(self, machines: list[Machine], speedup: float) -> None:
        """Tell the workers their state, at the start or after an event."""
        states = [_state(machine, speedup) for machine in machines]
        for index, host in enumerate(self.hosts):
            assert host.stdin
            host.stdin.write(json.dumps(states[index :: len(self.hosts)]).encode() + b"\n")
            host.stdin.flush()


def _toml(fields: dict[str, object]) -> str:
    return "".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in fields.items() if value is not None
    )


async def workers(processes: Processes, scenario: Scenario, cluster: Cluster, host_count: int) -> list[int]:
    """Gives the cluster its hosts, and returns the workers' ports."""
    machines = scenario.machines()
    cluster.hosts = [processes.start(python("paceline_testbed.running.host")) for _ in range(host_count)]
    cluster.become(machines, scenario.speedup)
    ports = [0] * len(machines)
    for index, host in enumerate(cluster.hosts):
        ports[index::host_count] = await processes.announcement(host)
    return ports


async def balancers(
    processes: Processes,
    scenario: Scenario,
    contender: Contender,
    ports: list[int],
    checks: bool,
    log: Path | None = None,
) -> tuple[list[str], str | None]:
    """Their URLs, and that of the first one's admin port."""
    if contender.settings is None:
        told = scenario.machines()
        curves = [machine.curve._replace(service_s=machine.service_s / scenario.speedup) for machine in told]
        servers = [peers.Server(port, curve) for port, curve in zip(ports, curves, strict=True)]
        queue_s = peers.QUEUE_S / scenario.speedup if scenario.clients.timeout else None
        urls = []
        for _ in range(scenario.dispatchers):
            port, _ = await peers.start(processes, contender.name, servers, checks, log=log, queue_s=queue_s)
            urls.append(f"http://127.0.0.1:{port}")
        return urls, None
    # The policy goes on the command line, where the path of a user's file starts from this process's folder.
    text = _toml({"listen": "127.0.0.1:0", "admin": "127.0.0.1:0", **contender.settings.model_dump(exclude={"policy"})})
    for port, machine in zip(ports, scenario.machines(), strict=True):
        label = machine.spec.label if contender.labelled else None
        text += "[[backends]]\n" + _toml({"url": f"127.0.0.1:{port}", "name": machine.name, "class": label})
    command = [contender.name.partition("-")[0], "run"] if contender.is_plugin else ["serve"]
    config = processes.file(text, ".toml")
    dispatcher = python("paceline", *command, "--config", config, f"--policy={contender.settings.policy}", "--json")
    children = [processes.start(dispatcher, {SPEEDUP: str(scenario.speedup)}) for _ in range(scenario.dispatchers)]
    addresses = await asyncio.gather(*map(processes.announcement, children))
    return [address["listen"] for address in addresses], addresses[0]["admin"]


async def start(
    processes: Processes,
    scenario: Scenario,
    contender: Contender,
    host_count: int,
    log: Path | None = None,
) -> Cluster:
    """A peer is told the curves that the workers have at the start, and writes its access log to `log`."""
    cluster = Cluster(contender.name)
    ports = await workers(processes, scenario, cluster, host_count)
    checks = bool(scenario.events)
    cluster.urls, cluster.admin_url = await balancers(processes, scenario, contender, ports, checks, log)
    return cluster
