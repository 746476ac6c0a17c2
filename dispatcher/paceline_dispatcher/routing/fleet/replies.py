"""What a backend has answered, and what it has yet to answer. Leases keep this up to date."""

import math
from bisect import bisect_left
from typing import Protocol

from paceline_dispatcher.routing.fleet.load import LEFTOVER, Stage
from paceline_dispatcher.routing.traffic.classes import RequestClass


class Sent(Protocol):
    """A request at a backend: the part of a lease that is needed here."""

    stage: Stage
    kind: RequestClass
    sent_at: float
    asks_stream: bool
    manner: object


class Replies:
    __slots__ = ("_abandoned", "answered_at", "done", "ended", "failed", "unanswered")

    def __init__(self) -> None:
        self.unanswered: dict[Sent, None] = {}  # requests whose reply has yet to begin, oldest first
        self.answered_at = -math.inf
        self.done = 0.0  # the work of the requests that it has answered to their end, in mean requests
        self.ended = 0.0  # the same, with the requests that ended without a reply
        self.failed = 0  # attempts, whether or not another backend then served them
        self._abandoned: list[Sent] = []

    def awaited(self) -> list[Sent]:
        """The requests that take a slot and have had no reply."""
        return [sent for sent in self.unanswered if sent.stage <= LEFTOVER]

    def sent_before(self, at: float) -> int:
        """How many of those were sent before this time."""
        return bisect_left(self.awaited(), at, key=lambda sent: sent.sent_at)

    def answer(self, sent: Sent, now: float) -> None:
        self.unanswered.pop(sent, None)
        self.answered_at = now

    def abandon(self, sent: Sent) -> None:
        """The client of this request has left, and its connection to the backend has closed without a reply."""
        self._abandoned.append(sent)

    def take_abandoned(self) -> list[Sent]:
        """The requests that were abandoned since the last call."""
        abandoned, self._abandoned = self._abandoned, []
        return abandoned

    def finish(self, work: float, answered: bool = True) -> None:
        self.ended += work
        self.done += work * answered

    def fail(self, attempts: int = 1) -> None:
        self.failed += attempts
