"""What has been learned, in a few numbers that JSON can hold. A learner that has lost its memory starts from it.

Backends are named by their addresses and request classes by their paths, so it means the same in any process.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from paceline_dispatcher.routing.evidence import Fit
from paceline_planner import Curve, InputError

VERSION = 1
_VAGUE = 5  # requests that a curve counts as, if the backend has always been about as crowded


class Remembered(NamedTuple):
    curve: Curve
    requests: int  # behind it
    tried: int  # up to how many requests at once it is known to hold


class Snapshot(NamedTuple):
    backends: Mapping[str, Remembered]
    classes: Mapping[str, tuple[float, float]]  # each one's share of requests, and its cost
    cv2: float  # of the sizes within a class

    def encode(self) -> dict[str, Any]:
        backends = {key: each._asdict() | {"curve": each.curve._asdict()} for key, each in self.backends.items()}
        return {"version": VERSION, "backends": backends, "classes": dict(self.classes), "cv2": self.cv2}

    @staticmethod
    def decode(document: Mapping[str, Any]) -> "Snapshot":
        if document.get("version") != VERSION:
            raise InputError(f"a snapshot has version {document.get('version')!r}, and only {VERSION} can be read")
        backends = {
            key: Remembered(Curve(**each["curve"]), each["requests"], each["tried"])
            for key, each in document["backends"].items()
        }
        classes = {name: (share, cost) for name, (share, cost) in document["classes"].items()}
        return Snapshot(backends, classes, document["cv2"])


def remembered(fit: Fit, backends: int) -> Remembered:
    """For one of the backends that share this fit. A limit is known only from counts beyond it."""
    tried = 2 * fit.curve.knee + 1 if fit.limited else fit.concurrency[0]
    requests = min(fit.requests, _VAGUE) if fit.vague else fit.requests
    return Remembered(fit.curve, math.ceil(requests / backends), tried)
