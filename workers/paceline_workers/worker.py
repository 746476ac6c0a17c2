"""A backend of a chosen speed: one first-come-first-served queue in front of slots, which may share cores."""

import asyncio
import hashlib
import json
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from paceline_workers.report import LOAD_PATH, SIZE_HEADER, LoadReport
from paceline_workers.schedule import Schedule, check

_BLOCK = bytes(32 * 1024)  # large enough that hashlib lets other threads run
_LARGEST_SIZE = 1e6
_ROUNDING_S = 1e-6  # more than the error in a difference of clock readings


def _compute(service_s: float, duty: float, stopped: threading.Event) -> float:
    """Use `service_s * duty` of CPU time, pausing in between as a slower machine would. Returns when it began."""
    began_at = time.monotonic()
    used_before = time.thread_time()
    while (used := time.thread_time() - used_before) < service_s * duty and not stopped.is_set():
        hashlib.sha256(_BLOCK)
        if (early_s := began_at + used / duty - time.monotonic()) > 0.002:
            stopped.wait(early_s)
    stopped.wait(min(began_at + service_s - time.monotonic(), threading.TIMEOUT_MAX))
    return began_at


class Worker:
    """A request of size 1 takes `service_s` alone. With `duty`, that share of the time is real computation.

    Without `slots`, one request runs at a time, or any number if there are `cores` to share.
    """

    def __init__(
        self,
        service_s: float,
        slots: int | None = None,
        draw_size: Callable[[], float] = lambda: 1.0,
        name: str = "worker",
        duty: float | None = None,
        *,
        cores: int | None = None,
        drag: float = 0.0,
        report: bool = True,
    ) -> None:
        check(slots, cores, drag, duty)
        self.service_s = service_s
        self._draw_size = draw_size
        self._name = name
        self._duty = duty
        self._reports = report
        self._schedule = Schedule(slots, cores, drag)
        self._timer: asyncio.TimerHandle | None = None
        self._threads = ThreadPoolExecutor(self._schedule.knee)
        self._stopped = threading.Event()
        self._arrivals = self._completions = 0
        self._busy_s = 0.0
        self._handlers: set[asyncio.Task[object]] = set()
        self._registry = registry = CollectorRegistry()
        in_flight = Gauge("paceline_worker_in_flight", "Requests waiting and in service.", registry=registry)
        in_flight.set_function(lambda: self._arrivals - self._completions)
        knee = Gauge("paceline_worker_slots", "Requests served at once.", registry=registry)
        knee.set_function(lambda: self._schedule.knee)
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
        if self._timer:
            self._timer.cancel()
        self._stopped.set()
        self._threads.shutdown(wait=False, cancel_futures=True)

    def resize(self, cores: int) -> None:
        """Requests in hand go on at the new pace."""
        self._schedule.resize(time.monotonic(), cores)
        self._tick()

    def report(self) -> LoadReport:
        in_flight = self._arrivals - self._completions
        return LoadReport(in_flight, self._schedule.knee, self._arrivals, self._completions, round(self._busy_s, 6))

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        if request.path == LOAD_PATH:
            if not self._reports:
                return web.Response(status=404, text="this worker gives no load report\n")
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

    def _tick(self) -> None:
        now = time.monotonic()
        self._schedule.advance(now)
        if self._timer:
            self._timer.cancel()
        if (next_at := self._schedule.next_finish_at()) < math.inf:
            self._timer = asyncio.get_running_loop().call_later(next_at - now, self._tick)

    async def _run(self, arrived_at: float, alone_s: float) -> tuple[float, float]:
        """When the request started, and when it was due to finish."""
        if self._duty is not None:
            started_at = await asyncio.wrap_future(self._threads.submit(_compute, alone_s, self._duty, self._stopped))
            return started_at, started_at + alone_s
        times: asyncio.Future[tuple[float, float]] = asyncio.Future()

        def finished(started_at: float, finished_at: float) -> None:
            if not times.cancelled():
                times.set_result((started_at, finished_at))

        self._schedule.add(arrived_at, alone_s, finished)
        self._tick()
        return await times

    async def _serve(self, size: float) -> dict[str, object]:
        arrived_at = time.monotonic()
        alone_s = size * self.service_s
        self._arrivals += 1
        task = asyncio.current_task()
        assert task
        self._handlers.add(task)
        try:
            started_at, finished_at = await self._run(arrived_at, alone_s)
        finally:
            self._handlers.discard(task)
            self._completions += 1
            self._busy_s += alone_s
        now = time.monotonic()
        self._service.inc(alone_s)
        self._response.observe(now - arrived_at)
        was_slowed = not math.isclose(finished_at - started_at, alone_s, abs_tol=_ROUNDING_S)
        return {
            "worker": self._name,
            "size": size,
            "waiting_s": started_at - arrived_at,
            "service_s": finished_at - started_at if was_slowed else alone_s,
            "late_s": now - finished_at,
        }
