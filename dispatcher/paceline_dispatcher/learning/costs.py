"""What each request class costs: its mean work, over that of all requests on the same backends."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from paceline_dispatcher.learning.grid import Floats
from paceline_dispatcher.routing.fleet.fit import MEASURED_REQUESTS
from paceline_dispatcher.routing.fleet.recorder import Key
from paceline_dispatcher.routing.traffic.classes import MOST_CLASSES

# Costs rest on about this many requests of any class. All classes forget alike, or a change of speed would look like
# a change of cost.
_MEMORY_REQUESTS = 3000
# A class keeps this many requests, however old they are. Once it has them, no single request counts as more than this
# many times its mean, so that one accident does not set it apart.
_KEPT_REQUESTS = 20
# A class has a cost of its own once that differs from the mean by this many standard errors, and its log by this much.
_SURE_ERRORS = 2.5
_ALIKE = 0.1
# Costs are settled once the classes that are known have this share of the requests.
_SETTLED_SHARE = 0.8
# Costs are measured in the backends' speeds, and those in the costs, so at first each is wrong by the other. The nth
# request therefore weighs n to this power, which soon leaves the early ones behind.
_SETTLING_POWER = 1.5


@dataclass(slots=True)
class _Tally:
    requests: float = 0.0
    work: float = 0.0
    squares: float = 0.0
    weight: float = 0.0  # its requests, always faded

    @property
    def known(self) -> bool:
        return self.requests >= MEASURED_REQUESTS

    @property
    def mean(self) -> float:
        return self.work / self.requests

    def cost_beside(self, mean: float) -> float:
        """The class's cost if all requests have that mean work, or 1 if the difference may be chance."""
        cv2 = max(self.squares / self.requests / self.mean**2 - 1, 0.0) + 2 / self.requests
        differs = abs(math.log(self.mean / mean)) > max(_ALIKE, _SURE_ERRORS * math.sqrt(cv2 / self.requests))
        return self.mean / mean if differs else 1.0

    def fade(self, kept: float) -> None:
        self.weight *= kept
        if self.requests > _KEPT_REQUESTS:
            self.requests *= kept
            self.work *= kept
            self.squares *= kept


class Costs:
    def __init__(self) -> None:
        self.by_key: dict[Key, float] = {}  # without those that cannot be told from the mean
        self._tallies: dict[Key, _Tally] = {}
        self._heard = 0  # requests since the last update
        self._heard_before = 0
        self._settled = False

    def restore(self, classes: Mapping[str, tuple[float, float]], cv2: float) -> None:
        """Start from each class's share and cost, as if that had been seen over many requests."""
        for key, (share, cost) in classes.items():
            weight = share * _MEMORY_REQUESTS / 2
            requests = max(weight, _KEPT_REQUESTS)
            self._tallies[key] = _Tally(requests, requests * cost, requests * cost**2 * (1 + cv2), weight)
            self._heard_before += round(weight)
        self.update()

    def of(self, keys: Sequence[Key]) -> Floats:
        return np.array([self.by_key.get(key, 1.0) for key in keys], np.float32)

    def known(self, key: Key) -> bool:
        """Whether requests of this class can be scaled to the mean one. Until costs are settled, all count as known."""
        return not self._settled or self._tallies.get(key, _Tally()).known

    def hear(self, key: Key, work: float) -> None:
        """`work` is in mean requests at the backend that did it."""
        seen = self._tallies.setdefault(key, _Tally())
        if seen.requests >= _KEPT_REQUESTS:
            work = min(work, _KEPT_REQUESTS * seen.mean)
        seen.requests += 1
        seen.work += work
        seen.squares += work * work
        seen.weight += 1
        self._heard += 1

    def update(self) -> float:
        """Returns the weight that is left to what has been measured in these costs so far."""
        # The dispatcher evicts rare classes without saying so.
        commonest = sorted(self._tallies.items(), key=lambda item: -item[1].weight)[: 2 * MOST_CLASSES]
        self._tallies = dict(commonest)
        weight = weighted_work = known_weight = 0.0
        for seen in self._tallies.values():
            weight += seen.weight
            weighted_work += seen.weight * seen.mean
            known_weight += seen.weight * seen.known
        self._settled = known_weight > max(_SETTLED_SHARE * weight, _KEPT_REQUESTS)
        self.by_key = {
            key: cost
            for key, seen in commonest
            if seen.known
            if (cost := seen.cost_beside(weighted_work / weight)) != 1
        }
        held = (
            (1 - self._heard / (self._heard_before + self._heard + _KEPT_REQUESTS)) ** _SETTLING_POWER
            if self.by_key
            else 1.0
        )
        kept = min(held, math.exp(-self._heard / _MEMORY_REQUESTS))
        for _, seen in commonest:
            seen.fade(kept)
        self._heard_before += self._heard
        self._heard = 0
        return held
