"""What has been learned, in a few numbers that JSON can hold. A learner that has lost its memory starts from it.

Backends are named by their addresses and request classes by hashes of their paths, so it means the same in any process.
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, Field, TypeAdapter, ValidationError

from paceline_dispatcher.routing.fleet.fit import MEASURED_REQUESTS, Fit
from paceline_planner import Curve, InputError
from paceline_planner.curve import UNLIMITED

VERSION = 1
# No time, cost or ratio in a snapshot is beyond this, or below its inverse.
_HUGE = 1e9

Count = Annotated[int, Field(ge=0, le=_HUGE)]
Share = Annotated[float, Field(ge=0, le=1)]
Ratio = Annotated[float, Field(ge=1 / _HUGE, le=_HUGE)]


_POSSIBLE_CURVE = TypeAdapter(
    tuple[Ratio, Annotated[int, Field(ge=1, le=UNLIMITED)], Annotated[float, Field(ge=0, lt=1)], Count]
)


def _possible(curve: Curve) -> Curve:
    return Curve(*_POSSIBLE_CURVE.validate_python(curve))


class Remembered(NamedTuple):
    curve: Annotated[Curve, AfterValidator(_possible)]
    requests: Count  # that the curve rests on
    tried: Count  # up to how many requests at once it is known to hold


class Snapshot(NamedTuple):
    backends: Mapping[str, Remembered]
    classes: Mapping[str, tuple[Share, Ratio]]  # each one's share of requests, and its cost
    cv2: Annotated[float, Field(ge=0, le=_HUGE)]  # of the sizes within a class
    waiting: Mapping[str, bool] = {}  # the format has this key, but routing does not use it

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
        return snapshot

    def fits(self) -> dict[str, Fit]:
        """The fits to go by until the learner has spoken."""
        requests: Counter[Curve] = Counter()
        for each in self.backends.values():
            requests[each.curve] += each.requests
        return {key: _fit(each, requests[each.curve]) for key, each in self.backends.items()}


def _fit(each: Remembered, requests: int) -> Fit:
    curve = each.curve
    if each.tried > 2 * curve.knee:
        return Fit(curve, requests, None, True, (curve.knee, curve.knee), (curve.capacity_per_s, curve.capacity_per_s))
    fewest = max(1, min(each.tried, curve.knee))
    return Fit(curve, requests, None, False, (fewest, None), (curve.rate_per_s(fewest), None), each.tried)


def remembered(fit: Fit, backends: int) -> Remembered:
    """What to keep of one of the `backends` that share this fit. A knee is known only from counts beyond it."""
    knee = fit.curve.knee
    likely = fit.most > knee
    tried = 2 * knee + 1 if fit.limited else min(fit.most, 2 * knee) if likely else fit.concurrency[0]
    requests = min(fit.requests, MEASURED_REQUESTS) if fit.vague else fit.requests
    return Remembered(fit.curve, math.ceil(requests / backends), tried)
