"""Any policy on a finite fleet, in simulated time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from paceline_planner import kernel
from paceline_planner.errors import InputError, within
from paceline_planner.fleet import Fleet, System
from paceline_planner.intervals import BATCHES, half_width, keeps_growing
from paceline_planner.kernel import Floats
from paceline_planner.plan import PAPER, POLICIES, Plan, Prediction

_BACKLOG = 1 << 18  # requests in the system at once, beyond the slots, at which a Poisson run is given up as unstable


@dataclass(frozen=True)
class Phase:
    """From `start_s` on, this fleet and plan apply. Requests already sent finish as they would have."""

    start_s: float
    fleet: Fleet
    plan: Plan
    members: Sequence[int]  # a number for each backend, group by group, that follows it from phase to phase


def _phases(phases: Sequence[Phase], system: System) -> tuple[kernel.Phases, kernel.Ints]:
    """The phases as arrays, and each backend's slots."""
    rows, backends = len(phases), 1 + max(max(phase.members) for phase in phases)
    most = max(len(phase.fleet.groups) for phase in phases)
    out = kernel.Phases(
        starts_s=np.array([phase.start_s for phase in phases], np.float64),
        service_s=np.ones((rows, backends)),
        order=np.zeros((rows, backends), np.int64),
        weights=np.zeros((rows, backends)),
        group=np.full((rows, backends), -1, np.int64),
        slow=np.zeros((rows, backends), np.int64),
        edges=np.zeros((rows, most + 1), np.int64),
        gates=np.zeros((rows, most, 3)),
        counts=np.zeros((rows, 6), np.int64),
        settings=np.zeros((rows, 4)),
    )
    slots = np.ones(backends, np.int64)
    for row, phase in enumerate(phases):
        plan, groups, members = phase.plan, phase.fleet.groups, np.array(phase.members)
        group = np.repeat(np.arange(len(groups)), [g.count for g in groups])
        slow = ~np.array(phase.fleet.fast_groups(plan.k_fast))[group]
        slots[members] = np.array([g.slots for g in groups])[group]
        out.service_s[row, members] = np.array([g.service_s for g in groups])[group]
        out.group[row, members], out.slow[row, members] = group, slow
        order = members if plan.policy == "hold" else members[np.argsort(slow, kind="stable")]
        out.order[row, : len(order)] = order
        out.weights[row, : len(order)] = np.cumsum(slots[order] / out.service_s[row, order])
        out.edges[row, 1 : len(groups) + 1] = np.cumsum([g.count for g in groups])
        out.gates[row, : len(groups), :2] = plan.gates(phase.fleet)
        out.gates[row, : len(groups), 2] = [g.service_s for g in groups]
        out.counts[row] = np.sum(~slow), len(members), len(groups), plan.d_fast, plan.d_slow, plan.d
        unprobed = plan.policy in ("hold", "random") or (
            plan.policy in (*PAPER, "sed") and not plan.d_fast + plan.d_slow
        )
        weight = plan.wait_weight if plan.policy == "sed" else 1.0
        out.settings[row] = plan.p_fast, plan.p_slow, weight, 0.0 if unprobed else system.probe_wait_s
    return out, slots


def _percentiles(histogram: kernel.Ints, q: float, unit_s: float) -> Floats:
    """The q-quantile of each row, interpolated within its bin."""
    below = np.cumsum(histogram, axis=1)
    target = q * below[:, -1]
    index = np.argmax(below >= target[:, None], axis=1)
    rows = np.arange(len(histogram))
    position = index + 1 - (below[rows, index] - target) / np.maximum(histogram[rows, index], 1)
    return np.asarray(unit_s * np.exp(position / kernel.BINS_PER_E + kernel.LOWEST))


def _summarise(out: kernel.Totals, backlog_s: float, first: Phase, unit_s: float) -> Prediction:
    counts = out.histogram.sum(axis=1)
    filled, whole = out.histogram[counts > 0], out.histogram.sum(axis=0, keepdims=True)
    classes = zip(("fast", "slow"), first.fleet.classes(first.plan.k_fast), out.by_class, out.length_s, strict=True)
    utilisation, class_mean_s, lengths = {}, {}, {}
    for name, groups, (requests, response_s, service_s), length_s in classes:
        if groups and length_s.sum() > 0:
            slots = sum(g.count * g.slots for g in groups) / sum(g.count for g in groups)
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
    )


def _given(name: str, values: ArrayLike | None) -> Floats:
    array = np.zeros(0) if values is None else np.require(values, np.float64, ["C", "W"])
    if values is not None and not (array.ndim == 1 and len(array) and np.isfinite(array).all() and array.min() >= 0):
        raise InputError(f"{name} must be a list of numbers, none below 0")
    return array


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
) -> Prediction:
    """Run `requests` Poisson arrivals, or the given ones, and leave out the first `warm_up` (a tenth by default).

    The same seed gives every plan the same arrivals and sizes. `responses_s`, if given, receives every response time.
    """
    phases = [Phase(0.0, system.fleet, plan, range(system.fleet.count))] if isinstance(plan, Plan) else plan
    policy = phases[0].plan.policy
    arrivals, work = _given("arrival times", arrivals_s), _given("sizes", sizes)
    requests = len(arrivals) or len(work) or requests
    warm_up = requests // 10 if warm_up is None else warm_up
    within("requests", requests, 1)
    within("warm_up", warm_up, 0, requests - 1)
    if len(work) not in (0, requests) or (responses_s is not None and len(responses_s) != requests):
        raise InputError("sizes and responses_s need one entry for each arrival")
    if np.any(np.diff(arrivals) < 0):
        raise InputError("arrival times must be in order")
    if policy == "hold" and system.dispatchers > 1:
        raise InputError("hold is for one dispatcher; with several, use auto")
    if system.overloaded and not len(arrivals):
        return Prediction(stable=False)
    arrays, slots = _phases(phases, system)
    backends, unit_s = len(slots), system.fleet.unit_s
    backlog = 1 << math.ceil(math.log2((len(arrivals) or min(requests, _BACKLOG)) + slots.sum() + 4))
    heap_at = np.empty(2 * backlog)
    heap_at[0] = math.inf
    state = kernel.State(
        streams=np.random.SeedSequence(abs(seed)).generate_state(3, np.uint64).astype(np.uint64),
        slots=slots,
        free_at=np.zeros((backends, slots.max())),
        in_flight=np.zeros(backends, np.int64),
        public=np.zeros(backends, np.int64),
        private=np.zeros((system.dispatchers, backends), np.int64),
        changed_at=np.zeros(backends),
        heap_at=heap_at,
        heap_what=np.empty(2 * backlog, np.int64),
        queue=np.empty((backlog if policy == "hold" else 1, 2)),
        room=np.zeros((arrays.gates.shape[1], 3), np.int64),
        picked=np.zeros(backends, np.int64),
    )
    own_counts = policy == "sed" and not phases[0].plan.d_fast + phases[0].plan.d_slow
    traffic = kernel.Traffic(
        int(requests), int(warm_up), float(system.rate_per_s), arrivals, work,
        np.array(system.sizes.values, np.float64), *system.sizes.parameters(), int(system.dispatchers),
        bool(system.probing and not own_counts), float(system.delay_s), float(system.overhead_s), float(unit_s),
    )  # fmt: skip
    out = kernel.Totals(
        histogram=np.zeros((BATCHES, kernel.BINS), np.int64),
        batch_s=np.zeros(BATCHES),
        by_class=np.zeros((2, 3)),
        length_s=np.zeros((2, 200 + slots.max())),
        responses_s=np.zeros(0) if responses_s is None else responses_s,
    )
    elapsed_s = kernel.run(POLICIES.index(policy), arrays, traffic, state, out)
    if elapsed_s < 0:
        return Prediction(stable=False)
    # Given arrivals may rise on purpose, so there the backlog must also be large against the length of the run.
    return _summarise(out, 0.05 * elapsed_s if len(arrivals) else 10 * unit_s, phases[0], unit_s)
