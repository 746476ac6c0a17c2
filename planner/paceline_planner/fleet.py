"""What is being planned for: the backends, the traffic and the dispatchers between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any

from paceline_planner import limits
from paceline_planner.curve import Curve
from paceline_planner.errors import InputError, one_of, positive, within
from paceline_planner.sizes import Sizes


@dataclass(frozen=True)
class Group:
    """Backends that are alike. Each follows a `Curve` whose knee is `slots`."""

    count: int
    service_s: float
    slots: int = 1
    label: str | None = None  # "fast" or "slow"; None leaves the class to the planner
    drag: float = 0.0
    threads: int = 0

    def __post_init__(self) -> None:
        within("the number of backends", self.count, 0, limits.LARGEST)
        within("slots", self.slots, 1, limits.LARGEST)
        within("drag", self.drag, 0, 1)
        within("threads", self.threads, 0)
        positive("service time", self.service_s)
        if self.label is not None:
            one_of("class", self.label, ("fast", "slow"))

    @classmethod
    def of(cls, count: int, curve: Curve, label: str | None = None) -> "Group":
        return cls(count, curve.service_s, curve.knee, label, curve.drag, curve.threads)

    @property
    def curve(self) -> Curve:
        return Curve(self.service_s, self.slots, self.drag, self.threads)

    @property
    def capacity_per_s(self) -> float:
        return self.count * self.slots / (self.service_s * (1 + self.drag * (self.slots - 1)))


def capacity_per_s(groups: Sequence[Group]) -> float:
    return sum(g.capacity_per_s for g in groups)


def empty_classes(count: int) -> list[list[Any]]:
    return [[] for _ in range(count)]


@dataclass(frozen=True)
class Fleet:
    groups: tuple[Group, ...]  # kept fastest first, without empty ones

    def __post_init__(self) -> None:
        groups = tuple(sorted((g for g in self.groups if g.count), key=lambda g: g.service_s))
        if not groups:
            raise InputError("the fleet has no backends")
        object.__setattr__(self, "groups", groups)

    @classmethod
    def from_times(cls, k_fast: int, k_slow: int, fast_s: float, slow_s: float, slots: int = 1) -> "Fleet":
        return cls((Group(k_fast, fast_s, slots, "fast"), Group(k_slow, slow_s, slots, "slow")))

    @classmethod
    def from_ratio(cls, k_fast: int, k_slow: int, ratio: float, slots: int = 1) -> "Fleet":
        """The paper's units: the average slot finishes one request a second."""
        within("ratio", ratio, 1, limits.SPREAD)
        fleet = cls.from_times(k_fast, k_slow, 1 / ratio, 1.0, slots)
        return fleet.scaled(1 / fleet.unit_s)

    @property
    def count(self) -> int:
        return sum(g.count for g in self.groups)

    @property
    def slots(self) -> int:
        return sum(g.count * g.slots for g in self.groups)

    @property
    def capacity_per_s(self) -> float:
        return capacity_per_s(self.groups)

    @property
    def unit_s(self) -> float:
        """The paper's unit of time: the mean service time when every slot is busy."""
        return self.slots / self.capacity_per_s

    def scaled(self, factor: float) -> "Fleet":
        return Fleet(tuple(replace(g, service_s=g.service_s * factor) for g in self.groups))

    def splits(self) -> list[int | None]:
        """The values of `k_fast` worth trying. There is no choice when labels or the speeds settle it."""
        if len(self.groups) < 3 or all(g.label for g in self.groups):
            return [None]
        return list(accumulate(g.count for g in self.groups[:-1]))

    def fast_groups(self, k_fast: int | None = None) -> list[bool]:
        """Which groups are in the fast class: by label, else the `k_fast` fastest backends, else by the widest gap."""
        groups = self.groups
        if k_fast is None:
            gaps = [groups[i + 1].service_s / groups[i].service_s for i in range(len(groups) - 1)]
            k_fast = sum(g.count for g in groups[: gaps.index(max(gaps)) + 1 if gaps else 1])
        ahead = accumulate((g.count for g in groups), initial=0)
        return [
            g.label == "fast" if g.label else n + g.count / 2 <= k_fast for g, n in zip(groups, ahead, strict=False)
        ]

    def classes(self, k_fast: int | None = None) -> tuple[list[Group], list[Group]]:
        fast, slow = self.by_class(2, k_fast)
        return fast, slow

    def class_of(self, count: int = 2, k_fast: int | None = None) -> list[int]:
        """Each group's speed class, 0 for the quickest. Any number but two are parted at the widest gaps in speed.

        With fewer groups than classes, the last classes stay empty.
        """
        if count == 2:
            return [int(not fast) for fast in self.fast_groups(k_fast)]
        gaps = [slower.service_s / quicker.service_s for quicker, slower in pairwise(self.groups)]
        widest = sorted(range(len(gaps)), key=lambda i: -gaps[i])[: count - 1]
        return list(accumulate((int(i in widest) for i in range(len(gaps))), initial=0))

    def by_class(self, count: int = 2, k_fast: int | None = None) -> list[list[Group]]:
        classes: list[list[Group]] = empty_classes(count)
        for group, index in zip(self.groups, self.class_of(count, k_fast), strict=True):
            classes[index].append(group)
        return classes

    def fast_share(self, k_fast: int | None = None) -> float:
        return capacity_per_s(self.classes(k_fast)[0]) / self.capacity_per_s


@dataclass(frozen=True)
class System:
    fleet: Fleet
    rate_per_s: float
    sizes: Sizes = field(default_factory=Sizes)
    dispatchers: int = 1
    probing: bool = True  # False: each dispatcher knows only its own counts
    delay_s: float = 0.0  # round trip between a dispatcher and a backend
    probe_s: float | None = None  # time a request waits for its probes; one round trip unless given
    overhead_s: float = 0.0  # any other time added to every request, such as the client's round trip
    # The share and cost of each request class. A request's size is then its class's cost times one drawn from `sizes`.
    classes: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        positive("the arrival rate", self.rate_per_s)
        within("dispatchers", self.dispatchers, 1, limits.DISPATCHERS)
        for name in ("delay_s", "probe_s", "overhead_s"):
            within(name, getattr(self, name), 0)
        for share, cost in self.classes:
            positive("a request class's share", share)
            positive("a request class's cost", cost)
        sums = sum(share for share, _ in self.classes), sum(share * cost for share, cost in self.classes)
        if self.classes and not all(abs(total - 1) < 1e-6 for total in sums):
            raise InputError("request classes' shares must add up to 1, and their mean cost must be 1")

    @property
    def unclassed(self) -> "System":
        """For models that cannot tell requests apart: the same variation in size, as one distribution."""
        if not self.classes:
            return self
        cv2 = (1 + self.sizes.cv2) * sum(share * cost**2 for share, cost in self.classes) - 1
        return replace(self, sizes=Sizes.of(cv2=min(max(cv2, 0.0), limits.CV2)), classes=())

    @classmethod
    def at_load(cls, fleet: Fleet, load: float, sizes: Sizes | None = None) -> "System":
        positive("load", load)
        return cls(fleet, load * fleet.capacity_per_s, sizes or Sizes())

    @property
    def load(self) -> float:
        """The share of the fleet's capacity in use."""
        return self.rate_per_s / self.fleet.capacity_per_s

    @property
    def overloaded(self) -> bool:
        return self.load >= 1 - 1e-12

    @property
    def probe_wait_s(self) -> float:
        return (self.delay_s if self.probe_s is None else self.probe_s) if self.probing else 0.0

    def with_load(self, load: float) -> "System":
        return replace(self, rate_per_s=load * self.fleet.capacity_per_s)
