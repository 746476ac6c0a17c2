"""What is known of the traffic and the fleet, as a system that can be planned for. Runs on the router's clock."""

import statistics
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from paceline_dispatcher.routing.evidence import gathering
from paceline_dispatcher.routing.evidence.snapshot import Snapshot, remembered
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.routing.traffic.arrivals import Seen
from paceline_dispatcher.routing.traffic.measurements import Measurements, Recent
from paceline_planner import System

TICK_S = 0.5
_STALL_S = 0.5  # a shorter one only makes a few outliers
BACKENDS_PER_TICK = 200  # larger fleets are arranged anew only every few ticks, which bounds the cost
_FEWEST = 5  # measured requests, before there is anything to plan for
_SHORTEST_S = 2.0
_MOST_SENDERS = 64  # more make no difference to a plan, and are slower to simulate


def _typical(times_s: Iterable[float]) -> float:
    """The mean without the slowest quarter, which is pauses and not the network."""
    ordered = sorted(times_s)
    return statistics.fmean(ordered[: len(ordered) - len(ordered) // 4]) if ordered else 0.0


@dataclass
class Probing:
    """How load reports are going."""

    answers: int = 0
    total_s: float = 0.0
    failures: Counter[str] = field(default_factory=lambda: Counter(late=0, timeout=0, error=0))
    trips_s: deque[float] = field(default_factory=lambda: deque(maxlen=200))
    waits_s: deque[float] = field(default_factory=lambda: deque(maxlen=200))
    delay_s: float = 0.0  # the usual round trip to a backend

    def answered(self, trip_s: float, timed: bool = True) -> None:
        self.answers += 1
        self.total_s += trip_s
        if timed:
            self.trips_s.append(trip_s)


class Estimator:
    def __init__(self, router: Router) -> None:
        self.measurements = Measurements()
        self.probing = Probing()
        self._router = router
        self._ticks = 0
        self._began_at = self._ticked_at = self.fleet_since = router.clock()

    def heed_stall(self) -> None:
        """If a tick is overdue, this process has stood still. Replies then lay unread, and their times are ours."""
        now = self._router.clock()
        if now > self._ticked_at + TICK_S + _STALL_S:
            self._ticked_at = now
            for backend in self._router.backends:
                gathering.discard(backend)
            self._router.shortfall.skip()

    def tick(self, by_label: bool) -> bool:
        """Returns whether the backends' estimates were updated too."""
        router, now = self._router, self._router.clock()
        self.heed_stall()
        self._ticked_at = now
        was_shared = router.traffic.shared
        router.traffic.update(now)
        self.measurements.fold(now)
        self.probing.delay_s = _typical(self.probing.trips_s)
        self._ticks += 1
        if self._ticks * BACKENDS_PER_TICK < len(router.backends) and router.traffic.shared == was_shared:
            return False
        self._ticks = 0
        router.update(by_label)
        return True

    def snapshot(self) -> Snapshot:
        router = self._router
        fits = {b.estimate.key: b.estimate.fit for b in router.backends if not b.estimate.guessed}
        alike = Counter(fit.curve for fit in fits.values())
        backends = {key: remembered(fit, alike[fit.curve]) for key, fit in fits.items()}
        return Snapshot(backends, router.classes.remembered() if backends else {}, router.estimates.sizes.cv2)

    @property
    def span_s(self) -> float:
        """What is measured and predicted: the time for which the arrival rate and the fleet have held."""
        now = self._router.clock()
        held_s = min(self._router.traffic.window.seconds, now - self.fleet_since)
        return min(self.measurements.enough_s(now, max(held_s, _SHORTEST_S)), max(now - self._began_at, _SHORTEST_S))

    def recent(self) -> Recent:
        self.measurements.fold(self._router.clock())
        return self.measurements.recent(self._router.clock(), self.span_s)

    def seen(self) -> Seen:
        return self._router.traffic.seen(self._router.clock(), self.span_s)

    def system(self, probing: bool, alone: bool) -> System | None:
        fleet, traffic = self._router.pool.fleet, self._router.traffic
        if fleet is None or self._router.estimates.measured < _FEWEST:
            return None
        return System(
            fleet,
            max(traffic.rate_per_s, 0.001 * fleet.capacity_per_s),
            self._router.estimates.sizes,
            dispatchers=1 if alone else min(max(2, round(traffic.senders)), _MOST_SENDERS),
            probing=probing,
            delay_s=self.probing.delay_s,
            probe_s=_typical(self.probing.waits_s) if self.probing.waits_s else None,
            classes=self._router.classes.mix(),
        )
