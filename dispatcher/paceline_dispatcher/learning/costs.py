"""What each request class costs: its mean work, over that of all requests on the same backends."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from paceline_dispatcher.routing.evidence import Key

_MEMORY = 3000  # requests of any class. All classes forget alike, or a change of speed would look like one of cost
_RESTORED = 1000
_RARE = 20  # requests, that a class keeps however old they are
_FEWEST = 4
_SURE = 2.5  # standard errors
_ALIKE = 0.1  # in log cost
_CLIPPED = 20.0  # times its class's mean, so that one accident does not set a class apart
_MOST = 256  # classes. The dispatcher evicts rare ones without saying so
# Costs are measured in the backends' speeds, and those in the costs, so at first each is wrong by the other. The nth
# request therefore weighs n to this power, which soon leaves the early ones behind.
_SETTLING = 1.5


@dataclass(slots=True)
class _Tally:
    requests: float = 0.0
    work: float = 0.0
    squares: float = 0.0
    weight: float = 0.0  # its requests, always faded

    def fade(self, kept: float) -> None:
        self.weight *= kept
        if self.requests > _RARE:
            self.requests *= kept
            self.work *= kept
            self.squares *= kept


class Costs:
    def __init__(self) -> None:
        self.by_key: dict[Key, float] = {}  # without those that cannot be told from the mean
        self._tallies: dict[Key, _Tally] = {}
        self._heard = self._heard_before = 0  # since the last update, and up to it
        self._settled = False

    def restore(self, classes: Mapping[str, tuple[float, float]], cv2: float) -> None:
        """From each one's share and cost, as if that had been seen over many requests."""
        for key, (share, cost) in classes.items():
            weight = share * _RESTORED
            requests = max(weight, _RARE)
            self._tallies[key] = _Tally(requests, requests * cost, requests * cost**2 * (1 + cv2), weight)
            self._heard_before = _RESTORED
        self.update()

    def known(self, key: Key) -> bool:
        """Until some class is known none is expected to be, or nothing could be learned."""
        return not self._settled or (key in self._tallies and self._tallies[key].requests >= _FEWEST)

    def hear(self, key: Key, work: float) -> None:
        """`work` is in mean requests at the backend that did it."""
        tally = self._tallies.setdefault(key, _Tally())
        if tally.requests >= _CLIPPED:
            work = min(work, _CLIPPED * tally.work / tally.requests)
        tally.requests += 1
        tally.work += work
        tally.squares += work * work
        tally.weight += 1
        self._heard += 1

    def update(self) -> float:
        """Returns the weight that is left to what has been measured in these costs so far."""
        commonest = sorted(self._tallies.items(), key=lambda item: -item[1].weight)[:_MOST]
        self._tallies = dict(commonest)
        weight = sum(tally.weight for _, tally in commonest)
        known = {key: tally for key, tally in commonest if tally.requests >= _FEWEST}
        self._settled = sum(tally.weight for tally in known.values()) > max(0.8 * weight, 5 * _FEWEST)
        mean = sum(tally.weight * tally.work / tally.requests for _, tally in commonest) / (weight or 1)
        self.by_key = {}
        for key, tally in known.items():
            cost = tally.work / tally.requests / mean
            cv2 = max(tally.squares * tally.requests / tally.work**2 - 1, 0.0) + 2 / tally.requests
            if abs(math.log(cost)) > max(_ALIKE, _SURE * math.sqrt(cv2 / tally.requests)):
                self.by_key[key] = cost
        held = (1 - self._heard / (self._heard_before + self._heard + _RARE)) ** _SETTLING if self.by_key else 1.0
        kept = min(held, math.exp(-self._heard / _MEMORY))
        for _, tally in commonest:
            tally.fade(kept)
        self._heard_before += self._heard
        self._heard = 0
        return held
