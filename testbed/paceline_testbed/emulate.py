"""A scenario as real processes on this machine."""

import asyncio
import contextlib
import gc
import os
import signal
import threading
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

import aiohttp
from yarl import URL

from paceline_dispatcher.serve import raise_file_limit
from paceline_planner import InputError, limits, progress
from paceline_testbed.results import simulation
from paceline_testbed.results.analysis import Result, analyse
from paceline_testbed.results.points import Point, contests
from paceline_testbed.running import cluster as clusters
from paceline_testbed.running import peers
from paceline_testbed.running.cluster import Cluster
from paceline_testbed.running.loadgen import Generator
from paceline_testbed.running.processes import Processes
from paceline_testbed.running.records import Recorder
from paceline_testbed.scenarios import workload
from paceline_testbed.scenarios.contenders import Contender
from paceline_testbed.scenarios.scenario import Scenario
from paceline_workers import clock

_RATE_PER_CORE = 400  # requests a second that one core passes through generator, balancer and worker with room to spare
_OWN_PROCESSES = 32  # up to this many workers get a process each
_DISPATCHER_PROCESSES = 3  # the relay, its planner and its learner


@dataclass
class Run:
    scenario: Scenario
    work: workload.Workload
    recorder: Recorder
    notes: list[str]
    results: list[Result] = field(default_factory=list)
    interrupted: bool = False
    ended: bool = False  # its processes have stopped, and the results are being worked out
    now_s: float | None = None  # None while processes start
    clusters: Sequence[Cluster] = ()

    @property
    def judged(self) -> list[Result]:
        """The results whose verdict is shown: Paceline's, or else the first."""
        return [result for result in self.results if result.plan] or self.results[:1]

    def points(self) -> list[Point]:
        return [point for result in self.results for point in result.points()]

    def describe(self) -> dict[str, Any]:
        results = [result.describe() for result in self.results]
        return {
            **(results[0] if results else {"requests": 0}),
            "seed": self.scenario.seed,
            "speedup": self.scenario.speedup,
            "interrupted": self.interrupted,
            **self.work.describe(),
            "notes": self.notes,
            "folder": str(self.recorder.folder),
            "results": results,
            "winners": [contest.describe() for contest in contests(self.points())],
        }


def _available(scenario: Scenario, notes: list[str]) -> list[Contender]:
    found = []
    for contender in scenario.contenders():
        if (contender.settings and not contender.is_plugin) or peers.binary(contender.name):
            found.append(contender)
            continue
        message = f"{contender.name} is not installed; get it with {peers.how_to_install(contender.name)}"
        if not contender.optional:
            raise InputError(message)
        notes.append(f"Left out: {message}.")
    return found


async def statuses(started: Sequence[Cluster], every_s: float = 1) -> AsyncIterator[dict[str, dict[str, Any]]]:
    """Again and again, the `/status` of each cluster that gives one."""
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(2)) as session:
        while True:
            found = {}
            for cluster in (cluster for cluster in started if cluster.admin_url):
                with contextlib.suppress(aiohttp.ClientError, OSError, ValueError):
                    async with session.get(f"{cluster.admin_url}/status", raise_for_status=True) as reply:
                        if isinstance(status := await reply.json(), dict) and "plan_source" in status:
                            found[cluster.name] = status
            yield found
            await asyncio.sleep(every_s)


async def _watch(run: Run, generator: Generator, show: Callable[[Run], None]) -> None:
    async for found in statuses(run.clusters):
        run.now_s = generator.now_s()
        for name, status in found.items():
            run.recorder.add_status(name, run.now_s, status)
        show(run)


async def _events(run: Run, generator: Generator) -> None:
    for at_s, machines in run.scenario.timeline()[1:]:
        await generator.until(at_s)
        for cluster in run.clusters:
            cluster.become(machines, run.scenario.speedup)


async def _drive(run: Run, started: Sequence[Cluster], show: Callable[[Run], None]) -> None:
    gc.collect()
    gc.freeze()  # a collection of everything loaded so far would stall the generator for tens of milliseconds
    run.clusters = started
    generator = Generator(run.work, run.scenario.speedup, run.scenario.seed, run.recorder.add)
    helpers = [asyncio.create_task(_watch(run, generator, show)), asyncio.create_task(_events(run, generator))]
    try:
        await generator.run(started)
    finally:
        gc.unfreeze()
        for helper in helpers:
            helper.cancel()
        await asyncio.wait(helpers)


def _rate_per_s(scenario: Scenario, span: workload.Span) -> float:
    """For users, the most that the fleet could serve them."""
    if not (span.users and scenario.workers):
        return span.rate_per_s
    fleet = scenario.fleet(span.start_s)
    return min(fleet.capacity_per_s, span.users / min(group.service_s for group in fleet.groups))


async def _race(run: Run, contenders: list[Contender], show: Callable[[Run], None], at_once: int | None) -> None:
    """Contenders run side by side, so that they meet the same noise, as many at a time as this machine allows."""
    scenario = run.scenario
    attempts = 1 + scenario.clients.retries
    peak_per_s = max(_rate_per_s(scenario, span) for span in run.work.spans) * attempts * scenario.speedup
    computes = any(group.duty for group in scenario.workers)
    room = 1 if computes else max(1, int(_RATE_PER_CORE * min(os.cpu_count() or 1, 4) / peak_per_s))
    workers = len(scenario.machines())
    shared = len(contenders) > 1 or workers > _OWN_PROCESSES
    hosts = min(workers, scenario.processes or (1 + workers // 64 if shared else workers))
    fitting = max(1, limits.PROCESSES // (hosts + _DISPATCHER_PROCESSES * scenario.dispatchers))
    at_once = at_once or min(room, fitting)
    for first in range(0, len(contenders), at_once):
        run.now_s = None
        show(run)
        with Processes() as processes:
            heat = contenders[first : first + at_once]
            started = [await clusters.start(processes, scenario, c, hosts) for c in heat]
            await _drive(run, started, show)


async def _reachable(target: Cluster) -> None:
    for url in (*target.urls, *filter(None, [target.admin_url])):
        address = URL(url)
        try:
            (await asyncio.wait_for(asyncio.open_connection(address.host, address.port), 5))[1].close()
        except OSError as error:
            raise InputError(f"cannot connect to {url}: {error.strerror or 'no answer'}") from None


def _check_cluster(scenario: Scenario) -> None:
    advice = "use simulate for more"
    workers = len(scenario.machines())
    limits.at_most("workers to emulate, with those that join", workers, limits.EMULATED_WORKERS, advice)
    limits.at_most("dispatchers to emulate", scenario.dispatchers, limits.EMULATED_DISPATCHERS, advice)
    limits.at_most("processes", scenario.processes or 1, limits.PROCESSES)
    scenario.fleet()  # there must be one


def _check_length(scenario: Scenario, work: workload.Workload, contenders: int) -> None:
    advice = "shorten the run, or use simulate"
    days = (work.spans[-1].end_s - min(work.first_s, 0.0)) / scenario.speedup / timedelta(days=1).total_seconds()
    limits.at_most("days on the wall clock, with the warm-up", days, limits.EMULATED_DAYS, advice)
    by_users = sum(_rate_per_s(scenario, stage) * (stage.end_s - stage.start_s) for stage in work.user_stages)
    requests = len(work.due_s) + round(by_users)
    limits.at_most("requests to record, over all contenders", requests * contenders, limits.HELD, advice)
    simulation.check_size(scenario, work)


def emulate(
    scenario: Scenario,
    folder: Path | None = None,
    target: Cluster | None = None,
    show: Callable[[Run], None] = lambda run: None,
    predict: bool = True,
    at_once: int | None = None,
    only: str | None = None,
) -> Run:
    """With `target`, only send the load, to balancers that are already running. Ctrl-C keeps what was measured.

    `at_once` sets how many contenders run side by side.
    With `only`, the other contenders are left out, even Paceline.
    """
    raise_file_limit()
    if not target:
        _check_cluster(scenario)
    work = workload.build(scenario)
    notes = list(work.notes)
    if target:
        if scenario.events or scenario.compare:
            raise InputError("events and comparisons need workers of our own, so they cannot be used with --url")
        clock.run(_reachable(target))
    contenders = [] if target else [each for each in _available(scenario, notes) if only in (None, each.name)]
    _check_length(scenario, work, len(contenders) or 1)
    if not target:
        simulation.try_policies(scenario, work)
    run = Run(scenario, work, Recorder(scenario, folder), notes)

    async def main() -> None:
        if (task := asyncio.current_task()) and threading.current_thread() is threading.main_thread():
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        await (_drive(run, [target], show) if target else _race(run, contenders, show, at_once))

    try:
        clock.run(main())
    except (KeyboardInterrupt, asyncio.CancelledError):
        run.interrupted = True
    finally:
        run.recorder.close()
    recorder = run.recorder
    names = [name for name in ([target.name] if target else [c.name for c in contenders]) if recorder.records[name]]
    run.ended = True
    show(run)
    with progress.task("comparing with theory"):
        for name in progress.track("contenders", names):
            run.results.append(analyse(scenario, work, name, recorder.records[name], recorder.statuses[name], predict))
    notes += dict.fromkeys(note for point in run.points() for note in point.found.notes)
    described = run.describe()
    recorder.describe(complete=not run.interrupted, **{key: described[key] for key in ("notes", "results", "winners")})
    return run
