"""What the API decides about a request, once it has read it."""

from typing import NamedTuple

from paceline_dispatcher.routing.job import Need
from paceline_dispatcher.routing.traffic.classes import RequestClass


class Placement(NamedTuple):
    """What the router needs to know of a job."""

    kind: RequestClass
    need: Need
    saves_s: float


class Answer(NamedTuple):
    """A reply that needs no backend."""

    status: int
    document: object
    problem: str | None = None
    wait_s: int = 1  # before a refused request is worth sending again


class Unavailable(NamedTuple):
    reason: str


Verdict = Placement | Answer | Unavailable
