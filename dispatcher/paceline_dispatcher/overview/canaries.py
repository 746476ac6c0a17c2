"""Each canary's errors and response times over the last minute, beside those of the other backends together."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.traffic.measurements import LONGEST_S, Measurements, Recent

Counts = dict[Backend, tuple[int, int]]  # requests that each has been sent, and those that failed


class Side(NamedTuple):
    canary: Backend | None  # None for the rest
    requests: int
    failures: int  # even if another backend then served the request
    times: Recent


def _counts(backends: Sequence[Backend]) -> Counts:
    return {backend: (backend.load.sent, backend.replies.failed) for backend in backends}


class Canaries:
    def __init__(self) -> None:
        self.times: dict[Backend | None, Measurements] = {}  # empty without any canary
        self._counts: deque[tuple[float, Counts]] = deque()

    def served(self, backend: Backend, response_s: float) -> None:
        self.times.get(backend, self.times[None]).pending[""].append(response_s)

    def follow(self, backends: Sequence[Backend], now: float) -> None:
        """A change in who is a canary starts the comparison anew."""
        canaries = [backend for backend in backends if backend.settings.traffic is not None]
        sides = [*canaries, None] if canaries else []
        if sides != list(self.times):
            self.times = {side: Measurements() for side in sides}
            self._counts = deque([(now, _counts(backends))])

    def update(self, backends: Sequence[Backend], now: float) -> None:
        """About once a second."""
        self.follow(backends, now)
        for times in self.times.values():
            times.fold(now)
        if self.times:
            self._counts.append((now, _counts(backends)))
            while self._counts[0][0] < now - LONGEST_S:
                self._counts.popleft()

    def compared(self, backends: Sequence[Backend], now: float) -> list[Side]:
        self.follow(backends, now)
        sides = []
        for canary, times in self.times.items():
            members = [canary] if canary else [backend for backend in backends if backend not in self.times]
            before = self._counts[0][1]
            requests = sum(b.load.sent - before.get(b, (0, 0))[0] for b in members)
            failures = sum(b.replies.failed - before.get(b, (0, 0))[1] for b in members)
            sides.append(Side(canary, requests, failures, times.recent(now, LONGEST_S)))
        return sides
