"""From batches to findings: keeps each backend's record, and pools those that cannot be told apart."""

import math
import time
from collections import deque

import numpy as np

from paceline_dispatcher.learning.belief import Belief
from paceline_dispatcher.learning.costs import Costs
from paceline_dispatcher.learning.noise import LEAST_CV2, Noise
from paceline_dispatcher.learning.record import Record
from paceline_dispatcher.learning.waiting import Waiting
from paceline_dispatcher.routing.evidence import EvidenceBatch, Findings, Fit, Key
from paceline_dispatcher.routing.snapshot import Snapshot
from paceline_planner import Sizes
from paceline_planner.curve import UNLIMITED

_BUDGET = 300  # requests looked at in one batch. Beyond that, evenly spaced ones stand for the rest
_SIZES_KEPT, _SIZES_FITTED, _SIZES_SHOWN = 2000, 50, 200
_ACCIDENTS = 2  # the largest outliers are taken for these, and not for sizes
_NEW_KIND = 0.1  # the prior odds that a backend is of a new kind, against like one given other
# In times shorter than this, or than this many of its lags, the dispatcher's own queues show: no limit is read there.
_RESOLUTION_S, _RESOLUTION_LAGS = 0.003, 3
_STRETCH = 1.5  # how far past its knee a backend is tried
_GAIN = 0.15  # in log rate, that is worth trying for
_DOUBTS = (0.05, 0.002)  # the chance of it that is left untried: by a backend's own requests, and by its group's
_YOUNG = 150  # requests after a change, during which a backend may be warming up
_CLOSE = 1.2  # standard errors

Group = tuple[Belief, list[Key]]  # and its backends


def _pooled(parts: list[Group], gap: float, forced: bool) -> list[Group]:
    """Best known first, each joins the group that it is most likely of one kind with, if that is within `gap`."""
    groups: list[Group] = []
    for belief, keys in sorted(parts, key=lambda part: -part[0].requests):
        odds = [
            # The prior odds are those of a Chinese restaurant process, which allow for the many ways to split a group.
            other.likeness(belief)
            - math.log(_NEW_KIND)
            + math.lgamma(len(keys) + len(others))
            - math.lgamma(len(keys))
            - math.lgamma(len(others))
            if other.gap(belief) < gap
            else -math.inf
            for other, others in groups
        ]
        if odds and (forced or max(odds) > 0):
            index = odds.index(max(odds))
            groups[index] = groups[index][0] + belief, groups[index][1] + keys
        else:
            groups.append((belief, keys))
    return groups


class Learner:
    def __init__(self) -> None:
        self._waiting = Waiting()
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._records: dict[Key, Record] = {}
        self._sizes: deque[tuple[float, bool]] = deque(maxlen=_SIZES_KEPT)  # and whether each was a usual one
        self._typical: Belief | None = None  # of the largest group
        self._noise = Noise()
        self._by_counters = False  # backends' own counters give only sums, from which no outlier can be taken
        self._costs = Costs()

    def learn(self, batch: EvidenceBatch) -> Findings:
        began_s = time.thread_time()
        if batch.afresh:
            self._start_afresh()
        at_work = len(self._sizes) >= _SIZES_SHOWN
        self._records = {each.key: self._records.get(each.key) or Record(at_work) for each in batch.evidence}
        if batch.snapshot:
            self._restore(Snapshot.decode(batch.snapshot))
        heard = [max(len(e.spans) + len(e.timed_s), e.counted[1]) for e in batch.evidence]
        if any(heard):
            self._by_counters = any(each.counted[1] for each in batch.evidence)
        budget = max(4, _BUDGET // max(1, sum(map(bool, heard))))
        for evidence in batch.evidence:
            record = self._records[evidence.key]
            self._sizes += record.hear(
                evidence, budget, sum(heard) / len(heard), self._noise, self._costs, batch.delay_s, self._typical
            )
        if (holds := self._costs.update()) < 1:
            self._discount(holds)
        sizes, left_out = self._fit_sizes()
        groups = self._groups(batch.by_label)
        fastest_s = min((belief.curve.service_s for belief, _ in groups), default=0.0)
        self._typical = max(groups, key=lambda group: len(group[1]))[0] if groups else None
        resolution_s = max(_RESOLUTION_S, _RESOLUTION_LAGS * batch.lag_s)
        fits = {}
        for belief, keys in groups:
            most = max(self._records[key].timeline.most for key in keys)
            service_s = belief.curve.service_s
            fit = self._fit(belief, most, max(service_s * left_out - batch.delay_s, service_s / 10), resolution_s)
            for key in keys:
                self._records[key].group = belief
                fits[key] = self._own(fit, self._records[key], belief, fastest_s)
        lingering = self._waiting.hear(batch.evidence)
        return Findings(fits, sizes, self._costs.by_key, time.thread_time() - began_s, lingering)

    def _restore(self, snapshot: Snapshot) -> None:
        cv2 = max(snapshot.cv2, LEAST_CV2)
        self._noise = Noise(min(cv2, 1.0) * np.euler_gamma, cv2)
        self._costs.restore(snapshot.classes, cv2)
        for key, remembered in snapshot.backends.items():
            if key in self._records:
                self._records[key].restore(remembered, self._noise)

    def _discount(self, kept: float) -> None:
        for record in self._records.values():
            record.discount(kept, self._noise)
        for _ in range(round(len(self._sizes) * (1 - kept))):
            self._sizes.popleft()

    def _fit_sizes(self) -> tuple[Sizes, float]:
        """Also the factor by which outliers, which count against no backend, raise every backend's mean."""
        if len(self._sizes) < _SIZES_FITTED:
            return Sizes(), 1.0
        sizes, usual = map(np.array, zip(*self._sizes, strict=True))
        kept = np.maximum(np.append(sizes[usual], np.sort(sizes[~usual])[:-_ACCIDENTS]), 1e-4)
        self._noise = Noise.without_outliers(np.sort(kept)[:-_ACCIDENTS]) if self._by_counters else Noise.of(kept)
        shown = Sizes.measured(kept.tolist()) if len(kept) >= _SIZES_SHOWN else Sizes()
        return shown, 1.0 if self._by_counters else float(kept.mean() / sizes[usual].mean())

    def _groups(self, by_label: bool) -> list[Group]:
        """Labels and slots keep backends apart. Close ones are pooled first, so a gap between kinds shows sooner."""
        kinds: dict[tuple[str | None, int | None], list[Group]] = {}
        for key, record in self._records.items():
            if record.belief:
                kinds.setdefault((record.label, record.slots), []).append((record.belief, [key]))
        found = []
        for (label, _), alone in kinds.items():
            forced = by_label and label is not None
            found += _pooled(_pooled(alone, _CLOSE, forced), math.inf, forced)
        return found

    @staticmethod
    def _fit(belief: Belief, most: int, service_s: float, resolution_s: float) -> Fit:
        measured_s = belief.curve.service_s
        curve = belief.curve._replace(service_s=service_s)
        limited = belief.limited and (belief.slots is not None or measured_s > resolution_s)
        fewest, highest = belief.knees
        fewest = fewest if limited else min(fewest, most)
        requests = round(belief.requests)
        if limited:
            low, high = (rate * measured_s / service_s for rate in belief.capacities_per_s(highest))
            knees = min(fewest, curve.knee), highest if highest < UNLIMITED else None
            return Fit(curve, requests, belief.slots, True, knees, (low, high), most)
        return Fit(curve, requests, belief.slots, False, (fewest, None), (curve.rate_per_s(fewest), None), most)

    def _own(self, fit: Fit, record: Record, group: Belief, fastest_s: float) -> Fit:
        """What only this backend's own requests can settle."""
        own, knee = record.belief or group, fit.curve.knee
        fit = fit._replace(vague=record.count > 2 and group.vague_at(max(1, record.count // 3)))
        doubts = (
            belief.may_finish_more(fit.curve, _GAIN) / most for belief, most in zip((own, group), _DOUBTS, strict=True)
        )
        if fit.limited and max(doubts) > 1:
            fit = fit._replace(reach=math.ceil(_STRETCH * knee))
        if group.curve.service_s <= fastest_s:
            return fit
        warming = record.age < _YOUNG and record.label != "slow"
        latest = record.recall(0, self._noise)
        halfway_s = math.sqrt(fastest_s * group.curve.service_s)
        quicker = latest.requests > 0.3 and math.exp(latest.log_service[group.best]) < halfway_s
        return fit._replace(promising=warming or quicker)
