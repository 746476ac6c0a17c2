"""Everything about one run, drawn from its seed: the fleet, the traffic and the faults."""

import math
import random
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from weather.servers import capacity_per_s, fleet

_SIZES = {  # for `Clients`
    "constant": {"cv2": 0},
    "even": {"cv2": 0.25},
    "varied": {"cv2": 1},
    "long-tailed": {"cv2": 6},
    "mostly short, on one path": {"cv2": 0.1, "kinds": ((0.95, "GET /", 0.15), (0.05, "GET /", 17))},
    "unequal by path": {"cv2": 0.5, "kinds": ((0.7, "GET /a", 0.4), (0.2, "GET /b", 3.6), (0.1, "GET /icon", 0.004))},
}
_PATTERNS = {"steady": 8, "bursty": 3, "sparse": 2, "closed-loop": 3, "too much": 4}
FAULTS = (
    "pause",
    "freeze",
    "backend errors",
    "request errors",
    "restart",
    "slow dependency",
    "reload",
    "stall",
    "learner's death",
    "change of plan",
)
# At most one of these comes on top.
RARE_FAULTS = (
    "late learner",
    "silent learner",
    "more workers",
    "shared database",
    "only checks answered",
    "hollow replies",
    "some errors",
)
APPLICATIONS = {"plain": 16, "calls itself": 2, "pages beside a batch": 2}
_OF_A_BACKEND = (
    "pause",
    "freeze",
    "backend errors",
    "restart",
    "only checks answered",
    "hollow replies",
    "some errors",
)
_SHORTEST_S = 0.005  # of a mean service time


class Fault(NamedTuple):
    kind: str
    at_s: float
    for_s: float
    backend: int
    luck: float  # from 0 to 1, for whatever else the kind has to choose

    def __str__(self):
        where = f" at backend {self.backend}" * (self.kind in (*_OF_A_BACKEND, "more workers"))
        return f"{self.kind}{where}, for {self.for_s:.1f} s"


@dataclass(frozen=True)
class World:
    seed: int
    groups: tuple  # for `fleet`
    reports: bool
    closes: bool
    slots: int | None  # configured
    pattern: str
    load: float  # outside any peak
    length_s: float
    sizes: str
    senders: int
    patience_s: tuple | None
    retries: int
    faults: tuple
    application: str

    def servers(self):
        return fleet(*self.groups, reports=self.reports, closes=self.closes)

    @property
    def unit_s(self):
        servers = self.servers()
        return sum(server.knee for server in servers) / capacity_per_s(servers)

    @property
    def requests(self):
        """The arguments of `Clients`."""
        pages = ("GET /page",) if self.application == "calls itself" else ()
        return {"patience_s": self.patience_s, "retries": self.retries, "pages": pages, **_SIZES[self.sizes]}

    @property
    def faulty(self):
        """The numbers of backends that have a fault of their own."""
        return {fault.backend for fault in self.faults if fault.kind in _OF_A_BACKEND}

    def describe(self):
        groups = (
            f"{n} × " + ", ".join(f"{key} {value:.3g}" for key, value in shape.items()) for n, shape in self.groups
        )
        slots = f" {self.slots} slots are configured." if self.slots else ""
        waits = "wait {:.2g} to {:.2g} s".format(*self.patience_s) if self.patience_s else "stay"
        return [
            f"Fleet: {'; '.join(groups)}. {'With' if self.reports else 'No'} load reports.{slots}",
            f"Traffic: {self.pattern}, at load {self.load:.2f} for {self.length_s:.0f} s. Sizes are {self.sizes}. "
            f"{self.senders} clients {waits}, and retry {self.retries} times. The application: {self.application}.",
        ]


def _between(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _shape(rng, kind, most):
    knee = round(_between(rng, 1, most))
    if kind == "queue":
        return {"slots": knee}
    if kind == "batch":
        return {"slots": 2 * knee, "drag": _between(rng, 0.01, 0.15)}
    return {"cores": knee} | ({"thrash": _between(rng, 0.02, 0.2)} if kind == "thrash" else {})


def _groups(rng):
    """With service times that are only relative."""
    count = round(200 ** (rng.random() ** 1.6))
    kind = rng.choices(["queue", "share", "batch", "thrash"], [4, 3, 2, 1])[0]
    kinds = min(count, rng.choices([1, 2, 3], [1, 3, 1])[0])
    cuts = [0, *sorted(rng.sample(range(1, count), kinds - 1)), count]
    most = 16 if count < 30 else 3
    return [
        (end - start, {"service_s": rng.choice([1, _between(rng, 1, 6)]), **_shape(rng, kind, most)})
        for start, end in pairwise(cuts)
    ]


def _fault(rng, count, length_s, kinds=FAULTS):
    kind = rng.choice(kinds)
    for_s = _between(rng, 0.1, 2) if kind == "pause" else _between(rng, 1, 6 if kind == "stall" else 0.4 * length_s)
    fault = Fault(kind, rng.uniform(0, length_s - for_s), for_s, rng.randrange(count), rng.random())
    if kind in ("late learner", "silent learner"):  # in half of the runs from the start, and always to the end
        at_s = rng.choice([0, fault.at_s])
        return fault._replace(at_s=at_s, for_s=length_s - at_s)
    return fault


def draw(seed):
    """Service times are scaled so that the run has about a thousand requests."""
    rng = random.Random(f"world {seed}")
    groups = _groups(rng)
    count = sum(n for n, _ in groups)
    pattern = rng.choices(list(_PATTERNS), list(_PATTERNS.values()))[0]
    load = {"sparse": rng.uniform(0.02, 0.15), "closed-loop": 1.0}.get(pattern, rng.uniform(0.3, 0.9))
    length_s = rng.uniform(25, 60)
    requests = (_between(rng, 300, 2000) + 6 * count) * (0.1 if pattern == "sparse" else 1)
    scale = max(_SHORTEST_S, load * capacity_per_s(fleet(*groups)) * length_s / requests)
    groups = tuple((n, shape | {"service_s": shape["service_s"] * scale}) for n, shape in groups)
    slowest_s = max(shape["service_s"] for _, shape in groups)
    least_s = max(1.0, 5 * slowest_s) * _between(rng, 1, 3)
    patience_s = rng.choice([None, (least_s, least_s), (least_s, 5 * least_s)])
    faults = [_fault(rng, count, length_s) for _ in range(rng.choice([0, 1, 1, 2, 3]))]
    reports, closes, has_slots = (rng.random() < share for share in (0.25, 0.5, 0.15))
    rare = random.Random(f"rare {seed}")
    faults += [_fault(rare, count, length_s, RARE_FAULTS)] * (rare.random() < 0.45)
    application = rare.choices(list(APPLICATIONS), list(APPLICATIONS.values()))[0]
    # Behind slots that are never passed, an application that calls itself deadlocks under any balancer.
    has_slots &= application != "calls itself"
    return World(
        seed=seed,
        groups=groups,
        reports=reports,
        closes=closes,
        slots=max(server.knee for server in fleet(*groups)) if has_slots else None,
        pattern=pattern,
        load=load,
        length_s=length_s,
        sizes=rng.choice(list(_SIZES)),
        senders=rng.choice([1, 5, 1000]),
        patience_s=patience_s,
        retries=rng.choice([0, 2]) if patience_s else 0,
        faults=tuple(sorted(faults, key=lambda fault: fault.at_s)),
        application=application,
    )
