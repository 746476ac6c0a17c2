"""Keeps the present problems with their times, the latest events, and a quarter of an hour of figures."""

from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

from paceline_dispatcher.overview.problems import CHECKS, Problem, queued_at, reload_failed
from paceline_dispatcher.overview.results import Results, Span
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.routing.traffic.measurements import Measurements

_STEP_S, _STEPS = 3.0, 300
_EVENTS = 100
_COUNTS_KEPT = 10  # updates, over which each backend's share and failures are taken


class Event(NamedTuple):
    at: float
    text: str
    bad: bool = False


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
        self.results = Results(now)
        self.problems: dict[Hashable, tuple[Problem, float]] = {}  # and since when
        self.events = deque([Event(now, "Started")], _EVENTS)
        self.trend: deque[Point] = deque(maxlen=_STEPS)
        self._told: dict[str, Problem] = {}  # by those who know what the router does not
        self._step = Span(now)
        self._waiting = 0, 0
        self._counts: deque[dict[Backend, tuple[int, int]]] = deque([{}], _COUNTS_KEPT)

    def note(self, text: str) -> None:
        self.events.append(Event(self._router.clock(), text))

    def tell(self, kind: str, problem: Problem | None) -> None:
        """It stands until None is told."""
        if problem:
            self._told[kind] = problem
        else:
            self._told.pop(kind, None)

    def reloaded(self, error: Exception | None) -> None:
        self.tell("reload_failed", reload_failed(error) if error else None)
        if not error:
            self.note("The configuration was reloaded")

    def review(self) -> Span:
        """Brings the problems up to date, and returns the recent results that they rest on."""
        router, now = self._router, self._router.clock()
        recent = self.results.recent(now)
        found = (*self._told.values(), *(problem for check in CHECKS for problem in check(router, recent)))
        before, self.problems = self.problems, {}
        for problem in found:
            earlier, since = before.pop(problem.key, (None, now))
            if earlier is None or problem.emergency > earlier.emergency:
                self.events.append(Event(now, problem.summary, bad=True))
            self.problems[problem.key] = problem, since
        for problem, _ in before.values():
            about = problem.key[1]
            left = isinstance(about, Backend) and (about.settings.draining or about not in router.backends)
            if not left:
                self.note(problem.over)
        return recent

    def update(self, predicted_s: float | None) -> None:
        """About once a second."""
        router, now, step = self._router, self._router.clock(), self._step
        step.add(self.results.close(now))
        self._counts.append({b: (b.load.sent, b.replies.failed) for b in router.backends})
        here, there = self._waiting
        self._waiting = max(here, len(router.waiting)), max(there, sum(map(queued_at, router.backends)))
        if (step_s := now - step.began_at) >= _STEP_S:
            ended, errors, left = (
                round(count / step_s, 2) for count in (step.requests, step.errors, step.clients_left)
            )
            mean_s = self.measurements.mean_s(now, step_s)
            self.trend.append(Point(now, ended, errors, left, *self._waiting, mean_s, predicted_s))
            self._step, self._waiting = Span(now), (0, 0)
        self.review()

    def lately(self, backend: Backend) -> tuple[int, int]:
        """The requests that it was sent in about the last ten seconds, and those that failed."""
        sent, failed = self._counts[0].get(backend, (0, 0))
        return backend.load.sent - sent, backend.replies.failed - failed
