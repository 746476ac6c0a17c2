"""Response times as the dispatcher sees them: totals since the start, and a recent window."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate, repeat
from typing import NamedTuple

# Upper bounds of the histogram, from a millisecond to minutes.
BUCKETS_S = tuple(float(f"{step}e{power}") for power in range(-3, 3) for step in (1, 2.5, 5))
# A mean of fewer requests than this is too rough to compare with a prediction.
FEWEST = 200
# Response times are kept for this long, in folds of at most so many that stand for the rest.
LONGEST_S = 60.0
_KEPT_PER_FOLD = 400
# On average, a request has ended this long before it is folded.
_FOLD_S = 0.25


@dataclass
class Recent:
    requests: int = 0
    mean_s: float | None = None
    p50_s: float | None = None
    p99_s: float | None = None
    class_mean_s: dict[str, float | None] = field(default_factory=dict)


class _Fold(NamedTuple):
    """The response times at one speed class between two folds."""

    at: float
    speed_class: str
    requests: int
    total_s: float
    sample_s: list[float]  # evenly spaced ones that stand for all


class Measurements:
    def __init__(self) -> None:
        self.pending: defaultdict[str, list[float]] = defaultdict(list)  # by class; the request path only appends here
        self.buckets = [0] * len(BUCKETS_S)  # cumulative
        self.count = 0
        self.total_s = 0.0
        self.replies = defaultdict[int, int](int)  # by the status's first digit
        self._folds: list[_Fold] = []

    def fold(self, now: float) -> None:
        self._folds = self._since(now - LONGEST_S)
        for name, times in self.pending.items():
            if times:
                times.sort()
                total_s, step = sum(times), 1 + len(times) // _KEPT_PER_FOLD
                self.count += len(times)
                self.total_s += total_s
                self.buckets = [n + bisect_right(times, s) for n, s in zip(self.buckets, BUCKETS_S, strict=True)]
                self._folds.append(_Fold(now, name, len(times), total_s, times[step // 2 :: step]))
                times.clear()

    def _since(self, at: float) -> list[_Fold]:
        return self._folds[bisect_left(self._folds, (at,)) :]

    def mean_s(self, now: float, span_s: float) -> float | None:
        return _mean_s(self._since(now - span_s))

    def enough_s(self, now: float, span_s: float) -> float:
        """`span_s`, or up to a minute if it takes that long to see enough requests."""
        requests = 0
        for fold in reversed(self._folds):
            requests += fold.requests
            if requests >= FEWEST:
                return max(span_s, now - fold.at + _FOLD_S)
        return LONGEST_S

    def recent(self, now: float, span_s: float) -> Recent:
        self.fold(now)
        by_class = defaultdict(list)
        weighted: list[tuple[float, float]] = []
        for fold in (folds := self._since(now - span_s)):
            by_class[fold.speed_class].append(fold)
            weighted += zip(fold.sample_s, repeat(fold.requests / len(fold.sample_s)))
        if not folds:
            return Recent()
        times_s, weights = zip(*sorted(weighted), strict=True)
        reached = list(accumulate(weights))

        def quantile_s(share: float) -> float:
            return float(times_s[bisect_left(reached, share * reached[-1])])

        means_s = dict(zip(by_class, map(_mean_s, by_class.values()), strict=True))
        return Recent(round(reached[-1]), _mean_s(folds), quantile_s(0.5), quantile_s(0.99), means_s)


def _mean_s(folds: list[_Fold]) -> float | None:
    return sum(fold.total_s for fold in folds) / sum(fold.requests for fold in folds) if folds else None
