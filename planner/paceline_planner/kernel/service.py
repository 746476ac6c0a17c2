"""Serving requests by a backend's curve.

In the simplest case, slots, a request's finish is known when it is sent. Otherwise running requests slow each other,
all by the same factor. So each backend has a clock of work done for one request, and a heap of the readings at which
its running requests finish.
"""

import math

from paceline_planner.kernel.arrays import NONE, State
from paceline_planner.kernel.basics import compiled


@compiled
def serve_in_turn(s: State, backend: int, service_s: float, now: float) -> float:
    """When a request that arrives there now is done."""
    free_at = s.free_at[backend]
    slot = 0
    for other in range(1, s.backends[backend].slots):
        if free_at[other] < free_at[slot]:
            slot = other
    free_at[slot] = done_at = max(now, float(free_at[slot])) + service_s
    return done_at


@compiled
def _merge(s: State, a: int, b: int) -> int:
    """Two skew heaps of running requests, as one."""
    root = last = NONE
    while a != NONE or b != NONE:
        if a == NONE or (b != NONE and s.jobs[b].finish < s.jobs[a].finish):
            a, b = b, a
        if last == NONE:
            root = a
        else:
            s.jobs[last].left = a
        if b == NONE:
            break
        last = a
        a = s.jobs[last].right
        s.jobs[last].right = s.jobs[last].left
    return root


@compiled
def _wind(s: State, backend: int, now: float) -> None:
    at = s.backends[backend]
    at.work += (now - at.wound_at) * at.pace
    at.wound_at = now


@compiled
def _start_waiting(s: State, backend: int, now: float) -> None:
    """Start what may start, and set the pace and the time of the next finish."""
    at = s.backends[backend]
    while at.first != NONE and at.running < max(at.slots, at.threads):
        index = at.first
        job = s.jobs[index]
        at.first = job.right
        job.finish = at.work + job.service_s
        job.left = job.right = NONE
        at.root = _merge(s, at.root, index)
        at.running += 1
    at.due_at = math.inf
    if at.running:
        busy = min(at.running, at.slots)
        at.pace = busy / at.running / (1 + at.drag * (busy - 1))
        at.due_at = now + max(0.0, s.jobs[at.root].finish - at.work) / at.pace


@compiled
def admit(s: State, backend: int, index: int, now: float) -> None:
    at = s.backends[backend]
    _wind(s, backend, now)
    s.jobs[index].right = NONE
    if at.first == NONE:
        at.first = index
    else:
        s.jobs[at.last].right = index
    at.last = index
    _start_waiting(s, backend, now)


@compiled
def finish(s: State, backend: int, now: float) -> int:
    """At the backend's `due_at`. Returns the job that is done."""
    at = s.backends[backend]
    _wind(s, backend, now)
    index: int = at.root
    at.root = _merge(s, s.jobs[index].left, s.jobs[index].right)
    at.running -= 1
    _start_waiting(s, backend, now)
    return index
