"""An open-loop load generator: a request is sent when it is due, whatever became of the others, and timed from then."""

import asyncio
import json
import math
import random
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any

import aiohttp
from yarl import URL

from paceline_testbed.running.cluster import Cluster
from paceline_testbed.running.records import Record
from paceline_testbed.scenarios.workload import Workload
from paceline_workers import SIZE_HEADER

_OUTSTANDING = 4000
_KEPT_BYTES = 1024**2  # of a reply; a worker's is far shorter
_STRAGGLERS_S = 20.0
_STAGGER_S = 0.0031  # between clusters, so that none is always the one that waits for this process


async def _start_of(reply: aiohttp.ClientResponse) -> bytes:
    """Reads the whole body, which from a user's own server may have any size."""
    kept = b""
    while chunk := await reply.content.readany():
        kept += chunk[: _KEPT_BYTES - len(kept)]
    return kept


def _from_worker(body: bytes, speedup: float) -> tuple[Any, ...]:
    try:
        reply = json.loads(body)
    except (ValueError, RecursionError):
        return ()
    if not (isinstance(reply, dict) and "worker" in reply):
        return ()
    times = [reply.get(key) for key in ("waiting_s", "service_s", "late_s")]
    usable = [time * speedup for time in times if isinstance(time, int | float) and abs(time) < math.inf]
    return (str(reply["worker"])[:200], *usable) if len(usable) == len(times) else ()


def _below(url: URL, path: str) -> URL:
    return url.with_path(url.raw_path.rstrip("/") + path, encoded=True).with_query(url.query)


class Generator:
    """Sends the same requests to every cluster. `zero_at` is when the scenario's clock reads 0.

    With `body_for`, a request is a POST of the JSON that this makes from its size.
    """

    def __init__(
        self,
        work: Workload,
        speedup: float,
        seed: int,
        record: Callable[[Record], None],
        body_for: Callable[[float], object] | None = None,
    ) -> None:
        self._body_for = body_for
        self._work = work
        self._speedup = speedup
        self._seed = seed
        self._record = record
        self.zero_at = monotonic() + 0.1 - float(work.due_s[0]) / speedup

    def now_s(self) -> float:
        return (monotonic() - self.zero_at) * self._speedup

    async def until(self, at_s: float) -> None:
        await asyncio.sleep((at_s - self.now_s()) / self._speedup)

    async def run(self, clusters: Sequence[Cluster]) -> None:
        connector = aiohttp.TCPConnector(limit=0)
        options: dict[str, Any] = {"timeout": aiohttp.ClientTimeout(), "cookie_jar": aiohttp.DummyCookieJar()}
        async with aiohttp.ClientSession(connector=connector, **options) as session:
            await asyncio.gather(*(self._drive(session, cluster, _STAGGER_S * i) for i, cluster in enumerate(clusters)))

    async def _drive(self, session: aiohttp.ClientSession, cluster: Cluster, offset_s: float) -> None:
        urls = [URL(url) for url in cluster.urls]
        rng = random.Random(self._seed)
        ending = "interrupted"
        pending: set[asyncio.Task[None]] = set()
        offset_s *= self._speedup

        async def send(number: int, sender: int, due_s: float, size: float) -> None:
            lag_s = self.now_s() - offset_s - due_s
            status = 0
            error = ""
            body = b""
            kind = self._work.class_of(number)
            try:
                if len(pending) > _OUTSTANDING:
                    error = "not sent: too many outstanding"
                    return
                headers = {SIZE_HEADER: f"{size:.6g}"}
                method = "POST" if self._body_for else "GET"
                content = self._body_for(size) if self._body_for else None
                url = _below(urls[sender], kind.path) if kind else urls[sender]
                request = session.request(method, url, headers=headers, json=content, allow_redirects=False)
                async with request as reply:
                    status, body = reply.status, await _start_of(reply)
                    error = f"status {status}" if status >= 400 else ""
            except (aiohttp.ClientError, OSError) as failure:
                error = type(failure).__name__
            except asyncio.CancelledError:
                error = ending
                raise
            finally:
                times = lag_s, self.now_s() - offset_s - due_s
                worker = _from_worker(body, self._speedup)
                record = Record(cluster.name, number, sender, due_s, size, *times, status, error, *worker)
                self._record(record._replace(request_class=kind.name) if kind else record)

        try:
            for number, (due_s, size) in enumerate(zip(self._work.due_s, self._work.sizes, strict=True)):
                if due_s + offset_s > self.now_s() or number % 64 == 0:
                    await self.until(due_s + offset_s)
                task = asyncio.create_task(send(number, rng.randrange(len(urls)), float(due_s), float(size)))
                pending.add(task)
                task.add_done_callback(pending.discard)
            while pending and (await asyncio.wait(pending, timeout=_STRAGGLERS_S))[0] and self._within_reason():
                pass
            ending = "unfinished at the end of the run"
        finally:
            for task in pending:
                task.cancel()
            await asyncio.gather(*pending, return_exceptions=True)

    def _within_reason(self) -> bool:
        return self.now_s() < float(self._work.due_s[-1]) + 2 * _STRAGGLERS_S * self._speedup
