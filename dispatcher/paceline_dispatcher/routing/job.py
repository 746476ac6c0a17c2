"""A request as routing sees it: what it needs of a backend, whose it is, and what can be decided for it."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from enum import IntEnum, StrEnum
from typing import Final, NamedTuple, Protocol

from paceline_dispatcher.routing.fleet.backend import Backend, State
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.traffic.classes import RequestClass
from paceline_planner import lanes
from paceline_planner.choosing import Sample


class Level(IntEnum):
    """Of priority, in the order in which requests are served."""

    HIGH = 0
    NORMAL = 1
    LOW = 2


class Manner(Protocol):
    """The rules of an API for requests whose clients care about more than the time to the end of the reply."""

    def against_s(self, job: "Job", backend: Backend) -> float:
        """What to add to this backend's score."""

    def worth_waiting_s(self, job: "Job", others: Iterable[Backend]) -> float:
        """How long to wait for the job's preferred backend while those others have room."""

    def overtaken_for(self, need: "Need") -> float:
        """For how many mean service times later requests may pass such a one in the queue."""


class Need(NamedTuple):
    """Which backends may serve a job, and how it is to be placed."""

    avoid: frozenset[Backend] = frozenset()
    among: frozenset[Backend] | None = None  # None allows any
    home: Backend | None = None  # the backend of its session
    canary: Backend | None = None  # that it has been drawn for
    prefer: Backend | None = None  # for as long as `Job.saves_s` makes up for the wait
    cost: float = 1.0  # one of `lanes.COSTS`
    free: bool = False  # it costs a backend next to nothing, and takes no slot
    retry: bool = False  # it is a retry of our own, after a backend has failed
    returning: bool = False  # its client has just hung up on the same request
    asks_stream: bool = False  # it asks for a WebSocket or an event stream, as any client can
    lasting: bool = False  # it asks for a stream and like requests have been given one, so it takes no slot
    manner: Manner | None = None
    level: Level = Level.NORMAL  # `admission` sets it, once the job has to wait

    @property
    def work(self) -> float:
        """In mean requests. Under a manner, the cost says only how urgent the request is."""
        return 1.0 if self.manner else self.cost

    @property
    def is_planned_for(self) -> bool:
        """Whether the job takes a slot of the backends that the plan is about."""
        bound_to = self.home or self.canary
        return not self.lasting and (bound_to is None or bound_to.place.tier is not None)

    @property
    def overtaken_for(self) -> float:
        """For how many mean service times later requests may pass this one in the queue."""
        return self.manner.overtaken_for(self) if self.manner else self.cost

    def after(self, backend: Backend, again: bool) -> "Need":
        """The need of a retry. A backend that is down gets a second chance when it is back, but not a third."""
        forgiven = backend.health.state is State.DOWN and not again
        return self._replace(avoid=self.avoid if forgiven else self.avoid | {backend}, prefer=None, retry=True)


ORDINARY: Final = Need()
_LASTING: Final = Need(asks_stream=True, lasting=True)
_FREE: Final = Need(free=True)
_BY_COST: Final = {cost: Need(cost=cost) for cost in lanes.COSTS} | {ORDINARY.cost: ORDINARY}


def need_of(kind: RequestClass, asks_stream: bool = False) -> Need:
    need = _FREE if kind.free else _BY_COST[kind.lane_cost]
    if not asks_stream:
        return need
    return _LASTING if kind.streams else need._replace(asks_stream=True)


class Send:
    __slots__ = ("backend", "branch")  # not a dataclass, whose constructor would stay uncompiled

    def __init__(self, backend: Backend, branch: str | None = None) -> None:
        self.backend = backend
        self.branch = branch  # what the decision is counted as, unless the policy made it


@dataclass(slots=True)
class WaitUntil:
    """The choice will be another at that time, even if no slot comes free."""

    at: float


class WaitForSlot:
    at = math.inf


@dataclass(slots=True)
class WaitAtHome(WaitForSlot):
    """Only a slot of the session's own backend will do."""

    home: Backend


@dataclass(slots=True)
class NoBackend:
    """No backend that may serve the job is in service."""

    tried_all: bool  # none is left that could return either


# A sample has backends to probe before the choice is made.
Choice = Send | Sample[Backend] | WaitUntil | WaitForSlot | NoBackend


class Refusal(StrEnum):
    FULL = "too many requests are waiting"
    TIMED_OUT = "no backend came free in time"
    NO_BACKEND = "no backend is available"
    TRIED_ALL = "no backend could serve the request"

    @property
    def stranded(self) -> bool:
        """Whether it would help to allow more backends."""
        return self in (Refusal.NO_BACKEND, Refusal.TRIED_ALL)


class Job(Protocol):
    """A request that wants a backend. It is either granted or refused, exactly once, unless it is cancelled first."""

    @property
    def need(self) -> Need: ...

    @property
    def kind(self) -> RequestClass: ...

    @property
    def saves_s(self) -> float:
        """How much quicker the job's preferred backend is, for what that has cached."""

    @property
    def client(self) -> Hashable:
        """The same for all requests of one client. This is asked for only if the job has to wait."""

    @property
    def level(self) -> Level:
        """Its priority. This too is asked for only if it has to wait."""

    @property
    def fingerprint(self) -> int | None:
        """The same if the client sends the job again, or None if that cannot be told. Asked for only in an overload."""

    def granted(self, lease: Lease) -> None: ...

    def refused(self, reason: Refusal) -> None: ...
