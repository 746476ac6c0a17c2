"""Mirrors HAProxy's counts and timings into the live planner, and pushes its plan back, twice a second."""

import asyncio
import csv
import logging
from collections.abc import Mapping
from time import monotonic

from paceline_dispatcher.config import BackendConfig, Config, parse_address
from paceline_dispatcher.http.fetch import fetch
from paceline_dispatcher.http.upstream import Connections
from paceline_dispatcher.planning.live import TICK_S, LivePlanner
from paceline_dispatcher.routing.backend import Backend, Endpoint
from paceline_planner import InputError
from paceline_workers.report import LOAD_PATH, LoadReport

log = logging.getLogger("paceline")

_TIMED_PER_S = 500  # beyond this rate, HAProxy times only every nth request
_PER_COMMAND, _REPORTS_PER_TICK = 50, 100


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
        self.config, self.live, self._socket, self._backend = config, LivePlanner(config), socket, backend
        self.entries: Mapping[
            str, tuple[Endpoint, BackendConfig]
        ] = {}  # by server name, when we wrote the configuration
        self._connections = Connections(config)
        self._servers: dict[str, Backend] = {}
        self._totals: dict[str, int] = {}
        self._limited: set[str] = set()
        self._ask_at: dict[Backend, float] = {}
        self._reporting: set[Backend] = set()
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
        servers, router = {}, self.live.router
        for row in await self._rows():
            name, total = row["svname"], int(row["stot"])
            host, _, port = row.get("addr", "").rpartition(":")
            url = f"http://{row['addr']}" if port.isdecimal() else name
            endpoint, entry = self.entries.get(name) or (
                Endpoint(url, host.strip("[]"), int(port) if port.isdecimal() else 0),
                None,
            )
            known = self._servers.get(name)
            servers[name] = backend = known if known and known.endpoint == endpoint else Backend(endpoint)
            backend.name = entry.name if entry and entry.name else name
            backend.label = name[:4].lower() if name[:4].lower() in ("fast", "slow") else None
            backend.configured_slots = (entry and entry.slots) or self.config.slots or int(row["slim"] or 0) or None
            backend.healthy = not row["status"].startswith("DOWN")
            backend.draining = (
                row["status"].startswith(("MAINT", "DRAIN", "NOLB")) or row["bck"] == "1" or row["weight"] == "0"
            )
            before = self._totals.get(name, total)
            sent, self._totals[name] = total - before if total >= before else total, total  # a reload starts from 0
            in_flight = int(row["scur"])
            backend.tally.queued += sent + backend.in_flight - in_flight if known else 0
            backend.sent, backend.in_flight = max(backend.sent + sent, in_flight), in_flight
            backend.recount()
            router.traffic.requests += sent
            (self._limited.add if row["slim"] else self._limited.discard)(name)
        if servers != self._servers:
            self._servers = servers
            self.live.take_backends(servers.values())

    async def _report(self, backend: Backend) -> LoadReport | None:
        began_at = monotonic()
        try:
            status, body = await fetch(self._connections, backend, LOAD_PATH, self.config.limits.report_bytes, 0.2)
            report = LoadReport.decode(body if status == 200 else b"")
        except (OSError, ValueError):
            self.live.probing.failures["error"] += 1
            self._ask_at[backend] = began_at + (1 if backend in self._reporting else 15)
            self._reporting.discard(backend)
            return None
        self.live.probing.answered(monotonic() - began_at)
        self._ask_at[backend] = began_at
        self._reporting.add(backend)
        return report

    async def _read_reports(self) -> None:
        """Between two readings of HAProxy's counts, which bound what a backend can have seen of our requests."""
        live, now = self.live, monotonic()
        members = [b for b in live.router.pool.members if b.endpoint.port and self._ask_at.get(b, 0.0) <= now]
        reports = []
        for backend in sorted(members, key=lambda b: self._ask_at.get(b, 0.0))[:_REPORTS_PER_TICK]:
            if monotonic() < now + TICK_S / 2:
                reports.append((backend, await self._report(backend), backend.sent - backend.in_flight))
        await self.mirror()
        for backend, report, finished in reports:
            if report:
                live.reported(backend, report, backend.sent - finished, finished, now)
        wanted = self.config.load_source == "probe" or live.router.traffic.shared
        for backend in self._servers.values():
            backend.probed = wanted and backend in self._reporting and not backend.endpoint.tls

    async def push(self) -> None:
        router, backend_name = self.live.router, self._backend
        # Those that are down are listed too: the Lua module skips them, and must have them if they return without us.
        listed = [
            f"{name}/{b.speed_class}/{b.slots}/{name in self._limited:d}/{b in router.trials:d}/"
            f"{b.endpoint.address.rpartition(':')[0] if b.probed else ''}/{b.endpoint.port}"
            for name, b in self._servers.items()
            if not b.draining
        ]
        for offset in range(0, len(listed) or 1, _PER_COMMAND):
            await command(
                self._socket,
                f"paceline servers {backend_name} {offset} {','.join(listed[offset : offset + _PER_COMMAND]) or '-'}",
            )
        plan, fleet = router.plan, router.pool.fleet
        every, self._time_every = self._time_every, 1 + int(router.traffic.rate_per_s / _TIMED_PER_S)
        safe_p_fast = fleet.fast_share(plan.k_fast) if fleet else 1.0
        numbers = (plan.d_fast, plan.d_slow, plan.p_fast, plan.p_slow, safe_p_fast, self._time_every)
        answer = await command(
            self._socket, f"paceline plan {backend_name} {plan.policy} {' '.join(map(str, numbers))}"
        )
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
            backend.tally.untimed += 1
            return
        self.live.measurements.pending[backend.speed_class] += [time_s] * stands_for
        if was_idle:
            backend.tally.timed_s += time_s
            backend.tally.timed += 1
            backend.tally.queued -= 1
            self.live.router.timings.append((time_s, backend))

    async def run(self) -> None:
        """Goes on through reloads and restarts of HAProxy. Each push is complete, so a new process needs only one."""
        problem = None
        async with asyncio.TaskGroup() as group:
            group.create_task(self.live.keep_planning())
            try:
                while True:
                    try:
                        await self.mirror()
                        if self.config.load_source != "local":
                            await self._read_reports()
                        self.live.tick()
                        await asyncio.sleep(0.03)  # the analytic plan is usually back by then
                        await self.push()
                        if problem:
                            log.info("HAProxy has the plan")
                        problem = None
                    except (OSError, InputError) as error:
                        if str(error) != problem:
                            log.warning("cannot plan for HAProxy at %s: %s", self._socket, error)
                        problem = str(error)
                    await asyncio.sleep(TICK_S - 0.03)
            finally:
                self._connections.close()
