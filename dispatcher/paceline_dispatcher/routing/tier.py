"""Backends that are alike, filed by load so that the least loaded is found in constant time."""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from paceline_planner import Group

T = TypeVar("T")


class Tier(Generic[T]):
    """Members are filed by `Load.rank`. Among equals the one that has waited longest comes first."""

    __slots__ = ("_levels", "_lowest", "_ranks", "group")

    def __init__(self, group: Group, ranks: Mapping[T, float]) -> None:
        self.group = group
        self._ranks = dict(ranks)
        self._levels: defaultdict[float, OrderedDict[T, None]] = defaultdict(OrderedDict)
        for member, rank in ranks.items():
            self._levels[rank][member] = None
        self._lowest = min(self._levels)

    def file(self, member: T, rank: float) -> None:
        levels = self._levels
        before = self._ranks[member]
        if rank == before:
            return
        self._ranks[member] = rank
        del levels[before][member]
        levels[rank][member] = None
        if rank < self._lowest:
            self._lowest = rank
        elif before == self._lowest and not levels[before]:
            if rank - before <= 2:
                self._lowest = before + 1 if levels[before + 1] else rank
            else:
                self._lowest = min(n for n, level in levels.items() if level)

    def least(self) -> T:
        return next(iter(self._levels[self._lowest]))

    def least_of(self, allowed: Callable[[T], bool]) -> T | None:
        return next((member for _, level in sorted(self._levels.items()) for member in level if allowed(member)), None)
