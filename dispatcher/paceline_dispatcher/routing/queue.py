"""Requests that wait in the dispatcher, in one lane for each set of needs, so that a stuck one blocks no other."""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from paceline_dispatcher.routing.backend import Backend, State
from paceline_dispatcher.routing.classes import RequestClass
from paceline_dispatcher.routing.lease import Lease
from paceline_planner import lanes


class Need(NamedTuple):
    """Which backends may serve a job, and how it is to be placed."""

    avoid: frozenset[Backend] = frozenset()
    among: frozenset[Backend] | None = None  # None allows any
    prefer: Backend | None = None  # for as long as `Job.saves_s` makes up for the wait
    cost: float = 1.0  # one of `lanes.COSTS`
    free: bool = False  # it costs a backend next to nothing, and takes no slot
    retry: bool = False
    lasting: bool = False  # a WebSocket or an event stream, which takes no slot

    def allows(self, backend: Backend) -> bool:
        return backend not in self.avoid and (self.among is None or backend in self.among)

    def after(self, backend: Backend, again: bool) -> "Need":
        """Once it has failed there, perhaps `again`. A backend that is down gets a second chance when it is back."""
        forgiven = backend.health.state is State.DOWN and not again
        return self._replace(avoid=self.avoid if forgiven else self.avoid | {backend}, prefer=None, retry=True)


ORDINARY, LASTING = Need(), Need(lasting=True)
_FREE = Need(free=True)
_BY_COST = {cost: Need(cost=cost) for cost in lanes.COSTS}


def need_of(kind: RequestClass) -> Need:
    return _FREE if kind.free else _BY_COST[kind.lane_cost]


class Job(Protocol):
    """A request that wants a backend. It gets exactly one of the two calls, unless it is cancelled first."""

    @property
    def need(self) -> Need: ...

    @property
    def kind(self) -> RequestClass: ...

    @property
    def saves_s(self) -> float:
        """How much quicker its preferred backend is, for what that has cached."""

    def granted(self, lease: Lease) -> None: ...

    def refused(self, reason: str, tried_all: bool = False) -> None: ...


@dataclass(slots=True)
class Lane:
    need: Need
    jobs: OrderedDict[Job, float] = field(default_factory=OrderedDict)  # and since when each has waited
    stranded_at: float | None = None  # since when there has been no backend for it at all

    def head(self) -> tuple[Job, float]:
        return next(iter(self.jobs.items()))


class Queue:
    def __init__(self) -> None:
        self._lanes: dict[Need, Lane] = {}
        self.jobs: dict[Job, Lane] = {}
        self._mirrored = 0

    def __len__(self) -> int:
        return len(self.jobs) + self._mirrored

    def mirror(self, waiting: int) -> None:
        """Take the count of a proxy that has the queue itself."""
        self._mirrored = waiting

    def __contains__(self, job: Job) -> bool:
        return job in self.jobs

    @property
    def stranded(self) -> bool:
        return any(lane.stranded_at is not None for lane in self._lanes.values())

    def add(self, job: Job, need: Need, now: float) -> None:
        lane = self._lanes.get(need)
        if lane is None:
            lane = self._lanes[need] = Lane(need)
        lane.jobs[job] = now
        self.jobs[job] = lane

    def remove(self, job: Job) -> bool:
        lane = self.jobs.pop(job, None)
        if lane is None:
            return False
        del lane.jobs[job]
        if not lane.jobs:
            del self._lanes[lane.need]
        return True

    def waiting_for(self, backend: Backend) -> int:
        return sum(len(lane.jobs) for need, lane in self._lanes.items() if need.prefer is backend)

    def rivals(self, need: Need) -> float:
        """The work that waits for the same backends, in jobs like this. Cheap ones never wait for long."""
        return sum(
            len(lane.jobs) * other.cost / need.cost
            for other, lane in self._lanes.items()
            if other.cost >= lanes.CHEAP and other.among == need.among
        )

    def in_order(self, unit_s: float) -> list[Lane]:
        """The order in which lanes get to choose: retries first, then by when their oldest job is due."""
        found = list(self._lanes.values())
        if len(found) > 1:
            found.sort(key=lambda lane: (not lane.need.retry, lanes.due_at(lane.head()[1], lane.need.cost, unit_s)))
        return found
