"""What a long queue costs: another client's wait behind it, and the dispatcher's processor time."""

import asyncio
import statistics
import time
from random import Random

import aiohttp

from paceline_benchmarks.common import own_processor_us, print_table, progress, spread, start_paceline
from paceline_planner import Curve
from paceline_testbed.running import peers
from paceline_testbed.running.processes import Processes, python

_SERVICE_S = 0.1
_FLOOD = 1000
_ASKED = 100  # requests of the other client
_WAITING = 5000
_BATCH_S = 20.0
_ROUNDS, _ROUND_S = 5, 4.0


class Senders:
    """Users who each wait for a reply and ask again, with one key between them."""

    def __init__(self, session: aiohttp.ClientSession, port: int, key: str) -> None:
        self.replies = 0
        self._session = session
        self._url = f"http://127.0.0.1:{port}/"
        self._key = key
        self._tasks: list[asyncio.Task[None]] = []

    async def ask(self, query: str = "") -> float:
        began_at = time.monotonic()
        async with self._session.get(self._url + query, headers={"Authorization": self._key}) as reply:
            await reply.read()
        self.replies += 1
        return time.monotonic() - began_at

    async def _user(self) -> None:
        while True:
            await self.ask()

    def add(self, users: int) -> None:
        self._tasks += [asyncio.create_task(self._user()) for _ in range(users)]

    async def stop(self) -> None:
        """Raises the error of any request that failed."""
        for task in self._tasks:
            task.cancel()
        for result in await asyncio.gather(*self._tasks, return_exceptions=True):
            if isinstance(result, Exception):
                raise result


def _session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), raise_for_status=True)


async def _fleet(processes: Processes, slots: int) -> list[peers.Server]:
    flags = "--listen=0", f"--service-time={_SERVICE_S}", f"--slots={slots}", "--no-report", "--json"
    children = [processes.start(python("paceline", "worker", *flags)) for _ in range(2)]
    urls = [(await processes.announcement(child))["listen"] for child in children]
    return [peers.Server(int(url.rpartition(":")[2]), Curve(_SERVICE_S, slots)) for url in urls]


async def _paceline(processes: Processes, servers: list[peers.Server]) -> tuple[int, int]:
    port, child = await start_paceline(processes, "serve", *(f"--backend=127.0.0.1:{s.port}" for s in servers))
    return port, child.pid


async def _waits(name: str, warm_s: float, asked: int) -> list[str]:
    """The other client's requests take exactly one service time, and the rest of their response time is waiting."""
    with Processes() as processes:
        servers = await _fleet(processes, 2)
        port, _ = await (_paceline(processes, servers) if name == "Paceline" else peers.start(processes, name, servers))
        async with _session() as session:
            flood, other = Senders(session, port, "flood"), Senders(session, port, "other")
            if warm_s:
                flood.add(2)
                await asyncio.sleep(warm_s)
            flood.add(_FLOOD)
            await asyncio.sleep(1)
            waits = sorted([await other.ask("?size=1") / _SERVICE_S - 1 for _ in range(asked)])
            await flood.stop()
    figures = statistics.median(waits), waits[int(0.9 * asked)], waits[-1]
    return [name, f"{warm_s:g} s at half load" if warm_s else "None", *(f"{figure:.1f}" for figure in figures)]


async def _cost_us(senders: Senders, pid: int) -> float:
    before_us, before = own_processor_us(pid), senders.replies
    await asyncio.sleep(_ROUND_S)
    return (own_processor_us(pid) - before_us) / (senders.replies - before)


async def _costs(slots: int) -> list[str]:
    """Two dispatchers side by side, before fleets that are just full."""
    with Processes() as processes:
        dispatchers = [await _paceline(processes, await _fleet(processes, slots)) for _ in range(2)]
        async with _session() as session:
            senders = [Senders(session, port, "key") for port, _ in dispatchers]
            for each in senders:
                each.add(2 * slots)
            await asyncio.sleep(10)
            senders[1].add(_WAITING)
            await asyncio.sleep(15)
            pids = [pid for _, pid in dispatchers]
            rounds = [await asyncio.gather(*map(_cost_us, senders, pids)) for _ in range(_ROUNDS)]
            await asyncio.gather(*(each.stop() for each in senders))
    usual, queued = zip(*rounds, strict=True)
    ratios = (with_queue / without for without, with_queue in rounds)
    return [f"{2 * slots / _SERVICE_S:g}", spread(usual, ",.0f"), spread(queued, ",.0f"), spread(ratios)]


async def queueing() -> None:
    progress(f"Another client's wait behind {_FLOOD:,} requests, in service times")
    rows = await asyncio.gather(
        _waits("Paceline", 20, _ASKED), _waits("Paceline", 0, _ASKED), _waits("haproxy-first", 0, 1)
    )
    print_table(["Balancer", "Traffic before", "Median wait", "p90", "Longest"], rows)
    progress(f"Processor time for a request, with {_WAITING:,} waiting")
    columns = ["Requests a second", "No queue, µs", f"{_WAITING:,} waiting, µs", "Ratio"]
    print_table(columns, [await _costs(slots) for slots in (2, 32)])


async def _wait_beside_a_batch(level: str, seed: int) -> float:
    """The mean wait of normal requests, here and at a backend, in service times. Nothing is configured."""
    rng, slots = Random(seed), 4
    capacity_per_s = 2 * slots / _SERVICE_S
    with Processes() as processes:
        port, _ = await _paceline(processes, await _fleet(processes, slots))
        async with _session() as session:

            async def wait(key: str, level: str) -> float:
                size, began_at = rng.expovariate(1), time.monotonic()
                headers = {"Authorization": key, "X-Paceline-Priority": level}
                async with session.get(f"http://127.0.0.1:{port}/?size={size:.4f}", headers=headers) as reply:
                    await reply.read()
                return (time.monotonic() - began_at) / _SERVICE_S - size

            async def arrive(load: float, keys: int, level: str) -> list[asyncio.Task[float]]:
                sent, due_at, began_at = [], time.monotonic(), time.monotonic()
                while (due_at := due_at + rng.expovariate(load * capacity_per_s)) < began_at + _BATCH_S:
                    await asyncio.sleep(due_at - time.monotonic())
                    sent.append(asyncio.create_task(wait(f"{keys}-{rng.randrange(keys)}", level)))
                return sent

            await asyncio.gather(*await arrive(0.85, 1, "normal"))  # in which the limits are learned
            batch, normal = await asyncio.gather(arrive(3, 500, level), arrive(0.25, 1, "normal"))
            waits = await asyncio.gather(*normal)
            for task in batch:
                task.cancel()
            await asyncio.gather(*batch, return_exceptions=True)
    return statistics.fmean(waits)


async def priorities(*seeds: str) -> None:
    rows = []
    for level in ("low", "normal"):
        waits = [await _wait_beside_a_batch(level, int(seed)) for seed in seeds or "123"]
        rows.append([level, spread(waits)])
    print_table(["The batch's level", "Mean wait of the others, in service times"], rows)
