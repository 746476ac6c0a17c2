"""The policies, restated for the kernel. tests/dispatcher/test_routing_model.py holds the two together."""

import math

from paceline_planner.kernel.arrays import Schedule, State
from paceline_planner.kernel.basics import ROUTING, compiled, uniform

BRANCHES = ("jiq", "jsq", "sed", "hold", "jsq-d", "sed-d", "wjsq-d", "jiq-plain", "random")
JIQ, JSQ, SED, HOLD, JSQ_D, SED_D, WJSQ_D, JIQ_PLAIN, RANDOM = range(len(BRANCHES))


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
            cost = p.placed[phase, backend].service_s * (1 + p.phases[phase].wait_weight * ahead + 1e-9 * load)
        elif rule == JSQ_D:
            cost = load / slots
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
    while found < min(d, count):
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
def sampled(p: Schedule, phase: int, s: State, sender: int) -> int:
    plan = p.phases[phase]
    policy, fast, count = plan.branch, plan.fast, plan.count
    d_fast, d_slow = plan.d_fast, plan.d_slow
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
def held(p: Schedule, phase: int, s: State, waiting: int, since: float, now: float) -> tuple[int, float]:
    """A backend for the oldest waiting request, or -1 and the time at which it stops waiting for a faster one."""
    for ahead in range(2):
        for index in range(p.phases[phase].groups):
            group, room = p.groups[phase, index], s.room[index]
            if (room.spare if ahead else room.free) == 0 or (ahead and waiting <= group.ahead_at):
                continue
            if not ahead and waiting <= group.threshold and now < since + group.service_s:
                return -1, since + group.service_s
            while True:
                room.last = room.last + 1 if group.begin <= room.last + 1 < group.end else group.begin
                backend = p.order[phase, room.last]
                if s.backends[backend].in_flight < s.backends[backend].slots + ahead:
                    return backend, math.inf
    return -1, math.inf
