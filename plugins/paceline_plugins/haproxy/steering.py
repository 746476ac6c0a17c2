"""The routing table in HAProxy's terms: curves, `maxconn` and weights, as the Lua module reads them. No I/O."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from paceline_dispatcher.planning.estimator import TICK_S
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.table import Route, Table
from paceline_plugins.haproxy.runtime import Section

_OVERDUE = 3.0  # of the slowest service times, for which a learned limit may delay a request
_TOP_WEIGHT = 100  # of HAProxy's 256
_STRETCH_SHARE = 0.04  # of requests, that may be sent past a knee to see whether it is higher
_MOST_STRETCHED = 8
DRAINING = -1  # as a tier


class Server(NamedTuple):
    name: str
    speed_class: str = "fast"
    tier: int = 0  # servers of one tier have one curve
    slots: int = 1
    limited: int = 0  # 1 if those are more than a guess
    service_s: float = 1.0
    drag: float = 0.0
    threshold: int = 0  # requests that wait for quicker servers before this one is used
    limit: int = 0  # its maxconn, unless the user's is lower. 0 gives back the user's
    weight: int = 0  # likewise
    trials: int = 0  # requests that it gets whatever the rule says
    reach: int = 0  # if not 0, those go past its slots, up to this count
    unused: str = "0/0"  # two fields that a module copied from an earlier release still reads
    host: str = ""  # where to probe it, if at all
    port: int = 0


class Orders(NamedTuple):
    policy: str
    d_fast: int
    d_slow: int
    p_fast: float
    p_slow: float
    safe_p_fast: float  # for when the sidecar is gone
    probe_s: float
    sticky: int  # 1 names no server
    time_every: int  # every nth request is timed
    run: int  # and each of the next so many


def encode(record: Server | Orders) -> str:
    return "/".join(map(str, record))


class _Backlog:
    """One of HAProxy's queues, of which only the length can be seen."""

    def __init__(self) -> None:
        self._marks: deque[tuple[float, int]] = deque()  # when, and how many will have started once that queue is gone

    def overdue(self, queued: int, started: int, now: float, wait_s: float) -> int:
        """How many have waited for `wait_s`."""
        marks = self._marks
        if not queued:
            marks.clear()
            return 0
        marks.append((now, started + queued))
        while len(marks) > 1 and marks[1][0] <= now - wait_s:
            marks.popleft()
        return max(0, min(queued, marks[0][1] - started)) if marks[0][0] <= now - wait_s else 0


class Steering:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._shared = _Backlog()
        self._backlogs: defaultdict[str, _Backlog] = defaultdict(_Backlog)

    def _overdue(self, routes: Mapping[str, Route], section: Section, longest_wait_s: float) -> dict[str, int]:
        """Counts that make room for the requests that a learned limit has delayed for long enough."""
        now, rows = self._clock(), {row["svname"]: row for row in section.servers}
        in_service = {name: route for name, route in routes.items() if route.tier is not None}
        slowest_s = max((route.curve.service_s for route in in_service.values()), default=0.0)
        wait_s = min(_OVERDUE * slowest_s, longest_wait_s)
        shared = self._shared.overdue(section.queued, sum(int(row["stot"]) for row in rows.values()), now, wait_s)
        passable = {name: route for name, route in in_service.items() if int(rows[name]["scur"]) < route.cap}
        capacity_per_s = sum(route.curve.capacity_per_s for route in passable.values())
        self._backlogs = defaultdict(_Backlog, {name: log for name, log in self._backlogs.items() if name in passable})
        counts = {}
        for name, route in passable.items():
            row = rows[name]
            own = self._backlogs[name].overdue(int(row["qcur"]), int(row["stot"]), now, wait_s)
            if overdue := own + math.ceil(shared * route.curve.capacity_per_s / capacity_per_s):
                counts[name] = int(row["scur"]) + overdue
        return counts

    def servers(
        self,
        table: Table,
        backends: Mapping[str, Backend],
        section: Section,
        longest_wait_s: float,
        learned: bool,
        sticky: bool,
    ) -> list[Server]:
        """Quickest first. Without `learned`, the only limits are slots that were configured or reported.

        Those that are down or draining are listed too: the Lua module must have them if they return without us.
        """
        routes = {name: table.routes[backend] for name, backend in backends.items()}
        holds = table.plan.rule.holds
        overdue = self._overdue(routes, section, longest_wait_s)
        stretched = [name for name, route in routes.items() if route.reach and learned][:_MOST_STRETCHED]
        stretches = math.ceil(_STRETCH_SHARE * TICK_S * table.rate_per_s / max(1, len(stretched)))
        most_per_s = max((route.curve.capacity_per_s for route in routes.values()), default=1.0)
        found = []
        for own_tier, (name, route) in enumerate(routes.items(), len(routes)):
            curve, endpoint = route.curve, backends[name].endpoint
            tier = own_tier if route.tier is None else route.tier
            reach = route.reach if name in stretched else 0
            limit = route.cap
            if learned and route.limited:
                limit = min(limit, max(curve.knee, reach, overdue.get(name, 0)))
            weight = max(1, round(_TOP_WEIGHT * curve.capacity_per_s / most_per_s))
            found.append(
                Server(
                    name,
                    route.speed_class,
                    DRAINING if route.draining else tier,
                    curve.knee,
                    int(route.limited),
                    curve.service_s,
                    curve.drag,
                    route.threshold,
                    limit=int(limit) if holds and limit < math.inf else 0,
                    weight=weight if holds or sticky else 0,
                    trials=stretches if reach else int(route.on_trial),
                    reach=reach,
                    host=endpoint.address.rpartition(":")[0] if route.probed else "",
                    port=endpoint.port,
                )
            )
        return sorted(found, key=lambda server: (server.service_s, server.tier))
