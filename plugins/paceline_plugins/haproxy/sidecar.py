"""Mirrors HAProxy's counts and timings into the live planner, and pushes its plan back, twice a second."""

import asyncio
import csv
import logging
from collections.abc import Mapping
from time import monotonic

from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.fetch import fetch
from paceline_dispatcher.planning.live import TICK_S, LivePlanner
from paceline_dispatcher.routing.backend import Backend, Endpoint, Settings
from paceline_dispatcher.routing.ejection import mirror_health
from paceline_dispatcher.settings.addresses import parse_address
from paceline_dispatcher.settings.config import BackendConfig, Config
from paceline_dispatcher.watching import probes
from paceline_planner import InputError
from paceline_workers.report import LOAD_PATH, LoadReport

log = logging.getLogger("paceline")

_TIMED_PER_S = 500  # beyond this rate, HAProxy times only every nth request
_PER_COMMAND = 50
_REPORTS_PER_TICK = 100
_ANALYTIC_PLAN_S = 0.03  # the analytic plan is usually back this long after a tick


async def command(socket: str, line: str) -> str:
    async with asyncio.timeout(5):
        is_path = "/" in socket or ":" not in socket
        reader, writer = await (
            asyncio.open_unix_connection(socket) if is_path else asyncio.open_connection(*parse_address(socket))
        )
        try:
            writer.write(line.encode() + b"\n")
            return (await reader.read()).decode(errors="replace")
        finally:
            writer.close()


class Sidecar:
    def __init__(self, config: Config, socket: str, backend: str | None) -> None:
        self.config = config
        self.live = LivePlanner(config)
        self._socket = socket
        self._backend = backend
        # By server name, when we wrote the configuration.
        self.entries: Mapping[str, tuple[Endpoint, BackendConfig]] = {}
        self._connections = Connections(config)
        self._servers: dict[str, Backend] = {}
        self._totals: dict[str, int] = {}
        self._limited: set[str] = set()
        self._ask_at: dict[Backend, float] = {}
        self._time_every = 1

    async def _rows(self) -> list[dict[str, str]]:
        text = await command(self._socket, "show stat -1 4 -1")
        if not text.startswith("# pxname"):
            raise ConnectionError(f"it answered {text[:80]!r}")
        rows = list(csv.DictReader(text[2:].strip().split("\n")))
        names = sorted({row["pxname"] for row in rows})
        if self._backend not in names:
            if self._backend or len(names) != 1:
                raise InputError(
                    f"choose a backend with --backend; HAProxy has servers in: {', '.join(names) or 'none'}"
                )
            self._backend = names[0]
        return [row for row in rows if row["pxname"] == self._backend]

    async def mirror(self) -> None:
        """HAProxy holds the leases, so here the counts are copies."""
        rows = await self._rows()
        self._limited = {row["svname"] for row in rows if row["slim"]}
        self._servers = {row["svname"]: self._mirror(row) for row in rows}
        settings = {self._servers[row["svname"]]: self._settings(row) for row in rows}
        if settings != {backend: backend.settings for backend in self.live.router.backends}:
            self.live.decider.take_backends(settings)

    def _mirror(self, row: dict[str, str]) -> Backend:
        name = row["svname"]
        router = self.live.router
        host, _, port = row.get("addr", "").rpartition(":")
        if name in self.entries:
            endpoint = self.entries[name][0]
        elif port.isdecimal():
            endpoint = Endpoint(f"http://{row['addr']}", host.strip("[]"), int(port))
        else:
            endpoint = Endpoint(name, host.strip("[]"), 0)
        known = self._servers.get(name)
        backend = known if known and known.endpoint == endpoint else Backend(endpoint)
        mirror_health(backend, up=not row["status"].startswith("DOWN"))
        total = int(row["stot"])
        in_flight = int(row["scur"])
        before = self._totals.get(name, total)
        self._totals[name] = total
        sent = total - before if total >= before else total  # a reload starts from 0
        if known:
            router.estimates.mirror(backend, served=sent + backend.load.in_flight - in_flight)
        backend.load.mirror(sent, in_flight)
        backend.refile()
        router.traffic.counted(sent, monotonic())
        return backend

    def _settings(self, row: dict[str, str]) -> Settings:
        name = row["svname"]
        entry = self.entries[name][1] if name in self.entries else None
        return Settings(
            label=name[:4].lower() if name[:4].lower() in ("fast", "slow") else None,
            name=(entry and entry.name) or name,
            slots=(entry and entry.slots) or self.config.slots or int(row["slim"] or 0) or None,
            draining=row["status"].startswith(("MAINT", "DRAIN", "NOLB")) or row["bck"] == "1" or row["weight"] == "0",
        )

    async def _report(self, backend: Backend) -> LoadReport | None:
        began_at = monotonic()
        try:
            status, body = await fetch(self._connections, backend, LOAD_PATH, self.config.limits.report_bytes, 0.2)
            report = LoadReport.decode(body if status == 200 else b"")
        except (OSError, ValueError):
            self.live.probing.failures["error"] += 1
            self._ask_at[backend] = began_at + (1 if backend.reporting.reports else 15)
            self.live.router.traffic.unreported(backend, keep_slots=True)
            return None
        self.live.probing.answered(monotonic() - began_at)
        self._ask_at[backend] = began_at
        return report

    async def _read_reports(self) -> None:
        """Between two readings of HAProxy's counts, which bound what a backend can have seen of our requests."""
        now = monotonic()
        router = self.live.router
        due = [b for b in router.pool.members if b.endpoint.port and self._ask_at.get(b, 0.0) <= now]
        reports = []
        for backend in sorted(due, key=lambda b: self._ask_at.get(b, 0.0))[:_REPORTS_PER_TICK]:
            if monotonic() < now + TICK_S / 2 and not router.rests(backend, probes.QUIET_S):
                reports.append((backend, await self._report(backend), backend.load.finished))
        await self.mirror()
        for backend, report, finished in reports:
            if report:
                probed = (self.config.load_source == "probe" or router.traffic.shared) and not backend.endpoint.tls
                self.live.decider.reported(backend, report, backend.load.sent - finished, finished, probed)

    async def push(self) -> None:
        router = self.live.router
        # Those that are down are listed too: the Lua module skips them, and must have them if they return without us.
        listed = [
            f"{name}/{b.place.speed_class}/{b.place.slots}/{name in self._limited:d}/{b in router.estimates.trials:d}/"
            f"{b.endpoint.address.rpartition(':')[0] if b.reporting.probed else ''}/{b.endpoint.port}"
            for name, b in self._servers.items()
            if not b.settings.draining
        ]
        for offset in range(0, len(listed) or 1, _PER_COMMAND):
            servers = ",".join(listed[offset : offset + _PER_COMMAND]) or "-"
            await command(self._socket, f"paceline servers {self._backend} {offset} {servers}")
        plan = router.plan
        fleet = router.pool.fleet
        every = self._time_every
        self._time_every = 1 + int(router.traffic.rate_per_s / _TIMED_PER_S)
        safe_p_fast = fleet.fast_share(plan.k_fast) if fleet else 1.0
        words = (plan.policy, plan.d_fast, plan.d_slow, plan.p_fast, plan.p_slow, safe_p_fast, self._time_every)
        answer = await command(self._socket, f"paceline plan {self._backend} {' '.join(map(str, words))}")
        if not answer.startswith("planned"):
            raise ConnectionError("the Lua module is not loaded; add the lines above and reload HAProxy")
        for kind, name, *values in (line.split() for line in answer.split("\n")[1:] if line):
            if kind == "decisions":
                router.decisions[name] += int(values[0])
            elif name in self._servers:
                self._timed(self._servers[name], values[0] == "1", int(values[1]), float(values[2]), every)

    def _timed(self, backend: Backend, was_idle: bool, status: int, time_s: float, stands_for: int) -> None:
        self.live.measurements.replies[status // 100] += stands_for
        if status >= 400:
            return self.live.router.estimates.mirror(backend, failed=1)
        self.live.measurements.pending[backend.place.speed_class] += [time_s] * stands_for
        if was_idle:
            self.live.router.estimates.mirror(backend, service_s=time_s)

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
