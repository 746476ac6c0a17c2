"""How requests of unequal cost share a queue. A cost is a request class's mean size, over that of all requests."""

import math

_STEP, _STEPS = 3.0, 3
COSTS = tuple(_STEP**n for n in range(-_STEPS, _STEPS + 1))  # one lane for each
CHEAP = (
    0.5  # below this, a request takes any free slot: a fast one would take longer to come free than a slow one serves
)


def lane(cost: float) -> int:
    """The index of the nearest of `COSTS`."""
    return min(max(round(math.log(max(cost, 1e-9), _STEP)), -_STEPS), _STEPS) + _STEPS


def due_at(since: float, cost: float, unit_s: float) -> float:
    """The earliest goes first. So cheap requests overtake a costly one, but only for as long as it takes to serve."""
    return since + cost * unit_s
