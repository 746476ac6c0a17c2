"""One backend's evidence. It fades slowly, and is dropped as soon as the backend has changed."""

import math
from dataclasses import replace

import numpy as np

from paceline_dispatcher.learning import grid
from paceline_dispatcher.learning.belief import (
    LOG_WORK,
    REST,
    STARTS,
    UNFINISHED,
    USUAL,
    WORK,
    Belief,
    no_sums,
    sums_of,
    sums_of_burst,
)
from paceline_dispatcher.learning.change import Detector
from paceline_dispatcher.learning.costs import Costs
from paceline_dispatcher.learning.grid import Floats
from paceline_dispatcher.learning.noise import Noise
from paceline_dispatcher.learning.timeline import Rows, Timeline
from paceline_dispatcher.routing.evidence.batches import Evidence
from paceline_dispatcher.routing.evidence.snapshot import Remembered
from paceline_dispatcher.routing.fleet.fit import MEASURED_REQUESTS
from paceline_dispatcher.routing.fleet.recorder import Key
from paceline_planner import lanes

# A curve rests on about this many requests, so that its mean is good to 2%. A backend that has just changed may change
# further, so there it rests on about the later half of those since.
_MEMORY_REQUESTS = 1000
# If some curve explains both what came before and so many requests since, there was no change.
_EXPLAINED_REQUESTS = 100
# Evidence of fewer requests than this is soon outweighed, and is too rough to judge a change by.
_THIN_REQUESTS = 50
# A change that moves the log of the response times by less than this is left to the fading of evidence.
_LEAST_SHIFT = 0.35
# An unfinished request counts for at most this many service times, or one long one would look like a slow spell. The
# same holds for the mean in a backend's own counters.
_LONG_SERVICE_TIMES = 3.0
# A cheap request that takes less than this is mostly network, and alike on every backend.
_OVERHEAD_S = 0.004


def _weigh(work_s: Floats, known: Belief | None, noise: Noise) -> tuple[Floats, Floats]:
    """As `Noise.weigh`, by that belief. Without one, every request is a usual one."""
    if known is None or not noise.outliers:
        return np.ones_like(work_s), np.zeros_like(work_s)
    return noise.weigh(np.log(work_s) - known.log_service, known.requests)


class Record:
    def __init__(self, may_be_cold: bool) -> None:
        self.age = 0.0 if may_be_cold else math.inf  # in requests, since the backend joined or changed
        self.label: str | None = None
        self.slots: int | None = None
        self.timeline = Timeline()
        self.detector = Detector()
        self.changed = False  # whether the evidence has borne the detector out
        self.count = 0  # requests at work at the last batch
        self.belief: Belief | None = None
        self.group: Belief | None = None  # of all the backends that are like this one
        self._before: Belief | None = None  # as it was until the detector's odds began to rise
        self._since_rise: Belief | None = None  # what is left if the detector finds a change
        self._unfinished_s: Floats | float | None = 0.0  # by shape, at the last batch

    def restore(self, remembered: Remembered, noise: Noise) -> None:
        """Start as if the backend had served requests along that curve, at each count at which it was tried."""
        curve, requests, self.timeline.most = remembered
        log_ratios, log_paces = grid.along(curve, self.timeline.most)
        sums = no_sums()
        sums[USUAL] = 1
        sums[WORK] = curve.service_s * np.exp(log_ratios).mean(0)
        sums[LOG_WORK] = math.log(curve.service_s) - noise.skew + log_ratios.mean(0)
        sums[REST] = log_paces.mean(0)
        weight = max(1, min(requests, _MEMORY_REQUESTS / 2))
        self.belief = self.group = self._before = Belief(weight, weight * sums, self.slots, noise)

    def hear(
        self, evidence: Evidence, budget: int, noise: Noise, costs: Costs, delay_s: float, typical: Belief | None
    ) -> list[tuple[float, bool]]:
        """Returns the requests' sizes, and whether each was a usual one. At most `budget` requests are looked at.

        Until the backend has served a few, outliers are told by the `typical` backend's curve.
        """
        self.label = evidence.label
        if evidence.slots != self.slots:
            self.slots = evidence.slots
            self.belief = self.belief and replace(self.belief, slots=self.slots)
        self.timeline.follow(evidence.history)
        self.count = len(evidence.history.open or ())
        heard = self._as_mean_requests(*self.timeline.finished(evidence, budget), costs)
        seconds, requests = evidence.counted
        sizes = []
        if requests and seconds > 0:
            self._hear_counters(seconds / requests + delay_s, requests, noise)
        elif len(heard.work_s) or (self.belief and self.count > 1 and not evidence.timed_s):
            other_sums = no_sums()
            other_sums[UNFINISHED] = self._more_unfinished(evidence, heard, budget, costs)
            other_sums[STARTS] = self.timeline.starts(evidence, budget)
            sizes = self._hear_requests(heard, other_sums, noise, typical)
        self.timeline.trim(evidence.history)
        return sizes

    def _as_mean_requests(self, rows: Rows, kinds: list[Key], costs: Costs) -> Rows:
        """Tells `costs` of each request. Keeps those that say something of the backend, scaled to the mean request."""
        if not (group := self._measured_group):
            return rows
        mean_s = group.curve.service_s
        scales = costs.of(kinds)
        known = np.array(list(map(costs.known, kinds)), bool)
        for kind, time_s in zip(kinds, rows.work_s[:, group.best].tolist(), strict=True):
            costs.hear(kind, time_s / mean_s)
        telling = known & ((scales >= lanes.CHEAP) | (scales * mean_s > _OVERHEAD_S))
        return rows._replace(work_s=rows.work_s / scales[:, None]).only(telling)

    @property
    def _measured_group(self) -> Belief | None:
        """The backend's group, once that has enough requests to compare another with."""
        return self.group if self.group and self.group.requests >= MEASURED_REQUESTS else None

    def _more_unfinished(self, evidence: Evidence, heard: Rows, budget: int, costs: Costs) -> Floats | float:
        """The work on unfinished requests since the last batch. It is left out where the finished ones are sampled."""
        before_s = self._unfinished_s
        most_s = np.exp(self.belief.log_service) * np.float32(_LONG_SERVICE_TIMES) if self.belief else math.inf
        sampled = len(evidence.spans) >= budget
        self._unfinished_s = None if sampled else self.timeline.unfinished(evidence.history, costs, most_s)
        if before_s is None or self._unfinished_s is None:
            return 0.0
        # Requests that wait for their turn have had no work, however long the line is. But those of a burst are taken
        # to share, so as far as it is they that finish, the rest of the work has gone to those that wait.
        at_once_s = grid.AT_ONCE * most_s
        in_turn_s = np.minimum(self._unfinished_s, at_once_s) - np.minimum(before_s, at_once_s)
        in_bursts = np.count_nonzero(heard.in_burst) / max(1, len(heard.in_burst))
        return np.asarray(in_bursts * (self._unfinished_s - before_s) + (1 - in_bursts) * in_turn_s, np.float32)

    def _hear_requests(
        self, heard: Rows, other_sums: Floats, noise: Noise, typical: Belief | None
    ) -> list[tuple[float, bool]]:
        rows, burst = heard.only(~heard.in_burst), heard.only(heard.in_burst)
        other_sums += sums_of_burst(burst.work_s, burst.log_pace)
        known = self.belief if self.belief and self.belief.requests > 2 else typical
        weights, rests = _weigh(rows.work_s, known, noise)
        new = Belief(
            len(heard.work_s), sums_of(rows.work_s, rows.log_pace, weights, rests) + other_sums, self.slots, noise
        )
        belief = self._add(new)
        before = self._before or belief
        sizes = rows.work_s[:, before.best] / before.curve.service_s
        self.detector.hear(sizes, rows.changes.tolist(), noise)
        if self.detector.rising:  # after a change, the outliers would be others
            as_changed = _weigh(rows.work_s / np.float32(self.detector.factor), before, noise)
            new = replace(new, sums=sums_of(rows.work_s, rows.log_pace, *as_changed) + other_sums)
        if self._follow_change(belief, new):
            return []
        return self._sizes(rows, weights @ belief.chances * 2 > 1, noise)

    def _sizes(self, rows: Rows, usual: grid.Bools, noise: Noise) -> list[tuple[float, bool]]:
        if not (group := self._measured_group):
            return []
        sizes = rows.work_s[:, group.best] / group.curve.service_s
        # More outliers than chance explains have met a pause or a change, and say nothing of sizes.
        kept = usual | ((~usual).sum() <= 2 * (1 + noise.outliers * len(usual)))
        return list(zip(sizes[kept].tolist(), usual[kept].tolist(), strict=True))

    def _hear_counters(self, mean_s: float, requests: int, noise: Noise) -> None:
        """The backend's own counters give only the mean of some requests, which is the same under every shape."""
        expected_s = self._before.curve.service_s if self._before else mean_s
        of_the_mean = Noise(noise.skew / requests, noise.cv2 / requests)
        self.detector.hear(np.array([mean_s / expected_s]), [(0, 0)], of_the_mean)

        def served_in(each_s: float) -> Belief:
            sums = no_sums()
            sums[USUAL] = requests
            sums[WORK] = requests * each_s
            sums[LOG_WORK] = requests * (math.log(each_s) - noise.skew)
            return Belief(requests, sums, self.slots, noise)

        longest_s = expected_s * _LONG_SERVICE_TIMES * (1 + noise.cv2 / requests)
        self._follow_change(self._add(served_in(min(mean_s, longest_s))), served_in(mean_s))

    def _add(self, new: Belief) -> Belief:
        self.age += new.requests
        memory = min(_MEMORY_REQUESTS, MEASURED_REQUESTS + self.age / 2)
        self.belief = new + self.belief * math.exp(-new.requests / memory) if self.belief else new
        return self.belief

    def _follow_change(self, belief: Belief, new: Belief) -> bool:
        """Returns whether the backend has changed. `belief` has all the evidence, and `new` that of this batch."""
        # The batch in which the odds begin to rise may be mostly from before the change, and is left out.
        since = new + self._since_rise if self._since_rise else new * 0
        changed = self.detector.changed and self._differ(self._before or belief, since)
        if since.requests > _EXPLAINED_REQUESTS and not changed:
            self.detector = Detector()
        self._before, self._since_rise = (self._before, since) if self.detector.rising else (self.belief, None)
        self.changed = changed
        return changed

    def start_over(self) -> None:
        """Keep only the evidence since the detector's odds began to rise, if they have."""
        if self.belief and (since := self._since_rise) and since.requests:
            self.timeline.most = min(self.timeline.most, max(self.belief.curve.knee, since.curve.knee))
            self.belief = self._before = since
            self.age = since.requests
            self.detector, self._since_rise, self.changed = Detector(), None, False

    def _differ(self, before: Belief, since: Belief) -> bool:
        """Whether the evidence bears the detector out.

        Requests also miss a curve that was wrong all along, as the first ones past a knee do. But then their times have
        not moved, or one curve explains both them and the earlier ones.
        """
        if before.requests < _THIN_REQUESTS or since.requests < MEASURED_REQUESTS:
            return False
        shift = (since.log_response - before.log_response) * math.copysign(1, self.detector.factor - 1)
        return shift > _LEAST_SHIFT and before.likeness(since) < -2

    def discount(self, kept: float) -> None:
        """Keep that share of the evidence, but enough for the backend to count as measured."""
        if self.belief and kept < 1:
            self.belief *= min(1.0, max(kept, MEASURED_REQUESTS / self.belief.requests))
