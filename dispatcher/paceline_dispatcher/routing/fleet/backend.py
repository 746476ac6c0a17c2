"""What the dispatcher knows of one backend. Each part has one writer, which its docstring names."""

import math
import sys
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import lru_cache
from typing import Final, NamedTuple

from paceline_dispatcher.routing.fleet.fit import MEASURED_REQUESTS, Fit
from paceline_dispatcher.routing.fleet.load import Load
from paceline_dispatcher.routing.fleet.recorder import Recorder
from paceline_dispatcher.routing.fleet.replies import Replies
from paceline_dispatcher.routing.fleet.tier import Tier
from paceline_dispatcher.routing.traffic.classes import RequestClass
from paceline_planner.curve import Curve, cost_s

Span = tuple[int, int, str, float | None]  # the changes that began and ended a request, its class and service time

# A curve is unfounded if even the quickest reply took this many times its service time.
_NEVER_AS_QUICK_FACTOR: Final = 1.5
# Each request at a backend adds this share to its cost, so that the emptier of two equals is chosen.
_TIE_BREAK: Final = 1e-9
# The simulator compiles this function, which must therefore stay plain Python. A fleet asks it few different questions.
_REMEMBERED_COSTS: Final = 4096
_cost_s: Final = lru_cache(_REMEMBERED_COSTS)(cost_s)


class Endpoint(NamedTuple):
    """One address behind a configured URL. Its identity: a backend with the same endpoint keeps its counts."""

    url: str
    host: str  # an IP address, or the path of a Unix socket
    port: int
    server_name: str = ""  # the URL's host, for TLS
    tls: bool = False
    prefix: str = ""  # goes before every path
    pod: str = ""  # its name, for a backend in Kubernetes

    @property
    def handle(self) -> str:
        """What `paceline ctl` knows it by. A pod's address may go to another pod."""
        return self.pod or self.address

    @property
    def unix(self) -> bool:
        return self.url.startswith("unix:")

    @property
    def in_kubernetes(self) -> bool:
        return self.url.startswith("k8s:")

    @property
    def address(self) -> str:
        if self.unix:
            return self.url
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def authority(self) -> str:
        """The Host of requests that bring none."""
        if self.in_kubernetes:
            return self.address
        return "localhost" if self.unix else self.url.partition("://")[2].removesuffix(self.prefix)


@dataclass(frozen=True)
class Settings:
    """What the user says of the backend. Replaced whole, by `router`."""

    label: str | None = None
    name: str | None = None
    slots: int | None = None
    draining: bool = False
    headers: tuple[tuple[str, str], ...] = field(default=(), repr=False)  # these may be secrets
    models: tuple[str, ...] = ()
    backup: bool = False
    http2: bool = False
    traffic: float | None = None  # a canary's share of new requests and sessions
    kinds: tuple[str, ...] = ()  # of machine that it shares with other backends, the closest first


class State(Enum):
    UNCHECKED = auto()  # it has yet to pass its first health check
    HEALTHY = auto()
    FAILING = auto()  # ejected, but worth a try when no other is left
    DOWN = auto()  # ejected, and cannot be reached


@dataclass(slots=True)
class Health:
    """Whether the backend is in service. Written by `ejection`."""

    state: State = State.HEALTHY
    problem: str = ""
    failed_checks: int = 0  # in a row
    back_off_s: float = 0.0  # of its last ejection
    ejected_until: float = -math.inf
    warm_at: float = -math.inf  # when its slow start ends
    succeeded_at: float = -math.inf


@dataclass(slots=True)
class Silence:
    """The time since the backend's last reply. Written by `silence`."""

    lasted_s: float = 0.0  # for which it has had requests of classes that other backends answered
    abandoned: int = 0  # requests whose clients have left meanwhile
    kinds: set[RequestClass] = field(default_factory=set)  # of the requests that it has had meanwhile
    overdue: bool = False  # it is to be asked whether it is alive
    mute: bool = False  # it has not answered that either
    looked_at: float = -math.inf


@dataclass(slots=True)
class Pace:
    """Whether the backend's replies come too soon to be work. Written by `hollow`."""

    quick_s: float = 0.0  # a reply to the mean request that takes less than this is quick
    at_once_s: float = 0.0  # so is one that takes less than this, whatever its class usually takes
    quick_run: int = 0  # rises with each quick reply, and is halved by any other
    exempt: int = 0  # so many more replies count as work whatever their time


@dataclass(slots=True)
class Comparison:
    """A backend's recent replies to one request class, since it gave a bad one."""

    replies: float = 0.0
    bad: float = 0.0
    # The class's own totals less these two are the other backends' replies in the same time.
    not_others: float = 0.0
    not_others_bad: float = 0.0


@dataclass(slots=True)
class Standing:
    """How the backend's replies compare with the others'. Written by `bad_replies`."""

    comparisons: dict[RequestClass, Comparison] = field(default_factory=dict)
    replies: float = 0.0  # of all classes, while there is any comparison
    bad_share: float = 0.0  # of those
    chance_of_run: float = 1.0  # of the good replies since its last bad one, at that share
    fails: bool = False  # its last bad reply was a failure, and not a 4xx or too quick
    sidelined: bool = False
    sidelined_at: float = math.inf
    strikes: int = 0  # bad replies since then, each just after good ones of the others
    suspect: bool = False  # it has had enough of those for the operator to be told
    excess: float = 0.0  # bad replies that the others' do not explain, or 0 if it is not sidelined
    excess_share: float = 0.0
    trust: float = 1.0  # the part of its fair share of requests that it gets while it is sidelined


@dataclass(slots=True)
class Reporting:
    """What the backend's load report has shown. Written by `reports`."""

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
    """What has happened at the backend since the learner was last told. Written by `gathering`."""

    spans: list[Span] = field(default_factory=list)
    held_back: list[Span] = field(default_factory=list)  # quick ones, which count only if it turns out to be working
    starts: list[tuple[float, float]] = field(default_factory=list)
    served: int = 0
    untimed: int = 0  # own requests that ended in an error or a refusal
    counted_s: float = 0.0  # service times from the backend's own counters
    counted: int = 0
    uncounted: bool = False  # another proxy made the requests, and no history of their count was kept


@dataclass(slots=True)
class Estimate:
    """How the backend serves. Written by `estimates`, apart from the counts that its own methods keep."""

    key: str = ""  # its name with the learner, which is the same in any process
    fit: Fit = field(default_factory=Fit)
    guessed: bool = True  # the fit is another backend's, or none's
    like_its_kind: bool = False  # that other backend ran on the same kind of machine
    counters: tuple[int, float] | None = None  # completions and busy seconds at the last report
    finished: int = 0  # our requests, since the last update
    counted: int = 0  # everyone's requests by its counters, since the last update
    work_per_s: float = 0.0  # requests it finishes, smoothed over about ten seconds
    measured_at: float = -math.inf  # the last update before which it had finished any
    quickest_s: float = math.inf  # of its replies, scaled to the mean request
    served: int = 0  # its own requests, whatever it shares a curve with

    def take(self, fit: Fit) -> None:
        if 2 * fit.requests < self.fit.requests:  # the learner has dropped the earlier requests
            self.quickest_s = math.inf
        self.fit = fit
        self.guessed = False

    def count(self, served: int, quickest_s: float = math.inf) -> None:
        """So many more of our requests have been served."""
        self.finished += served
        self.served += served
        self.quickest_s = min(self.quickest_s, quickest_s)

    def read_counters(self, counters: tuple[int, float] | None) -> tuple[int, float]:
        """Take the counters of a load report. Returns the requests and the seconds that are new in them."""
        before = self.counters
        if not (counters and before) or min(counters[0] - before[0], counters[1] - before[1]) < 0:  # it has restarted
            self.counters = counters
        elif counters[0] > before[0]:  # time that is counted before its request has ended waits for that
            self.counters = counters
            self.counted += counters[0] - before[0]
            return counters[0] - before[0], counters[1] - before[1]
        return 0, 0.0

    @property
    def service_s(self) -> float:
        return self.fit.curve.service_s

    @property
    def known(self) -> bool:
        return self.fit.requests >= MEASURED_REQUESTS

    @property
    def always_crowded(self) -> bool:
        """Whether the backend has had too many requests to show its knee, and the order of its replies has not."""
        fewest, most = self.fit.concurrency
        return self.fit.vague and fewest != most

    @property
    def unfounded(self) -> bool:
        """Whether the curve is no evidence of a knee.

        Requests of equal size that run side by side end in order, and can pass for short ones that queue at one slot.
        But then none has ever been as quick as the curve says.
        """
        return self.always_crowded or math.inf > self.quickest_s > _NEVER_AS_QUICK_FACTOR * self.service_s

    @property
    def uncrowded_s(self) -> float:
        """How long a request takes without any crowding. Until there is a curve, only the quickest reply tells."""
        return self.service_s if self.fit.requests else max(self.quickest_s, sys.float_info.epsilon)


@dataclass(slots=True)
class Place:
    """The backend's place in the fleet. Written by `pool`."""

    tier: "Tier[Backend] | None" = None  # None while it is out of the regular choice
    speed_class: str = "fast"
    class_index: int = 0  # of that among the plan's classes, quickest first
    curve: Curve = field(default_factory=lambda: Fit().curve)  # the one that routing goes by
    slots: int = 1  # the knee of that curve
    limited: bool = False  # whether the knee is more than a guess
    cap: float = math.inf  # slots that were configured


@dataclass(slots=True)
class Limit:
    """How many of our requests the backend may have. Written by `limits`."""

    most: float = math.inf
    own: float = math.inf  # what that would be without peers
    steady: float = math.inf  # what that would be between tests, if no clients were leaving
    done: float = 0.0  # `Replies.done`, as last seen
    done_per_s: float = 0.0
    served: int = 0  # `Estimate.served`, as last seen
    served_per_s: float = 0.0  # replies that reach their clients


@dataclass(slots=True, eq=False)
class Backend:
    endpoint: Endpoint
    settings: Settings = field(default_factory=Settings)
    load: Load = field(default_factory=Load)
    replies: Replies = field(default_factory=Replies)
    recorder: Recorder = field(default_factory=Recorder)
    health: Health = field(default_factory=Health)
    silence: Silence = field(default_factory=Silence)
    pace: Pace = field(default_factory=Pace)
    standing: Standing = field(default_factory=Standing)
    reporting: Reporting = field(default_factory=Reporting)
    tally: Tally = field(default_factory=Tally)
    estimate: Estimate = field(default_factory=Estimate)
    place: Place = field(default_factory=Place)
    limit: Limit = field(default_factory=Limit)

    @property
    def healthy(self) -> bool:
        return self.health.state is State.HEALTHY

    @property
    def expected(self) -> bool:
        """Whether the backend is healthy, or has yet to get a verdict on its first checks."""
        return self.healthy or (self.health.state is State.UNCHECKED and self.health.failed_checks < 2)

    @property
    def on_duty(self) -> bool:
        """Whether the backend is meant to get new requests, healthy or not.

        A backup or a canary is only while it stands in for the others.
        """
        is_apart = self.settings.backup or self.settings.traffic is not None
        return not self.settings.draining and (not is_apart or self.place.tier is not None)

    @property
    def problem(self) -> str:
        suspicion = "more of its replies than of the others' are errors, or come far too soon"
        return self.health.problem or (suspicion if self.standing.suspect else "")

    @property
    def told_slots(self) -> int | None:
        """The slots that were configured, or else reported."""
        return self.settings.slots or self.reporting.slots

    @property
    def requests(self) -> int:
        return self.load.total

    @property
    def curve(self) -> Curve:
        return self.place.curve

    @property
    def idle(self) -> bool:
        """Whether the backend has a free slot."""
        return self.load.total < self.place.slots

    def fullness(self, more: int = 0) -> float:
        return (self.load.total + more) / self.place.slots

    @property
    def concurrency(self) -> int | None:
        """The backend's knee or, while that is not known, the least that it can be."""
        if self.place.limited:
            return self.place.slots
        return None if self.estimate.guessed else self.estimate.fit.concurrency[0]

    @property
    def capacity_per_s(self) -> float | None:
        """What the backend can finish or, while its knee is not known, the least that this can be."""
        fit = self.estimate.fit
        if not self.estimate.known:
            return None
        if not self.limited:
            return max(fit.curve.rate_per_s(fit.concurrency[0]), self.estimate.work_per_s)
        low, high = fit.capacity_per_s
        # The middle of the range is better than the curve, which leaves out a drag that is only likely.
        return math.sqrt(low * high) if high and self.place.curve == fit.curve else self.place.curve.capacity_per_s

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
        service_s, knee, drag, _ = self.place.curve
        return _cost_s(service_s, knee, drag, self.load.total, wait_weight) * (1 + _TIE_BREAK * self.load.rank)
