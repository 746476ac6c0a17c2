"""Each backend's service time, which backends are alike, and which need a request to stay measured.

Only service is timed: the backend's own counters, or requests whose start is known. Errors are left out. Request sizes
average out, because routing does not depend on them, and backends count as different only beyond what that
variation explains.
"""

import math
import statistics
from collections import deque
from collections.abc import Sequence

from paceline_dispatcher.routing.backend import Backend, Tally
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.routing.window import deviance
from paceline_planner import Sizes
from paceline_workers.report import LoadReport

_ALIKE = 1.2  # speeds closer than this are not worth telling apart
_JITTER_S = 0.001  # nor are those within what scheduling and the network add
_SLOW_GUESS = 3.0  # how much slower a backend labelled slow is taken to be, until it is measured
_TRIAL_SHARE = 0.004  # of requests, to keep unused backends measured; ten times as many follow up a lead


def _totals(backends: Sequence[Backend]) -> tuple[float, int]:
    return sum(b.speed.seconds for b in backends), sum(b.speed.events for b in backends)


def _clusters(backends: list[Backend], cv2: float) -> list[list[Backend]]:
    """Split backends, sorted by mean, where the evidence is strongest, for as long as it is beyond chance."""
    (total_s, total_n), count = _totals(backends), len(backends)
    best, strongest, left_s, left_n, log_ways = 0, 12.0, 0.0, 0, 0.0
    for i in range(1, count):
        left_s += backends[i - 1].speed.seconds
        left_n += backends[i - 1].speed.events
        log_ways += math.log((count - i + 1) / i)  # sorting picked the most striking of this many splits
        if (total_s - left_s) / (total_n - left_n) > _ALIKE * left_s / left_n + _JITTER_S:
            evidence = deviance(left_s, left_n, total_s - left_s, total_n - left_n) / cv2 - 2 * log_ways
            if evidence > strongest:
                best, strongest = i, evidence
    return _clusters(backends[:best], cv2) + _clusters(backends[best:], cv2) if best else [backends]


class Speeds:
    def __init__(self) -> None:
        self.cv2 = 1.0
        self.measured = 0  # requests behind the estimates
        self.known = False  # whether every class has been measured
        self._sizes: deque[float] = deque(maxlen=5000)
        self._allowance, self._requests, self._updated_at = 0.0, 0, 0.0

    @staticmethod
    def reported(backend: Backend, report: LoadReport) -> None:
        before = backend.counters
        if report.completions is None or report.busy_seconds is None:
            backend.counters = None
        elif before is None or report.completions < before[0] or report.busy_seconds < before[1]:  # new, or restarted
            backend.counters = report.completions, report.busy_seconds
        elif report.completions > before[0]:
            backend.counters = report.completions, report.busy_seconds
            backend.tally.counted += report.completions - before[0]
            backend.tally.counted_s += report.busy_seconds - before[1]

    def sizes(self) -> Sizes:
        return Sizes.measured(self._sizes) if len(self._sizes) >= 200 else Sizes()

    def update(self, router: Router, by_label: bool, delay_s: float = 0.0) -> None:
        """Sets every backend's `service_s`. With `by_label`, backends that share a label share an estimate."""
        now, backends, cv2 = router.clock(), router.backends, max(self.cv2, 0.1)
        elapsed_s, kept_s = now - (self._updated_at or now), min(router.traffic.window.seconds, 10.0)
        for backend in backends:
            tally = backend.tally
            finished = tally.counted if backend.counters else tally.timed + tally.queued
            backend.work_per_s = (backend.work_per_s * kept_s + finished) / max(kept_s + elapsed_s, 1e-3)
            self._absorb(backend, now, cv2, delay_s)
        self._updated_at = now
        self._measure_sizes(router, delay_s)
        cv2 = max(self.cv2, 0.1)
        total_s, self.measured = _totals(backends)
        self.known = self.measured > 0
        reference_s = total_s / self.measured if self.measured else 1.0
        for label in ("fast", None, "slow"):
            members = [b for b in backends if b.label == label]
            timed = sorted((b for b in members if b.speed.events), key=lambda b: b.speed.seconds / b.speed.events)
            clusters = [timed] if by_label and label else _clusters(timed, cv2)
            clusters[0] += [b for b in members if not b.speed.events]
            for cluster in filter(None, clusters):
                seconds, events = _totals(cluster)
                self.known &= events >= 5
                guess_s = reference_s * (_SLOW_GUESS if label == "slow" and not by_label else 1.0)
                weight = max(0, 5 - events)
                for backend in cluster:
                    backend.service_s = max((seconds + weight * guess_s) / (events + weight), 1e-6)
            if label == "fast" and timed:
                reference_s = timed[0].service_s
        earned, self._requests = router.traffic.requests - self._requests, router.traffic.requests
        self._allowance = min(self._allowance + _TRIAL_SHARE * earned, 2 + _TRIAL_SHARE * earned)
        router.trials = self._trials([b for b in router.pool.members if not (by_label and b.label)], now, cv2)

    def _measure_sizes(self, router: Router, delay_s: float) -> None:
        """Against each backend's own mean, so that a difference in speed is not taken for one in size."""
        timed = [(max(s - delay_s, s / 10, 1e-9), b.speed) for s, b in router.timings if b.speed.events >= 8]
        router.timings.clear()
        self._sizes.extend(s * speed.events / speed.seconds for s, speed in timed)
        if timed and len(self._sizes) >= 50:
            self.cv2 = max(0.0, statistics.fmean([x * x for x in self._sizes]) / statistics.fmean(self._sizes) ** 2 - 1)

    @staticmethod
    def _absorb(backend: Backend, now: float, cv2: float, delay_s: float) -> None:
        tally, backend.tally = backend.tally, Tally()
        # Counters cannot tell quick failures from quick work, so they are set aside around our own errors.
        clean = backend.healthy and tally.untimed <= 0.1 * (tally.timed + tally.queued) and backend.failure_share < 0.1
        if backend.counters is not None and backend.speed.events and clean:
            seconds, events = tally.counted_s, tally.counted
        else:
            seconds, events = max(tally.timed_s - tally.timed * delay_s, tally.timed_s / 10), tally.timed
            if not events and clean:
                seconds, events = tally.counted_s, tally.counted
        if events and seconds > 0:
            backend.slowed |= backend.speed.add(seconds, events, cv2) > 0
            backend.measured_at = now
            backend.trial = backend.trial[0] + seconds, backend.trial[1] + events

    def _trials(self, backends: list[Backend], now: float, cv2: float) -> list[Backend]:
        fastest_s = min((b.service_s for b in backends), default=0.0)
        leads: list[Backend] = []
        stale: list[Backend] = []
        for backend in backends:
            if backend.service_s == fastest_s:
                backend.slowed = False
            elif backend.load == 0 and now > backend.measured_at:
                seconds, events = backend.speed.seconds, backend.speed.events
                ratio = seconds / events / fastest_s if events else 1.0
                unsure = not backend.label and (ratio <= 1 or 2 * events * (ratio - 1 - math.log(ratio)) < 9 * cv2)
                trial_s, tried = backend.trial
                promising = 0 < tried < 30 and trial_s / tried < math.sqrt(fastest_s * backend.service_s)
                if unsure or promising:
                    leads.append(backend)
                elif now > backend.measured_at + (2.0 if backend.slowed else 5.0):
                    backend.trial = 0.0, 0
                    (leads if backend.slowed else stale).append(backend)
        chosen = []
        for group, price in ((leads, 0.1), (stale, 1.0)):
            for backend in sorted(group, key=lambda b: b.measured_at):
                if self._allowance >= price:
                    self._allowance -= price
                    chosen.append(backend)
        return chosen
