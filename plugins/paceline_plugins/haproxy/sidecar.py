"""Twice a second, gives HAProxy's counts and timings to the live planner, and the routing table to HAProxy."""

import asyncio
import logging
from collections.abc import Mapping
from time import monotonic

from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.fetch import fetch
from paceline_dispatcher.planning.estimator import TICK_S
from paceline_dispatcher.planning.live import LivePlanner
from paceline_dispatcher.routing.fleet.backend import Backend, Endpoint, Settings
from paceline_dispatcher.routing.hosts import reports
from paceline_dispatcher.routing.hosts.proxy import Counts, Proxy, Reply
from paceline_dispatcher.routing.hosts.table import Table, table
from paceline_dispatcher.routing.outcome import FAILED, of_status
from paceline_dispatcher.routing.traffic.classes import name_of
from paceline_dispatcher.settings.config import BackendConfig, Config
from paceline_dispatcher.watching import probes
from paceline_planner import InputError
from paceline_plugins.haproxy import runtime, steering
from paceline_plugins.haproxy.histories import Histories, Timing
from paceline_plugins.haproxy.runtime import Row, Section, command
from paceline_plugins.haproxy.steering import Orders, encode
from paceline_workers.report import LOAD_PATH, LoadReport

log = logging.getLogger("paceline")

_TIMED_PER_S = (
    500  # beyond this rate, HAProxy times every nth request, and now and then a run of them for the histories
)
_RUN, _RUN_EACH = 200, 20  # requests in a run, and more for each at work, so that its two ends count for little
_SAMPLED_PER_RUN = 2  # timings between two runs, for each request of a run
_BUSY_PER_S = 5000  # requests, which take a fifth of a core in HAProxy
_PER_COMMAND = 30  # servers, which with the longest names fill most of HAProxy's buffer
_REPORTS_PER_TICK = 100
_ANALYTIC_PLAN_S = 0.03  # the analytic plan is usually back this long after a tick
_NO_MODULE = "this version of the Lua module is not loaded; add the lines above and reload HAProxy"
_STICKY = "sessions are sticky, so HAProxy chooses the servers, by Paceline's weights"
_NO_LINE = "HAProxy's configuration lacks the line with paceline_queued; add the lines above and reload HAProxy"
_UNSEEN = "many requests go on after their reply's headers or get no reply, so slots are not learned"


class Sidecar:
    def __init__(self, config: Config, socket: str, backend: str | None) -> None:
        self.config = config
        self.live = LivePlanner(config)
        self.live.target_s = config.target
        self.live.router.classes.frees = False  # HAProxy counts every request
        self._socket = socket
        self._backend = backend
        # By server name, when we wrote the configuration.
        self._entries: Mapping[str, tuple[Endpoint, BackendConfig]] = {}
        self._connections = Connections(config)
        self._proxy = Proxy(self.live.router)
        self._histories = Histories(self._proxy.changed)
        self._section = Section("", [], 0, False)
        self._servers: dict[str, Backend] = {}
        self._totals: dict[tuple[str, str], int] = {}  # by server and column
        self._ask_at: dict[Backend, float] = {}
        self._has_module = False
        self._until_run = 0  # sampled timings
        self._notices: set[str] = set()

    def configure(self, config: Config, entries: Mapping[str, tuple[Endpoint, BackendConfig]]) -> None:
        if config is not self.config:
            self._connections.configure(config)
        self.config = config
        self.live.target_s = config.target
        self._entries = entries

    def _settle_policy(self) -> None:
        """Auto is hold while HAProxy's counts and timings are the whole truth, and otherwise jsq."""
        config, decider = self.config, self.live.decider
        probing = config.load_source == "probe" or (config.d, config.goal().d_fast, config.goal().d_slow) != (None,) * 3
        alone = self._histories.whole and not (probing or self.live.router.traffic.shared)
        goal = config.goal().settled(alone=alone, analytic=not alone)
        settings = config.model_copy(update={"policy": goal.policy})
        if settings != decider.settings:
            decider.settings = settings
            decider.review()

    async def mirror(self) -> None:
        """HAProxy holds the leases, so here the counts are copies."""
        section = await runtime.section(self._socket, self._backend)
        limits = await runtime.own_limits(self._socket, section)
        rows = section.servers
        self._section = section
        self._backend = section.name
        self._has_module = limits is not None
        self._servers = {row["svname"]: self._server(row) for row in rows}
        self._proxy.counted(list(map(self._counts, rows)), section.queued + sum(int(row["qcur"]) for row in rows))
        self.live.proxy_is_busy = self.live.router.traffic.rate_per_s > _BUSY_PER_S
        self._settle_policy()
        settings = {self._servers[row["svname"]]: self._settings(row, limits or {}) for row in rows}
        if settings != {backend: backend.settings for backend in self.live.router.backends}:
            self.live.decider.take_backends(settings)

    def _server(self, row: Row) -> Backend:
        name = row["svname"]
        host, _, port = row.get("addr", "").rpartition(":")
        if name in self._entries:
            endpoint = self._entries[name][0]
        elif port.isdecimal():
            endpoint = Endpoint(f"http://{row['addr']}", host.strip("[]"), int(port))
        else:
            endpoint = Endpoint(name, host.strip("[]"), 0)
        known = self._servers.get(name)
        return known if known and known.endpoint == endpoint else Backend(endpoint)

    def _counts(self, row: Row) -> Counts:
        up = not row["status"].startswith("DOWN")
        errors = self._growth(row, "hrsp_4xx") + self._growth(row, "hrsp_5xx")
        return Counts(self._servers[row["svname"]], up, int(row["scur"]), self._growth(row, "stot"), errors)

    def _growth(self, row: Row, column: str) -> int:
        """Of one of a server's counters since the last reading."""
        key, total = (row["svname"], column), int(row[column] or 0)
        before = self._totals.get(key, total)
        self._totals[key] = total
        return total - before if total >= before else total  # a reload starts from 0

    def _settings(self, row: Row, limits: Mapping[str, int]) -> Settings:
        name = row["svname"]
        entry = self._entries[name][1] if name in self._entries else None
        slots = (entry and entry.slots) or self.config.slots
        if limit := limits.get(name):
            slots = min(limit, slots or limit)
        return Settings(
            label=name[:4].lower() if name[:4].lower() in ("fast", "slow") else None,
            name=(entry and entry.name) or name,
            slots=slots,
            draining=row["status"].startswith(("MAINT", "DRAIN", "NOLB")) or row["bck"] == "1" or row["uweight"] == "0",
        )

    async def _report(self, backend: Backend) -> LoadReport | None:
        began_at = monotonic()
        try:
            status, body = await fetch(self._connections, backend, LOAD_PATH, self.config.limits.report_bytes, 0.2)
            report = LoadReport.decode(body if status == 200 else b"")
        except (OSError, ValueError):
            self.live.probing.failures["error"] += 1
            self._ask_at[backend] = began_at + (1 if backend.reporting.reports else 15)
            reports.lost(self.live.router, backend, keep_slots=True)
            return None
        self.live.probing.answered(monotonic() - began_at)
        self._ask_at[backend] = began_at
        return report

    async def _read_reports(self) -> None:
        """Between two readings of HAProxy's counts, which bound what a backend can have seen of our requests."""
        now = monotonic()
        router = self.live.router
        due = [b for b in router.pool.members if b.endpoint.port and self._ask_at.get(b, 0.0) <= now]
        answers = []
        for backend in sorted(due, key=lambda b: self._ask_at.get(b, 0.0))[:_REPORTS_PER_TICK]:
            if monotonic() < now + TICK_S / 2 and not reports.paused(router, backend, probes.QUIET_S):
                answers.append((backend, await self._report(backend), backend.load.finished))
        await self.mirror()
        for backend, report, finished in answers:
            if report:
                probed = (self.config.load_source == "probe" or router.traffic.shared) and not backend.endpoint.tls
                self.live.decider.reported(backend, report, backend.load.sent - finished, finished, probed)

    def _orders(self, routes: Table, sticky: bool, run: int) -> Orders:
        plan = routes.plan
        time_every = 1 + int(routes.rate_per_s / _TIMED_PER_S)
        runs = time_every > 1 and self._until_run <= 0
        if runs:
            self._until_run = _SAMPLED_PER_RUN * run
        rule = plan.policy, plan.d_fast, plan.d_slow, plan.p_fast, plan.p_slow
        return Orders(*rule, routes.safe_p_fast, self.config.timeouts.probe, int(sticky), time_every, run * runs)

    async def push(self) -> None:
        if not self._has_module:
            raise ConnectionError(_NO_MODULE)
        sticky = self._section.has_cookie or await runtime.has_stick_rules(self._socket)
        routes = table(self.live.router)
        servers = steering.servers(routes, self._servers, sticky)
        run = _RUN + _RUN_EACH * sum(backend.load.working for backend in self._servers.values())
        orders = self._orders(routes, sticky, run)
        for offset in range(0, len(servers) or 1, _PER_COMMAND):
            listed = ",".join(map(encode, servers[offset : offset + _PER_COMMAND]))
            if "staged" not in await command(self._socket, f"paceline servers {self._backend} {offset} {listed}"):
                raise ConnectionError(_NO_MODULE)
        first, *lines = (await command(self._socket, f"paceline plan {self._backend} {encode(orders)}")).split("\n")
        if not first.startswith("planned "):
            raise ConnectionError(_NO_MODULE)
        for kind, name, *values in map(str.split, filter(None, lines)):
            if kind == "decisions":
                self.live.router.decisions[name] += int(values[0])
            elif name in self._servers:
                self._timed(name, *values)
        self._histories.follow(set(self._servers.values()), float(first.split()[1]), run)
        self._notify({_STICKY: sticky, _UNSEEN: not self._histories.whole})

    def _notify(self, notices: Mapping[str, bool]) -> None:
        for notice, applies in notices.items():
            if applies and notice not in self._notices:
                self._notices.add(notice)
                log.info(notice)

    def _timed(self, name: str, *values: str) -> None:
        status, ended, count, queued_ms, found_idle, arrived, requests, request = values
        if queued_ms == "missing":
            raise ConnectionError(_NO_LINE)
        live, backend = self.live, self._servers[name]
        method, _, path = request.encode().partition(b",")
        stands_for, ended_at = int(requests), float(ended)
        response_s = max(ended_at - float(arrived), 1e-6)
        kind = live.router.classes.of(name_of(method, path), requests=stands_for)
        # The wait is cut to whole milliseconds. Rounding it up keeps a request from overlapping the one before it.
        waited_s = (int(queued_ms) + 1) / 1000 if int(queued_ms) > 0 else 0.0
        took_s = max(response_s - waited_s, 1e-6)
        served = int(status) < 400
        live.measurements.replies[int(status) // 100] += stands_for
        live.board.results.record(int(status), kind.name, backend, requests=stands_for)
        if of_status(int(status)) is FAILED:
            backend.replies.fail(stands_for)
        if served:
            kind.answered(response_s)
            live.measurements.pending[backend.place.speed_class] += [response_s] * stands_for
        was_idle = found_idle == name
        self._proxy.replied(Reply(backend, kind, stands_for, served, took_s, not self._histories.whole, was_idle))
        self._until_run -= stands_for > 1
        if stands_for == 1:
            began_at = ended_at - took_s
            self._histories.add(backend, Timing(began_at, ended_at, int(count), kind, served, was_idle))

    async def run(self) -> None:
        """Goes on through reloads and restarts of HAProxy. Each push is complete, so a new process needs only one."""
        problem = None
        async with asyncio.TaskGroup() as group:
            group.create_task(self.live.keep_learning())
            group.create_task(self.live.keep_planning())
            try:
                while True:
                    try:
                        await self.mirror()
                        if self.config.load_source != "local":
                            await self._read_reports()
                        self.live.tick()
                        await asyncio.sleep(_ANALYTIC_PLAN_S)
                        await self.push()
                        if problem:
                            log.info("HAProxy has the plan")
                        problem = None
                    except (OSError, InputError) as error:
                        if str(error) != problem:
                            log.warning("cannot plan for HAProxy at %s: %s", self._socket, error)
                        problem = str(error)
                    await asyncio.sleep(TICK_S - _ANALYTIC_PLAN_S)
            finally:
                self._connections.close()
