"""The plan in HAProxy's terms: each server's curve, `maxconn` and weight, as the Lua module reads them. No I/O."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import NamedTuple

from paceline_dispatcher.planning.live import TICK_S
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.router import Router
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
    rest: float = 0.0  # tells one rest from the next
    rests_to: int = 0  # if not 0, it gets nothing until its count is down to this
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
    def __init__(self, router: Router) -> None:
        self._router = router
        self._shared = _Backlog()
        self._backlogs: defaultdict[Backend, _Backlog] = defaultdict(_Backlog)

    def _overdue(self, backends: Mapping[str, Backend], section: Section, longest_wait_s: float) -> dict[Backend, int]:
        """Requests that a learned limit has delayed for long enough, shared out over the servers that have one."""
        pool, now = self._router.pool, self._router.clock()
        wait_s = min(_OVERDUE * pool.tiers[-1].group.service_s, longest_wait_s) if pool.tiers else 0.0
        shared = self._shared.overdue(section.queued, sum(b.load.sent for b in backends.values()), now, wait_s)
        passable = {b: b.place.curve.capacity_per_s for b in pool.members if b.load.working < b.place.cap}
        capacity_per_s = sum(passable.values())
        queued = {backends[row["svname"]]: int(row["qcur"]) for row in section.servers}
        self._backlogs = defaultdict(_Backlog, {b: log for b, log in self._backlogs.items() if b in passable})
        return {
            backend: self._backlogs[backend].overdue(queued[backend], backend.load.sent, now, wait_s)
            + math.ceil(shared * rate_per_s / capacity_per_s)
            for backend, rate_per_s in passable.items()
        }

    def servers(
        self, backends: Mapping[str, Backend], section: Section, longest_wait_s: float, learned: bool, sticky: bool
    ) -> list[Server]:
        """Quickest first. Without `learned`, the only limits are slots that were configured or reported.

        Those that are down or draining are listed too: the Lua module must have them if they return without us.
        """
        router, pool = self._router, self._router.pool
        tiers = {tier: (index, pool.gates[index][0]) for index, tier in enumerate(pool.tiers)}
        overdue = self._overdue(backends, section, longest_wait_s)
        stretched = router.estimates.stretched[:_MOST_STRETCHED] if learned else []
        stretches = math.ceil(_STRETCH_SHARE * TICK_S * router.traffic.rate_per_s / max(1, len(stretched)))
        most_per_s = max((b.place.curve.capacity_per_s for b in backends.values()), default=1.0)
        found = []
        for index, (name, backend) in enumerate(backends.items(), len(tiers)):
            place = backend.place
            tier, threshold = tiers[place.tier] if place.tier else (index, 0)
            reach = int(min(backend.estimate.fit.reach, place.cap)) if backend in stretched else 0
            limit = place.cap
            if learned and place.limited:
                passed = backend.load.working + overdue[backend] if overdue.get(backend) else 0
                limit = min(limit, max(place.slots, reach, passed))
            weight = max(1, round(_TOP_WEIGHT * place.curve.capacity_per_s / most_per_s))
            probed = backend.reporting.probed and not router.holding
            found.append(
                Server(
                    name,
                    place.speed_class,
                    DRAINING if backend.settings.draining else tier,
                    place.slots,
                    int(place.limited),
                    place.curve.service_s,
                    place.curve.drag,
                    threshold,
                    limit=int(limit) if router.holding and limit < math.inf else 0,
                    weight=weight if router.holding or sticky else 0,
                    trials=stretches if reach else int(backend in router.estimates.trials),
                    reach=reach,
                    rest=backend.estimate.rest_ends_at if backend.load.resting_to else 0.0,
                    rests_to=backend.load.resting_to,
                    host=backend.endpoint.address.rpartition(":")[0] if probed else "",
                    port=backend.endpoint.port,
                )
            )
        return sorted(found, key=lambda server: (server.service_s, server.tier))
