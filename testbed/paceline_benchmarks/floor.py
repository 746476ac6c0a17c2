"""Ordinary applications on which a balancer that learns could do far worse than least-connections.

Each case runs under Paceline with no settings and under HAProxy's `leastconn`, at the same time and on the same
requests. Its backends and clients live in the benchmark's own process.
"""

import asyncio
import contextlib
import itertools
import os
import random
import signal
import statistics
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import NamedTuple

import aiohttp
from aiohttp import web

from paceline_benchmarks.common import print_table, spread, start_paceline, tasks
from paceline_benchmarks.side_by_side import Job, side_by_side
from paceline_testbed.running import peers
from paceline_testbed.running.processes import Processes

PEER = "haproxy-leastconn/unweighted"
_PATIENCE_S = 30.0
_AT_ONCE = 3  # cases

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class Outcome(NamedTuple):
    mean_s: float  # a request that is not served counts as its client's patience
    served: float  # the share of requests


@dataclass
class Site:
    """A balancer, its backends and its clients. Every duration is multiplied by `scale`, and every rate divided."""

    contender: str
    seed: int
    scale: float
    processes: Processes
    stack: contextlib.AsyncExitStack
    session: aiohttp.ClientSession
    url: str = ""
    pid: int = 0
    asked: list[asyncio.Task[float | None]] = field(default_factory=list)

    async def start(self, handlers: Sequence[Handler]) -> None:
        ports = []
        for handler in handlers:
            runner = web.ServerRunner(
                web.Server(partial(_without_report, handler), access_log=None), shutdown_timeout=0.1
            )
            await runner.setup()
            self.stack.push_async_callback(runner.cleanup)
            await web.TCPSite(runner, "127.0.0.1", 0, backlog=2048).start()
            ports.append(runner.addresses[0][1])
        if self.contender == PEER:
            port, self.pid = await peers.start(self.processes, PEER, list(map(peers.Server, ports)))
        else:
            port, child = await start_paceline(self.processes, "serve", *(f"--backend=127.0.0.1:{p}" for p in ports))
            self.pid = child.pid
        self.url = f"http://127.0.0.1:{port}"

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds * self.scale)

    async def get(self, path: str, client: object = "") -> float | None:
        """How long it took, or None if it was not served."""
        began_at = monotonic()
        with contextlib.suppress(TimeoutError, aiohttp.ClientError):
            async with self.session.get(self.url + path, headers={"Authorization": f"key {client}"}) as reply:
                await reply.read()
                return (monotonic() - began_at) / self.scale if reply.ok else None
        return None

    def send(self, path: str) -> None:
        self.asked.append(asyncio.create_task(self.get(path)))

    async def arrive(self, path: str, rate_per_s: float, for_s: float) -> None:
        rng, began_at = random.Random(f"{self.seed} {rate_per_s} {for_s}"), monotonic()
        for due_s in itertools.accumulate(iter(partial(rng.expovariate, rate_per_s), None)):
            await asyncio.sleep(began_at + min(due_s, for_s) * self.scale - monotonic())
            if due_s > for_s:
                return
            self.send(path)

    def measure_from_now(self) -> None:
        self.stack.push_async_callback(asyncio.wait, self.asked)
        self.asked = []

    def stop_learner(self) -> None:
        """It gets no more processor time, and is killed with its parent."""
        for task in tasks(self.pid):
            if b"paceline_dispatcher.learning" in (task / "cmdline").read_bytes():
                os.kill(int(task.parent.parent.name), signal.SIGSTOP)


async def _without_report(handler: Handler, request: web.BaseRequest) -> web.StreamResponse:
    return web.Response(status=404) if request.path.startswith("/paceline/") else await handler(request)


def _pool(site: Site, workers: asyncio.Semaphore, work_s: Callable[[str], float]) -> Handler:
    async def handle(request: web.BaseRequest) -> web.Response:
        async with workers:
            await site.sleep(work_s(request.path))
        return web.Response()

    return handle


async def calls_itself(site: Site) -> None:
    """A page only awaits a call through the same balancer, which holds one of two database connections."""

    def backend() -> Handler:
        api = _pool(site, asyncio.Semaphore(2), lambda path: 0.2)

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            if request.path == "/api":
                return await api(request)
            return web.Response(status=200 if await site.get("/api", "the backends") else 502)

        return handle

    await site.start([backend(), backend()])
    await site.arrive("/page", 12, 30)
    site.measure_from_now()
    for _ in range(300):
        site.send("/page")


async def starved_learner(site: Site) -> None:
    """Requests wait 2 s for something else, and the learner gets no processor time."""
    await site.start([_pool(site, asyncio.Semaphore(10_000), lambda path: 2.0) for _ in range(2)])
    await asyncio.sleep(1)
    site.stop_learner()
    await site.arrive("/", 75, 25)


async def more_workers(site: Site) -> None:
    """One address has four workers. Traffic rises sevenfold, and 5 s later it has forty."""
    workers = asyncio.Semaphore(4)
    await site.start([_pool(site, workers, lambda path: 0.5)])
    await site.arrive("/", 5, 40)
    site.measure_from_now()
    await site.arrive("/", 35, 5)
    for _ in range(36):
        workers.release()
    await site.arrive("/", 35, 15)


async def pages_beside_a_batch(site: Site) -> None:
    """Forty clients overload one path, and one sends a little to another. Only that one is measured."""

    async def batch_client(number: int) -> None:
        while True:
            await site.get("/batch", number)

    await site.start([_pool(site, asyncio.Semaphore(2), {"/batch": 0.3, "/page": 0.1}.__getitem__) for _ in range(2)])
    await site.arrive("/page", 4, 5)
    for number in range(40):
        site.stack.callback(asyncio.create_task(batch_client(number)).cancel)
    await site.arrive("/page", 4, 25)
    site.measure_from_now()
    await site.arrive("/page", 4, 25)


async def quick_backend_fails(site: Site) -> None:
    """A backend that is four times quicker than three others fails one request in five."""
    rng = random.Random(site.seed)
    quick, *others = (_pool(site, asyncio.Semaphore(4), partial(lambda s, path: s, s)) for s in (0.05, 0.2, 0.2, 0.2))

    async def failing(request: web.BaseRequest) -> web.StreamResponse:
        reply = await quick(request)
        return web.Response(status=500) if rng.random() < 0.2 else reply

    await site.start([failing, *others])
    await site.arrive("/", 30, 40)


CASES = {
    case.__name__.replace("_", "-"): case
    for case in (calls_itself, starved_learner, more_workers, pages_beside_a_batch, quick_backend_fails)
}


async def play(name: str, contender: str, seed: int, scale: float = 1.0) -> Outcome:
    timeout = aiohttp.ClientTimeout(total=_PATIENCE_S * scale)
    with Processes() as processes:
        async with (
            aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), timeout=timeout) as session,
            contextlib.AsyncExitStack() as stack,
        ):
            site = Site(contender, seed, scale, processes, stack, session)
            await CASES[name](site)
            times_s = await asyncio.gather(*site.asked)
    return Outcome(statistics.fmean(time_s or _PATIENCE_S for time_s in times_s), statistics.fmean(map(bool, times_s)))


def _race(name: str, seed: int) -> tuple[Outcome, Outcome]:
    async def both() -> tuple[Outcome, Outcome]:
        return await asyncio.gather(play(name, "auto", seed), play(name, PEER, seed))

    return asyncio.run(both())


def floor(*words: str) -> None:
    """The words are seeds, and names of cases."""
    if unknown := [word for word in words if not (word.isdecimal() or word in CASES)]:
        raise SystemExit(f"{unknown[0]!r} is no seed, and none of {', '.join(CASES)}")
    seeds = [int(word) for word in words if word.isdecimal()] or [1, 2, 3]
    names = [word for word in words if word in CASES] or list(CASES)
    jobs = [Job(partial(_race, name, seed), 1) for name in names for seed in seeds]
    races = iter(side_by_side(jobs, _AT_ONCE, _AT_ONCE))
    rows = []
    for name in names:
        pairs = [next(races) for _ in seeds]
        ours, theirs = zip(*pairs, strict=True)
        means = (spread(each.mean_s for each in side) for side in (ours, theirs))
        served = (f"{statistics.fmean(each.served for each in side):.1%}" for side in (ours, theirs))
        rows.append([name, *means, spread(a.mean_s / b.mean_s for a, b in pairs), " / ".join(served)])
    print_table(["Case", "Paceline, in seconds", PEER, "Ratio", "Served"], rows)
