"""One backend's evidence: summed over several spans of memory, and forgotten as soon as the backend changes."""

import math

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
from paceline_dispatcher.learning.costs import Costs
from paceline_dispatcher.learning.grid import Floats
from paceline_dispatcher.learning.noise import Noise
from paceline_dispatcher.learning.outliers import Outliers
from paceline_dispatcher.learning.timeline import Rows, Timeline
from paceline_dispatcher.routing.evidence import Evidence, Key
from paceline_dispatcher.routing.snapshot import Remembered
from paceline_planner import lanes

# In requests. The last is what the curve rests on: its mean is good to 2%. The others look for a change.
_MEMORIES = np.array([4, 20, 80, 300, 1000], np.float32)
_CHANGES = (9.0, 8.0, 4.0, 2.0)  # log odds that count as one. A longer memory gives chance fewer fresh tries
_AFTER_CHANGE = 0.3  # of the memory that shows one is kept: much of that, too, is from before it
_SETTLING = 2  # a backend that has changed may change further, so its nth request since weighs n to this power
_RESTORED = 500  # requests that a remembered curve counts as, at most
_SHIFT, _MANY = 2.5, 50  # standard errors that the logs must move, unless there are this many requests
_OUTLIER = 9.0  # standard errors, for a mean from the backend's own counters
_LONG = 3.0  # service times of an unfinished request that count, or one long one would look like a slow spell
_OVERHEAD_S = 0.004  # a cheap request that takes less is mostly network, and alike on every backend
_OWN = 2.5  # requests, before a backend's next ones are judged by its own
_FEWEST = 5.0  # requests that can be compared with others


class Record:
    def __init__(self, joins: bool) -> None:
        """One that `joins` a fleet which is at work may be cold."""
        self.age = 0.0 if joins else math.inf  # in requests, since it joined or changed
        self.label: str | None = None
        self.slots: int | None = None
        self.timeline = Timeline()
        self.count = 0  # at the last batch
        self.belief: Belief | None = None
        self.group: Belief | None = None  # of all the backends that are like it
        self._requests = np.zeros(len(_MEMORIES), np.float32)
        self._sums = np.tile(no_sums(), (len(_MEMORIES), 1))  # beliefs see it, so it is replaced and not changed
        self._outliers = Outliers()
        self._last_size = 1.0
        self._unfinished_s: Floats | float | None = 0.0  # by shape, at the last batch

    def restore(self, remembered: Remembered, noise: Noise) -> None:
        """As if it had served requests along that curve, at each of the counts at which it was tried."""
        curve, requests, self.timeline.most = remembered
        log_ratios, log_paces = grid.along(curve, self.timeline.most)
        sums = no_sums()
        sums[USUAL] = 1
        sums[WORK] = curve.service_s * np.exp(log_ratios).mean(0)
        sums[LOG_WORK] = math.log(curve.service_s) - noise.skew + log_ratios.mean(0)
        sums[REST] = log_paces.mean(0)
        self._requests = np.minimum(_MEMORIES, max(1, min(requests, _RESTORED)))
        self._sums = self._requests[:, None] * sums
        self.belief = self.group = self.recall(-1, noise)

    def _as_mean_requests(self, rows: Rows, kinds: list[Key], costs: Costs) -> Rows:
        """Tells `costs` of each request. Keeps those that say something of the backend, scaled to the mean request."""
        if not (group := self._measured):
            return rows
        mean_s = group.curve.service_s
        scales = np.array([costs.by_key.get(kind, 1.0) for kind in kinds], np.float32)
        known = np.array([costs.known(kind) for kind in kinds], bool)
        for kind, time_s in zip(kinds, rows.work_s[:, group.best].tolist(), strict=True):
            costs.hear(kind, time_s / mean_s)
        telling = known & ((scales >= lanes.CHEAP) | (scales * mean_s > _OVERHEAD_S))
        return rows._replace(work_s=rows.work_s / scales[:, None]).only(telling)

    def hear(
        self,
        evidence: Evidence,
        budget: int,
        share: float,
        noise: Noise,
        costs: Costs,
        delay_s: float,
        typical: Belief | None,
    ) -> list[tuple[float, bool]]:
        """Returns sizes, and whether each was a usual one. `share` is the average backend's number of requests.

        Until the backend is measured, its requests are judged by the `typical` backend's.
        """
        self.label = evidence.label
        if evidence.slots != self.slots:
            self.slots = evidence.slots
            self.belief = self.belief and self.recall(-1, noise)
        if evidence.history.times:
            self.timeline.follow(evidence.history)
        self.count = len(evidence.history.open or ())
        heard = self._as_mean_requests(*self.timeline.finished(evidence, budget), costs)
        rows, burst = heard.only(~heard.in_burst), heard.only(heard.in_burst)
        known = self.belief if self.belief and self.belief.requests >= _OWN else typical
        weights, rests = self._weigh(rows.work_s, known, noise)
        seconds, requests = evidence.counted
        self._fade(share)
        if requests and seconds > 0:
            self._add_counted(seconds + requests * delay_s, requests, noise)
        elif len(heard.work_s) or (self.belief and self.count > 1 and not evidence.timed_s):
            sums = sums_of(rows.work_s, rows.log_pace, weights, rests) + sums_of_burst(burst.work_s, burst.log_pace)
            sums[UNFINISHED] = self._more_unfinished(evidence, budget, costs)
            sums[STARTS] = self.timeline.starts(evidence, budget)
            self._add(len(heard.work_s), sums, noise)
        self.timeline.trim(evidence.history)
        return self._sizes(rows, weights, noise) if len(weights) else []

    @staticmethod
    def _weigh(work_s: Floats, known: Belief | None, noise: Noise) -> tuple[Floats, Floats]:
        if known is None or not noise.outliers:
            return np.ones_like(work_s), np.zeros_like(work_s)
        return noise.weigh(np.log(work_s) - known.log_service, known.requests)

    def _more_unfinished(self, evidence: Evidence, budget: int, costs: Costs) -> Floats | float:
        """Since the last batch. Where so many finish that they are sampled, the others make no difference."""
        before_s = self._unfinished_s
        most_s = np.exp(self.belief.log_service[grid.HALF :]) * np.float32(_LONG) if self.belief else math.inf
        sampled = len(evidence.spans) >= budget
        self._unfinished_s = None if sampled else self.timeline.unfinished(evidence.history, costs, most_s)
        return 0.0 if before_s is None or self._unfinished_s is None else self._unfinished_s - before_s

    def _sizes(self, rows: Rows, weights: Floats, noise: Noise) -> list[tuple[float, bool]]:
        """An outlier is held back until a usual request shows that the backend is as it was."""
        if not (self.belief and (group := self._measured)):
            return []
        found: list[tuple[float, bool]] = []
        sizes = (rows.work_s[:, group.best] / group.curve.service_s).tolist()
        for row, usual in enumerate((weights @ self.belief.chances > 0.5).tolist()):
            if not usual:
                self._outliers.add(sizes[row], rows.work_s[row], rows.log_pace[row], *rows.changes[row].tolist())
                continue
            if self._outliers.sizes:
                found += [(size, False) for size in self._outliers.sizes if self._outliers.by_chance(noise.outliers)]
                self._outliers = Outliers()
            found.append((sizes[row], True))
        if self._outliers.later and self._outliers.show_change(noise.outliers):
            work_s, log_pace = map(np.array, zip(*self._outliers.later, strict=True))
            self._requests[:] = len(work_s)
            self._sums = np.tile(sums_of(work_s, log_pace, *self._weigh(work_s, None, noise)), (len(_MEMORIES), 1))
            self._changed(self.belief, noise)
        return found

    def _changed(self, before: Belief, noise: Noise) -> None:
        """The sums have only what came after a change."""
        self._outliers = Outliers()
        self.belief = self.recall(-1, noise)
        self.age = self.belief.requests
        self.timeline.most = min(self.timeline.most, max(before.curve.knee, self.belief.curve.knee))

    @property
    def _measured(self) -> Belief | None:
        """Its group, once that has enough requests to compare another with."""
        return self.group if self.group and self.group.requests >= _FEWEST else None

    def _add_counted(self, seconds: float, requests: int, noise: Noise) -> None:
        if group := self._measured:
            size = seconds / requests / group.curve.service_s
            lone = size > 1 + _OUTLIER * math.sqrt(noise.cv2 / requests) and self._last_size < (1 + size) / 2
            self._last_size = size
            if lone:
                return
        sums = no_sums()
        sums[WORK] = seconds
        sums[USUAL] = requests
        sums[LOG_WORK] = requests * (math.log(seconds / requests) - noise.skew)
        self._add(requests, sums, noise)

    def _fade(self, share: float) -> None:
        """An unused backend's latest trials must not be outweighed by what it did long ago."""
        kept = math.exp(-share / _MEMORIES[2])
        self._requests[0] *= kept
        self._sums[0] *= kept  # no belief that is kept sees this one

    def discount(self, kept: float, noise: Noise) -> None:
        """Enough stays for it to count as measured."""
        if self.belief:
            factors = np.clip(_FEWEST / np.maximum(self._requests, _FEWEST), kept, 1).astype(np.float32)
            self._requests *= factors
            self._sums = self._sums * factors[:, None]
            self.belief = self.recall(-1, noise)

    def _add(self, requests: int, sums: Floats, noise: Noise) -> None:
        if not (requests or self.belief):
            return
        self.age += requests
        if requests and self.age < _MEMORIES[-1]:
            self.discount((1 - requests / self.age) ** _SETTLING, noise)
        kept = np.exp(-requests / _MEMORIES)
        self._requests = self._requests * kept + requests
        self._sums = self._sums * kept[:, None] + sums
        self.belief = whole = self.recall(-1, noise)
        odds = [self._change(self.recall(memory, noise), whole) - needed for memory, needed in enumerate(_CHANGES)]
        if max(odds) > 0:
            memory = odds.index(max(odds))
            self._requests[memory:] = self._requests[memory]
            self._sums = self._sums[np.minimum(np.arange(len(_MEMORIES)), memory)]
            self.discount(_AFTER_CHANGE, noise)
            self._changed(whole, noise)

    @staticmethod
    def _change(recent: Belief, whole: Belief) -> float:
        """The log of the odds that the recent requests met another backend than the earlier ones."""
        if whole.requests - recent.requests < _FEWEST or recent.requests < 1:
            return -math.inf
        earlier = whole - recent
        # A real change moves every request. A few long ones move the mean, but hardly the mean of the logs.
        shift = recent.mean_log(whole.best) - earlier.mean_log(whole.best)
        if shift**2 < _SHIFT**2 * 2 * max(whole.noise.skew, 0.01) / recent.requests and recent.requests < _MANY:
            return -math.inf
        odds = recent.score + earlier.score - whole.score
        return odds if odds > 0 and recent.likeness(earlier) < 0 else -math.inf  # a small one is not worth it

    def recall(self, memory: int, noise: Noise) -> Belief:
        return Belief(float(self._requests[memory]), self._sums[memory], self.slots, noise)
