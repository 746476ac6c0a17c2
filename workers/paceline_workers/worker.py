"""A backend of a chosen speed: one first-come-first-served queue in front of a number of slots."""

import asyncio
import hashlib
import heapq
import json
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from paceline_workers.report import LOAD_PATH, SIZE_HEADER, LoadReport

_BLOCK = bytes(32 * 1024)  # large enough that hashlib lets other threads run
_LARGEST_SIZE = 1e6


def _compute(service_s: float, duty: float) -> float:
    """Use `service_s * duty` of CPU time, pausing in between as a slower machine would. Returns when it began."""
    began_at = time.monotonic()
    used_before = time.thread_time()
    while (used := time.thread_time() - used_before) < service_s * duty:
        hashlib.sha256(_BLOCK)
        if (early_s := began_at + used / duty - time.monotonic()) > 0.002:
            time.sleep(early_s)
    time.sleep(max(0.0, began_at + service_s - time.monotonic()))
    return began_at


class Worker:
    """A request of size 1 takes `service_s`. With `duty`, that share of the time is real computation."""

    def __init__(
        self,
        service_s: float,
        slots: int = 1,
        draw_size: Callable[[], float] = lambda: 1.0,
        name: str = "worker",
        duty: float | None = None,
    ) -> None:
        self.service_s = service_s
        self._draw_size = draw_size
        self._name = name
        self._duty = duty
        self._slots = slots
        self._free_at = [0.0] * slots  # a heap
        self._threads = ThreadPoolExecutor(slots)
        self._arrivals = self._completions = 0
        self._busy_s = 0.0
        self._handlers: set[asyncio.Task[object]] = set()
        self._registry = registry = CollectorRegistry()
        in_flight = Gauge("paceline_worker_in_flight", "Requests waiting and in service.", registry=registry)
        in_flight.set_function(lambda: self._arrivals - self._completions)
        Gauge("paceline_worker_slots", "Requests served at once.", registry=registry).set(slots)
        self._service = Counter("paceline_worker_busy_seconds", "Service time over all slots.", registry=registry)
        self._response = Histogram("paceline_worker_response_seconds", "Waiting plus service.", registry=registry)

    async def start(self, host: str = "127.0.0.1", port: int = 0) -> int:
        """Listen, and return the port."""
        self._runner = web.ServerRunner(web.Server(self._handle, access_log=None), shutdown_timeout=5)
        await self._runner.setup()
        await web.TCPSite(self._runner, host, port, backlog=1024).start()
        return int(self._runner.addresses[0][1])

    async def stop(self, *, crash: bool = False) -> None:
        """Finish the requests in hand for up to 5 s, or with `crash` drop them as a dying process would."""
        for site in self._runner.sites:
            await site.stop()
        if crash and self._runner.server:
            for connection in self._runner.server.connections:
                connection.force_close()
            for handler in self._handlers:
                handler.cancel()
        await self._runner.cleanup()
        self._threads.shutdown(wait=False, cancel_futures=True)

    def report(self) -> LoadReport:
        in_flight = self._arrivals - self._completions
        return LoadReport(in_flight, self._slots, self._arrivals, self._completions, round(self._busy_s, 6))

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        if request.path == LOAD_PATH:
            return web.Response(body=self.report().encode(), content_type="application/json")
        if request.path == "/healthz":
            return web.Response(text="ok\n")
        if request.path == "/metrics":
            return web.Response(body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_LATEST})
        stated = request.headers.get(SIZE_HEADER) or request.query.get("size")
        try:
            size = self._draw_size() if stated is None else float(stated)
        except ValueError:
            size = math.nan
        if not 0 <= size <= _LARGEST_SIZE:
            return web.Response(status=400, text=f"size must be a number from 0 to {_LARGEST_SIZE:.0f}\n")
        if request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        await request.release()
        return web.Response(body=json.dumps(await self._serve(size)).encode(), content_type="application/json")

    async def _serve(self, size: float) -> dict[str, object]:
        arrived_at = time.monotonic()
        service_s = size * self.service_s
        self._arrivals += 1
        task = asyncio.current_task()
        assert task
        self._handlers.add(task)
        try:
            if self._duty is None:
                # Scheduled against when the slot comes free, so that late timers do not add up.
                started_at = max(arrived_at, self._free_at[0])
                heapq.heapreplace(self._free_at, started_at + service_s)
                await asyncio.sleep(started_at + service_s - time.monotonic())
            else:
                started_at = await asyncio.wrap_future(self._threads.submit(_compute, service_s, self._duty))
        finally:
            self._handlers.discard(task)
            self._completions += 1
            self._busy_s += service_s
        now = time.monotonic()
        self._service.inc(service_s)
        self._response.observe(now - arrived_at)
        times = {"waiting_s": started_at - arrived_at, "service_s": service_s, "late_s": now - started_at - service_s}
        return {"worker": self._name, "size": size, **times}
