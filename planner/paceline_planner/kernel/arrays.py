"""Everything that the kernel reads and writes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Streams = NDArray[np.uint64]
Records = Any  # a structured array, whose fields compiled code reads as attributes

NONE = -1  # in place of an index
BINS, BINS_PER_E, LOWEST = 4096, 128.0, -12.0  # of the histogram of log(response / unit_s)


def _record(**fields: type) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


PHASE = _record(
    start_s=float,
    branch=int,  # of `rules`
    fast=int,  # backends in the fast class
    count=int,
    groups=int,
    queried=int,  # speed classes, if the plan has a query
    probing=int,  # 0: each dispatcher knows only its own counts
    probe_s=float,
    d_fast=int,
    d_slow=int,
    d=int,
    p_fast=float,
    p_slow=float,
    wait_weight=float,
)
# A backend has no group while it is absent. `weight` is what jsq-d divides its count by.
PLACED = _record(service_s=float, slots=int, drag=float, threads=int, group=int, speed_class=int, weight=float)
GROUP = _record(begin=int, end=int, threshold=float, ahead_at=float, service_s=float, drag=float)  # order[begin:end]
# A speed class under a query, order[begin:end]. `best` is scratch space for the best backend of its sample.
QUERY = _record(begin=int, end=int, d=int, p_idle=float, p_queue=float, best=int)
BACKEND = _record(
    slots=int,
    drag=float,
    threads=int,
    in_flight=int,
    public=int,  # the count that every dispatcher can see
    changed_at=float,
    in_turn=int,  # 1 if it has plain slots throughout, and needs none of what follows
    running=int,
    root=int,  # of the heap of running jobs
    first=int,  # of the list of waiting jobs
    last=int,
    work=float,  # done for a request that had been running from the start
    pace=float,  # of `work`
    wound_at=float,
    due_at=float,
)
# `left` and `right` are its children while it runs. `right` is also the next that waits, or the next unused record.
JOB = _record(request=int, since=float, service_s=float, reply=int, speed_class=int, finish=float, left=int, right=int)
ROOM = _record(free=int, spare=int, last=int)  # backends with a free slot; with room for one ahead; the last one used
WAITING = _record(request=int, since=float, size=float)
LANE = _record(cost=float, arrived=int, sent=int)
KIND = _record(below=float, cost=float, lane=int)  # a request class, and the share of those up to and including it
CLASS = _record(requests=float, response_s=float, service_s=float)
SEND = _record(backend=int, at=float)  # where a request went, and when
WATCH = _record(sent=int, stop=int)  # another thread reads the first and sets the second
# For a policy in Python: the address of the function that asks it, how many counts have changed, and its answer's time.
OWN = _record(address=int, changes=int, wake_at=float)


class Schedule(NamedTuple):
    """A phase is a stretch of time with one fleet and one plan."""

    phases: Records  # PHASE [phase]
    placed: Records  # PLACED [phase, backend]
    groups: Records  # GROUP [phase, group]
    queries: Records  # QUERY [phase, class]
    order: Ints  # [phase, position]: the backends present, quickest class first; for hold, fastest group first
    weights: Floats  # [phase, position]: cumulative capacity along `order`


class Traffic(NamedTuple):
    requests: int
    warm_up: int
    rate_per_s: float
    arrivals_s: Floats  # [request], or empty for Poisson arrivals
    sizes: Floats  # [request], or empty
    kinds: Records  # KIND [class], or empty
    kind_of: Ints  # [request], or empty to draw them
    measured: Floats  # sizes to draw from, or empty
    kind: int  # with the next three, the arguments of `sizes.draw`
    a: float
    b: float
    quantiles: Any  # floats
    dispatchers: int
    delay_s: float
    overhead_s: float
    unit_s: float


class State(NamedTuple):
    streams: Streams  # [stream]
    backends: Records  # BACKEND [backend]
    free_at: Floats  # [backend, slot]
    jobs: Records  # JOB, for the requests at backends that are not `in_turn`
    private: Ints  # [dispatcher, backend]: requests that only their sender knows of
    heap_at: Floats  # [event]
    heap_what: Ints  # [event]
    lanes: Records  # LANE [lane]
    queue: Records  # WAITING [lane, place], rings whose length is a power of two
    room: Records  # ROOM [group]
    picked: Ints  # scratch space for a sample
    watch: Records  # WATCH [1]
    own: Records  # OWN [1]
    changed: Ints  # the backends whose counts changed last, in a ring whose length is a power of two


class Totals(NamedTuple):
    histogram: Ints  # [batch, bin]
    batch_s: Floats  # [batch]: total response time
    by_class: Records  # CLASS [speed class]
    length_s: Floats  # [class, queue length]: time spent there
    responses_s: Floats  # [request], or empty
    sends: Records  # SEND [request], or empty
