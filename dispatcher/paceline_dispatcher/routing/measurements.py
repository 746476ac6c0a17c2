"""Response times as the dispatcher sees them: totals since the start, and a recent window."""

from bisect import bisect_right
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

# Upper bounds of the histogram, from a millisecond to minutes.
BUCKETS_S = tuple(float(f"{step}e{power}") for power in range(-3, 3) for step in (1, 2.5, 5))
FEWEST = 200  # requests, for a mean that can be compared
_LONGEST_S, _KEPT = 60.0, 400
_FOLD_S = 0.25  # by which a request has on average ended before it is folded


@dataclass
class Recent:
    requests: int = 0
    mean_s: float | None = None
    p50_s: float | None = None
    p99_s: float | None = None
    class_mean_s: dict[str, float] = field(default_factory=dict)


class Measurements:
    def __init__(self) -> None:
        self.pending: dict[str, list[float]] = {"fast": [], "slow": []}  # the request path only appends here
        self.buckets = [0] * len(BUCKETS_S)  # cumulative
        self.count, self.total_s = 0, 0.0
        self.replies = defaultdict[int, int](int)  # by the status's first digit
        self._folds: deque[tuple[float, str, int, float, list[float]]] = deque()

    def fold(self, now: float) -> None:
        for name, times in self.pending.items():
            if times:
                times.sort()
                total_s, step = sum(times), 1 + len(times) // _KEPT
                self.count += len(times)
                self.total_s += total_s
                self.buckets = [n + bisect_right(times, s) for n, s in zip(self.buckets, BUCKETS_S, strict=True)]
                self._folds.append((now, name, len(times), total_s, times[step // 2 :: step]))
                times.clear()
        while self._folds and self._folds[0][0] < now - _LONGEST_S:
            self._folds.popleft()

    def mean_s(self, now: float, span_s: float) -> float | None:
        folds = [fold for fold in self._folds if fold[0] >= now - span_s]
        return sum(fold[3] for fold in folds) / sum(fold[2] for fold in folds) if folds else None

    def enough_s(self, now: float, span_s: float) -> float:
        """`span_s`, or up to a minute if it takes that long to see enough requests."""
        requests = 0
        for at, _, count, _, _ in reversed(self._folds):
            requests += count
            if requests >= FEWEST:
                return max(span_s, now - at + _FOLD_S)
        return _LONGEST_S

    def recent(self, now: float, span_s: float) -> Recent:
        self.fold(now)
        counts: Counter[str] = Counter()
        totals_s = dict.fromkeys(self.pending, 0.0)
        weighted: list[tuple[float, float]] = []
        for at, name, count, total_s, kept in reversed(self._folds):
            if at < now - span_s:
                break
            counts[name] += count
            totals_s[name] += total_s
            weighted += [(time_s, count / len(kept)) for time_s in kept]
        if not weighted:
            return Recent()
        weighted.sort(reverse=True)
        requests = counts.total()

        def exceeded_by(share: float) -> float:
            left = share * requests
            return next(time_s for time_s, weight in weighted if (left := left - weight) < 0)

        means = {name: totals_s[name] / count for name, count in counts.items()}
        return Recent(requests, sum(totals_s.values()) / requests, exceeded_by(0.5), exceeded_by(0.01), means)
