"""What a policy may see of the backends, and the ways of sampling them.

Samples are in random order and the first of equals is kept, so ties are broken at random.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random
from typing import Generic, Protocol, TypeVar

from paceline_planner.curve import Curve
from paceline_planner.fleet import Group


class Candidate(Protocol):
    """A backend."""

    @property
    def requests(self) -> int:
        """How many it has, running or waiting."""

    @property
    def curve(self) -> Curve: ...

    @property
    def idle(self) -> bool:
        """Whether it has a free slot."""

    @property
    def limited(self) -> bool:
        """Whether its slots are known. If not, they are a guess."""

    @property
    def open(self) -> bool:
        """Whether it is below its limit, if it has one."""

    @property
    def takes_ahead(self) -> bool:
        """Whether it is just at its limit, and the user did not set that."""

    @property
    def capped(self) -> bool:
        """Whether it is at a limit that was configured or reported."""

    def fullness(self, more: int = 0) -> float:
        """Its requests for each slot, after this many more."""

    def cost(self, wait_weight: float = 1.0) -> float:
        """Of one more request, by its curve."""


B = TypeVar("B", bound=Candidate)
Found = TypeVar("Found", covariant=True)


class Alike(Protocol[Found]):
    group: Group

    def least(self) -> Found:
        """The least loaded."""


class Pool(Protocol[B]):
    """The backends in service. Sampling may reorder these lists."""

    members: list[B]
    classes: list[list[B]]  # by speed, quickest first. Any of them may be empty

    @property
    def weights(self) -> list[float]:
        """Cumulative capacity along `members`."""

    @property
    def gates(self) -> list[tuple[int, float]]:
        """`Plan.gates`, along `tiers`."""

    @property
    def tiers(self) -> Sequence[Alike[B]]:
        """Fastest first."""


@dataclass(slots=True)
class Sample(Generic[B]):
    """Backends to compare once their loads are fresh. Coins are tossed first, so that no probe is sent in vain."""

    first: Sequence[B]  # the fast ones, under jiq and jsq
    slow: Sequence[B] = ()
    take_idle_slow: bool = False
    queue_at_fast: bool = True


@dataclass(frozen=True, slots=True)
class Wait:
    """The answer of a user's policy that holds a request back: ask again when a request comes or ends, or by then."""

    seconds: float = math.inf


def some(backends: list[B], d: int, rng: Random) -> list[B]:
    """A partial shuffle in place: the cost depends on `d` alone."""
    count = len(backends)
    for i in range(min(d, count)):
        j = i + int(rng.random() * (count - i))
        backends[i], backends[j] = backends[j], backends[i]
    return backends[:d]


def weighted(pool: Pool[B], d: int, rng: Random) -> list[B]:
    """Different backends, each drawn in proportion to its capacity."""
    members = pool.members
    picked = dict.fromkeys(members if d >= len(members) else ())
    while len(picked) < min(d, len(members)):
        picked[members[bisect(pool.weights, rng.random() * pool.weights[-1], hi=len(members) - 1)]] = None
    return some(list(picked), d, rng)


def first_idle(backends: Sequence[B]) -> B | None:
    for backend in backends:
        if backend.idle:
            return backend
    return None


def cheapest(pool: Pool[B], wait_weight: float) -> B:
    """The lowest cost in the whole fleet."""
    tiers = pool.tiers
    best = tiers[0].least()
    if len(tiers) > 1:
        lowest = best.cost(wait_weight)
        for tier in tiers[1:]:
            if tier.group.service_s >= lowest:
                break
            if (cost := (backend := tier.least()).cost(wait_weight)) < lowest:
                best, lowest = backend, cost
    return best
