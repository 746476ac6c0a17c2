"""What the dispatcher knows of one backend, and the tiers of backends that are alike."""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from paceline_dispatcher.routing.window import Window
from paceline_planner import Group

if TYPE_CHECKING:
    from paceline_dispatcher.routing.router import Lease


@dataclass(frozen=True)
class Endpoint:
    """One address behind a configured URL. Its identity: a backend with the same endpoint keeps its counts."""

    url: str
    host: str  # an IP address
    port: int
    server_name: str = ""  # the URL's host, for TLS and for requests that bring no Host
    tls: bool = False

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def authority(self) -> str:
        return self.url.partition("://")[2]


@dataclass(slots=True)
class Tally:
    """What happened at a backend since the estimates were last updated."""

    timed_s: float = 0.0  # service times that the dispatcher measured
    timed: int = 0
    counted_s: float = 0.0  # service times from the backend's own counters
    counted: int = 0
    queued: int = 0  # own requests that were served, but after a wait of unknown length
    untimed: int = 0  # own requests that ended in an error or a refusal


@dataclass(slots=True, eq=False)
class Backend:
    endpoint: Endpoint
    label: str | None = None
    name: str | None = None
    configured_slots: int | None = None
    draining: bool = False

    # Load. Only leases change `in_flight`, and only load reports change `others`.
    in_flight: int = 0
    others: int = 0  # requests from other senders
    load: int = 0  # the sum of the two
    slots: int = 1  # 1 while unknown, which never caps anything
    slots_known: bool = False
    reported_slots: int | None = None
    probed: bool = False  # whether it answers probes
    sent: int = 0
    checks: int = 0  # health checks sent, which a backend may count as requests
    checking: bool = False
    queued: "dict[Lease, None]" = field(default_factory=dict)  # leases waiting there for a slot, oldest first
    released_at: float = -math.inf
    open_sockets: int = 0

    # Health, kept by `Ejection`.
    healthy: bool = True
    problem: str = ""
    failure_share: float = 0.0
    failed_checks: int = 0
    ejections: int = 0
    ejected_until: float = -math.inf
    warm_at: float = 0.0
    succeeded_at: float = -math.inf

    # Speed, kept by `Speeds` and `Traffic`.
    service_s: float = 1.0  # the mean of the backends that it cannot be told apart from
    speed: Window = field(default_factory=lambda: Window(buckets=240, events=1000, step=1.25))
    tally: Tally = field(default_factory=Tally)
    counters: tuple[int, float] | None = None  # completions and busy seconds at the last report
    arrivals_mark: float = math.inf
    work_per_s: float = 0.0  # requests it finishes, smoothed over about ten seconds
    measured_at: float = -math.inf
    trial: tuple[float, int] = (0.0, 0)  # service time and requests since it was last given a new chance
    slowed: bool = False

    # Its place in the fleet, kept by `Pool`.
    tier: "Tier | None" = None
    speed_class: str = "fast"

    def cost(self, wait_weight: float = 1.0) -> float:
        """Expected delay for one more request. The last term prefers the emptier of two that have a free slot."""
        ahead = self.load - self.slots + 1
        return self.service_s * (1 + (wait_weight * ahead / self.slots if ahead > 0 else 1e-9 * self.load))

    def recount(self) -> None:
        before = self.load
        self.load = self.in_flight + self.others
        if self.tier is not None and before != self.load:
            self.tier.move(self, before)


class Tier:
    """Backends of one speed and slot count, filed by load so that the least loaded is found in constant time.

    Among equals the one that has waited longest comes first, which keeps them equally used.
    """

    __slots__ = ("_levels", "ahead_at", "group", "lowest", "threshold")

    def __init__(self, group: Group, backends: Iterable[Backend]) -> None:
        self.group = group
        self.threshold, self.ahead_at = 0, math.inf
        self._levels: defaultdict[int, OrderedDict[Backend, None]] = defaultdict(OrderedDict)
        for backend in sorted(backends, key=lambda b: b.released_at):
            self._levels[backend.load][backend] = None
            backend.tier = self
        self.lowest = min(self._levels)

    def move(self, backend: Backend, before: int) -> None:
        levels, load = self._levels, backend.load
        del levels[before][backend]
        levels[load][backend] = None
        if load < self.lowest:
            self.lowest = load
        elif before == self.lowest and not levels[before]:
            self.lowest = load if load == before + 1 else min(n for n, level in levels.items() if level)

    def least(self) -> Backend:
        return next(iter(self._levels[self.lowest]))

    def least_except(self, avoid: Container[Backend]) -> Backend | None:
        return next((b for _, level in sorted(self._levels.items()) for b in level if b not in avoid), None)
