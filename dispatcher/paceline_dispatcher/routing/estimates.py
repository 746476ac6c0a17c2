"""Gathers evidence for the learner, takes on its findings, and picks the backends that need a trial."""

import math
from collections.abc import Callable, Sequence
from itertools import takewhile

from paceline_dispatcher.routing.backend import Backend, Tally
from paceline_dispatcher.routing.evidence import Evidence, Findings, Fit, Timed
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import SERVED, Outcome
from paceline_dispatcher.routing.snapshot import Snapshot
from paceline_dispatcher.routing.tier import Tier
from paceline_dispatcher.routing.traffic import Traffic
from paceline_planner import Curve, Sizes
from paceline_workers.report import LoadReport

_SLOW_GUESS = 3.0  # how much slower a backend labelled slow is taken to be, until it is measured
_TRIAL_SHARE = 0.004  # of requests, to keep unused backends measured
_PROMISING_PRICE = 0.1  # a backend that may be better than we think can get ten times as many
_STALE_S = 5.0  # without a request, before a trial is due
_SMOOTHED_S = 10.0
_MOST_TIMED = 50  # requests of one backend in one batch
_TELLING = 10  # replies, which show a threefold difference in speed


def _overrun(lease: Lease) -> bool:
    """Whether a burst came after it, so that what it found at its backend says little of what it met."""
    return len(lease.backend.replies.unanswered) + lease.backend.load.peers > 1.5 * lease.beside[0] + 3


def _guess_by_tokens(backends: Sequence[Backend]) -> None:
    """Replies differ so much in length that a backend's first few say less of its speed than its first tokens do."""
    paced = {backend: backend.estimate.token_s for backend in backends if backend.estimate.token_s}
    if not paced:
        return
    best_known = max(paced, key=lambda b: b.estimate.served)
    tokens = best_known.estimate.service_s / paced[best_known]
    for backend, token_s in paced.items():
        if backend.estimate.served < _TELLING:
            fit = backend.estimate.fit
            backend.estimate.fit = fit._replace(curve=fit.curve._replace(service_s=tokens * token_s))


class Estimates:
    def __init__(self) -> None:
        self.sizes = Sizes()
        self.measured = 0  # requests behind the curves
        self.known = False  # whether every backend's curve is more than a guess
        self.trials: list[Backend] = []  # each gets one of the next requests
        self.stretched: list[Backend] = []  # these get requests past their knee, while the allowance lasts
        self._allowance = 0.0
        self._requests = 0
        self._updated_at = 0.0

    @staticmethod
    def name(backends: Sequence[Backend]) -> None:
        """Give each new one its key. Only behind another proxy can two have one address."""
        taken = {backend.estimate.key for backend in backends}
        for backend in backends:
            if not backend.estimate.key:
                key = f"{backend.endpoint.url} {backend.endpoint.address}"
                backend.estimate.key = f"{key} {backend.settings.name}" if key in taken else key
                taken.add(key)

    def record(self, lease: Lease, outcome: Outcome, took_s: float) -> None:
        backend = lease.backend
        estimate = backend.estimate
        tally = estimate.tally
        if outcome is not SERVED or backend.standing.suspect:
            tally.untimed += 1
            if backend.standing.suspect:
                estimate.doubtful.clear()
            return
        estimate.finished += not lease.free
        estimate.served += not lease.free
        tally.served += 1
        if not lease.free and (scaled_s := took_s / lease.kind.cost) < (estimate.quickest_s or math.inf):
            estimate.quickest_s = scaled_s
        if len(tally.timed) < _MOST_TIMED and not (lease.lasting or _overrun(lease)):
            tally.timed.append(Timed(lease.kind.key, took_s, *lease.beside))
        if lease.began is None:
            return
        if lease.start:
            tally.starts.append(lease.start)
        span = lease.began, backend.recorder.last_change, lease.kind.key, lease.service_s
        if backend.standing.doubted:
            estimate.doubtful.append(span)
        else:
            tally.spans.append(span)
            if estimate.doubtful:
                tally.spans += estimate.doubtful
                estimate.doubtful.clear()

    @staticmethod
    def paced(backend: Backend, token_s: float) -> None:
        """It has taken that long for each of a reply's first tokens."""
        estimate, (_, knee, drag, _) = backend.estimate, backend.place.curve
        alone_s = token_s / (1 + drag * max(min(backend.load.total, knee) - 1, 0))
        estimate.token_s = math.sqrt(alone_s * (estimate.token_s or alone_s))

    @staticmethod
    def told(backend: Backend, served: int = 0, failed: int = 0) -> None:
        """Take the word of a proxy that holds the leases itself."""
        estimate = backend.estimate
        estimate.finished += served
        estimate.tally.served += served
        estimate.tally.untimed += failed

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
            estimate.counted += report.completions - before[0]
            estimate.tally.counted += report.completions - before[0]
            estimate.tally.counted_s += report.busy_seconds - before[1]

    @staticmethod
    def discard(backend: Backend) -> None:
        """What was timed since the last batch is not to be believed. The backend's own counters are."""
        backend.recorder.skip()
        backend.estimate.tally.spans.clear()
        backend.estimate.tally.timed.clear()
        backend.estimate.tally.starts.clear()

    def forget(self, backends: Sequence[Backend]) -> None:
        self.sizes = Sizes()
        for backend in backends:
            backend.estimate.guessed = True

    @staticmethod
    def evidence(backend: Backend, shared: bool) -> Evidence:
        """Starts a new tally."""
        tally = backend.estimate.tally
        backend.estimate.tally = Tally()
        slots = backend.settings.slots or backend.reporting.slots
        found = Evidence(
            backend.estimate.key, backend.settings.label, slots, backend.recorder.take(), timed=tally.timed
        )
        if not (tally.uncounted or (shared and backend.reporting.reports)):
            found.spans = [(began, ended, kind) for began, ended, kind, _ in tally.spans]
            found.starts = tally.starts
            return found
        found.timed_s = [(service_s, kind) for _, _, kind, service_s in tally.spans if service_s]
        # Counters cannot tell quick failures from quick work, so they are set aside around odd replies.
        few_errors = tally.untimed <= 0.1 * tally.served
        if backend.healthy and few_errors and backend.standing.streak.total() <= 2:
            found.counted = tally.counted_s, tally.counted
        return found

    def take(self, backends: Sequence[Backend], findings: Findings) -> None:
        self.sizes = findings.sizes
        for backend in backends:
            if fit := findings.fits.get(backend.estimate.key):
                backend.estimate.fit = fit
                backend.estimate.guessed = False
            if findings.lingering:
                backend.estimate.lingers_after_s = findings.lingering.after_s.get(backend.estimate.key, math.inf)

    def restore(self, backends: Sequence[Backend], snapshot: Snapshot) -> None:
        self.take(backends, Findings(dict(snapshot.fits().items()), Sizes(cv2=snapshot.cv2), {}))
        for backend in backends:
            backend.estimate.served += 0 if backend.estimate.guessed else backend.estimate.fit.requests

    def guess(self, backends: Sequence[Backend], by_label: bool) -> None:
        """One that has served nothing is taken to be like the quickest of its label, which gets it tried."""
        measured = sorted((b for b in backends if not b.estimate.guessed), key=lambda b: -b.estimate.service_s)
        alike = {b.settings.label: b.estimate.fit for b in measured}
        reference_s = alike.get("fast", measured[-1].estimate.fit).curve.service_s if measured else 1.0
        for backend in backends:
            label = backend.settings.label
            if backend.estimate.guessed:
                guess_s = reference_s * (_SLOW_GUESS if label == "slow" and not by_label else 1.0)
                backend.estimate.fit = alike.get(label) or Fit(Curve(guess_s))
        self.measured = sum({b.estimate.fit.curve: b.estimate.fit.requests for b in measured}.values())
        if not by_label:
            _guess_by_tokens(backends)
        self.known = bool(backends) and all(b.estimate.known for b in backends if b.on_duty)

    def update(self, backends: Sequence[Backend], traffic: Traffic, now: float, by_label: bool) -> None:
        elapsed_s = now - (self._updated_at or now)
        self._updated_at = now
        kept_s = min(traffic.window.seconds, _SMOOTHED_S)
        for backend in backends:
            estimate = backend.estimate
            finished = estimate.counted if estimate.counters else estimate.finished
            estimate.work_per_s = (estimate.work_per_s * kept_s + finished) / max(kept_s + elapsed_s, 1e-3)
            estimate.finished = estimate.counted = 0
            if finished:
                estimate.measured_at = now
        earned = _TRIAL_SHARE * (traffic.requests - self._requests)
        self._requests = traffic.requests
        self._allowance = min(self._allowance, 2) + earned
        choosable = [b for b in backends if b.place.tier and not (by_label and b.settings.label)]
        self.trials = self._trials(choosable, now)
        self.stretched = [b for b in choosable if b.estimate.fit.reach > b.place.slots and not by_label]

    def _trials(self, backends: list[Backend], now: float) -> list[Backend]:
        fastest_s = min((b.estimate.service_s for b in backends), default=0.0)
        due: list[tuple[float, Backend]] = []
        for backend in sorted(backends, key=lambda b: b.estimate.measured_at):
            fit, unused_s = backend.estimate.fit, now - backend.estimate.measured_at
            if fit.curve.service_s == fastest_s or backend.load.total or not unused_s:
                continue
            if fit.promising or (backend.estimate.guessed and not backend.settings.label):
                due.append((_PROMISING_PRICE, backend))
            elif unused_s > _STALE_S:
                due.append((1.0, backend))
        return [backend for price, backend in sorted(due, key=lambda pair: pair[0]) if self._afford(price)]

    def _afford(self, price: float) -> bool:
        affordable = self._allowance >= price
        self._allowance -= price * affordable
        return affordable

    def stretches(self, backend: Backend) -> bool:
        """Whether one more request there would test its knee."""
        return backend in self.stretched and backend.load.total < backend.estimate.fit.reach and not backend.capped

    def trial(self, allowed: Callable[[Backend], bool], tiers: Sequence[Tier[Backend]]) -> Backend | None:
        """A backend that the policy would pass over, but which needs this request to show what it can do."""
        if self.trials and allowed(self.trials[-1]) and (backend := self.trials.pop()).place.tier and backend.idle:
            return backend
        # While one as quick has room, nothing would be gained from a higher knee.
        full = list(takewhile(lambda tier: not tier.least().idle, tiers))
        for backend in self.stretched[:8]:
            if backend.place.tier in full and allowed(backend) and self.stretches(backend):
                return backend if self._afford(_PROMISING_PRICE) else None
        return None
