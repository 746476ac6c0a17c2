"""A fleet of real workers that is scaled by `backends_needed`, while its traffic triples and falls again."""

import asyncio
import itertools
import signal
import statistics

from paceline_benchmarks.common import print_table
from paceline_dispatcher.settings import tomlfile
from paceline_planner import Fleet, Goal, Group, System, finite
from paceline_testbed.emulate import statuses
from paceline_testbed.running import cluster as clusters
from paceline_testbed.running.cluster import Cluster
from paceline_testbed.running.loadgen import Generator
from paceline_testbed.running.processes import Processes, python
from paceline_testbed.running.records import Record
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.scenario import Scenario

_SERVICE_S, _SLOTS = 0.2, 2
_TARGET_S = 0.25
_FIRST, _MOST = 3, 16  # backends
_RATES_PER_S = (25, 75, 25)
_STAGE_S = 150.0  # of which the second half is measured
_EVERY = 10  # seconds, between two looks of the autoscaler


def _fewest(rate_per_s: float) -> int:
    """By the planner, which is told the truth."""

    def meets(count: int) -> bool:
        system = System(Fleet((Group(count, _SERVICE_S, _SLOTS),)), rate_per_s)
        return not system.overloaded and finite.solve(system, Goal(), effort=0.3)[1].cost() <= _TARGET_S

    return next(filter(meets, itertools.count(1)))


def _configuration(ports: list[int]) -> str:
    listed = "".join(f'[[backends]]\nurl = "127.0.0.1:{port}"\n' for port in ports)
    return f'listen = "127.0.0.1:0"\nadmin = "127.0.0.1:0"\ntarget = {_TARGET_S}\n{listed}'


async def scaling() -> None:
    workers = [{"count": _MOST, "service_time": _SERVICE_S, "slots": _SLOTS, "report": False}]
    stages = [{"duration": _STAGE_S, "rate": rate_per_s} for rate_per_s in _RATES_PER_S]
    scenario = tomlfile.validate(Scenario, {"workers": workers, "stages": stages, "warm_up": 0})
    records: list[Record] = []
    counts: list[tuple[float, int]] = []

    async def scale() -> None:
        async for shown in statuses([cluster], _EVERY):
            if needed := (shown[cluster.name]["backends_needed"] or {}).get("all"):
                counts.append((generator.now_s(), needed))
                config.write_text(_configuration(ports[:needed]))
                dispatcher.send_signal(signal.SIGHUP)

    with Processes() as processes:
        cluster = Cluster("auto")
        ports = await clusters.workers(processes, scenario, cluster, 1)
        config = processes.file(_configuration(ports[:_FIRST]), ".toml")
        dispatcher = processes.start(python("paceline", "serve", "--config", config, "--json"))
        addresses = await processes.announcement(dispatcher)
        cluster.urls, cluster.admin_url = [addresses["listen"]], addresses["admin"]
        generator = Generator(workload.build(scenario), 1, scenario.seed, records.append)
        autoscaler = asyncio.create_task(scale())
        await generator.run([cluster])
        autoscaler.cancel()
    rows = []
    for number, rate_per_s in enumerate(_RATES_PER_S):
        start_s, end_s = (number + 0.5) * _STAGE_S, (number + 1) * _STAGE_S
        mean_s = statistics.fmean(r.response_s for r in records if start_s <= r.due_s < end_s)
        sizes = sorted({count for at_s, count in counts if start_s <= at_s < end_s})
        rows.append([rate_per_s, ", ".join(map(str, sizes)), _fewest(rate_per_s), f"{1000 * mean_s:.0f}"])
    print_table(["Requests a second", "Backends", "Fewest that would do", "Mean, ms"], rows)
    print(f"\nThe target is {1000 * _TARGET_S:.0f} ms. {sum(bool(r.error) for r in records)} requests failed.")
