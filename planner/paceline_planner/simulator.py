"""Any policy on a finite fleet, in simulated time."""

import math
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from paceline_planner import lanes, limits, progress
from paceline_planner.errors import InputError, within
from paceline_planner.fleet import Fleet, System
from paceline_planner.intervals import BATCHES, SMALLEST_BATCH, half_width, keeps_growing
from paceline_planner.kernel import arrays
from paceline_planner.kernel.arrays import Floats
from paceline_planner.kernel.loop import run
from paceline_planner.kernel.rules import BRANCHES, OWN
from paceline_planner.own.simulated import asking
from paceline_planner.plan import Plan
from paceline_planner.prediction import Prediction

_SCANNED = 64  # slots, beyond which a heap finds the next finish sooner than a scan
_BACKLOG = 1 << 18  # requests in the system at once, beyond the slots, at which a Poisson run is given up as unstable
_LOOK_S = 0.1  # between looks at the kernel's progress


@dataclass(frozen=True)
class Phase:
    """From `start_s` on, this fleet and plan apply. Requests already sent finish as they would have."""

    start_s: float
    fleet: Fleet
    plan: Plan
    members: Sequence[int]  # a number for each backend, group by group, that follows it from phase to phase
    weights: Sequence[float] | None = (
        None  # along `members`, in place of slots: makes jsq-d another's least-connections
    )


def _most_classes(phases: Sequence[Phase]) -> int:
    return max(len(phase.plan.class_names) for phase in phases)


def _schedule(phases: Sequence[Phase], system: System) -> arrays.Schedule:
    count = 1 + max(max(phase.members) for phase in phases)
    schedule = arrays.Schedule(
        phases=np.zeros(len(phases), arrays.PHASE),
        placed=np.zeros((len(phases), count), arrays.PLACED),
        groups=np.zeros((len(phases), max(len(phase.fleet.groups) for phase in phases)), arrays.GROUP),
        queries=np.zeros((len(phases), _most_classes(phases)), arrays.QUERY),
        order=np.zeros((len(phases), count), np.int64),
        weights=np.zeros((len(phases), count)),
    )
    schedule.placed["group"] = arrays.NONE
    for row, phase in enumerate(phases):
        plan, groups = phase.plan, phase.fleet.groups
        members = np.array(phase.members)
        group = np.repeat(np.arange(len(groups)), [g.count for g in groups])
        speed_class = np.array(plan.class_of(phase.fleet))[group]
        placed = schedule.placed[row]
        for name in ("service_s", "slots", "drag", "threads"):
            placed[name][members] = np.array([getattr(g, name) for g in groups])[group]
        placed["group"][members] = group
        placed["speed_class"][members] = speed_class
        placed["weight"][members] = placed["slots"][members] if phase.weights is None else phase.weights
        capacity_per_s = np.zeros(count)
        capacity_per_s[members] = np.array([g.curve.capacity_per_s for g in groups])[group]
        order = members if plan.rule.holds else members[np.argsort(speed_class, kind="stable")]
        schedule.order[row, : len(order)] = order
        schedule.weights[row, : len(order)] = np.cumsum(capacity_per_s[order])
        ends = np.cumsum([g.count for g in groups])
        for index, (g, gates) in enumerate(zip(groups, plan.gates(phase.fleet), strict=True)):
            schedule.groups[row, index] = (ends[index] - g.count, ends[index], *gates, g.service_s, g.drag)
        for index, settings in enumerate(zip(plan.query, plan.p_idle, plan.p_queue, strict=False)):
            begin, end = np.sum(speed_class < index), np.sum(speed_class <= index)
            schedule.queries[row, index] = (begin, end, *settings, arrays.NONE)
        probing = system.probing and plan.rule.probes(plan)
        fields = {
            "start_s": phase.start_s,
            "branch": BRANCHES.index(plan.policy) if plan.rule.compiled else OWN,
            "fast": np.sum(speed_class == 0),
            "queried": len(plan.query),
            "count": len(members),
            "groups": len(groups),
            "probing": probing,
            "probe_s": system.probe_wait_s if probing else 0.0,
            "wait_weight": plan.wait_weight if "wait_weight" in plan.rule.settings else 1.0,
        }
        for name in arrays.PHASE.names or ():
            schedule.phases[name][row] = fields[name] if name in fields else getattr(plan, name)
    return schedule


def _backends(placed: arrays.Records) -> arrays.Records:
    """Before the first request."""
    backends = np.zeros(placed.shape[1], arrays.BACKEND)
    backends["slots"] = placed["slots"].max(axis=0)
    plain = (placed["drag"] == 0) & (placed["threads"] <= placed["slots"]) & (placed["slots"] == backends["slots"])
    backends["in_turn"] = np.all(plain | (placed["group"] == arrays.NONE), axis=0) & (backends["slots"] <= _SCANNED)
    backends["root"] = backends["first"] = arrays.NONE
    return backends


def _lanes(classes: Sequence[tuple[float, float]]) -> tuple[arrays.Records, arrays.Records]:
    """The request classes, and the lanes that they use."""
    costs = [lanes.COSTS[lanes.lane(cost)] for _, cost in classes]
    used = sorted(set(costs)) or [1.0]
    below = accumulate(share for share, _ in classes)
    kinds = list(zip(below, (cost for _, cost in classes), map(used.index, costs), strict=True))
    return np.array(kinds, arrays.KIND), np.array([(cost, 0, 0) for cost in used], arrays.LANE)


def _percentiles(histogram: arrays.Ints, q: float, unit_s: float) -> Floats:
    """The q-quantile of each row, interpolated within its bin."""
    below = np.cumsum(histogram, axis=1)
    target = q * below[:, -1]
    index = np.argmax(below >= target[:, None], axis=1)
    rows = np.arange(len(histogram))
    position = index + 1 - (below[rows, index] - target) / np.maximum(histogram[rows, index], 1)
    return np.asarray(unit_s * np.exp(position / arrays.BINS_PER_E + arrays.LOWEST))


def _summarise(out: arrays.Totals, backlog_s: float, first: Phase, unit_s: float) -> Prediction:
    counts = out.histogram.sum(axis=1)
    filled, whole = out.histogram[counts > 0], out.histogram.sum(axis=0, keepdims=True)
    classes = zip(first.plan.class_names, first.plan.by_class(first.fleet), out.by_class, out.length_s, strict=False)
    utilisation, class_mean_s, lengths = {}, {}, {}
    for name, groups, (requests, response_s, service_s), length_s in classes:
        if groups and length_s.sum() > 0:
            slots = sum(g.capacity_per_s * g.service_s for g in groups) / sum(g.count for g in groups)
            utilisation[name] = min(1.0, float(service_s / (length_s.sum() * slots)))
            lengths[name] = np.trim_zeros(length_s / length_s.sum(), "b").tolist()
        if requests:
            class_mean_s[name] = float(response_s / requests)
    batches = {
        "mean": out.batch_s[counts > 0] / counts[counts > 0],
        "p50": _percentiles(filled, 0.5, unit_s),
        "p99": _percentiles(filled, 0.99, unit_s),
    }
    if keeps_growing(batches["mean"], backlog_s):
        return Prediction(stable=False, utilisation=utilisation)
    return Prediction(
        stable=True,
        mean_s=float(out.batch_s.sum() / counts.sum()),
        p50_s=float(_percentiles(whole, 0.5, unit_s)[0]),
        p99_s=float(_percentiles(whole, 0.99, unit_s)[0]),
        utilisation=utilisation,
        class_mean_s=class_mean_s,
        queue_lengths=lengths,
        intervals_s={name: half_width(values) for name, values in batches.items() if len(values) > 1},
        batch_means_s=tuple(batches["mean"].tolist()) if counts.min() >= SMALLEST_BATCH else (),
    )


def _given(name: str, values: ArrayLike | None) -> Floats:
    array = np.zeros(0) if values is None else np.require(values, np.float64, ["C", "W"])
    if values is not None and not (array.ndim == 1 and len(array) and np.isfinite(array).all() and array.min() >= 0):
        raise InputError(f"{name} must be a list of numbers, none below 0")
    return array


def _run(schedule: arrays.Schedule, traffic: arrays.Traffic, state: arrays.State, out: arrays.Totals) -> float:
    """Neither compiled code nor the compiler heeds Ctrl-C. So they get their own thread, and this one waits."""
    if threading.current_thread() is not threading.main_thread():  # gets no signals, and may be counting its CPU time
        return run(schedule, traffic, state, out)
    thread = ThreadPoolExecutor(1)
    try:
        running = thread.submit(run, schedule, traffic, state, out)
        with progress.task("compiling the simulator"):
            while not (wait([running], _LOOK_S).done or state.watch["sent"][0]):
                pass
        with progress.task(f"simulating {traffic.requests:,} requests", traffic.requests) as task:
            while not wait([running], _LOOK_S).done:
                task.done = int(state.watch["sent"][0])
        return running.result()
    finally:
        state.watch["stop"] = 1
        thread.shutdown(wait=False)


def simulate(
    system: System,
    plan: Plan | Sequence[Phase],
    requests: int = 1_000_000,
    seed: int = 0,
    *,
    arrivals_s: ArrayLike | None = None,
    sizes: ArrayLike | None = None,
    warm_up: int | None = None,
    responses_s: Floats | None = None,
    classes: ArrayLike | None = None,
    sends: arrays.Records | None = None,
) -> Prediction:
    """Run `requests` Poisson arrivals, or the given ones, and leave out the first `warm_up` (a tenth by default).

    The same seed gives every plan the same arrivals and sizes. `responses_s`, if given, receives every response time.
    `classes` gives each request's index in `system.classes`, whose cost is then already part of its size in `sizes`.
    `sends`, an array of `arrays.SEND`, receives each request's backend and the time at which it was sent there.
    """
    limits.at_most("workers to simulate", system.fleet.count, limits.WORKERS)
    phases = [Phase(0.0, system.fleet, plan, range(system.fleet.count))] if isinstance(plan, Plan) else plan
    holds = any(phase.plan.rule.holds for phase in phases)
    arrivals, work = _given("arrival times", arrivals_s), _given("sizes", sizes)
    requests = len(arrivals) or len(work) or requests
    warm_up = requests // 10 if warm_up is None else warm_up
    within("requests", requests, 1, limits.REQUESTS)
    within("warm_up", warm_up, 0, requests - 1)
    if len(work) not in (0, requests) or (responses_s is not None and len(responses_s) != requests):
        raise InputError("sizes and responses_s need one entry for each arrival")
    if sends is not None and len(sends) != requests:
        raise InputError("sends needs one entry for each arrival")
    if np.any(np.diff(arrivals) < 0):
        raise InputError("arrival times must be in order")
    if holds and system.dispatchers > 1:
        raise InputError("a policy that holds requests, as hold does, is for one dispatcher; with several, use auto")
    if system.overloaded and not len(arrivals):
        return Prediction(stable=False)
    kind_of = _given("classes", classes).astype(np.int64)
    if len(kind_of) and not (len(kind_of) == len(work) and kind_of.max() < len(system.classes)):
        raise InputError("classes needs one index into system.classes for each of sizes")
    kinds, queues = _lanes(system.classes if len(kind_of) or not len(work) else ())
    schedule = _schedule(phases, system)
    backends = _backends(schedule.placed)
    slots, unit_s = backends["slots"], system.fleet.unit_s
    running = min(requests, int(slots.sum()))
    limits.at_most("requests in service at once", running, limits.HELD, "use fewer slots or requests")
    backlog = 1 << math.ceil(math.log2((len(arrivals) or min(requests, _BACKLOG)) + running + 4))
    state = arrays.State(
        streams=np.random.SeedSequence(abs(seed)).generate_state(3, np.uint64).astype(np.uint64),
        backends=backends,
        free_at=np.zeros((len(backends), min(slots.max(), _SCANNED))),
        jobs=np.empty(0 if backends["in_turn"].all() else 2 * backlog, arrays.JOB),
        private=np.zeros((system.dispatchers, len(backends)), np.int64),
        heap_at=np.empty(6 * backlog),
        heap_what=np.empty(6 * backlog, np.int64),
        lanes=queues,
        queue=np.empty((len(queues), backlog if holds else 1), arrays.WAITING),
        room=np.zeros(schedule.groups.shape[1], arrays.ROOM),
        picked=np.zeros(len(backends), np.int64),
        watch=np.zeros(1, arrays.WATCH),
        own=np.zeros(1, arrays.OWN),
        changed=np.zeros(1 << len(backends).bit_length(), np.int64),
    )
    traffic = arrays.Traffic(
        int(requests), int(warm_up), float(system.rate_per_s), arrivals, work, kinds, kind_of,
        np.array(system.sizes.values, np.float64), *system.sizes.parameters(),
        np.array(system.sizes.quantiles, np.float64), int(system.dispatchers),
        float(system.delay_s), float(system.overhead_s), float(unit_s),
    )  # fmt: skip
    out = arrays.Totals(
        histogram=np.zeros((BATCHES, arrays.BINS), np.int64),
        batch_s=np.zeros(BATCHES),
        by_class=np.zeros(_most_classes(phases), arrays.CLASS),
        length_s=np.zeros((_most_classes(phases), 200 + slots.max())),
        responses_s=np.zeros(0) if responses_s is None else responses_s,
        sends=np.zeros(0, arrays.SEND) if sends is None else sends,
    )
    with asking(phases, state, requests, seed):
        elapsed_s = _run(schedule, traffic, state, out)
    if elapsed_s < 0:
        return Prediction(stable=False)
    # Given arrivals may rise on purpose, so there the backlog must also be large against the length of the run.
    return _summarise(out, 0.05 * elapsed_s if len(arrivals) else 10 * unit_s, phases[0], unit_s)
