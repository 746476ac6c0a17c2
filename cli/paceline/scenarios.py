"""From flags, a file, or both, to a scenario."""

import re
from dataclasses import replace
from os.path import isfile
from typing import Any

from paceline.flags import FleetFlags, PolicyFlags, RunFlags, given
from paceline_dispatcher.settings import tomlfile
from paceline_planner import Fleet, InputError, limits, units
from paceline_planner.errors import positive, within
from paceline_testbed.scenarios import scenario as scenarios
from paceline_testbed.scenarios.scenario import Scenario
from paceline_workers.schedule import knee

_DURATION_S = 30.0
_FULL_RATE_PER_S = 160.0  # the emulated clock goes no faster, so that a laptop keeps up
_SHORTEST_S = 0.04  # nor makes a service time shorter, so that overhead stays small
_ANY_TRAFFIC = {"stages": [{"duration": limits.LARGEST, "load": 1}]}  # until the flags' takes its place


def lacks_traffic(flags: FleetFlags) -> bool:
    """Whether there is no file, or one that describes only a fleet."""
    return not (flags.file and tomlfile.keys(scenarios.find(flags.file)) & {"stages", "trace"})


def _in_range(flag: str, value: float) -> None:
    positive(flag, value)
    within(flag, value, limits.SMALLEST, limits.LARGEST)


def _fleet(flags: FleetFlags) -> Fleet | None:
    k_fast = flags.k_fast or 0
    k_slow = flags.k_slow or 0
    within("--k-fast", k_fast, 0, limits.GROUP)
    within("--k-slow", k_slow, 0, limits.GROUP)
    within("--slots", flags.slots, 1, limits.AT_ONCE)
    within("--cores", flags.cores, 1, limits.AT_ONCE)
    slots = knee(flags.slots, flags.cores)
    real = flags.fast_time or flags.slow_time
    if flags.k_fast is None and flags.k_slow is None:
        if real or flags.ratio is not None or flags.slots or flags.cores or flags.drag is not None:
            raise InputError(
                "speeds, slots, cores and drag need --k-fast and --k-slow, to say how many backends have them"
            )
        return None
    if not real:
        if flags.ratio is None and k_fast and k_slow:
            raise InputError("give the speeds: --ratio 5, or --fast-time 20ms --slow-time 100ms")
        return Fleet.from_ratio(k_fast, k_slow, 1.0 if flags.ratio is None else flags.ratio, slots)
    if flags.ratio is not None:
        raise InputError("give --ratio, or --fast-time and --slow-time, not both")
    times = []
    for flag, count, text in (("--fast-time", k_fast, flags.fast_time), ("--slow-time", k_slow, flags.slow_time)):
        if count and text is None:
            raise InputError(f"{flag} is missing")
        try:
            times.append(units.seconds(text or 1))
        except InputError as error:
            raise InputError(f"{flag}: {error}") from None
        _in_range(flag, times[-1])
    if k_fast and k_slow and times[0] > times[1]:
        raise InputError("--fast-time is longer than --slow-time; swap them")
    return Fleet.from_times(k_fast, k_slow, times[0], times[1], slots)


def _loads(text: str) -> list[float]:
    try:
        loads = [float(part) for part in re.split(r"\s*[,;\s]\s*", text.strip(", "))]
    except ValueError:
        raise InputError(f"--load takes numbers, such as 0.7 or 0.3,0.6,0.9, and not {text!r}") from None
    if len(loads) > 1 and 0 in loads:
        raise InputError(f"--load {text} has a load of 0; commas separate loads, so write decimals with a point")
    limits.at_most("loads", len(loads), limits.LOADS)
    return list(dict.fromkeys(loads))


def _names(texts: list[str]) -> list[str]:
    """Commas and spaces separate contenders, except inside brackets and in the path of a file that exists."""
    parts = [part.strip() for text in texts for part in re.split(r",(?![^()]*\))", text)]
    spaced = ([part] if isfile(part.partition(":")[0]) else re.split(r"\s+(?![^()]*\))", part) for part in parts)
    return [name for names in spaced for name in names if name]


def each_load(flags: FleetFlags, policy: PolicyFlags, run: RunFlags | None = None, **more: Any) -> list[Scenario]:
    """A scenario for each number in --load, or else one."""
    loads = [None] if flags.load is None else _loads(flags.load)
    if len(loads) > 1 and run and str(run.trace) == "-":
        raise InputError("standard input can be read only once; for several loads, give --trace a file")
    return [build(flags, policy, run, load=load, **more) for load in loads]


def build(
    flags: FleetFlags,
    policy: PolicyFlags,
    run: RunFlags | None = None,
    *,
    load: float | None = None,
    faster_clock: bool = False,
    duration: str | None = None,
    warm_up: str | None = None,
    processes: int | None = None,
) -> Scenario:
    """Flags override the file. `duration` and `warm_up` are on the wall clock."""
    run = run or RunFlags()
    within("--requests", run.requests, 1, limits.REQUESTS)
    source = flags.file
    fleet = _fleet(flags)
    if load is not None and flags.rate is not None:
        raise InputError("give --load or --rate, not both")
    level = given(load=load, rate=flags.rate)
    for name, value in level.items():
        _in_range(f"--{name}", value)
    within("--load", load, 1 / limits.SPREAD, limits.SPREAD)
    traffic_given = level or run.trace
    base = scenarios.load(source, _ANY_TRAFFIC if traffic_given and lacks_traffic(flags) else None) if source else None
    data: dict[str, Any] = policy.settings() | given(
        sizes=flags.sizes,
        cv2=flags.cv2,
        dispatchers=flags.dispatchers,
        delay=flags.delay,
        seed=run.seed,
        processes=processes,
    )
    if run.compare:
        names = _names(run.compare)
        data["compare"] = [policy.policy, *names] if policy.policy else names
    elif policy.policy:
        data["compare"] = []
    speedup = base.speedup if base else 1.0
    if fleet:
        within("--drag", flags.drag, 0, 1)
        fleet = Fleet(tuple(replace(group, drag=flags.drag or 0.0) for group in fleet.groups))
        sharing = given(slots=flags.slots, cores=flags.cores, drag=flags.drag)
        data["workers"] = [
            {"class": g.label, "count": g.count, "service_time": g.service_s, **sharing} for g in fleet.groups
        ]
        if faster_clock and not (flags.fast_time or flags.slow_time):
            speedup = min(_FULL_RATE_PER_S / fleet.capacity_per_s, fleet.groups[0].service_s / _SHORTEST_S)
            data["speedup"] = speedup
    duration_s = None if duration is None else units.seconds(duration) * speedup
    if duration_s is not None:
        _in_range("--duration", duration_s)
    if warm_up is not None:
        data["warm_up"] = units.seconds(warm_up) * speedup
    columns = given(
        time_column=run.time_column, size_column=run.size_column, time_unit=run.time_unit, log_format=run.log_format
    )
    if run.trace or (base and base.trace):
        kept = base.trace.model_dump(exclude={"load", "rate"} if level else None) if base and base.trace else {}
        data["stages"] = []
        data["trace"] = kept | level | columns | given(file=run.trace, rows=run.requests, duration=duration_s)
    elif columns:
        raise InputError("--time-column, --size-column, --time-unit and --log-format need --trace")
    elif level:
        if faster_clock and run.requests and duration_s is None and (flags.rate or fleet or base):
            known = fleet or (base.fleet() if base and load else None)
            total_s = run.requests / (flags.rate or (load or 0) * (known.capacity_per_s if known else 0))
            duration_s = max(total_s - data.setdefault("warm_up", total_s / 6), 0.0)
        data["stages"] = [level | {"duration": _DURATION_S * speedup if duration_s is None else duration_s}]
    elif base is None:
        raise InputError("give the traffic: --load 0.7, --rate 250, or a scenario file")
    elif duration_s:  # the same course, in less or more time
        factor = duration_s / sum(stage.duration for stage in base.stages)
        data["stages"] = [stage.model_copy(update={"duration": stage.duration * factor}) for stage in base.stages]
        data["events"] = [event.model_copy(update={"at": event.at * factor}) for event in base.events]
        data.setdefault("warm_up", base.warm_up and base.warm_up * min(factor, 1.0))
    return scenarios.load(source, data) if source else tomlfile.validate(Scenario, data)
