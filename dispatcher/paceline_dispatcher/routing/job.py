"""A request as routing sees it: what it needs of a backend, and whose it is."""

from collections.abc import Hashable
from enum import StrEnum
from typing import NamedTuple, Protocol

from paceline_dispatcher.routing.backend import Backend, State
from paceline_dispatcher.routing.classes import RequestClass
from paceline_dispatcher.routing.lease import Lease
from paceline_planner import lanes

_FIRST_TOKEN = lanes.COSTS[lanes.lane(0.1)]


class Need(NamedTuple):
    """Which backends may serve a job, and how it is to be placed."""

    avoid: frozenset[Backend] = frozenset()
    among: frozenset[Backend] | None = None  # None allows any
    home: Backend | None = None  # of its session
    prefer: Backend | None = None  # for as long as `Job.saves_s` makes up for the wait
    cost: float = 1.0  # one of `lanes.COSTS`
    free: bool = False  # it costs a backend next to nothing, and takes no slot
    retry: bool = False  # of our own, after a backend has failed
    returning: bool = False  # its client has just hung up on the same request
    asks_stream: bool = False  # for a WebSocket or an event stream, as any client can
    lasting: bool = False  # and like requests have been given one, so it takes no slot
    in_tokens: bool = False  # its reply comes bit by bit, to someone who waits for the first

    def streamed(self) -> "Need":
        """A person waits for the first token, which takes long and short replies alike a small part of the mean one.

        So it neither waits for a quicker backend nor lets shorter replies pass.
        """
        return self._replace(cost=_FIRST_TOKEN, in_tokens=True)

    @property
    def work(self) -> float:
        return 1.0 if self.in_tokens else self.cost

    @property
    def overtaken_for(self) -> float:
        """In mean requests. A slot goes first to a stream whose prompt is cached there."""
        return 0.0 if self.in_tokens and self.prefer and self.prefer.open else self.cost

    def after(self, backend: Backend, again: bool) -> "Need":
        """Once it has failed there, perhaps `again`. A backend that is down gets a second chance when it is back."""
        forgiven = backend.health.state is State.DOWN and not again
        return self._replace(avoid=self.avoid if forgiven else self.avoid | {backend}, prefer=None, retry=True)


ORDINARY = Need()
_LASTING = Need(asks_stream=True, lasting=True)
_FREE = Need(free=True)
_BY_COST = {cost: Need(cost=cost) for cost in lanes.COSTS}


def need_of(kind: RequestClass, asks_stream: bool = False) -> Need:
    need = _FREE if kind.free else _BY_COST[kind.lane_cost]
    if not asks_stream:
        return need
    return _LASTING if kind.streams else need._replace(asks_stream=True)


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
    """A request that wants a backend. It gets exactly one of the two calls, unless it is cancelled first."""

    @property
    def need(self) -> Need: ...

    @property
    def kind(self) -> RequestClass: ...

    @property
    def saves_s(self) -> float:
        """How much quicker its preferred backend is, for what that has cached."""

    @property
    def client(self) -> Hashable:
        """The same for all requests of one client. It is asked for only if the job has to wait."""

    @property
    def fingerprint(self) -> int | None:
        """The same if its client sends it again, or None if that cannot be told. Asked for only in an overload."""

    def granted(self, lease: Lease) -> None: ...

    def refused(self, reason: Refusal) -> None: ...
