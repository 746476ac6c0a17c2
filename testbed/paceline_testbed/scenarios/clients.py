"""A scenario's `[clients]`: how long they wait for a reply, and how often they try again."""

import math
import random
from typing import Annotated

from pydantic import BeforeValidator

from paceline_dispatcher.settings.tomlfile import Table, Whole, up_to
from paceline_planner import InputError, limits, units
from paceline_planner.errors import within

_MOST_RETRIES = 10
MOST_USERS = 5000  # each holds a connection, and a peer takes 8,000
_SHORTEST_S = 0.001


def _as_range(given: object) -> tuple[float, float]:
    """One duration is a range that holds nothing else."""
    ends = given if isinstance(given, list | tuple) else (given, given)
    if len(ends) != 2:
        raise InputError('give one duration, or the shortest and the longest, as in ["1s", "10s"]')
    shortest_s, longest_s = map(units.seconds, ends)
    within("a timeout in seconds", shortest_s, _SHORTEST_S, limits.LARGEST)
    if shortest_s > longest_s:
        raise InputError("the shortest comes first; swap them")
    return shortest_s, longest_s


class Clients(Table):
    timeout: Annotated[tuple[float, float], BeforeValidator(_as_range)] | None = None
    retries: Annotated[Whole, up_to(_MOST_RETRIES)] = 0

    @property
    def react(self) -> bool:
        """Whether what they send depends on what becomes of it."""
        return bool(self.timeout or self.retries)

    def patience_s(self, rng: random.Random) -> float:
        """How long one request's client waits, each time that it tries."""
        return rng.uniform(*self.timeout) if self.timeout else math.inf
