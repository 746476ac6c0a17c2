"""Whether a class's long requests are work, or only wait, as long polls do.

Work slows the requests beside it. So usual requests are compared by what their backend had when they began. Those that
linger only wait if one more of them makes no difference, while it helps to have one in place of an ordinary request.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from paceline_dispatcher.routing.evidence import Evidence, Key, Lingering, Timed

_KEPT, _FRESH, _BUDGET = 1500, 40, 200  # requests: behind a verdict, at least between two, and taken from one batch
_USUAL, _LONG = 1 / 3, 10  # a request lingers once it has taken this many times that quantile
_NETWORK_S = 0.004  # a request that takes less says nothing of its backend
_FEWEST = 5  # requests behind a usual time
_FREEDOM = 100  # requests that can be compared with others, before there is a verdict
_TESTED = 4  # classes
_SURE = 3.5  # standard errors, which are many because the test is made again and again
_LIKELY = 1.5  # for a half
_TOGETHER = 15  # requests in a row, whose luck is taken to be shared

Seen = tuple[Key, Timed]  # and at which backend
Values = NDArray[np.float64]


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


def _effect(kind: Key, usual: Sequence[Seen], log_times: Values, added: bool) -> tuple[float, float]:
    """Of one more lingering request: in place of an ordinary one, or `added` to those."""
    counts = [timed.lingering.get(kind, 0) for _, timed in usual]
    alike = ((key, t.kind, t.others - added * count) for (key, t), count in zip(usual, counts, strict=True))
    return _slope(alike, np.array(counts, float), log_times)


def _waits(kind: Key, usual: Sequence[Seen], log_times: Values) -> bool | None:
    """One overload that comes and goes can look like waiting, so each half of the requests must show it."""
    in_place, in_place_error = _effect(kind, usual, log_times, added=False)
    added, added_error = _effect(kind, usual, log_times, added=True)
    if added > max(_SURE * added_error, -2 * in_place):
        return False
    if -in_place <= max(_SURE * in_place_error, 2 * added) or added_error == math.inf:
        return None
    halves = slice(len(usual) // 2), slice(len(usual) // 2, None)
    effects = (_effect(kind, usual[half], log_times[half], added=False) for half in halves)
    return all(-effect > _LIKELY * error for effect, error in effects) or None


def _verdicts(usual: Sequence[Seen], log_times: Values) -> dict[Key, bool]:
    """Only classes that are mostly there are tested. A pause, too, makes requests linger, but not for long."""
    present = Counter(kind for _, timed in usual for kind in timed.lingering)
    kinds = [kind for kind, count in present.most_common(_TESTED) if 2 * count > len(usual)]
    return {kind: waits for kind in kinds if (waits := _waits(kind, usual, log_times)) is not None}


def _usual_s(times_s: Sequence[float]) -> float:
    return sorted(times_s)[int(_USUAL * len(times_s))]


def _wholly(seen: Sequence[Timed]) -> frozenset[Key]:
    """The classes that are tested as a whole: those whose usual request is long beside the others."""
    by_kind = defaultdict(list)
    for timed in seen:
        by_kind[timed.kind].append(timed.took_s)
    common = {kind: _usual_s(times_s) for kind, times_s in by_kind.items() if len(times_s) >= _FEWEST}
    usual_s = _usual_s([common[timed.kind] for timed in seen if timed.kind in common] or [0.0])
    return frozenset(kind for kind, own_s in common.items() if own_s > _LONG / 2 * usual_s)


def _long_s(seen: Sequence[Seen]) -> tuple[float, dict[Key, float]]:
    """For the fleet, and for each backend that has served enough."""
    by_backend = defaultdict(list)
    for key, timed in seen:
        by_backend[key].append(timed.took_s)
    own_s = {key: _LONG * _usual_s(times_s) for key, times_s in by_backend.items() if len(times_s) >= _FEWEST}
    return _LONG * _usual_s([timed.took_s for _, timed in seen]), own_s


class Waiting:
    def __init__(self) -> None:
        self._seen: deque[Seen] = deque(maxlen=_KEPT)
        self._fresh = 0

    def hear(self, batch: Sequence[Evidence]) -> Lingering | None:
        """None until there is enough that is new."""
        heard = [(each.key, timed) for each in batch for timed in each.timed if timed.took_s > _NETWORK_S]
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
        return Lingering({each.key: own_s.get(each.key, long_s) for each in batch}, wholly, waits)
