"""The dispatcher's learner, told of a stretch of a log as if it were happening."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paceline_dispatcher.learning.learner import Learner
from paceline_dispatcher.routing.evidence.batches import Evidence, EvidenceBatch
from paceline_dispatcher.routing.fleet.fit import Fit
from paceline_dispatcher.routing.fleet.recorder import CountHistory
from paceline_dispatcher.routing.traffic.classes import Classes, RequestClass
from paceline_planner import Curve, progress
from paceline_testbed.replaying.stretches import Ints, Stretch
from paceline_testbed.traces.cells import Floats

# Requests in a batch. The first ones are short, as costs are only allowed for once they have been learned.
_FIRST_BATCH, _GROWTH, _BATCH, _BATCH_EACH = 20, 0.2, 150, 4
_SUSTAINED_S = 5.0  # long against an error of under a second
# Time for _SHOWN / n completions at n or more earns a backend a knee of n, since one too many is an error of 1 / n.
_SHOWN = 48
_TIMED = 30  # completions that it had time for at low counts, which tell its rate there from half that
_LEAST_SHARE = 0.02  # of its work if shared, for a request that ended before the curve lets it begin


class _History:
    """Every change in the count of requests at one backend."""

    def __init__(self, stretch: Stretch, rows: Ints) -> None:
        self.rows = rows
        moments = np.concatenate((stretch.ended_at[rows], stretch.sent_at[rows]))
        order = np.argsort(moments, kind="stable")
        self.times: Floats = moments[order]
        self.counts = np.cumsum(np.where(order < len(rows), -1, 1))
        self.ended, self.began = np.split(np.argsort(order), 2)  # each request's changes
        self._served = stretch.served[rows]
        self._told = int(np.searchsorted(self.times, stretch.whole[0]))

    def evidence(self, key: int, until: float, kinds: Ints) -> Evidence:
        first, end = self._told, int(np.searchsorted(self.times, until))
        self._told = end
        changes = np.stack((self.began, self.ended, kinds[self.rows]), 1)
        at_work = changes[(self.began < end) & (self.ended >= end)].tolist()
        spans = changes[(first <= self.ended) & (self.ended < end) & self._served].tolist()
        history = CountHistory(
            first,
            self.times[first:end].tolist(),
            self.counts[first:end].tolist(),
            tuple((a, kind) for a, _, kind in at_work),
        )
        return Evidence(key, None, None, history, list(map(tuple, spans)))

    def sustained(self) -> float:
        """The highest mean count over a few seconds."""
        held_s = np.concatenate(([0.0], np.cumsum(self.counts[:-1] * np.diff(self.times))))
        return float(np.max(np.interp(self.times + _SUSTAINED_S, self.times, held_s) - held_s) / _SUSTAINED_S)

    def works_s(self, curve: Curve) -> Floats:
        """How long each request would have taken alone, if the backend follows this curve."""
        at_once = max(curve.knee, curve.threads)
        counts = np.maximum(self.counts[:-1], 1)
        running = np.minimum(counts, curve.knee)
        pace = running / np.minimum(counts, at_once) / (1 + curve.drag * (running - 1))
        done_s = np.concatenate(([0.0], np.cumsum(pace * np.diff(self.times))))  # for a request that ran throughout
        started = self.began.copy()
        if at_once < len(started):  # the rest wait for their turn
            started[at_once:] = np.maximum(started[at_once:], np.sort(self.ended)[:-at_once])
        least_s = _LEAST_SHARE * (done_s[self.ended] - done_s[self.began])
        return np.asarray(np.maximum(done_s[self.ended] - done_s[started], least_s))


@dataclass(frozen=True)
class Learned:
    stretch: Stretch
    fits: dict[int, Fit]  # by backend, without those that served nothing
    classed: list[RequestClass]  # of each request
    costs: Floats  # of each request's class
    histories: Sequence[_History]

    @cached_property
    def kinds(self) -> dict[Fit, list[int]]:
        """The backends that cannot be told apart, under the fit of one of them."""
        alike: defaultdict[Curve, list[int]] = defaultdict(list)
        for backend, fit in self.fits.items():
            alike[fit.curve].append(backend)
        return {self.fits[backends[0]]: backends for backends in alike.values()}

    def seen(self, fit: Fit, backends: list[int]) -> tuple[int, int]:
        """The fewest and the most requests at once that these backends held for long enough to tell."""
        histories = [self.histories[backend] for backend in backends]
        if self.stretch.blurred:
            return 1, round(statistics.median(history.sustained() for history in histories))
        counts = np.concatenate([history.counts[:-1] for history in histories])
        lasted_s = np.concatenate([np.diff(history.times.clip(*self.stretch.whole)) for history in histories])
        at_count_s = np.bincount(counts, lasted_s)
        finished = at_count_s * [fit.curve.rate_per_s(count) for count in range(len(at_count_s))]
        shown = np.cumsum(finished[::-1])[::-1] * np.arange(len(finished)) > _SHOWN
        return int(np.argmax(np.cumsum(finished) > _TIMED)), int(np.flatnonzero(shown).max(initial=1))

    def shown_knee(self, fit: Fit, backends: list[int]) -> int:
        """The learned knee, held to what these backends were seen to do. A dispatcher would try the rest."""
        knee = fit.curve.knee
        fewest, most = self.seen(fit, backends)
        if knee < min(fewest, fit.curve.threads):
            # They were always full, so one quick core looks like several slower ones. Take the middle.
            return max(2, math.isqrt(knee * fewest))
        return knee if fit.limited and not self.stretch.blurred else max(1, min(knee, most))

    def timed(self, shape: Curve, backends: list[int]) -> Curve:
        """With the service time that this shape implies over the whole stretch. The learner favours the latest."""
        rows = np.concatenate([self.histories[backend].rows for backend in backends])
        works_s = np.concatenate([self.histories[backend].works_s(shape) for backend in backends])
        served = self.stretch.served[rows]
        return shape._replace(service_s=float(works_s[served].sum() / self.costs[rows][served].sum()))

    def sizes(self, curves: dict[int, Curve]) -> Floats:
        """What each request's size was, under these curves. One that failed gets its class's."""
        sizes = self.costs.copy()
        for backend, curve in curves.items():
            history = self.histories[backend]
            sizes[history.rows] = history.works_s(curve) / curve.service_s
        return np.where(self.stretch.served, sizes, self.costs)

    def counts_at(self, moments: Floats) -> Ints:
        """[moment, backend]: the requests there just before."""
        return np.stack([np.append(0, h.counts)[np.searchsorted(h.times, moments)] for h in self.histories], 1)

    def classes(self) -> list[tuple[str, int, float]]:
        """Name, requests and cost, commonest first."""
        costs = {kind.name: float(cost) for kind, cost in zip(self.classed, self.costs, strict=True)}
        return [(name, count, costs[name]) for name, count in Counter(kind.name for kind in self.classed).most_common()]


def _batches(stretch: Stretch) -> Iterator[slice]:
    longest = max(_BATCH, _BATCH_EACH * len(stretch.backends))
    first, last = np.searchsorted(stretch.at, stretch.whole).tolist()
    begin = 0
    end = first
    while end < last:
        end = min(end + int(min(max(_FIRST_BATCH, _GROWTH * (end - first)), longest)), last)
        yield slice(begin, end)
        begin = end


def learn(stretch: Stretch) -> Learned:
    learner, classes = Learner(), Classes()
    histories = [_History(stretch, rows) for rows in stretch.rows]
    kinds: list[RequestClass] = []
    keys = np.zeros(len(stretch.at), np.intp)
    numbers: dict[str, int] = {}
    findings = learner.learn(EvidenceBatch([]))
    for rows in progress.track("learning", list(_batches(stretch))):
        kinds += map(classes.of, stretch.names[rows])
        keys[rows] = [numbers.setdefault(kind.name, len(numbers)) for kind in kinds[rows]]
        classes.update()
        until = stretch.at[rows.stop]
        findings = learner.learn(EvidenceBatch([each.evidence(key, until, keys) for key, each in enumerate(histories)]))
    kinds += map(classes.of, stretch.names[len(kinds) :])
    costs = np.array([findings.costs.get(numbers.get(kind.name, -1), 1.0) for kind in kinds])
    fits = {int(key): fit for key, fit in findings.fits.items()}
    return Learned(stretch, fits, kinds, costs / costs.mean(), histories)
