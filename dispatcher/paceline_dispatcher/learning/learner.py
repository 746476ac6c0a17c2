"""From batches to findings: keeps each backend's record, and pools the backends that cannot be told apart."""

import math
import time
from collections import defaultdict, deque
from operator import attrgetter

import numpy as np

from paceline_dispatcher.learning.belief import Belief
from paceline_dispatcher.learning.costs import Costs
from paceline_dispatcher.learning.noise import LEAST_CV2, Noise
from paceline_dispatcher.learning.record import Record
from paceline_dispatcher.routing.evidence.batches import EvidenceBatch, Findings
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.routing.fleet.fit import MEASURED_REQUESTS, VAGUE_FACTOR, Fit
from paceline_dispatcher.routing.fleet.recorder import Key
from paceline_planner import Sizes
from paceline_planner.curve import UNLIMITED

# So many requests are looked at in one batch. Beyond that, evenly spaced ones stand for the rest.
_BUDGET = 300
# How sizes vary is fitted to the latest so many,
_SIZES_KEPT = 2000
# once there are this many,
_SIZES_FITTED = 50
# and is given to the planner once there are this many.
_SIZES_SHOWN = 200
# The prior odds that a backend is of a new kind, against being like one given other.
_NEW_KIND = 0.1
# Backends whose speeds are within this many standard errors are pooled first, so that a gap between kinds shows sooner.
_CLOSE_ERRORS = 1.2
# In service times shorter than this, or than so many turns of the dispatcher's event loop, the dispatcher's own queues
# show. No knee is read from those.
_RESOLUTION_S = 0.003
_RESOLUTION_LAGS = 3
# For this many requests after it has joined or changed, a backend may be warming up.
_YOUNG_REQUESTS = 150

Group = tuple[Belief, list[Key]]  # a belief, and the backends that share it


def _pooled(parts: list[Group], gap: float, forced: bool) -> list[Group]:
    """Best known first, each part joins the group that it is most likely of one kind with, if that is within `gap`."""
    groups: list[Group] = []
    for belief, keys in sorted(parts, key=lambda part: -part[0].requests):
        log_odds = [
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
        if log_odds and (forced or max(log_odds) > 0):
            index = log_odds.index(max(log_odds))
            groups[index] = groups[index][0] + belief, groups[index][1] + keys
        else:
            groups.append((belief, keys))
    return groups


def _fit(belief: Belief, most: int, service_s: float, resolution_s: float) -> Fit:
    """`service_s` takes the place of the belief's own, which leaves out outliers and includes the network."""
    measured_s = belief.curve.service_s
    curve = belief.curve._replace(service_s=service_s)
    fewest, highest = belief.knees
    requests = round(belief.requests)
    if not (belief.limited and (belief.slots or measured_s > resolution_s)):
        fewest = min(fewest, most)
        return Fit(curve, requests, belief.slots, False, (fewest, None), (curve.rate_per_s(fewest), None), most)
    low, high = np.multiply(belief.capacities_per_s(highest), measured_s / service_s).tolist()
    knees = min(fewest, curve.knee), highest if highest < UNLIMITED else None
    return Fit(curve, requests, belief.slots, True, knees, (low, high), most)


def _own(fit: Fit, record: Record, group: Belief) -> Fit:
    """Add what only this backend's own requests can settle."""
    warming = record.age < _YOUNG_REQUESTS and record.label != "slow"
    vague = record.count >= VAGUE_FACTOR and group.vague_at(record.count // VAGUE_FACTOR)
    return fit._replace(vague=vague, promising=warming or (record.detector.rising and record.detector.factor < 1))


class Learner:
    def __init__(self) -> None:
        self._records: dict[Key, Record] = {}
        self._sizes: deque[tuple[float, bool]] = deque(maxlen=_SIZES_KEPT)  # each with whether it was a usual one
        self._typical: Belief | None = None  # of the largest group
        self._noise = Noise()
        self._by_counters = False  # backends' own counters give only sums, from which no outlier can be taken
        self._costs = Costs()

    def learn(self, batch: EvidenceBatch) -> Findings:
        began_s = time.thread_time()
        self._hear(batch)
        self._discount(self._costs.update())
        sizes, outliers_factor = self._fit_sizes()
        groups = self._groups(batch.by_label)
        self._typical, _ = max(groups, key=lambda group: len(group[1]), default=(None, []))
        resolution_s = max(_RESOLUTION_S, _RESOLUTION_LAGS * batch.lag_s)
        fits = {}
        for belief, keys in groups:
            most = max(self._records[key].timeline.most for key in keys)
            measured_s = belief.curve.service_s * outliers_factor
            fit = _fit(belief, most, max(measured_s - batch.delay_s, measured_s / 10), resolution_s)
            for key in keys:
                self._records[key].group = belief
                fits[key] = _own(fit, self._records[key], belief)
        return Findings(fits, sizes, self._costs.by_key, time.thread_time() - began_s)

    def _hear(self, batch: EvidenceBatch) -> None:
        if batch.start_anew:
            self._records, self._typical = {}, None
        at_work = len(self._sizes) >= _SIZES_SHOWN  # so a backend that joins now may be cold
        self._records = {each.key: self._records.get(each.key) or Record(at_work) for each in batch.evidence}
        if batch.snapshot:
            self._restore(Snapshot.decode(batch.snapshot))
        with_news = [each for each in batch.evidence if any((each.spans, each.timed_s, each.counted[1]))]
        if with_news:
            self._by_counters = any(each.counted[1] for each in with_news)
        budget = max(MEASURED_REQUESTS, _BUDGET // max(1, len(with_news)))
        for evidence in with_news:
            if evidence.first_guess and not self._records[evidence.key].belief:
                self._records[evidence.key].restore(evidence.first_guess, self._noise)
        for evidence in batch.evidence:
            record = self._records[evidence.key]
            self._sizes += record.hear(evidence, budget, self._noise, self._costs, batch.delay_s, self._typical)
        self._follow_changes()

    def _follow_changes(self) -> None:
        """A cause that backends share, such as a database, shows at one of them first. So if most of its group have
        begun to miss their curve too, they change with it.

        Otherwise their old evidence would make that one seem slower than they are, or pass its slowness off as a knee.
        """
        records = self._records.values()
        for record in filter(attrgetter("changed"), records):
            group = [other for other in records if other.group is record.group]
            rising = [other for other in group if other.detector.rising]
            for other in rising if 2 * len(rising) > len(group) else [record]:
                other.start_over()

    def _restore(self, snapshot: Snapshot) -> None:
        cv2 = max(snapshot.cv2, LEAST_CV2)
        self._noise = Noise(min(cv2, 1.0) * np.euler_gamma, cv2)
        self._costs.restore(snapshot.classes, cv2)
        for key in self._records.keys() & snapshot.backends.keys():
            self._records[key].restore(snapshot.backends[str(key)], self._noise)

    def _discount(self, kept: float) -> None:
        """While the costs still move, only this share is kept of what was measured in the earlier ones."""
        for record in self._records.values():
            record.discount(kept)
        for _ in range(round(len(self._sizes) * (1 - kept))):
            self._sizes.popleft()

    def _fit_sizes(self) -> tuple[Sizes, float]:
        """Also gives the factor by which outliers, which count against no backend, raise every backend's mean."""
        if len(self._sizes) < _SIZES_FITTED:
            return Sizes(), 1.0
        sizes, usual = map(np.array, zip(*self._sizes, strict=True))
        # The two largest outliers are taken for accidents, and not for sizes.
        kept = np.append(sizes[usual], np.sort(sizes[~usual])[:-2])
        shown = Sizes.measured(kept.tolist()) if len(kept) >= _SIZES_SHOWN else Sizes()
        if self._by_counters:
            self._noise = Noise.without_outliers(np.sort(kept)[:-2])
            return shown, 1.0
        self._noise = Noise.of(kept)
        return shown, float(kept.mean() / sizes[usual].mean())

    def _groups(self, by_label: bool) -> list[Group]:
        """Backends with different labels or slots are never pooled. With `by_label`, those of one label always are."""
        kinds: defaultdict[tuple[str | None, int | None], list[Group]] = defaultdict(list)
        for key, record in self._records.items():
            if record.belief:
                kinds[record.label, record.slots].append((record.belief, [key]))
        found = []
        for (label, _), alone in kinds.items():
            forced = by_label and label is not None
            found += _pooled(_pooled(alone, _CLOSE_ERRORS, forced), math.inf, forced)
        return found
