"""How well a dispatcher routes just after an upgrade or a restart."""

import asyncio
import json
import re
import statistics
from functools import partial
from subprocess import Popen

from paceline_benchmarks.common import print_table, progress, spread
from paceline_benchmarks.side_by_side import Job, side_by_side
from paceline_testbed.running import cluster as clusters
from paceline_testbed.running.cluster import Cluster
from paceline_testbed.running.loadgen import Generator
from paceline_testbed.running.processes import Processes, python
from paceline_testbed.running.records import Record
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.scenario import Scenario, Stage, load
from paceline_workers import clock

_LISTENING = 'listen = "127.0.0.1:0"\nadmin = "127.0.0.1:0"\n'
_FLEETS = ("one-at-a-time", "pools", "more-cores")
_LOAD = 0.7
_LEARNING, _FIRST = 2000, 500  # requests


def _backends(ports: list[int]) -> str:
    return "".join(f'[[backends]]\nurl = "127.0.0.1:{port}"\n' for port in ports)


async def _serve(processes: Processes, text: str, *flags: object) -> "tuple[Popen[bytes], str]":
    config = processes.file(_LISTENING + text, ".toml")
    child = processes.start(python("paceline", "serve", "--config", config, "--json", *flags))
    return child, (await processes.announcement(child))["listen"]


async def _means_s(scenario: Scenario, urls: dict[str, str], requests: int, seed: int) -> dict[str, float]:
    rate_per_s = _LOAD * scenario.fleet().capacity_per_s
    traffic = {"stages": (Stage(duration=requests / rate_per_s, rate=rate_per_s),), "warm_up": 0}
    records: list[Record] = []
    generator = Generator(workload.build(scenario.model_copy(update=traffic), seed), 1, seed, records.append)
    await generator.run([Cluster(name, [url]) for name, url in urls.items()])
    assert not any(record.error for record in records), "a request failed"
    return {name: statistics.fmean(r.response_s for r in records if r.contender == name) for name in urls}


def _rewritten(state: str, ports: list[int], others: list[int]) -> str:
    """For backends at the other ports."""
    return re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: str(others[ports.index(int(port[0]))]), state)


def _wrong(state: str, scenario: Scenario) -> str:
    """Each kind of backend gets the other's curve."""
    document = json.loads(state)
    known = document["pools"]["default"]["backends"]
    first, *_, last = known.values()
    known.update({key: last if number < scenario.workers[0].count else first for number, key in enumerate(known)})
    return json.dumps(document)


async def _starts(fleet: str, seed: int) -> dict[str, float]:
    """Two dispatchers learn. One then goes on and one is upgraded, beside three that have just started."""
    scenario = load(fleet)
    with Processes() as processes:
        names = ("steady", "upgraded", "state", "wrong", "cold")
        ports = {name: await clusters.workers(processes, scenario, Cluster(name), 1) for name in names}
        state, control = processes.folder / "state", processes.folder / "control"
        urls = {}
        for name, flags in (("steady", ["--state", state]), ("upgraded", ["--control", control])):
            _, urls[name] = await _serve(processes, _backends(ports[name]), *flags)
        await _means_s(scenario, urls, _LEARNING, seed + 1000)
        await asyncio.to_thread(processes.start(python("paceline", "ctl", "upgrade", "--control", control)).wait)
        for name, text in (("state", state.read_text()), ("wrong", _wrong(state.read_text(), scenario)), ("cold", "")):
            flags = ["--state", processes.file(_rewritten(text, ports["steady"], ports[name]))] if text else []
            _, urls[name] = await _serve(processes, _backends(ports[name]), *flags)
        means_s = await _means_s(scenario, urls, _FIRST, seed)
    progress(json.dumps({"fleet": fleet, "seed": seed, **means_s}))
    return means_s


def _measure(fleet: str, seed: int) -> dict[str, float]:
    return clock.run(_starts(fleet, seed))


def restarts(*words: str) -> None:
    seeds = [int(word) for word in words] or [1, 2, 3]
    outcomes = iter(side_by_side([Job(partial(_measure, fleet, seed), 1) for fleet in _FLEETS for seed in seeds], 2, 2))
    pairs = (("upgraded", "steady"), ("state", "steady"), ("cold", "steady"), ("wrong", "cold"))
    runs = {fleet: [next(outcomes) for _ in seeds] for fleet in _FLEETS}
    rows = [[fleet, *(spread(run[a] / run[b] for run in each) for a, b in pairs)] for fleet, each in runs.items()]
    print(f"The mean of the first {_FIRST} requests\n")
    print_table(["Fleet", *(f"{a} over {b}" for a, b in pairs)], rows)
