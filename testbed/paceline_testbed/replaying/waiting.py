"""Whether a class's long requests are work, or only wait, as long polls do.

Work slows the requests beside it. So usual requests are compared by what their backend had when they began. Those that
linger only wait if one more of them makes no difference, while it helps to have one in place of an ordinary request.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from paceline_dispatcher.routing.fleet.recorder import Key

_KEPT, _FRESH, _BUDGET = 1500, 40, 200  # requests: behind a verdict, at least between two, and taken from one batch
_USUAL, _LONG = 1 / 3, 10  # a request lingers once it has taken this many times that quantile
_NETWORK_S = 0.004  # a request that takes less says nothing of its backend
_FEWEST = 5  # requests behind a usual time
_FREEDOM = 100  # requests that can be compared with others, before there is a verdict
_ALIKE = 0.2  # in log count. The crowds that tell most are rare, and would seldom find an exact match
_TESTED = 4  # classes
_SURE = 3.5  # standard errors, which are many because the test is made again and again
_LIKELY = 1.5  # for a half
_TOGETHER = 15  # requests in a row, whose luck is taken to be shared


class Timed(NamedTuple):
    """A request that was served, and what else its backend had yet to answer when it began."""

    kind: Key
    took_s: float
    others: int
    lingering: Mapping[Key, int]  # of those, by class


class Lingering(NamedTuple):
    """What is known of requests that take far longer than the usual ones."""

    after_s: Mapping[Key, float]  # how long that is, by backend
    wholly: frozenset[Key]  # classes whose requests mostly do
    waits: Mapping[Key, bool | None]  # whether they only wait, by class where they are common. None if it cannot tell


Seen = tuple[Key, Timed]  # and at which backend
Values = NDArray[np.float64]


def _usual(values: Sequence[float]) -> float:
    return sorted(values)[int(_USUAL * len(values))]


def _slope(alike: Iterable[Hashable], x: Values, y: Values) -> tuple[float, float]:
    """Among those that are alike, and its standard error."""
    numbers: dict[Hashable, int] = {}
    groups = np.array([numbers.setdefault(each, len(numbers)) for each in alike])
    x, y = (values - (np.bincount(groups, values) / np.bincount(groups))[groups] for values in (x, y))
    spread, freedom = float(x @ x), len(groups) - len(numbers) - 1
    if spread < _FEWEST or freedom < _FREEDOM:
        return 0.0, math.inf
    slope = float(x @ y) / spread
    left = y - slope * x
    shared = np.bincount(np.arange(len(x)) // _TOGETHER, x * left)
    return slope, math.sqrt(max(left @ left / freedom * spread, shared @ shared)) / spread


def _alike(usual: Sequence[Seen], crowds: Iterable[float]) -> Iterable[Hashable]:
    pairs = zip(usual, crowds, strict=True)
    return ((key, timed.kind, int(math.log1p(crowd) / _ALIKE)) for (key, timed), crowd in pairs)


def _crowding(usual: Sequence[Seen], ordinary: Values) -> Values:
    """Beyond the ordinary requests that a backend usually has. Below that, one more seldom makes a difference."""
    by_backend = defaultdict(list)
    for (key, _), count in zip(usual, ordinary.tolist(), strict=True):
        by_backend[key].append(count)
    base = {key: _usual(counts) for key, counts in by_backend.items()}
    return np.maximum(ordinary - [base[key] for key, _ in usual], 0)


def _waits(kind: Key, usual: Sequence[Seen], log_times: Values) -> bool | None:
    """One overload that comes and goes can look like waiting, so each half of the requests must show it."""
    others = np.array([timed.others for _, timed in usual], float)
    lingering = np.array([timed.lingering.get(kind, 0) for _, timed in usual], float)
    ordinary = others - lingering

    def in_place(part: slice) -> tuple[float, float]:
        """The effect of an ordinary request in place of a lingering one."""
        return _slope(_alike(usual[part], others[part]), _crowding(usual[part], ordinary[part]), log_times[part])

    worse, worse_error = in_place(slice(None))
    added, added_error = _slope(_alike(usual, ordinary), lingering, log_times)
    if added > max(_SURE * added_error, 2 * worse):
        return False
    if worse <= max(_SURE * worse_error, 2 * added) or added_error == math.inf:
        return None
    halves = slice(len(usual) // 2), slice(len(usual) // 2, None)
    return all(effect > _LIKELY * error for effect, error in map(in_place, halves)) or None


def _verdicts(usual: Sequence[Seen], log_times: Values) -> dict[Key, bool | None]:
    """Only classes that are mostly there are tested. A pause, too, makes requests linger, but not for long."""
    present = Counter(kind for _, timed in usual for kind, count in timed.lingering.items() if count)
    kinds = [kind for kind, count in present.most_common(_TESTED) if 2 * count > len(usual)]
    return {kind: _waits(kind, usual, log_times) for kind in kinds}


def _wholly(seen: Sequence[Timed]) -> frozenset[Key]:
    """The classes that are tested as a whole: those whose usual request is long beside the others."""
    by_kind = defaultdict(list)
    for timed in seen:
        by_kind[timed.kind].append(timed.took_s)
    common = {kind: _usual(times_s) for kind, times_s in by_kind.items() if len(times_s) >= _FEWEST}
    usual_s = _usual([common[timed.kind] for timed in seen if timed.kind in common] or [0.0])
    return frozenset(kind for kind, own_s in common.items() if own_s > _LONG / 2 * usual_s)


def _long_s(seen: Sequence[Seen]) -> tuple[float, dict[Key, float]]:
    """For the fleet, and for each backend that has served enough."""
    by_backend = defaultdict(list)
    for key, timed in seen:
        by_backend[key].append(timed.took_s)
    own_s = {key: _LONG * _usual(times_s) for key, times_s in by_backend.items() if len(times_s) >= _FEWEST}
    return _LONG * _usual([timed.took_s for _, timed in seen]), own_s


class Waiting:
    def __init__(self) -> None:
        self._seen: deque[Seen] = deque(maxlen=_KEPT)
        self._fresh = 0

    def hear(self, batch: Mapping[Key, Sequence[Timed]]) -> Lingering | None:
        """None until there is enough that is new."""
        heard = [(key, timed) for key, each in batch.items() for timed in each if timed.took_s > _NETWORK_S]
        heard = heard[:: 1 + len(heard) // _BUDGET]
        self._seen += heard
        self._fresh += len(heard)
        if self._fresh < max(_FRESH, len(self._seen) / 10):
            return None
        self._fresh = 0
        wholly = _wholly([timed for _, timed in self._seen])
        usual = [(key, timed) for key, timed in self._seen if timed.kind not in wholly]
        long_s, own_s = _long_s(usual)
        waits = _verdicts(usual, np.log([min(timed.took_s, own_s.get(key, long_s)) for key, timed in usual]))
        return Lingering({key: own_s.get(key, long_s) for key in batch}, wholly, waits)
