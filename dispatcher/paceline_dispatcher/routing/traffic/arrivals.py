"""When the latest requests came, and of which class each was. Predictions are made for these."""

import math
from array import array
from bisect import bisect_left
from typing import NamedTuple

from paceline_dispatcher.routing.traffic.classes import RequestClass
from paceline_dispatcher.routing.traffic.measurements import LONGEST_S

# At most this many arrivals are kept, and for as long as response times are.
_MOST = 10_000


class Seen(NamedTuple):
    """Arrivals over a span of time, and nothing of how they fared."""

    span_s: float
    times: "array[float]"
    kinds: "array[int]"  # for each, an index into `classes`
    classes: tuple[tuple[float, float], ...]  # the cost, and the share of requests that are work and not an error
    unseen_per_s: float  # requests of which only the rate is known: other senders', or another proxy's

    @staticmethod
    def none(span_s: float, unseen_per_s: float) -> "Seen":
        return Seen(span_s, array("d"), array("I"), (), unseen_per_s)


def _worked(kind: RequestClass) -> float:
    return 1 - min(1.0, kind.unworked / kind.recent) if kind.recent else 1.0


class Arrivals:
    def __init__(self) -> None:
        self.times = array("d")
        self.kinds: list[RequestClass] = []
        self._whole_since = -math.inf

    def forget(self, now: float) -> None:
        surplus = len(self.times) - _MOST
        if surplus > 0:
            self._whole_since = self.times[surplus - 1]
        first = max(surplus, bisect_left(self.times, now - LONGEST_S))
        del self.times[:first], self.kinds[:first]

    def seen(self, now: float, span_s: float, unseen_per_s: float) -> Seen:
        """The arrivals over the last `span_s`, or as much of that as is kept."""
        start = max(now - span_s, self._whole_since)
        first = bisect_left(self.times, start)
        kinds = self.kinds[first:]
        numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
        return Seen(
            span_s=max(now - start, 1e-3),
            times=self.times[first:],
            kinds=array("I", map(numbers.__getitem__, kinds)),
            classes=tuple((kind.cost, _worked(kind)) for kind in numbers),
            unseen_per_s=unseen_per_s,
        )
