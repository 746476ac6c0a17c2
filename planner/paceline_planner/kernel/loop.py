"""Arrivals, events and the totals.

The events are a reply reaching its dispatcher, a request becoming visible to other dispatchers' probes, and the next
finish at a backend whose requests slow each other. One of the last that has been overtaken is skipped.
"""

import math

from paceline_planner import sizes
from paceline_planner.kernel.arrays import BINS, BINS_PER_E, LOWEST, NONE, Schedule, State, Totals, Traffic
from paceline_planner.kernel.basics import ARRIVALS, ROUTING, SIZES, cached, compiled, pop, push, uniform
from paceline_planner.kernel.own import ask, note_change
from paceline_planner.kernel.rules import HOLD, OWN, held, sampled
from paceline_planner.kernel.service import admit, finish, serve_in_turn

# An event is one number: the backend, then its sender in 14 bits, then its kind in 2.
_PUBLIC_REPLY, _PRIVATE_REPLY, _SEEN, _DUE = range(4)

_draw = compiled(sizes.draw)


@compiled
def _count(p: Schedule, phase: int, s: State, out: Totals, backend: int, step: int, now: float, timed: bool) -> None:
    at, placed = s.backends[backend], p.placed[phase, backend]
    before = at.in_flight
    at.in_flight = after = before + step
    if placed.group >= 0:
        s.room[placed.group].free += int(after < at.slots) - int(before < at.slots)
        s.room[placed.group].spare += int(after <= at.slots) - int(before <= at.slots)
        if timed:
            out.length_s[placed.speed_class, min(before, out.length_s.shape[1] - 1)] += now - at.changed_at
    at.changed_at = now


@compiled
def _enter(p: Schedule, phase: int, s: State) -> None:
    for group in range(p.phases[phase].groups):
        s.room[group].free = s.room[group].spare = 0
    for backend in p.order[phase, : p.phases[phase].count]:
        at, placed = s.backends[backend], p.placed[phase, backend]
        at.slots = placed.slots
        at.drag = placed.drag
        at.threads = placed.threads
        room = s.room[placed.group]
        room.free += at.in_flight < at.slots
        room.spare += at.in_flight <= at.slots


@compiled
def _next(t: Traffic, s: State, index: int, now: float) -> tuple[float, float]:
    """When request `index` arrives, and its size."""
    if index >= t.requests:
        return math.inf, 0.0
    poisson = len(t.arrivals_s) == 0
    at = now - math.log(1.0 - uniform(s.streams, ARRIVALS)) / t.rate_per_s if poisson else t.arrivals_s[index]
    if len(t.sizes):
        return at, t.sizes[index]
    u = uniform(s.streams, SIZES)
    if len(t.measured):
        return at, t.measured[int(u * len(t.measured))]
    return at, _draw(t.kind, t.a, t.b, t.quantiles, u, uniform(s.streams, SIZES) if t.kind > 1 else 0.0)


@compiled
def _queue(t: Traffic, s: State, index: int, size: float, now: float) -> None:
    lane = 0
    if len(t.kind_of):
        lane = t.kinds[t.kind_of[index]].lane
    elif len(t.kinds):
        kind = 0
        u = uniform(s.streams, SIZES)
        while kind + 1 < len(t.kinds) and t.kinds[kind].below <= u:
            kind += 1
        lane = t.kinds[kind].lane
        size *= t.kinds[kind].cost
    request = s.queue[lane, s.lanes[lane].arrived & (s.queue.shape[1] - 1)]
    request.request = index
    request.since = now
    request.size = size
    s.lanes[lane].arrived += 1


@compiled
def _record(t: Traffic, out: Totals, request: int, speed_class: int, response_s: float, service_s: float) -> None:
    if len(out.responses_s):
        out.responses_s[request] = response_s
    if request >= t.warm_up:
        batch = int((request - t.warm_up) * (len(out.batch_s) / (t.requests - t.warm_up)))
        position = (math.log(response_s / t.unit_s + 1e-300) - LOWEST) * BINS_PER_E
        out.histogram[batch, min(max(int(position), 0), BINS - 1)] += 1
        out.batch_s[batch] += response_s
        out.by_class[speed_class].requests += 1
        out.by_class[speed_class].response_s += response_s
        out.by_class[speed_class].service_s += service_s


@compiled
def _await_finish(s: State, backend: int, events: int) -> int:
    """Returns the new number of events."""
    if s.backends[backend].running == 0:
        return events
    push(s.heap_at, s.heap_what, events, s.backends[backend].due_at, backend << 16 | _DUE)
    return events + 1


@cached
def run(p: Schedule, t: Traffic, s: State, out: Totals) -> float:
    """Fills `out` and returns the length of time measured, or -1 if stopped or the backlog outgrew its buffers."""
    phase = events = arrived = sent = done = used = 0
    now = began_at = ended_at = 0.0
    unused = NONE
    wake_at = s.heap_at[0] = math.inf
    ring = s.queue.shape[1] - 1
    arrival_at, arrival_size = _next(t, s, 0, 0.0)
    watch = s.watch[0]
    _enter(p, 0, s)
    while done < t.requests:
        if watch.stop:
            return -1.0
        phase_at = p.phases[phase + 1].start_s if phase + 1 < len(p.phases) else math.inf
        now = min(s.heap_at[0], arrival_at, wake_at, phase_at)
        if now == phase_at:
            phase += 1
            _enter(p, phase, s)
        elif now == s.heap_at[0]:
            event = s.heap_what[0]
            backend, sender, kind = event >> 16, (event >> 2) & 0x3FFF, event & 3
            events -= 1
            pop(s.heap_at, s.heap_what, events)
            if kind == _DUE:
                if now == s.backends[backend].due_at:
                    index = finish(s, backend, now)
                    job = s.jobs[index]
                    _record(
                        t, out, job.request, job.speed_class, now + t.delay_s + t.overhead_s - job.since, job.service_s
                    )
                    push(s.heap_at, s.heap_what, events, now + t.delay_s, job.reply)
                    events = _await_finish(s, backend, events + 1)
                    job.right = unused
                    unused = index
                    done += 1
                continue
            s.private[sender, backend] -= kind != _PUBLIC_REPLY
            s.backends[backend].public += int(kind == _SEEN) - int(kind == _PUBLIC_REPLY)
            note_change(s, backend)
            if kind == _SEEN:
                continue
            _count(p, phase, s, out, backend, -1, now, arrived > t.warm_up and sent < t.requests)
        elif now == arrival_at:
            if arrived - sent > ring or 3 * (arrived - done) + events + 8 >= len(s.heap_at):
                return -1.0
            if arrived == t.warm_up:
                began_at = now
                for backend in range(len(s.backends)):
                    s.backends[backend].changed_at = now
            _queue(t, s, arrived, arrival_size, now)
            arrived += 1
            arrival_at, arrival_size = _next(t, s, arrived, now)
        wake_at = math.inf
        plan = p.phases[phase]
        while sent < arrived and not watch.stop:
            sender = int(uniform(s.streams, ROUTING) * t.dispatchers) if t.dispatchers > 1 else 0
            probed, again_at = True, math.inf
            if plan.branch == HOLD:
                lane, backend, again_at = held(p, phase, s, t.unit_s, now)
            elif plan.branch == OWN:
                at_rest = arrived == t.requests and events == 0
                lane, backend, probed, again_at = ask(phase, s, sender, arrived - sent, at_rest, t.unit_s, now)
            else:
                lane = 0
                while s.lanes[lane].sent == s.lanes[lane].arrived:
                    lane += 1
                backend = sampled(p, phase, s, sender)
            if backend == NONE:
                wake_at = again_at
                break
            probing = probed and plan.probing != 0
            probe_s = plan.probe_s * probing
            request = s.queue[lane, s.lanes[lane].sent & ring]
            s.lanes[lane].sent += 1
            if len(out.sends):
                out.sends[request.request].backend = backend
                out.sends[request.request].at = now
            placed = p.placed[phase, backend]
            service_s = request.size * placed.service_s
            event = backend << 16 | sender << 2
            reply = event | (_PUBLIC_REPLY if probing else _PRIVATE_REPLY)
            if s.backends[backend].in_turn:
                reply_at = serve_in_turn(s, backend, service_s, now) + t.delay_s
                push(s.heap_at, s.heap_what, events, reply_at, reply)
                events += 1
                _record(
                    t,
                    out,
                    request.request,
                    placed.speed_class,
                    reply_at - request.since + probe_s + t.overhead_s,
                    service_s,
                )
                done += 1
            else:
                index = used if unused == NONE else unused
                job = s.jobs[index]
                used += unused == NONE
                unused = NONE if unused == NONE else job.right
                job.request = request.request
                job.since = request.since - probe_s
                job.service_s = service_s
                job.reply = reply
                job.speed_class = placed.speed_class
                admit(s, backend, index, now)
                events = _await_finish(s, backend, events)
            unseen = t.dispatchers > 1 and probe_s > 0  # probes already under way miss this request
            if unseen:
                push(s.heap_at, s.heap_what, events, now + probe_s, event | _SEEN)
                events += 1
            if unseen or not probing:
                s.private[sender, backend] += 1
            else:
                s.backends[backend].public += 1
            note_change(s, backend)
            _count(p, phase, s, out, backend, 1, now, arrived > t.warm_up)
            sent += 1
            watch.sent = sent
            if sent == t.requests:
                # Requests that share a backend speed up once arrivals end, which would hide that they were piling up.
                if len(t.arrivals_s) == 0 and sent - done > max(0.02 * sent, 20 * t.rate_per_s * t.unit_s):
                    return -1.0
                ended_at = now
                for backend in range(len(s.backends)):
                    _count(p, phase, s, out, backend, 0, now, True)
    return ended_at - began_at
