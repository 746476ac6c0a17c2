"""Whether what has been learned still holds. It lapses in a shortfall, and when other requests turn out to be work."""

import math
from collections.abc import Sequence

from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.classes import Classes
from paceline_dispatcher.routing.evidence import Lingering
from paceline_dispatcher.routing.load import WORKING
from paceline_dispatcher.routing.shortfall import Shortfall
from paceline_dispatcher.routing.traffic import Traffic


class Validity:
    """A method that returns True says that the curves are to be learned anew."""

    def __init__(self, classes: Classes, traffic: Traffic) -> None:
        self.shortfall = Shortfall()
        self._classes = classes
        self._traffic = traffic
        self._cv2 = 1.0  # of all requests together

    @property
    def curves_hold(self) -> bool:
        """Well enough to set limits."""
        return not (self.shortfall.found or self._classes.blurred)

    def follow_sizes(self, cv2: float) -> None:
        """`cv2` is that within a class."""
        self._cv2 = (1 + cv2) * self._classes.mean_square() - 1

    def check(self, members: Sequence[Backend], unit_s: float, now: float) -> bool:
        return self.shortfall.update([] if self._classes.blurred else members, unit_s, self._cv2, now)

    def take_lingering(self, found: Lingering, backends: Sequence[Backend]) -> bool:
        return self._classes.take_lingering(found, allowed=all(b.place.cap == math.inf for b in backends))

    def free_slots(self, backend: Backend, now: float) -> None:
        """Of the requests that have lingered there, in the classes where those only wait."""
        for sent in backend.replies.count_lingering(now - backend.estimate.lingers_after_s):
            if sent.kind.waits and sent.stage is WORKING:
                sent.kind.unworked += 1
                self._traffic.unworked(1)
                sent.park()
