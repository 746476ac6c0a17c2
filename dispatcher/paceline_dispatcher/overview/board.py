"""One pool's incidents, and a quarter of an hour of its figures."""

from collections import deque
from typing import NamedTuple

from paceline_dispatcher.overview.canaries import Canaries
from paceline_dispatcher.overview.clients import Heaviest
from paceline_dispatcher.overview.incidents import Incidents
from paceline_dispatcher.overview.problems import CHECKS, errors, named, queued_at
from paceline_dispatcher.overview.results import Results, Span
from paceline_dispatcher.overview.whole import Whole
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.routing.traffic.measurements import Measurements

_STEP_S, _STEPS = 3.0, 300
_COUNTS_KEPT = 10  # updates, over which each backend's share and failures are taken


class Point(NamedTuple):
    at: float
    requests_per_s: float
    errors_per_s: float
    clients_left_per_s: float
    waiting: int  # the most at any update in the step
    waiting_at_backends: int
    mean_s: float | None
    predicted_mean_s: float | None


class Board:
    def __init__(self, router: Router, measurements: Measurements) -> None:
        self._router, self.measurements = router, measurements
        self.started_at = now = router.clock()
        self.results = Results(router.clock)
        self.incidents = Incidents(router.clock)
        self.heaviest = Heaviest(now)
        self.canaries = Canaries()
        self.whole = Whole(router.clock)  # a dispatcher gives all its pools the same one
        self.trend: deque[Point] = deque(maxlen=_STEPS)
        self._step = Span(now)
        self._waiting = 0, 0
        self._counts: deque[dict[Backend, tuple[int, int]]] = deque([{}], _COUNTS_KEPT)

    def review(self) -> Span:
        """Brings the incidents up to date, and returns the recent results that they rest on."""
        router, recent = self._router, self.results.review()
        for incident in self.incidents.standing.values():
            about = incident.latest.about
            if isinstance(about, Backend) and (about.settings.draining or about not in router.backends):
                incident.latest = incident.latest._replace(over=f"{named(about)} was drained or removed")
        self.incidents.review((*errors(recent), *(problem for check in CHECKS for problem in check(router, recent))))
        return recent

    def update(self, predicted_s: float | None) -> None:
        """About once a second."""
        router, now, step = self._router, self._router.clock(), self._step
        latest = self.results.close()
        step.add(latest)
        self.whole.update(latest.requests)
        self._counts.append({b: (b.load.sent, b.replies.failed) for b in router.backends})
        self.heaviest.update(now)
        self.canaries.update(router.backends, now)
        here, there = self._waiting
        self._waiting = max(here, len(router.waiting)), max(there, sum(map(queued_at, router.backends)))
        if (step_s := now - step.began_at) >= _STEP_S:
            ended, failed, left = (
                round(count / step_s, 2) for count in (step.requests, step.errors, step.clients_left)
            )
            mean_s = self.measurements.mean_s(now, step_s)
            self.trend.append(Point(now, ended, failed, left, *self._waiting, mean_s, predicted_s))
            self._step, self._waiting = Span(now), (0, 0)
        self.review()

    def lately(self, backend: Backend) -> tuple[int, int]:
        """The requests that it was sent in about the last ten seconds, and those that failed."""
        sent, failed = self._counts[0].get(backend, (0, 0))
        return backend.load.sent - sent, backend.replies.failed - failed
