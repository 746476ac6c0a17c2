"""Which requests go to a canary: a backend with a share of traffic that the operator has set.

A canary is often quicker or slower than the rest for the wrong reason, so nothing that is learned of its speed may
change that share. Only bad replies and a slow start lower it, as they would any backend's.
"""

from collections.abc import Sequence

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.health.ejection import Ejection


def draw(canaries: Sequence[Backend], lot: float, ejection: Ejection, now: float) -> Backend | None:
    """The canary that a lot between 0 and 1 falls to, if any."""
    for canary in canaries:
        share = canary.settings.traffic or 0.0
        if lot < share:
            warmth = ejection.warmth(canary, now) if now < canary.health.warm_at else 1.0
            return canary if canary.healthy and lot < share * warmth * canary.standing.trust else None
        lot -= share
    return None
