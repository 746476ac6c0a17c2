"""Requests that wait in the dispatcher, in one lane for each set of needs, so that a stuck one blocks no other."""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from paceline_dispatcher.routing.backend import Backend, State
from paceline_dispatcher.routing.lease import Lease


class Need(NamedTuple):
    """Which backends may serve a job, and how it is to be placed."""

    avoid: frozenset[Backend] = frozenset()
    retry: bool = False
    lasting: bool = False  # a WebSocket or an event stream, which takes no slot

    def allows(self, backend: Backend) -> bool:
        return backend not in self.avoid

    def after(self, backend: Backend, again: bool) -> "Need":
        """Once it has failed there, perhaps `again`. A backend that is down gets a second chance when it is back."""
        forgiven = backend.health.state is State.DOWN and not again
        return self._replace(avoid=self.avoid if forgiven else self.avoid | {backend}, retry=True)


ORDINARY, LASTING = Need(), Need(lasting=True)


class Job(Protocol):
    """A request that wants a backend. It gets exactly one of the two calls, unless it is cancelled first."""

    @property
    def need(self) -> Need: ...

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

    def __len__(self) -> int:
        return len(self.jobs)

    def __contains__(self, job: Job) -> bool:
        return job in self.jobs

    @property
    def stranded(self) -> bool:
        return any(lane.stranded_at is not None for lane in self._lanes.values())

    def add(self, job: Job, now: float) -> None:
        lane = self._lanes.get(job.need)
        if lane is None:
            lane = self._lanes[job.need] = Lane(job.need)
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

    def lanes(self) -> list[Lane]:
        """In the order in which they get to choose: retries first, then by the age of their oldest job."""
        lanes = list(self._lanes.values())
        if len(lanes) > 1:
            lanes.sort(key=lambda lane: (not lane.need.retry, lane.head()[1]))
        return lanes
