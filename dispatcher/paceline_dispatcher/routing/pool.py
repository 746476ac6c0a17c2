"""The backends in service, arranged for the rules: by class, by tier and by weight."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

from paceline_dispatcher.routing.backend import Backend, State
from paceline_dispatcher.routing.filters import narrow
from paceline_dispatcher.routing.job import ORDINARY, Need
from paceline_dispatcher.routing.tier import Tier
from paceline_planner import Curve, Fleet, Group, Plan


def _capacity_per_s(backend: Backend) -> float:
    return backend.place.curve.capacity_per_s


def _place(backend: Backend, plan: Plan, curves_hold: bool) -> None:
    place, fit = backend.place, backend.estimate.fit
    given = backend.settings.slots or backend.reporting.slots
    curve = fit.curve
    if given and (given != fit.slots or plan.rule.trusts_labels):  # the learner has yet to hear of them
        curve = Curve(curve.service_s, given, curve.drag)
    elif not fit.limited and plan.rule.trusts_labels:  # the paper's idle backend has no request at all
        curve = Curve(curve.service_s)
    place.speed_class = backend.settings.label or place.speed_class
    place.curve = curve
    place.slots = curve.knee
    place.limited = bool(given) or (fit.limited and curves_hold)
    place.cap = given or math.inf


def _for_waiting(plan: Plan) -> Plan:
    """Under `sed`, a request that a limit keeps here turns to a slower backend at the queue length at which it would
    have done so at once."""
    return plan if plan.rule.holds else Plan("hold", patience=1 / max(plan.wait_weight, 1.0))


class Pool:
    """Built anew whenever membership, health, speeds or the plan change."""

    def __init__(
        self, backends: Sequence[Backend], plan: Plan, before: "Pool | None" = None, curves_hold: bool = True
    ) -> None:
        for backend in before.members if before else ():
            backend.place.tier = None
            backend.load.file_with(None, backend)
        for backend in backends:
            _place(backend, plan, curves_hold)
        self._all = list(backends)
        self.watched = [b for b in backends if not b.settings.draining]  # their health and load are kept up to date
        self.wanted = narrow(ORDINARY, self._all)
        healthy = [b for b in self.wanted if b.healthy]
        self.failing = [b for b in self.wanted if b.health.state is State.FAILING]
        # With none healthy, trying those that can be reached can only do better than refusing every request.
        self.members: list[Backend] = [b for b in healthy if not b.standing.suspect] or healthy or self.failing
        self.suspects = [b for b in healthy if b.standing.suspect] if len(self.members) < len(healthy) else []
        self.reserves: list[Backend] = []  # they are members already if there is no other
        self.weights = list(accumulate(map(_capacity_per_s, self.members)))
        self.limited = all(b.place.limited for b in self.members)
        self.suspect_share = 0.0  # of requests: what the suspects' capacity earns them, and no more than equals get
        if self.suspects:
            by_capacity = sum(map(_capacity_per_s, self.suspects)) / sum(map(_capacity_per_s, healthy))
            self.suspect_share = min(by_capacity, len(self.suspects) / len(healthy))
        self._plan = _for_waiting(plan)
        self._parts: dict[Need, Pool | Part] = {}
        self._arrange(plan)

    def _arrange(self, plan: Plan) -> None:
        alike: defaultdict[tuple[Curve, str | None, bool, float], dict[Backend, float]] = defaultdict(dict)
        for backend in sorted(self.members, key=lambda b: b.load.released_at):
            label = backend.settings.label if plan.rule.trusts_labels else None
            place = backend.place
            alike[place.curve, label, place.limited, place.cap][backend] = backend.load.rank
        keys = sorted(alike, key=lambda key: (key[0].service_s, -key[0].knee, key[1] or ""))
        self.tiers = [Tier(Group.of(len(alike[key]), *key[:2]), alike[key]) for key in keys]
        self.fleet = Fleet(tuple(tier.group for tier in self.tiers)) if keys else None
        self.unit_s = self.fleet.unit_s if self.fleet else 0.0
        self.gates = self._plan.gates(self.fleet) if self.fleet else []
        self.fast: list[Backend] = []
        self.slow: list[Backend] = []
        fast_groups = self.fleet.fast_groups(plan.k_fast) if self.fleet else []
        for key, tier, fast in zip(keys, self.tiers, fast_groups, strict=True):
            (self.fast if fast else self.slow).extend(alike[key])
            for backend in alike[key]:
                backend.place.tier = tier
                backend.load.file_with(tier, backend)
                backend.place.speed_class = "fast" if fast else "slow"

    def start_from(self, position: float) -> None:
        for tier in self.tiers:
            tier.position = position

    def within(self, need: Need) -> "Pool | Part":
        """Those that pass the filters."""
        if (part := self._parts.get(need)) is None:
            wanted = narrow(need, self._all)
            part = self._parts[need] = self if wanted == self.wanted else Part(self, wanted, self._plan)
        return part

    def allows(self, backend: Backend) -> bool:
        return True

    def candidates(self) -> list[Backend]:
        """The least loaded of each tier."""
        return [tier.least() for tier in self.tiers]


@dataclass(slots=True)
class _PartOfTier:
    group: Group
    whole: Tier[Backend]
    allows: Callable[[Backend], bool]

    def least(self) -> Backend:
        found = self.whole.least_of(self.allows)
        assert found
        return found


class Part:
    """Some of a pool's backends, as if they were all."""

    def __init__(self, pool: Pool, wanted: list[Backend], plan: Plan) -> None:
        self.wanted = wanted
        self.allows: Callable[[Backend], bool] = frozenset(wanted).__contains__
        self.members = list(filter(self.allows, pool.members))
        self.suspects = list(filter(self.allows, pool.suspects))
        # For when it has no members: suspects, backups, a session's draining backend, or else any that can be reached.
        self.reserves = [b for b in wanted if b.healthy and not b.place.tier] or list(filter(self.allows, pool.failing))
        self.fast = list(filter(self.allows, pool.fast))
        self.slow = list(filter(self.allows, pool.slow))
        counts = Counter(b.place.tier for b in self.members)
        self.tiers = [_PartOfTier(replace(t.group, count=counts[t]), t, self.allows) for t in pool.tiers if counts[t]]
        self._plan = plan

    @cached_property
    def weights(self) -> list[float]:
        return list(accumulate(map(_capacity_per_s, self.members)))

    @cached_property
    def gates(self) -> list[tuple[int, float]]:
        return self._plan.gates(Fleet(tuple(tier.group for tier in self.tiers)))

    def candidates(self) -> list[Backend]:
        """The least loaded of each tier. Failing that, any that can be reached."""
        return [tier.least() for tier in self.tiers] or self.reserves


def for_stream(part: Pool | Part) -> Backend:
    return min(part.members or part.reserves, key=lambda b: (b.load.lasting, b.load.rank, b.load.released_at))
