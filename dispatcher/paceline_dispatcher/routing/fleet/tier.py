"""Backends that are alike, filed by load so that the least loaded is found in constant time."""

from collections import OrderedDict
from collections.abc import Collection, Mapping
from itertools import islice
from typing import Generic, TypeVar

from paceline_planner import Group

T = TypeVar("T")


class Tier(Generic[T]):
    """Members are filed by `Load.rank`. Among equals the one that has waited longest comes first.

    Dispatchers that share their counts would all pick that one. So each starts from a `position` of its own, 0 to 1.
    """

    __slots__ = ("_levels", "_lowest", "group", "position")

    def __init__(self, group: Group, ranks: Mapping[T, int]) -> None:
        self.group = group
        self.position = 0.0
        self._levels: dict[int, OrderedDict[T, None]] = {}  # by rank; some may be empty
        for member, rank in ranks.items():
            self._level(rank)[member] = None
        self._lowest = min(self._levels)

    def _level(self, rank: int) -> OrderedDict[T, None]:
        if (level := self._levels.get(rank)) is None:
            level = self._levels[rank] = OrderedDict()
        return level

    def refile(self, member: T, before: int, rank: int) -> None:
        if rank == before:
            return
        levels = self._levels
        del levels[before][member]
        self._level(rank)[member] = None
        self._lowest = min(self._lowest, rank)
        if not levels[self._lowest]:
            # One more request raises a rank by at most 2, and then no other level needs a look.
            if rank - before <= 2:
                self._lowest = before + 1 if levels.get(before + 1) else rank
            else:
                self._lowest = min(filter(levels.__getitem__, levels))

    def least(self) -> T:
        level = self._levels[self._lowest]
        return next(islice(level, int(self.position * len(level)), None) if self.position else level.__iter__())

    def least_of(self, members: Collection[T]) -> T:
        """The least loaded of some of the members."""
        if len(members) == 1:
            return next(iter(members))
        return next(member for _, level in sorted(self._levels.items()) for member in level if member in members)
