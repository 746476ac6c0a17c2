"""What the learner believes of one backend."""

from typing import NamedTuple

from paceline_planner import Curve

# A curve is more than a guess once it rests on this many requests.
MEASURED_REQUESTS = 5
# A curve is vague if it cannot tell what the backend would finish with this many times fewer requests than it has.
VAGUE_FACTOR = 3


class Fit(NamedTuple):
    """Backends that cannot be told apart have the same curve."""

    curve: Curve = Curve(1.0)
    requests: int = 0  # that the curve rests on
    slots: int | None = None  # configured or reported, as the learner was told
    limited: bool = False  # whether the backend has shown its knee. If not, the curve has a guess
    concurrency: tuple[int, int | None] = (1, None)  # nine chances in ten that the knee is within these
    capacity_per_s: tuple[float, float | None] = (0.0, None)
    most: int = 0  # requests that the backend has been seen to hold
    vague: bool = False  # the backend's count has varied too little to tell how quick it is with few requests
    promising: bool = False  # the backend may be turning quicker: it has just changed, or its last requests were quick
