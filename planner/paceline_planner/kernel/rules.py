"""The policies, restated for the kernel. tests/dispatcher/test_routing_model.py and tests/hold compare the two."""

import math

from paceline_planner import curve, lanes
from paceline_planner.kernel.arrays import NONE, Schedule, State
from paceline_planner.kernel.basics import ROUTING, compiled, uniform

BRANCHES = ("jiq", "jsq", "sed", "hold", "jsq-d", "sed-d", "wjsq-d", "jiq-plain", "random")
JIQ, JSQ, SED, HOLD, JSQ_D, SED_D, WJSQ_D, JIQ_PLAIN, RANDOM = range(len(BRANCHES))
OWN = len(BRANCHES)  # any other policy, which is asked in Python

_EMPTIER = 1e-9  # of the cost, for each request there: the emptier of two equals wins

_cost_s = compiled(curve.cost_s)
_due_at = compiled(lanes.due_at)


@compiled
def _best(rule: int, p: Schedule, phase: int, s: State, sender: int, low: int, high: int, d: int) -> tuple[int, float]:
    """The cheapest of `d` backends sampled from order[low:high]. Under JIQ and JSQ an idle one costs 0."""
    order = p.order[phase]
    best, lowest = -1, math.inf
    for i in range(low, min(low + d, high)):
        j = i + int(uniform(s.streams, ROUTING) * (high - i))
        backend = order[j]
        order[j], order[i] = order[i], backend
        slots = s.backends[backend].slots
        load = s.backends[backend].public + s.private[sender, backend]
        ahead = max(0, load - slots + 1) / slots
        if rule == SED:
            at = p.placed[phase, backend]
            cost = _cost_s(at.service_s, slots, at.drag, load, p.phases[phase].wait_weight) * (1 + _EMPTIER * load)
        elif rule == JSQ_D:
            cost = load / p.placed[phase, backend].weight
        elif ahead == 0:
            return backend, 0.0
        else:
            cost = ahead if rule == JSQ else 1.0
        if cost < lowest:
            best, lowest = backend, cost
    return best, lowest


@compiled
def _weighted(p: Schedule, phase: int, s: State, sender: int, d: int) -> int:
    """The shortest queue among `d` different backends, each sampled in proportion to its capacity."""
    count, weights = p.phases[phase].count, p.weights[phase]
    best, lowest = -1, math.inf
    found = 0
    while found < min(d, count) and not (found and s.watch[0].stop):  # a light backend can take long to draw
        target = uniform(s.streams, ROUTING) * weights[count - 1]
        low, high = 0, count - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if weights[middle] <= target else (low, middle)
        backend = p.order[phase, low]
        fresh = True
        for i in range(found):
            fresh &= s.picked[i] != backend
        if fresh:
            s.picked[found] = backend
            found += 1
            load = s.backends[backend].public + s.private[sender, backend]
            cost = load / s.backends[backend].slots + 1e-6 * uniform(s.streams, ROUTING)
            if cost < lowest:
                best, lowest = backend, cost
    return best


@compiled
def _queried(p: Schedule, phase: int, s: State, sender: int) -> int:
    """JIQ and JSQ on any number of classes."""
    plan, classes = p.phases[phase], p.queries[phase]
    quickest = NONE
    shares = 0.0
    busy = 0  # classes with no idle backend in their sample
    for each in classes[: plan.queried]:
        best, cost = _best(plan.branch, p, phase, s, sender, each.begin, each.end, each.d)
        if cost == 0:
            if quickest == NONE or uniform(s.streams, ROUTING) < each.p_idle:
                return best
            break
        each.best = best
        busy += 1
        quickest = best if quickest == NONE else quickest
        shares += each.p_queue * (best != NONE)
    lot = uniform(s.streams, ROUTING) * shares
    for each in classes[:busy]:
        lot -= each.p_queue * (each.best != NONE)
        if lot < 0:
            return int(each.best)
    return quickest if quickest != NONE else _best(plan.branch, p, phase, s, sender, 0, plan.count, 1)[0]


@compiled
def sampled(p: Schedule, phase: int, s: State, sender: int) -> int:
    plan = p.phases[phase]
    policy, fast, count = plan.branch, plan.fast, plan.count
    d_fast, d_slow = plan.d_fast, plan.d_slow
    if plan.queried:
        return _queried(p, phase, s, sender)
    if policy in (WJSQ_D, RANDOM):
        return _weighted(p, phase, s, sender, 1 if policy == RANDOM else plan.d)
    if policy > HOLD or (policy == SED and d_fast + d_slow == 0):
        rule = JSQ_D if policy == JSQ_D else JIQ if policy == JIQ_PLAIN else SED
        return _best(rule, p, phase, s, sender, 0, count, plan.d if policy in (JSQ_D, SED_D) else count)[0]
    if fast in (0, count):
        d = d_fast + d_slow if policy == SED else max(1, d_fast if fast else d_slow)
        return _best(policy, p, phase, s, sender, 0, count, d)[0]
    if d_fast + d_slow == 0:
        d_fast = int(uniform(s.streams, ROUTING) < plan.p_fast)
        d_slow = 1 - d_fast
    a, cost_a = _best(policy, p, phase, s, sender, 0, fast, d_fast)
    if cost_a == 0:
        return a
    b, cost_b = _best(policy, p, phase, s, sender, fast, count, d_slow)
    if policy == SED or a < 0 or b < 0:
        return a if cost_a <= cost_b else b
    coin = uniform(s.streams, ROUTING)
    if cost_b == 0:
        return b if coin < plan.p_slow else a
    return a if coin < plan.p_fast else b


@compiled
def _with_room(p: Schedule, phase: int, s: State, index: int, ahead: int) -> int:
    """The group's next backend in turn that has room. Where requests slow each other, its emptiest."""
    group, room = p.groups[phase, index], s.room[index]
    best = NONE
    for _ in range(group.end - group.begin):
        room.last = room.last + 1 if group.begin <= room.last + 1 < group.end else group.begin
        backend = p.order[phase, room.last]
        in_flight = s.backends[backend].in_flight
        if in_flight < (s.backends[backend].slots + ahead if best == NONE else s.backends[best].in_flight):
            best = backend
            if group.drag == 0:
                break
    return best


@compiled
def _barred_until(p: Schedule, phase: int, s: State, waiting: float, size: float, since: float) -> float:
    """If there are free slots and none's threshold is passed: when the wait ends. This spares the search for one."""
    until = math.inf
    for index in range(p.phases[phase].groups):
        if s.room[index].free:
            group = p.groups[phase, index]
            if waiting > group.threshold:
                return -math.inf
            until = min(until, since + group.service_s * size)
    return until if until < math.inf else -math.inf


@compiled
def _held(
    p: Schedule, phase: int, s: State, waiting: float, size: float, since: float, now: float
) -> tuple[int, float]:
    """A backend for a lane's oldest request, or NONE and the time at which it stops waiting for a faster one."""
    until = _barred_until(p, phase, s, waiting, size, since)
    if size >= lanes.CHEAP and now < until:
        return NONE, until
    best = NONE
    lowest = wake_at = math.inf
    for index in range(p.phases[phase].groups):
        group = p.groups[phase, index]
        if group.service_s >= lowest:
            break
        if s.room[index].free:
            backend = _with_room(p, phase, s, index, 0)
            at = s.backends[backend]
            cost = _cost_s(group.service_s, at.slots, group.drag, at.in_flight, 1.0) * (1 + _EMPTIER * at.in_flight)
            if cost < lowest:
                gated = size >= lanes.CHEAP and waiting <= group.threshold
                wake_at = min(wake_at, since + group.service_s * size) if gated else -math.inf
                best, lowest = backend, cost
    if best != NONE:
        return (best, math.inf) if now >= wake_at else (NONE, wake_at)
    waiting = max(waiting, 1.0)  # cheap requests are not counted, but this one does wait
    for index in range(p.phases[phase].groups):
        if s.room[index].spare and waiting > p.groups[phase, index].ahead_at:
            return _with_room(p, phase, s, index, 1), math.inf
    return NONE, math.inf


@compiled
def held(p: Schedule, phase: int, s: State, unit_s: float, now: float) -> tuple[int, int, float]:
    """The lane that is due first of those that can move, and its backend. Or NONE twice, and when to ask again."""
    work = 0.0
    for lane in s.lanes:
        work += (lane.arrived - lane.sent) * lane.cost * (lane.cost >= lanes.CHEAP)
    best = best_backend = NONE
    earliest = wake_at = math.inf
    for index in range(len(s.lanes)):
        lane = s.lanes[index]
        since = s.queue[index, lane.sent & (s.queue.shape[1] - 1)].since
        if lane.sent < lane.arrived and _due_at(since, lane.cost, unit_s) < earliest:
            backend, again_at = _held(p, phase, s, work / lane.cost, lane.cost, since, now)
            wake_at = min(wake_at, again_at)
            if backend != NONE:
                best, best_backend = index, backend
                earliest = _due_at(since, lane.cost, unit_s)
    return best, best_backend, wake_at
