"""What the dispatcher knows of one backend. Each part has one writer, which its docstring names."""

import math
from collections import Counter
from dataclasses import dataclass, field
from enum import Enum, auto

from paceline_dispatcher.routing.classes import RequestClass
from paceline_dispatcher.routing.evidence import Fit, Timed
from paceline_dispatcher.routing.history import Recorder
from paceline_dispatcher.routing.load import Load
from paceline_dispatcher.routing.replies import Replies
from paceline_dispatcher.routing.tier import Tier
from paceline_planner.curve import Curve, cost_s

Span = tuple[int, int, str, float | None]  # the changes that began and ended a request, its class and service time
_NEVER_AS_QUICK = 1.5  # times the service time
_MEASURED = 5  # requests behind a curve before it is more than a guess


@dataclass(frozen=True)
class Endpoint:
    """One address behind a configured URL. Its identity: a backend with the same endpoint keeps its counts."""

    url: str
    host: str  # an IP address, or the path of a Unix socket
    port: int
    server_name: str = ""  # the URL's host, for TLS
    tls: bool = False
    prefix: str = ""  # goes before every path

    @property
    def unix(self) -> bool:
        return self.url.startswith("unix:")

    @property
    def address(self) -> str:
        if self.unix:
            return self.url
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def authority(self) -> str:
        """The Host of requests that bring none."""
        return "localhost" if self.unix else self.url.partition("://")[2].removesuffix(self.prefix)


@dataclass(frozen=True)
class Settings:
    """What the user says of it. Replaced whole, by `router`."""

    label: str | None = None
    name: str | None = None
    slots: int | None = None
    draining: bool = False
    headers: tuple[tuple[str, str], ...] = field(default=(), repr=False)  # these may be secrets
    models: tuple[str, ...] = ()
    backup: bool = False


class State(Enum):
    UNCHECKED = auto()  # it has yet to pass its first health check
    HEALTHY = auto()
    FAILING = auto()  # ejected, but worth a try when no other is left
    DOWN = auto()  # ejected, and cannot be reached


@dataclass(slots=True)
class Health:
    """Written by `ejection`."""

    state: State = State.HEALTHY
    problem: str = ""
    failed_checks: int = 0
    ejections: int = 0
    ejected_until: float = -math.inf
    warm_at: float = 0.0
    succeeded_at: float = -math.inf
    give_ups: int = 0  # clients that left unanswered since its last reply
    silent_s: float = 0.0  # the time for which any of those was waiting
    long_s: float = 0.0  # for which a request had been at work, and went on, when it last replied
    silent_until: float = -math.inf
    silent: bool = False  # it has requests that should have been answered by now
    alive_at: float = -math.inf  # when it last answered a check that was made because of that
    mute: bool = False  # it has not answered even such a check


@dataclass(slots=True)
class Standing:
    """Whether its replies look like work. Written by `suspicion`."""

    too_fast_s: float = 0.0  # a reply quicker than this is suspiciously fast
    best_s: float = math.inf  # the shortest mean service time it has had
    solid: int = 0  # replies that looked like work
    solid_log_s: float = 0.0  # the sum of the logs of their times
    streak: Counter[RequestClass] = field(default_factory=Counter)  # odd replies in a row
    odds: float = 0.0  # their log: that it is broken
    compared: dict[RequestClass, tuple[int, int]] = field(default_factory=dict)  # their counts when it was suspected
    doubted: bool = False  # its latest times may not be those of real work
    unclear: int = 0  # replies in a row that were neither odd nor clearly work
    suspect: bool = False
    accused: bool = False


@dataclass(slots=True)
class Reporting:
    """What its load report has shown. Written by `traffic`."""

    reports: bool = False
    probed: bool = False  # it is quick enough to ask for each request
    slots: int | None = None
    arrivals_mark: float = math.inf
    checks: int = 0  # requests of our own making, which it may count like any other
    checking: bool = False

    def check(self, under_way: bool) -> None:
        self.checks += under_way
        self.checking = under_way


@dataclass(slots=True)
class Tally:
    """What happened at a backend since the last batch."""

    spans: list[Span] = field(default_factory=list)
    timed: list[Timed] = field(default_factory=list)
    starts: list[tuple[float, float]] = field(default_factory=list)
    served: int = 0
    untimed: int = 0  # own requests that ended in an error or a refusal
    counted_s: float = 0.0  # service times from the backend's own counters
    counted: int = 0
    uncounted: bool = False  # another proxy made the requests, and no history of their count was kept


@dataclass(slots=True)
class Estimate:
    """How it serves. Written by `estimates`."""

    key: str = ""  # its name with the learner, which is the same in any process
    fit: Fit = field(default_factory=Fit)
    guessed: bool = True  # the fit is another backend's, or none's
    tally: Tally = field(default_factory=Tally)
    doubtful: list[Span] = field(default_factory=list)  # these count only if it turns out to be working
    counters: tuple[int, float] | None = None  # completions and busy seconds at the last report
    finished: int = 0  # since the last update: our requests, and everyone's by its counters
    counted: int = 0
    work_per_s: float = 0.0  # requests it finishes, smoothed over about ten seconds
    measured_at: float = -math.inf
    lingers_after_s: float = math.inf
    quickest_s: float | None = None  # of its replies, scaled to the mean request
    token_s: float | None = None  # between two tokens of late, for a request alone
    served: int = 0  # its own requests, whatever it shares a curve with

    @property
    def service_s(self) -> float:
        return self.fit.curve.service_s

    @property
    def known(self) -> bool:
        return self.fit.requests >= _MEASURED

    @property
    def unfounded(self) -> bool:
        """Even requests that run side by side end in order, and can pass for short ones that queue at one slot.

        But then none has ever been as quick as the curve says.
        """
        return self.guessed or (self.quickest_s or 0.0) > _NEVER_AS_QUICK * self.service_s


@dataclass(slots=True)
class Place:
    """Its place in the fleet. Written by `pool`."""

    tier: "Tier[Backend] | None" = None  # None while it is out of the regular choice
    speed_class: str = "fast"
    curve: Curve = field(default_factory=lambda: Fit().curve)  # that routing goes by
    slots: int = 1  # the knee of that curve
    limited: bool = False  # whether that is more than a guess
    cap: float = math.inf  # slots that were configured or reported


@dataclass(slots=True)
class Limit:
    """How many of our requests it may have. Written by `limits`."""

    most: float = math.inf
    own: float = math.inf  # what that would be without peers
    ceiling: float = math.inf  # that not even a test of the limit passes
    done: float = 0.0  # `Replies.done`, as last seen
    done_per_s: float = 0.0


@dataclass(slots=True, eq=False)
class Backend:
    endpoint: Endpoint
    settings: Settings = field(default_factory=Settings)
    load: Load = field(default_factory=Load)
    replies: Replies = field(default_factory=Replies)
    recorder: Recorder = field(default_factory=Recorder)
    health: Health = field(default_factory=Health)
    standing: Standing = field(default_factory=Standing)
    reporting: Reporting = field(default_factory=Reporting)
    estimate: Estimate = field(default_factory=Estimate)
    place: Place = field(default_factory=Place)
    limit: Limit = field(default_factory=Limit)

    @property
    def healthy(self) -> bool:
        return self.health.state is State.HEALTHY

    @property
    def expected(self) -> bool:
        """Whether it is healthy, or has yet to get a verdict on its first checks."""
        return self.healthy or (self.health.state is State.UNCHECKED and self.health.failed_checks < 2)

    @property
    def on_duty(self) -> bool:
        """Whether it is meant to get new requests, healthy or not. A backup is only while it is in service."""
        return not self.settings.draining and (not self.settings.backup or self.place.tier is not None)

    @property
    def problem(self) -> str:
        accusation = "its replies are errors, or come far too soon, so it gets no more than its share"
        return self.health.problem or (accusation if self.standing.accused else "")

    @property
    def idle(self) -> bool:
        """Whether it has a free slot."""
        return self.load.total < self.place.slots

    def fullness(self, more: int = 0) -> float:
        return (self.load.total + more) / self.place.slots

    @property
    def concurrency(self) -> int | None:
        """Its knee or, while that is not known, the least that it can be."""
        if self.place.limited:
            return self.place.slots
        return None if self.estimate.guessed else self.estimate.fit.concurrency[0]

    @property
    def capacity_per_s(self) -> float | None:
        """Where that is known, the middle of its range: the curve leaves out a drag that is only likely."""
        concurrency, fit = self.concurrency, self.estimate.fit
        low, high = fit.capacity_per_s
        if high and self.limited and self.estimate.known and self.place.curve == fit.curve:
            return math.sqrt(low * high)
        curve = self.place.curve if self.place.limited else self.estimate.fit.curve
        if not (concurrency and self.estimate.known):
            return None
        return max(curve.rate_per_s(concurrency), 0.0 if self.limited else self.estimate.work_per_s)

    @property
    def limited(self) -> bool:
        return self.place.limited

    @property
    def open(self) -> bool:
        load = self.load
        return load.working + load.departed + load.peers < self.limit.most

    @property
    def takes_ahead(self) -> bool:
        return self.limited and self.load.ours == self.limit.most and self.limit.most != self.settings.slots

    @property
    def capped(self) -> bool:
        return self.load.ours >= self.place.cap

    def cost(self, wait_weight: float = 1.0) -> float:
        """The last factor prefers the emptier of two that are otherwise equal."""
        service_s, knee, drag, _ = self.place.curve
        return cost_s(service_s, knee, drag, self.load.total, wait_weight) * (1 + 1e-9 * self.load.rank)
