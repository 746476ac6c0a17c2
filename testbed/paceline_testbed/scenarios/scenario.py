"""What to plan, simulate or emulate: workers, traffic over time, events and contenders. See docs/scenarios.md."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from paceline_dispatcher.settings import tomlfile
from paceline_dispatcher.settings.config import SpeedClass
from paceline_dispatcher.settings.policy import PolicySettings
from paceline_dispatcher.settings.tomlfile import (
    Count,
    Duration,
    File,
    Number,
    Positive,
    Seconds,
    Seed,
    Table,
    Whole,
    up_to,
    word,
)
from paceline_planner import Curve, Fleet, Group, InputError, Sizes, System, limits, progress
from paceline_planner.curve import UNLIMITED
from paceline_planner.errors import counted, suggest, within
from paceline_planner.units import show
from paceline_testbed.scenarios.clients import MOST_USERS, Clients
from paceline_testbed.scenarios.contenders import Contender, check_name, contenders, for_fleet
from paceline_testbed.scenarios.mix import RequestClass, Requests, normalised
from paceline_workers import schedule

AtOnce = Annotated[Count, up_to(limits.AT_ONCE)]
Ratio = Annotated[Positive, Field(ge=1 / limits.SPREAD), up_to(limits.SPREAD)]


class Workers(Table):
    name: str | None = None
    count: Annotated[Whole, up_to(limits.GROUP)] = 1
    service_time: Duration
    cores: AtOnce | None = None
    slots: AtOnce | None = Field(None, validate_default=True)  # the most that run at once
    drag: Annotated[Number, Field(le=1)] = 0.0
    report: bool = True
    label: SpeedClass | None = Field(None, alias="class")
    duty: Annotated[Positive, Field(le=1)] | None = None

    @field_validator("slots")
    @classmethod
    def _one_unless_cores(cls, slots: int | None, info: ValidationInfo) -> int | None:
        return slots or (None if info.data.get("cores") else 1)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        schedule.check(self.slots, self.cores, self.drag, self.duty)
        return self

    def summary(self) -> str:
        parts = [
            f"{self.count} × {self.name or self.label or 'worker'} at {show(self.service_time)}",
            f"{self.slots} slots" if (self.slots or 0) > 1 else "",
            counted(self.cores, "core") if self.cores else "",
            f"drag {self.drag:g}" if self.drag else "",
            "" if self.report else "no load report",
        ]
        return ", ".join(filter(None, parts))


class Burst(Table):
    factor: Ratio
    every: Duration
    length: Duration

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.length >= self.every:
            raise InputError("a burst's length must be less than `every`")
        return self


class Stage(Table):
    duration: Duration
    load: Ratio | None = None
    rate: Positive | None = None
    users: Annotated[Count, up_to(MOST_USERS)] | None = None  # each waits for its reply before it asks again
    ramp_to: Number | None = None  # in the same unit as the load or rate
    burst: Burst | None = None

    @model_validator(mode="after")
    def _has_one_level(self) -> Self:
        if [self.load, self.rate, self.users].count(None) != 2:
            raise InputError(
                "give either load (a share of capacity), rate (requests a second) "
                "or users (clients that each wait for their reply)"
            )
        if self.users and (self.ramp_to is not None or self.burst):
            raise InputError("ramp_to and burst need a load or rate; to change the number of users, add a stage")
        if self.burst:
            limits.at_most("bursts in a stage", self.duration / self.burst.every, limits.BURSTS)
        return self


class Event(Table):
    at: Seconds
    action: Annotated[str, word("action", ("die", "slow", "join", "resize"))]
    workers: str
    count: Count = 1
    factor: Ratio | None = None
    cores: AtOnce | None = None

    @model_validator(mode="after")
    def _has_what_its_action_needs(self) -> Self:
        if (self.factor is None) == (self.action == "slow"):
            raise InputError('action = "slow" needs a factor, and no other action takes one')
        if (self.cores is None) == (self.action == "resize"):
            raise InputError('action = "resize" needs cores, and no other action takes them')
        return self


class TraceFile(Table):
    file: File
    time_column: str | None = None
    size_column: str | None = None
    time_unit: str | None = None
    log_format: str | None = None
    load: Positive | None = None  # without load or rate, the trace keeps its own pace
    rate: Positive | None = None
    rows: Count | None = None
    duration: Duration | None = None

    @model_validator(mode="after")
    def _has_one_level(self) -> Self:
        if self.load and self.rate:
            raise InputError("give load or rate, not both")
        return self


@dataclass(frozen=True)
class Machine:
    """One worker at one time."""

    name: str
    group: str
    spec: Workers
    service_s: float
    cores: int | None
    up: bool = True

    @property
    def curve(self) -> Curve:
        knee = schedule.knee(self.spec.slots, self.cores)
        threads = self.spec.slots or UNLIMITED
        return Curve(self.service_s, knee, self.spec.drag, threads if threads > knee else 0)

    def after(self, event: Event) -> "Machine":
        if event.action != "resize":
            return replace(self, service_s=self.spec.service_time * (event.factor or 1), up=event.action != "die")
        if self.cores is None:
            raise InputError(f"the event at {event.at:g} s resizes {self.group!r}, so those [[workers]] need cores")
        return replace(self, cores=event.cores)


def fleet_of(machines: list[Machine]) -> tuple[Fleet, list[int]]:
    """The fleet that is up, and the machines' numbers in the fleet's order."""
    alike: dict[tuple[Curve, str | None], list[int]] = {}
    for number, machine in sorted(enumerate(machines), key=lambda pair: pair[1].service_s):
        if machine.up:
            alike.setdefault((machine.curve, machine.spec.label), []).append(number)
    if not alike:
        raise InputError("there are no workers; give --k-fast and --k-slow, or a scenario with [[workers]]")
    fleet = Fleet(tuple(Group.of(len(numbers), *key) for key, numbers in alike.items()))
    return fleet, [number for numbers in alike.values() for number in numbers]


def _starting(workers: Sequence[Workers], events: Sequence[Event]) -> dict[str, list[Machine]]:
    """Each group's machines, those that join later included."""
    names = [(w.name or w.label or f"group{i}") for i, w in enumerate(workers, 1)]
    specs = {name.lower(): (name, spec) for name, spec in zip(names, workers, strict=True)}
    if len(specs) < len(names):
        raise InputError("two groups of [[workers]] have the same name; give each its own")
    counts = {group: spec.count for group, (_, spec) in specs.items()}
    for event in events:
        group = event.workers.lower()
        if group not in specs:
            raise InputError(f"an event names the unknown workers {event.workers!r}; {suggest(group, specs)}")
        counts[group] += event.count if event.action == "join" else 0
        limits.at_most(f"workers in {group!r}, with those that join", counts[group], limits.GROUP)
    limits.at_most("workers, with those that join", sum(counts.values()), limits.WORKERS)
    limits.at_most("workers times events", sum(counts.values()) * len(events), limits.WORKER_STEPS)
    return {
        group: [
            Machine(f"{name}-{i + 1}", group, spec, spec.service_time, spec.cores, i < spec.count)
            for i in range(counts[group])
        ]
        for group, (name, spec) in specs.items()
    }


def _timeline(workers: Sequence[Workers], events: Sequence[Event]) -> list[tuple[float, list[Machine]]]:
    machines: list[Machine] = []
    up: dict[str, list[int]] = {}
    unused: dict[str, list[int]] = {}
    for group, members in _starting(workers, events).items():
        up[group] = [i for i, machine in enumerate(members, len(machines)) if machine.up]
        unused[group] = [i for i, machine in enumerate(members, len(machines)) if not machine.up]
        machines += members
    timeline = [(-1.0, machines)]
    for event in progress.track("applying events", sorted(events, key=lambda event: event.at)):
        group = event.workers.lower()
        able = unused[group] if event.action == "join" else up[group]
        if len(able) < event.count:
            raise InputError(f"the event at {event.at:g} s needs {event.count} of {group!r}, and {len(able)} are up")
        chosen = able[: event.count]
        machines = list(machines)
        for i in chosen:
            machines[i] = machines[i].after(event)
        if event.action in ("join", "die"):
            del able[: event.count]
        if event.action == "join":
            up[group] += chosen
        if not any(up.values()):
            raise InputError(f"the event at {event.at:g} s leaves no worker")
        timeline.append((event.at, machines))
    return timeline


@dataclass
class _Course:
    """What the events make of the workers."""

    workers: tuple[Workers, ...]
    events: tuple[Event, ...]

    def __post_init__(self) -> None:
        self.timeline = _timeline(self.workers, self.events)
        self.fleets: dict[int, tuple[Fleet, list[int]]] = {}  # by `index`

    def index(self, at_s: float) -> int:
        return bisect(self.timeline, at_s, key=lambda state: state[0]) - 1


class Scenario(PolicySettings):
    name: str = "Paceline run"
    description: str = ""
    seed: Seed = 1
    sizes: str | None = None
    cv2: Number | None = None
    dispatchers: Annotated[Count, up_to(limits.DISPATCHERS)] = 1
    delay: Seconds = 0.0  # for plan and simulate; emulate measures its own
    compare: tuple[Annotated[str, AfterValidator(check_name)], ...] = ()
    warm_up: Seconds | None = None
    speedup: Positive = 1.0  # emulate runs this many times faster than the scenario's clock
    processes: Count | None = None
    workers: tuple[Workers, ...] = ()
    requests: tuple[Requests, ...] = ()
    clients: Clients = Clients()
    stages: tuple[Stage, ...] = ()
    events: tuple[Event, ...] = ()
    trace: TraceFile | None = None
    _known: _Course | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        limits.at_most("contenders", len(self.compare), limits.CONTENDERS)
        self.size_distribution()
        if bool(self.stages) == bool(self.trace):
            raise InputError("give either [[stages]] or a [trace], to say what traffic arrives")
        if self.mix() and self.trace:
            raise InputError("a trace brings its own requests, so it cannot be used with [[requests]]")
        length_s = sum(stage.duration for stage in self.stages)
        for event in self.events:
            if self.stages and event.at >= length_s:
                raise InputError(
                    f"the event at {event.at:g} s comes after the last stage, which ends at {length_s:g} s"
                )
        if self.model == "mean-field" and self.has_drag:
            raise InputError("the mean-field model does not cover drag; use the finite model")
        self.timeline()
        times_s = [group.service_time for group in self.workers if group.count] or [1.0]
        within("the longest service time over the shortest", max(times_s) / min(times_s), 1, limits.SPREAD)
        return self

    @property
    def has_drag(self) -> bool:
        return any(group.drag for group in self.workers)

    @property
    def has_users(self) -> bool:
        return any(stage.users for stage in self.stages)

    @property
    def clients_react(self) -> bool:
        """Whether the traffic depends on the replies, which no model here covers."""
        return self.clients.react or self.has_users

    def left_out_of_models(self) -> list[str]:
        """Notes for `plan` and `simulate`. Raises InputError if they have no answer at all."""
        if self.has_users:
            raise InputError("only emulate runs a stage with users; for plan and simulate, give a load or rate")
        note = "These figures leave out [clients]: here no client hangs up or tries again. Only emulate runs those."
        return [note] if self.clients.react else []

    def can_probe(self, settings: PolicySettings) -> bool:
        """If any worker gives no report, the model has each dispatcher go by its own counts."""
        return settings.load_source != "local" and all(group.report for group in self.workers)

    def size_distribution(self) -> Sizes:
        return Sizes.of(self.sizes, self.cv2)

    def mix(self) -> list[RequestClass]:
        return normalised(self.requests)

    def contenders(self) -> list[Contender]:
        named = contenders(self, self.compare)
        has_workers = any(group.count for group in self.workers)
        return [for_fleet(contender, self.fleet()) for contender in named] if has_workers else named

    def _course(self) -> _Course:
        """Worked out once, unless this is a copy with other workers or events."""
        known = self._known
        if known is None or known.workers is not self.workers or known.events is not self.events:
            known = self._known = _Course(self.workers, self.events)
        return known

    def timeline(self) -> list[tuple[float, list[Machine]]]:
        """Every worker's state from the start, and after each event. Those that join later start out down."""
        return self._course().timeline

    def machines(self, at_s: float = -1.0) -> list[Machine]:
        return self.timeline()[self._course().index(at_s)][1]

    def members(self, at_s: float = -1.0) -> tuple[Fleet, list[int]]:
        """As `fleet_of` gives them."""
        course = self._course()
        index = course.index(at_s)
        if index not in course.fleets:
            course.fleets[index] = fleet_of(self.machines(at_s))
        return course.fleets[index]

    def fleet(self, at_s: float = -1.0) -> Fleet:
        return self.members(at_s)[0]

    def summary(self) -> str:
        """The fleet, for a report."""
        return "; ".join(group.summary() for group in self.workers)

    def system(self, rate_per_s: float, at_s: float = -1.0, sizes: Sizes | None = None) -> System:
        sizes = sizes or self.size_distribution()
        classes = tuple((kind.share, kind.cost) for kind in self.mix())
        probing = self.can_probe(self)
        fleet = self.fleet(at_s)
        load = float(f"{rate_per_s / fleet.capacity_per_s:.9g}")  # without the error of making a rate from it
        within("the load (the rate over the fleet's capacity)", load, 1 / limits.SPREAD, limits.SPREAD)
        return System(fleet, rate_per_s, sizes, self.dispatchers, probing, self.delay, classes=classes)


def shipped() -> dict[str, Path]:
    folder = Path(str(files("paceline_testbed").joinpath("scenarios")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find(source: str | Path) -> Path:
    """A file, or the name of a scenario that comes with Paceline."""
    path = Path(source) if Path(source).is_file() else shipped().get(str(source).lower(), Path(source))
    if not path.exists():
        raise InputError(
            f"there is no scenario file {source}; those that come with Paceline are {', '.join(shipped())}"
        )
    return path


def load(source: str | Path, overrides: dict[str, Any] | None = None) -> Scenario:
    path = find(source)
    scenario = tomlfile.load(Scenario, path, overrides)
    if scenario.trace and "trace" not in (overrides or {}):
        trace = scenario.trace.model_copy(update={"file": path.parent / scenario.trace.file})
        scenario = scenario.model_copy(update={"trace": trace})
    return scenario
