"""A long log is replayed in stretches, each short enough to have one fleet and one level of traffic."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from paceline_planner import InputError
from paceline_testbed.replaying.peak import peak_of
from paceline_testbed.traces.cells import Floats
from paceline_testbed.traces.logs import Log

MOST_BACKENDS = 1000  # in one stretch
_LENGTH, _EACH = 8000, 100  # requests in a stretch, and at least so many for each backend
_FEWEST, _GENERATIONS = 500, 4  # requests in a stretch, where it has over so many times the backends of any moment
_BUDGET = 48_000  # requests that are replayed, in all stretches together
_RUN = 1000  # requests in a row, whose rate is good to 3%
_SHORTEST_S = 2e-4  # most logs count in milliseconds, and so have durations of 0
_UNBLURRED_S = 2.0  # requests that take this long overlap much the same, wherever in their second they ended
_MISSED = 30  # requests that a backend would have had, before it is taken to have been away
_CHURN = 2  # times the backends of any moment. With more, one that gets no requests is surely away
_MOST_PHASES = 20
_EDGE, _MOST_EDGE = 50, 0.125  # requests at each end that show how long it reaches in, and the most of all, as a share

Ints = NDArray[np.intp]


@dataclass(frozen=True)
class Stretch:
    """The arrays have an item for each request."""

    at: Floats  # of arrival, from 0
    sent_at: Floats
    ended_at: Floats  # at the backend
    response_s: Floats
    queued_s: Floats  # in the balancer
    outside_s: Floats  # the part of that which no routing changes, such as a slow client's
    served: NDArray[np.bool_]
    backend: Ints  # into `backends`
    names: list[str]  # of each request's class
    backends: list[str]
    blurred: bool  # whether whole seconds hide which requests overlapped

    @property
    def rate_per_s(self) -> float:
        """As most requests met it, which a pause does not change."""
        return float(np.median(_rates_per_s(self.at, _RUN)))

    @cached_property
    def whole(self) -> tuple[float, float]:
        """The times between which it has every request that was at a backend. A log is cut out of running traffic."""
        earliest, latest = np.quantile(self.at, (_MOST_EDGE, 1 - _MOST_EDGE))
        last = np.argsort(self.ended_at)[-_EDGE:]
        return float(min(self.ended_at[:_EDGE].max(), earliest)), float(max(self.at[last].min(), latest))

    @cached_property
    def rows(self) -> list[Ints]:
        """Each backend's requests, in the order in which they were sent."""
        order = np.lexsort((self.sent_at, self.backend))
        return np.split(order, np.cumsum(np.bincount(self.backend))[:-1])

    @cached_property
    def phases(self) -> list[tuple[slice, Ints]]:
        """Runs of requests, each with the backends that were in service. Pods come and go."""
        count = len(self.at)
        grain = max(1, count // _MOST_PHASES)
        at_once = _at_once(self.at, self.backend)
        churning = len(self.rows) > _CHURN * at_once
        lives = []
        for rows in self.rows:
            first, last = int(rows.min()), int(rows.max()) + 1
            if churning:  # it was there for about a turn of the fleet before its first request, and after its last
                first, last = first - at_once, last + at_once
            away = at_once if churning else _MISSED * max(last - first, len(self.rows)) / len(rows)
            begin = round(first / grain) * grain if first > away else 0
            end = min(round(last / grain) * grain, count) if count - last > away else count
            lives.append((begin, count if end > count - grain else end))
        begins, ends = np.array(lives).T
        cuts = sorted({0, count, *begins.tolist(), *ends.tolist()})
        return [(slice(a, b), np.flatnonzero((begins <= a) & (b <= ends))) for a, b in pairwise(cuts)]


def _rates_per_s(at: Floats, run: int) -> Floats:
    if len(at) < 2:
        return np.zeros(1)
    run = min(run, len(at) - 1)
    marks = at[::run]
    return run / np.maximum(np.diff(marks), _SHORTEST_S)


def _stretch(log: Log, rows: slice) -> Stretch:
    numbers, local = np.unique(log.backend[rows], return_inverse=True)
    if len(numbers) > MOST_BACKENDS:
        raise InputError(f"the log has {len(numbers):,} backends at once, and the limit is {MOST_BACKENDS:,}")
    names = [log.backends[number] for number in numbers]
    ranks = np.argsort(np.argsort(names))  # so that the order of the files makes no difference
    at = log.at[rows] - log.at[rows][0]
    response_s, sent_s, queued_s, backend_s = (
        np.nan_to_num(column[rows].astype(np.float64)).clip(0)
        for column in (log.response_s, log.sent_s, log.queued_s, log.backend_s)
    )
    backend_s = np.minimum(backend_s, response_s).clip(_SHORTEST_S)  # nginx rounds the two differently
    means_s = np.bincount(local, backend_s) / np.bincount(local)
    return Stretch(
        at=at,
        sent_at=at + sent_s,
        ended_at=at + sent_s + backend_s,
        response_s=np.maximum(response_s, backend_s),
        queued_s=queued_s,
        outside_s=np.maximum(response_s - queued_s - backend_s, 0.0),
        served=log.failed[rows] == 0,
        backend=ranks[local],
        names=[log.names[number] for number in log.name[rows]],
        backends=sorted(names),
        blurred=log.whole_seconds and bool(means_s.min() < _UNBLURRED_S),
    )


def _at_once(at: Floats, backend: NDArray[np.integer]) -> int:
    """The most backends that were between their first request and their last."""
    first_at = np.sort(at[np.unique(backend, return_index=True)[1]])
    last_at = np.sort(at[::-1][np.unique(backend[::-1], return_index=True)[1]])
    return int(np.max(np.arange(1, len(first_at) + 1) - np.searchsorted(last_at, first_at)))


def _length(log: Log) -> int:
    """Where backends soon give way to others, a stretch is short enough to have only a few generations of them."""
    at_once = min(_at_once(log.at[:_BUDGET], log.backend[:_BUDGET]), MOST_BACKENDS)
    length, most = max(_LENGTH, _EACH * at_once), min(_GENERATIONS * at_once, MOST_BACKENDS)
    while length > 2 * _FEWEST and len(np.unique(log.backend[:length])) > most:
        length = max(_FEWEST, length * 3 // 4)
    return length


def quick_s(log: Log) -> float:
    """A guess at the service time that waiting hardly changes."""
    return float(np.nanquantile(log.response_s[:: 1 + len(log.at) // _BUDGET], 0.25))


def stretches(log: Log) -> list[Stretch]:
    """The whole log, or evenly spaced parts of it. The one with the peak comes first."""
    count = len(log.at)
    length = _length(log)
    parts = max(1, count // length)
    bounds = np.linspace(0, count, parts + 1).astype(int)
    peak = peak_of(log.at, quick_s(log))
    busiest = int(np.searchsorted(log.at[bounds[:-1]], peak.began_at + peak.window_s / 2, "right")) - 1
    taken = min(parts, max(1, _BUDGET // max(length, _LENGTH)))
    # One from each equal share of the log, so that together they stand for all of it.
    shares = np.array_split(np.arange(parts), taken)
    others = [int(share[len(share) // 2]) for share in shares if busiest not in share]
    return [_stretch(log, slice(bounds[part], bounds[part + 1])) for part in (busiest, *others)]
