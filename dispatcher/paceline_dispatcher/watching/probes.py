"""Reading backends' load: on demand for a request that is being routed, and in the background for the estimates."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic

from paceline_dispatcher.http.blame import our_fault
from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.fetch import Fetch
from paceline_dispatcher.planning.live import LivePlanner
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.hosts import reports
from paceline_dispatcher.settings.config import Config
from paceline_dispatcher.settings.presets import PRESETS
from paceline_dispatcher.watching import gauges
from paceline_workers.report import LOAD_PATH, LoadReport

log = logging.getLogger("paceline")

QUIET_S = 60.0  # without requests, after which polls stop, so that servers which sleep when idle can do so
_POLL_S = 0.5
_SLICES = 10  # of each round of polls, so that they go a few at a time
_POLLS_PER_SLICE = 10  # at most, which comes to 200 fetches a second
_GIVE_UP_S = 2.0
_LONGEST_PAUSE_S = 30.0  # before a backend that gives no report is asked again


class _NoSuchPage(ValueError):
    """Unlike other failures, this one is not likely to pass."""


@dataclass(slots=True)
class _Source:
    """One backend's load report. At most one fetch is under way, and every request that needs it shares that one."""

    fetch: Fetch | None = None
    asked_at: float = 0.0
    own: int = 0  # our requests there when we asked
    finished: int = 0
    late: bool = False
    waiting: list["_Round"] = field(default_factory=list)
    due_at: float = 0.0
    failures: int = 0
    warned: bool = False


@dataclass(slots=True)
class _Round:
    """The probes of one request."""

    backends: list[Backend]
    began_at: float
    then: Callable[[], None] | None
    missing: int = 0


class Probes:
    def __init__(self, live: LivePlanner, connections: Connections, config: Config) -> None:
        self._live = live
        self._router = live.router
        self._connections = connections
        self._sources: dict[Backend, _Source] = {}
        self._warned_of: set[str] = set()
        self._rounds: deque[_Round] = deque()
        self._timer: asyncio.TimerHandle | None = None
        self._config = config

    def configure(self, config: Config) -> None:
        """Take on the router's present backends."""
        wanted = [] if config.load_source == "local" else self._router.pool.watched
        kept = set(wanted) if config.load_source == self._config.load_source else set()
        for backend in [backend for backend in self._sources if backend not in kept]:
            self._end(backend)
            reports.lost(self._router, backend, keep_slots=False)
            del self._sources[backend]
        self._sources = {backend: self._sources.get(backend) or _Source() for backend in wanted}
        self._config = config

    def gather(self, backends: list[Backend], then: Callable[[], None]) -> None:
        """Call `then` when all have answered, or at the deadline."""
        now = monotonic()
        this = _Round(backends, now, then)
        for backend in backends:
            source = self._sources.get(backend)
            if source and not source.late:
                source.waiting.append(this)
                this.missing += 1
                if source.fetch is None:
                    self._ask(backend, source, now)
        if not this.missing:
            return then()
        self._rounds.append(this)
        if self._timer is None:
            self._expire()

    def _expire(self) -> None:
        """One timer serves all rounds. The deadline follows the usual round trip, up to the configured limit."""
        limit_s = min(self._config.timeouts.probe, max(0.01, 8 * self._live.probing.delay_s))
        self._timer = None
        rounds = self._rounds
        now = monotonic()
        while rounds and (rounds[0].then is None or rounds[0].began_at + limit_s <= now + 0.001):
            this = rounds.popleft()
            for backend in this.backends if this.then else ():
                source = self._sources.get(backend)
                if source and not source.late and any(waiting is this for waiting in source.waiting):
                    source.late = True
                    self._live.probing.failures["late"] += 1
                    reports.late(self._router, backend)
            self._close(this, now)
        if rounds and self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(rounds[0].began_at + limit_s - now, self._expire)

    def _close(self, this: _Round, now: float) -> None:
        then, this.then = this.then, None
        if then:
            self._live.probing.waits_s.append(now - this.began_at)
            then()

    def _ask(self, backend: Backend, source: _Source, now: float) -> None:
        preset = self._config.load_source in PRESETS
        path, limit = (gauges.PATH, gauges.PAGE_BYTES) if preset else (LOAD_PATH, self._config.limits.report_bytes)
        source.asked_at = now
        source.own = backend.load.own
        source.finished = backend.load.finished

        def answered(result: tuple[int, bytes] | OSError) -> None:
            source.fetch = None
            try:
                if isinstance(result, OSError):
                    raise result
                if result[0] == 404:
                    raise _NoSuchPage(f"{path} answered 404")
                if result[0] != 200 or len(result[1]) > limit:
                    raise ValueError(f"{path} answered {result[0]}" if result[0] != 200 else f"{path} is too large")
                report = gauges.read(self._config.load_source, result[1]) if preset else LoadReport.decode(result[1])
            except (OSError, ValueError) as error:
                self._failed(backend, source, error)
            else:
                self._accept(backend, source, report, preset)
            self._end(backend)

        source.fetch = Fetch(self._connections, backend, path, limit, answered)

    def _accept(self, backend: Backend, source: _Source, report: LoadReport, polled_only: bool) -> None:
        now = monotonic()
        source.failures = 0
        source.due_at = now + _POLL_S * 0.8
        self._live.probing.answered(now - source.asked_at, timed=not polled_only)
        self._live.decider.reported(backend, report, source.own, source.finished, probed=not polled_only)

    def _failed(self, backend: Backend, source: _Source, error: Exception) -> None:
        if isinstance(error, OSError) and our_fault(error):
            return
        self._live.probing.failures["timeout" if isinstance(error, TimeoutError) else "error"] += 1
        source.failures += 1
        # One that is down is not at fault here, and is asked again as soon as it is back.
        down = isinstance(error, ConnectionRefusedError | FileNotFoundError)
        replaced = isinstance(error, ValueError) and source.failures > 1  # what answers now may have no such limit
        has_none = isinstance(error, _NoSuchPage) and source.failures > 1
        pause_s = _LONGEST_PAUSE_S if has_none else min(_POLL_S * 2 ** min(source.failures - 1, 9), _LONGEST_PAUSE_S)
        if isinstance(error, _NoSuchPage) and backend.endpoint.pod:  # it was ready, and will never run other code
            pause_s = math.inf
        source.due_at = monotonic() + (0.0 if down else pause_s)
        reports.lost(self._router, backend, keep_slots=not replaced)
        if not (source.warned or down or backend.endpoint.url in self._warned_of):
            source.warned = True
            if backend.endpoint.in_kubernetes:  # pods come and go, and all are alike
                self._warned_of.add(backend.endpoint.url)
            log.warning("%s gives no load report (%s); going by own counts", backend.endpoint.address, error)

    def _end(self, backend: Backend) -> None:
        source = self._sources[backend]
        now = monotonic()
        if source.fetch:
            source.fetch.cancel()
        source.fetch = None
        source.late = False
        waiting, source.waiting = source.waiting, []
        for this in waiting:
            this.missing -= 1
            if not this.missing:
                self._close(this, now)

    def ask_all(self) -> None:
        for backend, source in list(self._sources.items())[: _SLICES * _POLLS_PER_SLICE * 2]:
            self._ask(backend, source, monotonic())

    @property
    def under_way(self) -> bool:
        return any(source.fetch for source in self._sources.values())

    async def poll(self) -> None:
        """Keep every backend's counters fresh, a few at a time, at no more than 200 fetches a second."""
        while True:
            sources = list(self._sources.items())
            step = min(len(sources) // _SLICES + 1, _POLLS_PER_SLICE)
            starts = range(0, max(len(sources), 1), step)
            for start in starts:
                await asyncio.sleep(_POLL_S / min(len(starts), _SLICES))
                now = monotonic()
                for backend, source in sources[start : start + step]:
                    if self._sources.get(backend) is not source:
                        continue
                    if source.fetch and now > source.asked_at + _GIVE_UP_S:
                        self._failed(backend, source, TimeoutError(f"no answer in {_GIVE_UP_S:g} s"))
                        self._end(backend)
                    due = not source.fetch and now >= source.due_at and (backend.healthy or backend.place.tier)
                    if due and not reports.paused(self._router, backend, QUIET_S):
                        self._ask(backend, source, now)

    def close(self) -> None:
        for backend in self._sources:
            self._end(backend)
        if self._timer:
            self._timer.cancel()
