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
from paceline_dispatcher.routing.outcome import (
    SERVED,
    Outcome,
)
from paceline_dispatcher.routing.traffic import Traffic
from paceline_dispatcher.routing.window import deviance
from paceline_planner import Sizes
from paceline_workers.report import LoadReport

_ALIKE = 1.2  # speeds closer than this are not worth telling apart
_JITTER_S = 0.001  # nor are those within what scheduling and the network add
_SLOW_GUESS = 3.0  # how much slower a backend labelled slow is taken to be, until it is measured
_OUTLIER = 8.0  # standard deviations by which one long request shows among the usual ones
_TRIAL_SHARE = 0.004  # of requests, to keep unused backends measured; ten times as many follow up a lead


def _totals(backends: Sequence[Backend]) -> tuple[float, int]:
    return sum(b.estimate.speed.seconds for b in backends), sum(b.estimate.speed.events for b in backends)


def _clusters(backends: list[Backend], cv2: float) -> list[list[Backend]]:
    """Split backends, sorted by mean, where the evidence is strongest, for as long as it is beyond chance."""
    (total_s, total_n), count = _totals(backends), len(backends)
    best, strongest, left_s, left_n, log_ways = 0, 12.0, 0.0, 0, 0.0
    for i in range(1, count):
        left_s += backends[i - 1].estimate.speed.seconds
        left_n += backends[i - 1].estimate.speed.events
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
        self.trials: list[Backend] = []  # each gets one of the next requests, to keep it measured
        self._timings: deque[tuple[float, Backend]] = deque(maxlen=500)
        self._sizes: deque[float] = deque(maxlen=5000)
        self._allowance = 0.0
        self._requests = 0
        self._updated_at = 0.0

    def record(self, backend: Backend, outcome: Outcome, service_s: float | None) -> None:
        estimate, conduct = backend.estimate, backend.conduct
        tally = estimate.tally
        if outcome is not SERVED or conduct.suspect:
            tally.untimed += 1
            if conduct.suspect:
                estimate.doubtful_s.clear()
        elif service_s is None:
            tally.queued += 1
        elif conduct.doubted:
            estimate.doubtful_s.append(service_s)
        else:
            tally.timed_s += service_s
            tally.timed += 1
            self._timings.append((service_s, backend))
            while estimate.doubtful_s:
                tally.timed_s += estimate.doubtful_s.pop()
                tally.timed += 1

    @staticmethod
    def counted(backend: Backend, requests: int) -> None:
        """Requests that another proxy saw end, and did not time."""
        backend.estimate.tally.queued += requests

    @staticmethod
    def reported(backend: Backend, report: LoadReport) -> None:
        estimate = backend.estimate
        before = estimate.counters
        if report.completions is None or report.busy_seconds is None:
            estimate.counters = None
        elif before is None or report.completions < before[0] or report.busy_seconds < before[1]:  # new, or restarted
            estimate.counters = report.completions, report.busy_seconds
        elif report.completions > before[0]:
            estimate.counters = report.completions, report.busy_seconds
            estimate.tally.counted += report.completions - before[0]
            estimate.tally.counted_s += report.busy_seconds - before[1]

    def sizes(self) -> Sizes:
        return Sizes.measured(self._sizes) if len(self._sizes) >= 200 else Sizes()

    def update(self, backends: Sequence[Backend], traffic: Traffic, now: float, by_label: bool, delay_s: float) -> None:
        """Sets every backend's `service_s`. With `by_label`, backends that share a label share an estimate."""
        elapsed_s = now - (self._updated_at or now)
        kept_s = min(traffic.window.seconds, 10.0)
        for backend in backends:
            estimate = backend.estimate
            finished = estimate.tally.counted if estimate.counters else estimate.tally.timed + estimate.tally.queued
            estimate.work_per_s = (estimate.work_per_s * kept_s + finished) / max(kept_s + elapsed_s, 1e-3)
            self._absorb(backend, now, max(self.cv2, 0.1), delay_s)
        self._updated_at = now
        self._measure_sizes(delay_s)
        cv2 = max(self.cv2, 0.1)
        total_s, self.measured = _totals(backends)
        self.known = self.measured > 0
        reference_s = total_s / self.measured if self.measured else 1.0
        for label in ("fast", None, "slow"):
            members = [b for b in backends if b.settings.label == label]
            timed = [b for b in members if b.estimate.speed.events]
            timed.sort(key=lambda b: b.estimate.speed.seconds / b.estimate.speed.events)
            clusters = [timed] if by_label and label else _clusters(timed, cv2)
            clusters[0] += [b for b in members if not b.estimate.speed.events]
            for cluster in filter(None, clusters):
                seconds, events = _totals(cluster)
                self.known &= events >= 5
                guess_s = reference_s * (_SLOW_GUESS if label == "slow" and not by_label else 1.0)
                weight = max(0, 5 - events)
                for backend in cluster:
                    backend.estimate.service_s = max((seconds + weight * guess_s) / (events + weight), 1e-6)
                    backend.estimate.known = events >= 5
            if label == "fast" and timed:
                reference_s = timed[0].estimate.service_s
        earned = _TRIAL_SHARE * (traffic.requests - self._requests)
        self._requests = traffic.requests
        self._allowance = min(self._allowance, 2) + earned
        choosable = [b for b in backends if b.place.tier and not (by_label and b.settings.label)]
        self.trials = self._trials(choosable, now, cv2)

    def _measure_sizes(self, delay_s: float) -> None:
        """Against each backend's own mean, so that a difference in speed is not taken for one in size."""
        timed = [(max(s - delay_s, s / 10, 1e-9), b.estimate.speed) for s, b in self._timings]
        self._timings.clear()
        self._sizes.extend(s * speed.events / speed.seconds for s, speed in timed if speed.events >= 8)
        if timed and len(self._sizes) >= 50:
            self.cv2 = max(0.0, statistics.fmean([x * x for x in self._sizes]) / statistics.fmean(self._sizes) ** 2 - 1)

    @staticmethod
    def _absorb(backend: Backend, now: float, cv2: float, delay_s: float) -> None:
        estimate = backend.estimate
        tally = estimate.tally
        estimate.tally = Tally()
        # Counters cannot tell quick failures from quick work, so they are set aside around errors and hollow replies.
        few_errors = tally.untimed <= 0.1 * (tally.timed + tally.queued) and backend.health.failure_share < 0.1
        clean = backend.healthy and few_errors and not (backend.conduct.doubted and backend.conduct.streak > 2)
        if clean and estimate.counters is not None and (estimate.speed.events or not tally.timed):
            seconds, events = tally.counted_s, tally.counted
        else:
            seconds, events = max(tally.timed_s - tally.timed * delay_s, tally.timed_s / 10), tally.timed
        if not (events and seconds > 0):
            return
        # One long request and the start of a slow spell look alike. What follows tells them apart.
        expected_s = events * estimate.service_s
        held_s = estimate.surplus_s
        estimate.surplus_s = 0.0
        if held_s and seconds > 2 * expected_s:
            seconds += held_s
        elif estimate.known and seconds > expected_s * (1 + _OUTLIER * math.sqrt(max(cv2, 1.0) / events)):
            estimate.surplus_s = seconds - expected_s
            seconds = expected_s
        estimate.slowed |= estimate.speed.add(seconds, events, cv2) > 0
        estimate.measured_at = now
        estimate.trial = estimate.trial[0] + seconds, estimate.trial[1] + events

    def _trials(self, backends: list[Backend], now: float, cv2: float) -> list[Backend]:
        fastest_s = min((b.estimate.service_s for b in backends), default=0.0)
        leads: list[Backend] = []
        stale: list[Backend] = []
        for backend in backends:
            estimate = backend.estimate
            if estimate.service_s == fastest_s:
                estimate.slowed = False
            elif backend.load.total == 0 and now > estimate.measured_at:
                seconds, events = estimate.speed.seconds, estimate.speed.events
                ratio = seconds / events / fastest_s if events else 1.0
                unsure = ratio <= 1 or 2 * events * (ratio - 1 - math.log(ratio)) < 9 * cv2
                trial_s, tried = estimate.trial
                promising = 0 < tried < 30 and trial_s / tried < math.sqrt(fastest_s * estimate.service_s)
                if promising or (unsure and not backend.settings.label):
                    leads.append(backend)
                elif now > estimate.measured_at + (2.0 if estimate.slowed else 5.0):
                    estimate.trial = 0.0, 0
                    (leads if estimate.slowed else stale).append(backend)
        chosen = []
        for group, price in ((leads, 0.1), (stale, 1.0)):
            for backend in sorted(group, key=lambda b: b.estimate.measured_at):
                if self._allowance >= price:
                    self._allowance -= price
                    chosen.append(backend)
        return chosen
