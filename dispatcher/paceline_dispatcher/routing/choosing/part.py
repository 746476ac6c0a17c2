"""Some of a pool's backends, which a policy can use as if they were all."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.fleet.pool import Pool, capacity_per_s, last_resort
from paceline_dispatcher.routing.fleet.tier import Tier
from paceline_planner import Fleet, Group
from paceline_planner.fleet import empty_classes


@dataclass(slots=True)
class _PartOfTier:
    group: Group
    whole: Tier[Backend]
    members: frozenset[Backend]

    def least(self) -> Backend:
        return self.whole.least_of(self.members)


class Part:
    """A part takes time to build in proportion to its own size, and not to the pool's."""

    def __init__(self, pool: Pool, wanted: list[Backend]) -> None:
        self.wanted = wanted
        self.allows: Callable[[Backend], bool] = frozenset(wanted).__contains__
        self.sidelined = list(filter(self.allows, pool.sidelined))
        self.members: list[Backend] = []
        self.classes: list[list[Backend]] = empty_classes(len(pool.classes))
        by_tier = defaultdict(list)
        for backend in wanted:
            if tier := backend.place.tier:
                self.members.append(backend)
                by_tier[tier].append(backend)
                self.classes[backend.place.class_index].append(backend)
        self.tiers = [
            _PartOfTier(replace(tier.group, count=len(by_tier[tier])), tier, frozenset(by_tier[tier]))
            for tier in sorted(by_tier, key=pool.tiers.index)
        ]
        # Without members, a request takes a sidelined backend, a backup or its session's draining backend.
        self.choosable = self.members or last_resort(wanted)
        self._plan = pool.waiting_plan

    @cached_property
    def weights(self) -> list[float]:
        return list(accumulate(map(capacity_per_s, self.members)))

    @cached_property
    def gates(self) -> list[tuple[int, float]]:
        return self._plan.gates(Fleet(tuple(tier.group for tier in self.tiers)))

    def candidates(self) -> list[Backend]:
        """The least loaded backend of each tier or, without members, all that can be chosen."""
        return [tier.least() for tier in self.tiers] or self.choosable
