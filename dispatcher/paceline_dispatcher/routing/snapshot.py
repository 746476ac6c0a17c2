"""What has been learned, in a few numbers that JSON can hold. A learner that has lost its memory starts from it.

Backends are named by their addresses and request classes by hashes of their paths, so it means the same in any process.
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import Field, TypeAdapter, ValidationError

from paceline_dispatcher.routing.evidence import Fit
from paceline_planner import Curve, InputError
from paceline_planner.curve import UNLIMITED

VERSION = 1
_VAGUE = 5  # requests that a curve counts as, if the backend has always been about as crowded

Count = Annotated[int, Field(ge=0, le=10 * UNLIMITED)]
Share = Annotated[float, Field(ge=0, le=1)]
Ratio = Annotated[float, Field(ge=1e-9, le=1e9)]


class Remembered(NamedTuple):
    curve: Curve
    requests: Count  # behind it
    tried: Count  # up to how many requests at once it is known to hold


class Snapshot(NamedTuple):
    backends: Mapping[str, Remembered]
    classes: Mapping[str, tuple[Share, Ratio]]  # each one's share of requests, and its cost
    cv2: Annotated[float, Field(ge=0, le=1e9)]  # of the sizes within a class
    waiting: Mapping[str, bool]  # classes whose long requests only wait, and whether nearly all are long

    def encode(self) -> dict[str, Any]:
        backends = {key: each._asdict() | {"curve": each.curve._asdict()} for key, each in self.backends.items()}
        return {"version": VERSION, **self._asdict(), "backends": backends}

    @staticmethod
    def decode(document: Mapping[str, Any]) -> "Snapshot":
        fields = dict(document)
        if (version := fields.pop("version", None)) != VERSION:
            raise InputError(f"a snapshot has version {version!r}, and only {VERSION} can be read")
        try:
            snapshot = TypeAdapter(Snapshot).validate_python(fields)
        except ValidationError as error:
            raise InputError(f"a snapshot has a bad {'.'.join(map(str, error.errors()[0]['loc']))}") from None
        if not all(_is_sound(each.curve) for each in snapshot.backends.values()):
            raise InputError("a snapshot has a curve that no backend can have")
        return snapshot

    def fits(self) -> dict[str, Fit]:
        """Until the learner has spoken."""
        requests: Counter[Curve] = Counter()
        for each in self.backends.values():
            requests[each.curve] += each.requests
        return {key: _fit(each, requests[each.curve]) for key, each in self.backends.items()}


def _is_sound(curve: Curve) -> bool:
    counts = 1 <= curve.knee <= UNLIMITED and 0 <= curve.threads <= UNLIMITED
    return counts and 1e-9 <= curve.service_s <= 1e9 and 0 <= curve.drag < 1


def _fit(each: Remembered, requests: int) -> Fit:
    curve = each.curve
    if each.tried > 2 * curve.knee:
        return Fit(curve, requests, None, True, (curve.knee, curve.knee), (curve.capacity_per_s, curve.capacity_per_s))
    fewest = max(1, min(each.tried, curve.knee))
    return Fit(curve, requests, None, False, (fewest, None), (curve.rate_per_s(fewest), None), each.tried)


def remembered(fit: Fit, backends: int) -> Remembered:
    """For one of the backends that share this fit. A limit is known only from counts beyond it."""
    knee = fit.curve.knee
    likely = fit.most > knee
    tried = 2 * knee + 1 if fit.limited else min(fit.most, 2 * knee) if likely else fit.concurrency[0]
    requests = min(fit.requests, _VAGUE) if fit.vague else fit.requests
    return Remembered(fit.curve, math.ceil(requests / backends), tried)
