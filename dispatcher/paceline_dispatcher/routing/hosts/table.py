"""The routing table: all that a proxy needs in order to choose backends by itself. `proxy` takes its observations."""

from typing import NamedTuple

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.router import Router
from paceline_planner import Curve, Plan


class Route(NamedTuple):
    tier: int | None  # backends of one tier have one curve. None while it is out of the regular choice
    threshold: int  # requests that wait for quicker backends before this one is used
    draining: bool
    speed_class: str
    curve: Curve
    limited: bool  # whether the curve's knee is more than a guess
    cap: float  # slots that were configured
    probed: bool  # whether to ask it for its load before each request
    on_trial: bool  # it should get a request whatever the rule says


class Table(NamedTuple):
    plan: Plan
    routes: dict[Backend, Route]
    rate_per_s: float
    safe_p_fast: float  # a share for the fast backends that is stable at any load


def table(router: Router) -> Table:
    pool = router.pool
    routes = {}
    by_tier: dict[object, tuple[int | None, int]] = {
        tier: (number, pool.gates[number][0]) for number, tier in enumerate(pool.tiers)
    }
    for backend in router.backends:
        place = backend.place
        tier, threshold = by_tier.get(place.tier, (None, 0))
        routes[backend] = Route(
            tier=tier,
            threshold=threshold,
            draining=backend.settings.draining,
            speed_class=place.speed_class,
            curve=place.curve,
            limited=place.limited,
            cap=place.cap,
            probed=backend.reporting.probed and not router.holding,
            on_trial=backend in router.chooser.exploration.trials,
        )
    safe_p_fast = pool.fleet.fast_share(router.plan.k_fast) if pool.fleet else 1.0
    return Table(router.plan, routes, router.traffic.rate_per_s, safe_p_fast)
