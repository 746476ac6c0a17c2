"""One backend's count over time, and from that the work that each request was under each shape."""

from operator import itemgetter
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from paceline_dispatcher.learning import grid, starts
from paceline_dispatcher.learning.costs import Costs
from paceline_dispatcher.learning.grid import Floats
from paceline_dispatcher.routing.evidence.batches import Evidence
from paceline_dispatcher.routing.fleet.recorder import CountHistory, Key

# So many changes of count are kept. A request that outlasts them is not measured.
_CHANGES_KEPT = 20_000
# So many are kept from before the oldest request at work, for requests that are reported late.
_SPARE_CHANGES = 500
# So many of the unfinished requests stand for all.
_SAMPLED = 32


T = TypeVar("T")


def _sample(items: list[T], most: int) -> list[T]:
    """At most so many, evenly spaced."""
    return items[:: 1 + len(items) // most]


class Rows(NamedTuple):
    """Requests in the order in which they ended."""

    work_s: Floats  # [request, shape]
    log_pace: Floats
    changes: NDArray[np.int64]  # [request, 2]: the changes that began and ended it
    in_burst: NDArray[np.bool_]

    def only(self, chosen: NDArray[np.bool_]) -> "Rows":
        return Rows(self.work_s[chosen], self.log_pace[chosen], self.changes[chosen], self.in_burst[chosen])


class Timeline:
    def __init__(self) -> None:
        self.most = 1  # requests that the backend has been seen to hold
        self._first = 0
        self._times = np.zeros(0)
        self._counts = np.zeros(0, np.int64)

    def follow(self, history: CountHistory) -> None:
        if not history.times:
            return
        kept = min(len(self._times), _CHANGES_KEPT) if history.first == self._first + len(self._times) else 0
        self._first = history.first - kept
        self._times = np.concatenate((self._times[len(self._times) - kept :], history.times))
        self._counts = np.concatenate((self._counts[len(self._counts) - kept :], np.array(history.counts, np.int64)))

    def trim(self, history: CountHistory) -> None:
        """Only what the requests that are at work have met is still needed, and a little more."""
        if history.open is None:
            return
        begun = (began - self._first for began, _ in history.open)
        unneeded = min(begun, default=len(self._times)) - _SPARE_CHANGES
        if unneeded > _SPARE_CHANGES:
            self._first += unneeded
            self._times, self._counts = self._times[unneeded:].copy(), self._counts[unneeded:].copy()

    def finished(self, evidence: Evidence, budget: int) -> tuple[Rows, list[Key]]:
        """The requests that were served, and their classes. A ready-made service time is the same under every shape."""
        first, end = self._first, self._first + len(self._times)
        spans = sorted((span for span in evidence.spans if first <= span[0] < span[1] < end), key=itemgetter(1))
        if spans:
            *ends, kinds = zip(*_sample(spans, budget), strict=True)
            changes = np.array(ends).T
            within = changes - first
            self.most = max(self.most, int(self._counts[within[:, 0]].max()))
            in_burst = grid.unordered(self._times, self._counts, self._times[within])
            return Rows(*grid.works(self._times, self._counts, within, in_burst), changes, in_burst), list(kinds)
        timed = _sample(evidence.timed_s, budget)
        work_s = np.repeat(np.array([time_s for time_s, _ in timed], np.float32)[:, None], grid.SIZE, 1)
        rows = Rows(work_s, np.zeros_like(work_s), np.zeros((len(timed), 2), np.int64), np.zeros(len(timed), bool))
        return rows, [kind for _, kind in timed]

    def starts(self, evidence: Evidence, budget: int) -> Floats | float:
        if not (evidence.starts and len(self._times)):
            return 0.0
        return starts.sums_of(self._times, self._counts, np.array(_sample(evidence.starts, budget)))

    def unfinished(self, history: CountHistory, costs: Costs, most_s: Floats | float) -> Floats | float:
        """By shape: the work done so far on the requests that are at work, and on none more than `most_s`."""
        begun = sorted((began - self._first, kind) for began, kind in history.open or () if began >= self._first)
        if not (begun and begun[-1][0] < len(self._times)):
            return 0.0
        changes, kinds = zip(*_sample(begun[len(begun) // _SAMPLED // 2 :], _SAMPLED), strict=True)
        first = changes[0]
        work_s = grid.unfinished(self._times[first:], self._counts[first:], np.subtract(changes, first).tolist())
        work_s /= costs.of(kinds)[:, None]
        return np.asarray(np.minimum(work_s, most_s).mean(0) * len(begun))
