"""Backends that are alike, filed by load so that the least loaded is found in constant time."""

from collections import OrderedDict, defaultdict
from collections.abc import Collection, Mapping
from itertools import islice
from typing import Generic, TypeVar

from paceline_planner import Group

T = TypeVar("T")


class Tier(Generic[T]):
    """Members are filed by `Load.rank`. Among equals the one that has waited longest comes first.

    Dispatchers that share their counts would all pick that one. So each starts from a `position` of its own, 0 to 1.
    """

    __slots__ = ("_levels", "_lowest", "_ranks", "group", "position")

    def __init__(self, group: Group, ranks: Mapping[T, int]) -> None:
        self.group = group
        self.position = 0.0
        self._ranks = dict(ranks)
        self._levels: defaultdict[int, OrderedDict[T, None]] = defaultdict(OrderedDict)
        for member, rank in ranks.items():
            self._levels[rank][member] = None
        self._lowest = min(self._levels)

    def file(self, member: T, rank: int) -> None:
        levels = self._levels
        before = self._ranks[member]
        if rank == before:
            return
        self._ranks[member] = rank
        left = levels[before]
        del left[member]
        levels[rank][member] = None
        if rank < self._lowest:
            self._lowest = rank
        elif before == self._lowest and not left:
            # One more request raises a rank by at most 2, and then no other level needs a look.
            above = (before + 1, rank) if rank - before <= 2 else levels
            self._lowest = min(filter(levels.__getitem__, above))

    def least(self) -> T:
        level = self._levels[self._lowest]
        return next(islice(level, int(self.position * len(level)), None) if self.position else iter(level))

    def least_of(self, members: Collection[T]) -> T:
        """The least loaded of some of the members."""
        if len(members) == 1:
            return next(iter(members))
        return next(member for _, level in sorted(self._levels.items()) for member in level if member in members)
