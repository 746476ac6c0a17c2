"""The routing table in HAProxy's terms: curves, `maxconn` and weights, as the Lua module reads them. No I/O."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.hosts.table import Table

_TOP_WEIGHT = 100  # of HAProxy's 256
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


def servers(table: Table, backends: Mapping[str, Backend], sticky: bool) -> list[Server]:
    """Quickest first. Those that are down or draining are listed too, in case they return without the sidecar.

    The only limits are slots that were configured. HAProxy's counts come too seldom for a learned one to prove itself.
    """
    routes = {name: table.routes[backend] for name, backend in backends.items()}
    holds = table.plan.rule.holds
    most_per_s = max((route.curve.capacity_per_s for route in routes.values()), default=1.0)
    found = []
    for own_tier, (name, route) in enumerate(routes.items(), len(routes)):
        curve, endpoint = route.curve, backends[name].endpoint
        tier = own_tier if route.tier is None else route.tier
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
                limit=int(route.cap) if holds and route.cap < math.inf else 0,
                weight=weight if holds or sticky else 0,
                trials=int(route.on_trial),
                host=endpoint.address.rpartition(":")[0] if route.probed else "",
                port=endpoint.port,
            )
        )
    return sorted(found, key=lambda server: (server.service_s, server.tier))
