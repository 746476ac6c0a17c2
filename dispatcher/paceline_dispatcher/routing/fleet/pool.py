"""The backends in service, arranged for the policies: by class, by tier and by weight."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import accumulate
from statistics import median

from paceline_dispatcher.routing.fleet.backend import Backend, State
from paceline_dispatcher.routing.fleet.tier import Tier
from paceline_planner import Curve, Fleet, Group, Plan
from paceline_planner.curve import UNLIMITED
from paceline_planner.fleet import empty_classes

# In a shortfall beyond this slowdown, the curves are too far off even to say which backend is quicker.
FAR_OFF = 3


def capacity_per_s(backend: Backend) -> float:
    return backend.place.curve.capacity_per_s


def last_resort(backends: list[Backend]) -> list[Backend]:
    """The healthy ones or else any that can be reached, since trying those can only do better than refusing."""
    return [b for b in backends if b.healthy] or [b for b in backends if b.health.state is State.FAILING]


def _place(backend: Backend, plan: Plan, slowdown: float, usual_s: float) -> None:
    """Settle the curve that routing goes by.

    In a deep shortfall all backends count as equally quick. Their requests are taken to wait for something, so that as
    many more are needed to fill them as the `slowdown` says.
    """
    place, estimate, configured = backend.place, backend.estimate, backend.settings.slots
    curve, told = estimate.fit.curve, backend.told_slots
    if told and (told != estimate.fit.slots or plan.rule.trusts_labels):  # the learner has yet to hear of them
        curve = Curve(curve.service_s, told, curve.drag)
    elif not estimate.fit.limited and plan.rule.trusts_labels:  # the paper's idle backend has no request at all
        curve = Curve(curve.service_s)
    if slowdown > FAR_OFF and not plan.rule.trusts_labels:
        knee = min(math.ceil(slowdown * curve.knee), configured or UNLIMITED)
        curve = Curve(slowdown * usual_s, knee, 0.0, curve.threads)
    place.tier = None
    place.speed_class = backend.settings.label or place.speed_class
    place.curve = curve
    place.slots = curve.knee
    place.limited = bool(configured or (slowdown == 1 and (told or estimate.fit.limited)))
    place.cap = configured or math.inf


class Pool:
    """A pool is built anew whenever membership, health, speeds or the plan change."""

    def __init__(self, backends: Sequence[Backend], wanted: list[Backend], plan: Plan, slowdown: float = 1.0) -> None:
        """`wanted` has the backends that an ordinary request may use, healthy or not."""
        self.slowdown = slowdown
        self.usual_s = median([b.estimate.service_s for b in backends] or [0.0])
        for backend in backends:
            _place(backend, plan, slowdown, self.usual_s)
        self.watched = [b for b in backends if not b.settings.draining]  # their health and load are kept up to date
        self.canaries = [b for b in self.watched if b.settings.traffic]
        self.wanted = wanted
        self.allows: Callable[[Backend], bool] = frozenset(wanted).__contains__
        healthy = [b for b in wanted if b.healthy]
        self.sidelined = [b for b in healthy if b.standing.sidelined]  # for their bad replies
        self.members = [b for b in healthy if not b.standing.sidelined]
        if not self.members:
            self.members, self.sidelined = last_resort(wanted), []
        self.choosable = self.members
        self.weights = list(accumulate(map(capacity_per_s, self.members)))
        self.limited = all(b.place.limited for b in self.members)
        # Under `sed`, a request that a limit keeps here turns to a slower backend at the queue length at which it
        # would have done so at once.
        self.waiting_plan = plan if plan.rule.holds else Plan("hold", patience=1 / max(plan.wait_weight, 1.0))
        self.tiers: list[Tier[Backend]] = []
        self.classes: list[list[Backend]] = empty_classes(len(plan.class_names))
        self.fleet: Fleet | None = None
        self.gates: list[tuple[int, float]] = []
        self.unit_s = 0.0  # the fleet's time for the mean request
        self.capacity_per_s = math.inf
        self.shares_time = False  # whether requests past the knee run at once at the quickest backends
        if self.members:
            self._arrange(plan)

    def _arrange(self, plan: Plan) -> None:
        alike: defaultdict[tuple[Curve, str | None, bool, float], dict[Backend, int]] = defaultdict(dict)
        for backend in sorted(self.members, key=lambda b: b.load.released_at):
            label = backend.settings.label if plan.rule.trusts_labels else None
            place = backend.place
            alike[place.curve, label, place.limited, place.cap][backend] = backend.load.rank
        keys = sorted(alike, key=lambda key: (key[0].service_s, -key[0].knee, key[1] or ""))
        self.tiers = [Tier(Group.of(len(alike[key]), *key[:2]), alike[key]) for key in keys]
        self.fleet = fleet = Fleet(tuple(tier.group for tier in self.tiers))
        self.unit_s = fleet.unit_s
        self.capacity_per_s = fleet.capacity_per_s
        self.shares_time = fleet.groups[0].threads > 0
        self.gates = self.waiting_plan.gates(fleet)
        names = plan.class_names
        for key, tier, index in zip(keys, self.tiers, plan.class_of(fleet), strict=True):
            self.classes[index].extend(alike[key])
            for backend in alike[key]:
                backend.place.tier = tier
                backend.place.speed_class = names[index]
                backend.place.class_index = index
                backend.load.file_with(tier, backend)

    def dissolve(self) -> None:
        """Take the members out of their tiers, before another pool is built."""
        for backend in self.members:
            backend.place.tier = None
            backend.load.file_with(None, backend)

    def start_from(self, position: float) -> None:
        for tier in self.tiers:
            tier.position = position

    def candidates(self) -> list[Backend]:
        """The least loaded backend of each tier."""
        return [tier.least() for tier in self.tiers]
