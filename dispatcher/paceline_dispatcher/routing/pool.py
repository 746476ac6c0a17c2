"""The backends in service, arranged for the rules: by class, by tier and by weight."""

from collections import defaultdict
from collections.abc import Container, Sequence
from itertools import accumulate

from paceline_dispatcher.routing.backend import Backend, Tier
from paceline_planner import Fleet, Group, Plan
from paceline_planner.plan import BASELINES, PAPER


def trusts_labels(policy: str) -> bool:
    """The paper's policies take labels as given. Ours take them as a first guess."""
    return policy in PAPER or policy in BASELINES


class Pool:
    """Built anew whenever membership, health, speeds or the plan change."""

    def __init__(self, backends: Sequence[Backend], plan: Plan) -> None:
        wanted = [b for b in backends if not b.draining]
        # With none healthy, trying them anyway can only do better than refusing every request.
        self.members = [b for b in wanted if b.healthy] or wanted
        alike: defaultdict[tuple[float, int, str | None], list[Backend]] = defaultdict(list)
        for backend in backends:
            backend.tier = None
            backend.speed_class = backend.label or backend.speed_class
            known = backend.configured_slots or backend.reported_slots
            backend.slots, backend.slots_known = known or 1, known is not None
        for backend in self.members:
            label = backend.label if trusts_labels(plan.policy) else None
            alike[backend.service_s, backend.slots, label].append(backend)
        keys = sorted(alike, key=lambda key: key[0])
        self.tiers = [Tier(Group(len(alike[key]), *key), alike[key]) for key in keys]
        self.fleet = Fleet(tuple(tier.group for tier in self.tiers)) if keys else None
        self.fast: list[Backend] = []
        self.slow: list[Backend] = []
        if self.fleet:
            marks = zip(keys, self.tiers, self.fleet.fast_groups(plan.k_fast), plan.gates(self.fleet), strict=True)
            for key, tier, fast, gates in marks:
                tier.threshold, tier.ahead_at = gates
                (self.fast if fast else self.slow).extend(alike[key])
                for backend in alike[key]:
                    backend.speed_class = "fast" if fast else "slow"
        self.weights = list(accumulate(b.slots / b.service_s for b in self.members))
        self.slots_known = all(b.slots_known for b in self.members)

    def cheapest(self, wait_weight: float) -> Backend:
        """The lowest expected delay in the whole fleet."""
        tiers = self.tiers
        best = tiers[0].least()
        if len(tiers) > 1 and best.load >= best.slots:  # nothing beats a free slot in the fastest tier
            lowest = best.cost(wait_weight)
            for tier in tiers[1:]:
                if tier.group.service_s >= lowest:
                    break
                if (cost := (backend := tier.least()).cost(wait_weight)) < lowest:
                    best, lowest = backend, cost
        return best

    def cheapest_except(self, avoid: Container[Backend]) -> Backend | None:
        found = (tier.least_except(avoid) for tier in self.tiers)
        return min((b for b in found if b), key=Backend.cost, default=None)
