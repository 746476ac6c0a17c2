"""The compiled event loop behind `simulator`. It allocates nothing, so memory does not grow with the run.

Backends serve in order of arrival, so a request's finish is known when it is sent. The heap holds the moments when
counts change: a reply reaching its dispatcher, or a request becoming visible to other dispatchers' probes.

The rules restate `paceline_dispatcher.routing`; tests/dispatcher/test_routing_model.py holds the two together.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from paceline_planner import sizes

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Streams = NDArray[np.uint64]
F = TypeVar("F", bound=Callable[..., Any])

JIQ, JSQ, SED, HOLD, JSQ_D, SED_D, WJSQ_D, JIQ_PLAIN, RANDOM = range(9)  # the order of plan.POLICIES
_ARRIVALS, _SIZES, _ROUTING = range(3)  # separate streams give every plan the same traffic
BINS, BINS_PER_E, LOWEST = 4096, 128.0, -12.0  # histogram of log(response / unit_s)


def _compiled(function: F) -> F:
    # Without the runtime (_nrt) numba does no reference counting of arrays, which otherwise dominates the loop.
    options = {"nogil": True, "error_model": "numpy", "forceinline": True, "_nrt": False}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(F, numba.njit(**options)(function))


class Phases(NamedTuple):
    """One row for each stretch of time with one fleet and one plan."""

    starts_s: Floats
    service_s: Floats  # by backend
    order: Ints  # the backends present, fast class first; for hold, fastest group first
    weights: Floats  # cumulative capacity along `order`
    group: Ints  # by backend; -1 when absent
    slow: Ints  # by backend: 1 in the slow class
    edges: Ints  # where each group begins in `order`
    gates: Floats  # by group: threshold, ahead_at, service_s
    counts: Ints  # fast backends, all backends, groups, d_fast, d_slow, d
    settings: Floats  # p_fast, p_slow, wait_weight, probe time


class Traffic(NamedTuple):
    requests: int
    warm_up: int
    rate_per_s: float
    arrivals_s: Floats  # empty for Poisson arrivals
    sizes: Floats  # one for each request, or empty
    measured: Floats  # to draw from, or empty
    kind: int
    a: float
    b: float
    dispatchers: int
    probing: bool
    delay_s: float
    overhead_s: float
    unit_s: float


class State(NamedTuple):
    streams: Streams
    slots: Ints
    free_at: Floats  # by backend and slot
    in_flight: Ints
    public: Ints  # by backend: what every dispatcher can see
    private: Ints  # by dispatcher and backend: what only the sender knows of
    changed_at: Floats
    heap_at: Floats
    heap_what: Ints
    queue: Floats  # hold's ring of (arrival, size)
    room: Ints  # by group: backends with a free slot, backends with room for one ahead, next to try
    picked: Ints


class Totals(NamedTuple):
    histogram: Ints  # by batch
    batch_s: Floats  # by batch: total response time
    by_class: Floats  # requests, response time, service time
    length_s: Floats  # by class and queue length: time spent there
    responses_s: Floats  # by request, or empty


_draw = _compiled(sizes.draw)


@_compiled
def _uniform(streams: Streams, which: int) -> float:
    """SplitMix64."""
    z = streams[which] + np.uint64(0x9E3779B97F4A7C15)
    streams[which] = z
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@_compiled
def _push(at: Floats, what: Ints, n: int, when: float, event: int) -> None:
    while n > 0 and at[(n - 1) >> 1] > when:
        parent = (n - 1) >> 1
        at[n], what[n] = at[parent], what[parent]
        n = parent
    at[n], what[n] = when, event


@_compiled
def _pop(at: Floats, what: Ints, n: int) -> None:
    """Remove the earliest event, leaving `n`."""
    when, event, hole = at[n], what[n], 0
    at[n] = math.inf
    while 2 * hole + 1 < n:
        child = 2 * hole + 1
        child += at[child + 1] < at[child]
        at[hole], what[hole] = at[child], what[child]
        hole = child
    if n > 0:
        _push(at, what, hole, when, event)


@_compiled
def _best(
    rule: int, order: Ints, low: int, high: int, d: int, streams: Streams, public: Ints, private: Ints, slots: Ints,
    service_s: Floats, wait_weight: float,
) -> tuple[int, float]:  # fmt: skip
    """The cheapest of `d` backends sampled from order[low:high]. Under JIQ and JSQ an idle one costs 0."""
    best, lowest = -1, math.inf
    for i in range(low, min(low + d, high)):
        j = i + int(_uniform(streams, _ROUTING) * (high - i))
        backend = order[j]
        order[j], order[i] = order[i], backend
        load = public[backend] + private[backend]
        ahead = max(0, load - slots[backend] + 1) / slots[backend]
        if rule == SED:
            cost = service_s[backend] * (1 + wait_weight * ahead + 1e-9 * load)
        elif rule == JSQ_D:
            cost = load / slots[backend]
        elif ahead == 0:
            return backend, 0.0
        else:
            cost = ahead if rule == JSQ else 1.0
        if cost < lowest:
            best, lowest = backend, cost
    return best, lowest


@_compiled
def _weighted(d: int, count: int, order: Ints, weights: Floats, s: State, private: Ints) -> int:
    """The shortest queue among `d` different backends, each sampled in proportion to its capacity."""
    best, lowest, found = -1, math.inf, 0
    while found < min(d, count):
        target, low, high = _uniform(s.streams, _ROUTING) * weights[count - 1], 0, count - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if weights[middle] <= target else (low, middle)
        backend, fresh = order[low], True
        for i in range(found):
            fresh &= s.picked[i] != backend
        if fresh:
            s.picked[found] = backend
            found += 1
            cost = (s.public[backend] + private[backend]) / s.slots[backend] + 1e-6 * _uniform(s.streams, _ROUTING)
            if cost < lowest:
                best, lowest = backend, cost
    return best


@_compiled
def _sampled(policy: int, p: Phases, phase: int, s: State, sender: int) -> int:
    order, service_s, private = p.order[phase], p.service_s[phase], s.private[sender]
    fast, count, d_fast, d_slow, d = (
        p.counts[phase, 0], p.counts[phase, 1], p.counts[phase, 3], p.counts[phase, 4], p.counts[phase, 5]
    )  # fmt: skip
    weight = p.settings[phase, 2]
    if policy in (WJSQ_D, RANDOM):
        return _weighted(1 if policy == RANDOM else d, count, order, p.weights[phase], s, private)
    if policy > HOLD or (policy == SED and d_fast + d_slow == 0):
        rule = JSQ_D if policy == JSQ_D else JIQ if policy == JIQ_PLAIN else SED
        d = d if policy in (JSQ_D, SED_D) else count
        return _best(rule, order, 0, count, d, s.streams, s.public, private, s.slots, service_s, weight)[0]
    if fast in (0, count):
        d = d_fast + d_slow if policy == SED else max(1, d_fast if fast else d_slow)
        return _best(policy, order, 0, count, d, s.streams, s.public, private, s.slots, service_s, weight)[0]
    if d_fast + d_slow == 0:
        d_fast = int(_uniform(s.streams, _ROUTING) < p.settings[phase, 0])
        d_slow = 1 - d_fast
    a, cost_a = _best(policy, order, 0, fast, d_fast, s.streams, s.public, private, s.slots, service_s, weight)
    if cost_a == 0:
        return a
    b, cost_b = _best(policy, order, fast, count, d_slow, s.streams, s.public, private, s.slots, service_s, weight)
    if policy == SED or a < 0 or b < 0:
        return a if cost_a <= cost_b else b
    coin = _uniform(s.streams, _ROUTING)
    if cost_b == 0:
        return b if coin < p.settings[phase, 1] else a
    return a if coin < p.settings[phase, 0] else b


@_compiled
def _held(p: Phases, phase: int, s: State, waiting: int, since: float, now: float) -> tuple[int, float]:
    """A backend for the oldest waiting request, or -1 and the time at which it stops waiting for a faster one."""
    for extra in range(2):
        for group in range(p.counts[phase, 2]):
            if s.room[group, extra] == 0:
                continue
            if waiting <= p.gates[phase, group, extra]:
                if extra:
                    continue
                if now < since + p.gates[phase, group, 2]:
                    return -1, since + p.gates[phase, group, 2]
            low, high, i = p.edges[phase, group], p.edges[phase, group + 1], s.room[group, 2]
            while True:
                i = i + 1 if low <= i + 1 < high else low
                backend = p.order[phase, i]
                if s.in_flight[backend] < s.slots[backend] + extra:
                    s.room[group, 2] = i
                    return backend, math.inf
    return -1, math.inf


@_compiled
def _count(p: Phases, phase: int, s: State, out: Totals, backend: int, step: int, now: float, timed: bool) -> None:
    before, slots, group = s.in_flight[backend], s.slots[backend], p.group[phase, backend]
    s.in_flight[backend] = after = before + step
    if group >= 0:
        s.room[group, 0] += int(after < slots) - int(before < slots)
        s.room[group, 1] += int(after <= slots) - int(before <= slots)
        if timed:
            out.length_s[p.slow[phase, backend], min(before, out.length_s.shape[1] - 1)] += now - s.changed_at[backend]
    s.changed_at[backend] = now


@_compiled
def _enter(p: Phases, phase: int, s: State) -> None:
    for group in range(p.counts[phase, 2]):
        s.room[group, 0] = s.room[group, 1] = 0
    for i in range(p.counts[phase, 1]):
        backend = p.order[phase, i]
        s.room[p.group[phase, backend], 0] += s.in_flight[backend] < s.slots[backend]
        s.room[p.group[phase, backend], 1] += s.in_flight[backend] <= s.slots[backend]


@_compiled
def _next(t: Traffic, s: State, index: int, now: float) -> tuple[float, float]:
    """When request `index` arrives, and its size."""
    if index >= t.requests:
        return math.inf, 0.0
    poisson = len(t.arrivals_s) == 0
    at = now - math.log(1.0 - _uniform(s.streams, _ARRIVALS)) / t.rate_per_s if poisson else t.arrivals_s[index]
    if len(t.sizes):
        return at, t.sizes[index]
    u = _uniform(s.streams, _SIZES)
    if len(t.measured):
        return at, t.measured[int(u * len(t.measured))]
    return at, _draw(t.kind, t.a, t.b, u, _uniform(s.streams, _SIZES) if t.kind > 1 else 0.0)


@_compiled
def run(policy: int, p: Phases, t: Traffic, s: State, out: Totals) -> float:
    """Fills `out` and returns the length of time measured, or -1 if the backlog outgrew its buffers."""
    phase = events = arrived = sent = 0
    now = began_at = 0.0
    wake_at = math.inf
    backends, ring, batches = len(s.slots), len(s.queue) - 1, len(out.batch_s)
    per_request = batches / (t.requests - t.warm_up)
    arrival_at, arrival_size = _next(t, s, 0, 0.0)
    _enter(p, 0, s)
    while sent < t.requests:
        phase_at = p.starts_s[phase + 1] if phase + 1 < len(p.starts_s) else math.inf
        now = min(s.heap_at[0], arrival_at, wake_at, phase_at)
        if now == phase_at:
            phase += 1
            _enter(p, phase, s)
        elif now == s.heap_at[0]:
            event = s.heap_what[0]
            backend, sender = (event >> 16), (event >> 1) & 0x7FFF
            events -= 1
            _pop(s.heap_at, s.heap_what, events)
            if event & 1:
                s.private[sender, backend] -= 1
                s.public[backend] += 1
                continue
            if t.probing:
                s.public[backend] -= 1
            else:
                s.private[sender, backend] -= 1
            _count(p, phase, s, out, backend, -1, now, arrived > t.warm_up)
        elif now == arrival_at:
            if arrived - sent > ring or events + 3 >= len(s.heap_at):
                return -1.0
            if arrived == t.warm_up:
                began_at = now
                for backend in range(backends):
                    s.changed_at[backend] = now
            s.queue[arrived & ring, 0], s.queue[arrived & ring, 1] = now, arrival_size
            arrived += 1
            arrival_at, arrival_size = _next(t, s, arrived, now)
        wake_at = math.inf
        while sent < arrived:
            since, size, sender = s.queue[sent & ring, 0], s.queue[sent & ring, 1], 0
            if policy == HOLD:
                backend, wake_at = _held(p, phase, s, arrived - sent, since, now)
                if backend < 0:
                    break
            else:
                if t.dispatchers > 1:
                    sender = int(_uniform(s.streams, _ROUTING) * t.dispatchers)
                backend = _sampled(policy, p, phase, s, sender)
            slot = 0
            for other in range(1, s.slots[backend]):
                if s.free_at[backend, other] < s.free_at[backend, slot]:
                    slot = other
            service_s, probe_s = size * p.service_s[phase, backend], p.settings[phase, 3]
            s.free_at[backend, slot] = done_at = max(now + t.delay_s / 2, s.free_at[backend, slot]) + service_s
            event = backend << 16 | sender << 1
            _push(s.heap_at, s.heap_what, events, done_at + t.delay_s / 2, event)
            events += 1
            if not t.probing:
                s.private[sender, backend] += 1
            elif t.dispatchers > 1 and probe_s > 0:  # probes already under way miss this request
                s.private[sender, backend] += 1
                _push(s.heap_at, s.heap_what, events, now + probe_s, event | 1)
                events += 1
            else:
                s.public[backend] += 1
            _count(p, phase, s, out, backend, 1, now, arrived > t.warm_up)
            response_s = done_at + t.delay_s / 2 - since + probe_s + t.overhead_s
            if len(out.responses_s):
                out.responses_s[sent] = response_s
            if sent >= t.warm_up:
                batch, slow = min(int((sent - t.warm_up) * per_request), batches - 1), p.slow[phase, backend]
                position = (math.log(response_s / t.unit_s + 1e-300) - LOWEST) * BINS_PER_E
                out.histogram[batch, min(max(int(position), 0), BINS - 1)] += 1
                out.batch_s[batch] += response_s
                out.by_class[slow, 0] += 1
                out.by_class[slow, 1] += response_s
                out.by_class[slow, 2] += service_s
            sent += 1
    for backend in range(backends):
        _count(p, phase, s, out, backend, 0, now, True)
    return now - began_at
