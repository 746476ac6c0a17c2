"""The load generator: a request is sent when it is due, whatever became of the others, and timed from then.

In a stage with users, each user's next request is due when its last one has ended.
"""

import asyncio
import contextlib
import json
import math
import random
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import Any, NamedTuple

import aiohttp
from yarl import URL

from paceline_planner import limits
from paceline_testbed.running.cluster import Cluster
from paceline_testbed.running.records import HUNG_UP, INTERRUPTED, NOT_SENT, Record, is_refusal
from paceline_testbed.scenarios.mix import RequestClass
from paceline_testbed.scenarios.workload import Workload
from paceline_workers import SIZE_HEADER

_OUTSTANDING = 8000  # for each cluster
_KEPT_BYTES = 1024**2  # of a reply; a worker's is far shorter
_STRAGGLERS_S = 20.0
_STAGGER_S = 0.0031  # between clusters, so that none is always the one that waits for this process
_AFTER_FAILURE_S = 0.1  # a user's pause, so that instant refusals do not keep this process spinning
_SOURCES = 16  # loopback addresses
_IP_BIND_ADDRESS_NO_PORT = 24  # Linux's; Python names it from 3.12


class _Request(NamedTuple):
    number: int
    sender: int
    size: float
    kind: RequestClass | None
    patience_s: float


class _Outcome(NamedTuple):
    error: str
    status: int = 0
    body: bytes = b""
    worth_retrying: bool = False


@dataclass
class _Line:
    """The way to one cluster, and the requests that are on it."""

    name: str
    urls: list[URL]
    sessions: list[aiohttp.ClientSession]  # a request keeps to one, as a client keeps its address when it retries
    offset_s: float
    pending: set[asyncio.Task[bool]] = field(default_factory=set)
    ending: str = INTERRUPTED  # the error of those that are cancelled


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


def _socket_from(source: str, address: aiohttp.AddrInfoType) -> socket.socket:
    family, kind, protocol, *_ = address
    made = socket.socket(family, kind, protocol)
    made.setsockopt(socket.IPPROTO_IP, _IP_BIND_ADDRESS_NO_PORT, 1)
    made.bind((source, 0))
    return made


def _session(source: str | None) -> aiohttp.ClientSession:
    connector = aiohttp.TCPConnector(limit=0, socket_factory=partial(_socket_from, source) if source else None)
    return aiohttp.ClientSession(
        connector=connector, timeout=aiohttp.ClientTimeout(), cookie_jar=aiohttp.DummyCookieJar()
    )


def _below(url: URL, path: str) -> URL:
    return url.with_path(url.raw_path.rstrip("/") + path, encoded=True).with_query(url.query)


class Generator:
    """Sends the same requests to every cluster. `zero_at` is when the scenario's clock reads 0."""

    def __init__(self, work: Workload, speedup: float, seed: int, record: Callable[[Record], None]) -> None:
        self._work = work
        self._speedup = speedup
        self._seed = seed
        self._record = record
        self.zero_at = monotonic() + 0.1 - work.first_s / speedup

    def now_s(self) -> float:
        return (monotonic() - self.zero_at) * self._speedup

    async def until(self, at_s: float) -> None:
        await asyncio.sleep((at_s - self.now_s()) / self._speedup)

    async def run(self, clusters: Sequence[Cluster]) -> None:
        all_ours = all(cluster.hosts for cluster in clusters)
        # A client that hangs up keeps its port until the other side closes too. Once half the ports of one source
        # address are taken, Linux needs milliseconds to find the next.
        spread = self._work.clients.timeout and all_ours and sys.platform == "linux"
        sources = [f"127.0.0.{1 + n}" if spread else None for n in range(_SOURCES if spread else 1)]
        async with contextlib.AsyncExitStack() as stack:
            sessions = [await stack.enter_async_context(_session(source)) for source in sources]
            lines = [
                _Line(cluster.name, [URL(url) for url in cluster.urls], sessions, _STAGGER_S * i * self._speedup)
                for i, cluster in enumerate(clusters)
            ]
            await asyncio.gather(*map(self._drive, lines))

    async def _drive(self, line: _Line) -> None:
        """Every cluster draws the same numbers in the same order, and so gets the same requests."""
        work = self._work
        asked = self._asked_by_users(len(line.urls))
        most_users = max((stage.users for stage in work.user_stages), default=0)
        users = [asyncio.create_task(self._use(line, user, asked)) for user in range(most_users)]
        senders = random.Random(self._seed)
        waits = random.Random(f"patience {self._seed}")
        try:
            for number, (due_s, size) in enumerate(zip(work.due_s, work.sizes, strict=True)):
                if due_s + line.offset_s > self.now_s() or number % 64 == 0:
                    await self.until(due_s + line.offset_s)
                sender = senders.randrange(len(line.urls))
                request = _Request(number, sender, float(size), work.class_of(number), work.clients.patience_s(waits))
                self._begin(line, request, float(due_s))
            await self.until(work.last_s + line.offset_s)
            while line.pending and self._within_reason():
                ended, _ = await asyncio.wait(line.pending, timeout=_STRAGGLERS_S)
                if not ended and not work.clients.timeout:
                    break
            line.ending = "unfinished at the end of the run"
        finally:
            for task in (*users, *line.pending):
                task.cancel()
            await asyncio.gather(*users, *line.pending, return_exceptions=True)

    def _asked_by_users(self, senders: int) -> Iterator[_Request]:
        rng = random.Random(f"users {self._seed}")
        numbers = range(len(self._work.due_s), limits.HELD)
        for number, (size, kind) in zip(numbers, self._work.for_users(rng), strict=False):
            yield _Request(number, rng.randrange(senders), size, kind, self._work.clients.patience_s(rng))

    async def _use(self, line: _Line, user: int, asked: Iterator[_Request]) -> None:
        """One user, through all the stages that have that many."""
        for stage in self._work.user_stages:
            if user >= stage.users:
                continue
            await self.until(stage.start_s + line.offset_s)
            while (now_s := self.now_s() - line.offset_s) < stage.end_s and (request := next(asked, None)):
                if not await self._begin(line, request, max(now_s, stage.start_s)):
                    await asyncio.sleep(_AFTER_FAILURE_S)

    def _begin(self, line: _Line, request: _Request, due_s: float) -> asyncio.Task[bool]:
        task = asyncio.create_task(self._send(line, request, due_s))
        line.pending.add(task)
        task.add_done_callback(line.pending.discard)
        return task

    async def _send(self, line: _Line, request: _Request, due_s: float) -> bool:
        """Records what became of the request, and returns whether it was served."""
        lag_s = self.now_s() - line.offset_s - due_s
        attempts = 1
        try:
            outcome = _Outcome(NOT_SENT) if len(line.pending) > _OUTSTANDING else await self._attempt(line, request)
            while outcome.worth_retrying and attempts <= self._work.clients.retries:
                attempts += 1
                outcome = await self._attempt(line, request)
        except asyncio.CancelledError:
            self._keep(line, request, due_s, lag_s, _Outcome(line.ending), attempts)
            raise
        self._keep(line, request, due_s, lag_s, outcome, attempts)
        return not outcome.error

    async def _attempt(self, line: _Line, request: _Request) -> _Outcome:
        headers = {SIZE_HEADER: f"{request.size:.6g}"}
        url = line.urls[request.sender]
        url = _below(url, request.kind.path) if request.kind else url
        session = line.sessions[request.number % len(line.sessions)]
        patience = asyncio.timeout(request.patience_s / self._speedup if request.patience_s < math.inf else None)
        try:
            # Leaving before the end of the reply closes the connection, which is how the balancer learns of it.
            async with (
                patience,
                session.get(url, headers=headers, allow_redirects=False) as reply,
            ):
                body = await _start_of(reply)
        except (aiohttp.ClientError, OSError) as failure:
            return _Outcome(HUNG_UP if patience.expired() else type(failure).__name__, worth_retrying=True)
        error = f"status {reply.status}" if reply.status >= 400 else ""
        return _Outcome(error, reply.status, body, is_refusal(reply.status))

    def _keep(
        self, line: _Line, request: _Request, due_s: float, lag_s: float, outcome: _Outcome, attempts: int
    ) -> None:
        sent = line.name, request.number, request.sender, due_s, request.size
        times = lag_s, self.now_s() - line.offset_s - due_s
        record = Record(*sent, *times, outcome.status, outcome.error, *_from_worker(outcome.body, self._speedup))
        self._record(record._replace(request_class=request.kind.name if request.kind else "", attempts=attempts))

    def _within_reason(self) -> bool:
        return self.now_s() < self._work.last_s + 2 * _STRAGGLERS_S * self._speedup
