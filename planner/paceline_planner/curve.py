"""The one model of a backend, for the router, the learner and the simulator."""

from typing import NamedTuple

UNLIMITED = 1_000_000  # requests at once


def cost_s(service_s: float, knee: int, drag: float, count: int, wait_weight: float) -> float:
    """What one more request costs a backend that has `count`. The simulator compiles this.

    Below the knee it is 1 / (g(n + 1) − g(n)): the time that all requests there together spend for each one more that
    it finishes. Without drag that is the service time. Past the knee, the wait for a turn is added.
    """
    below = min(count, knee - 1)
    slowing = (1 + drag * below) * (1 + drag * (below - 1)) / max(1 - drag, 1e-3) if below else 1.0
    return service_s * (slowing + wait_weight * (count - below) * (1 + drag * (knee - 1)) / knee)


class Curve(NamedTuple):
    """With n requests it finishes g(n) = m / (service_s · (1 + drag · (m − 1))) a second, where m = min(n, knee)."""

    service_s: float  # for a request alone
    knee: int = 1
    drag: float = 0.0  # how much each request below the knee slows the others
    threads: int = 0  # if above the knee, this many run at once and share it; the rest wait their turn

    def rate_per_s(self, count: int) -> float:
        running = min(count, self.knee)
        return running / (self.service_s * (1 + self.drag * (running - 1))) if running else 0.0

    @property
    def capacity_per_s(self) -> float:
        return self.rate_per_s(self.knee)

    def cost_s(self, count: int, wait_weight: float = 1.0) -> float:
        return cost_s(self.service_s, self.knee, self.drag, count, wait_weight)
