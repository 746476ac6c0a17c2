"""What a backend has answered, and what it has yet to answer. Leases keep this."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Protocol

from paceline_dispatcher.routing.classes import RequestClass
from paceline_dispatcher.routing.evidence import Key
from paceline_dispatcher.routing.load import LEFTOVER, Stage


class Sent(Protocol):
    """A lease."""

    stage: Stage
    kind: RequestClass
    sent_at: float
    asks_stream: bool
    in_tokens: bool

    def park(self) -> None: ...


class Replies:
    __slots__ = ("answered_at", "backlog", "done", "failed", "lingering", "most_running", "unanswered")

    def __init__(self) -> None:
        self.unanswered: dict[Sent, bool] = {}  # leases whose reply has yet to begin, and whether each lingers
        self.answered_at = -math.inf
        self.done = 0.0  # replies, in mean requests
        self.failed = 0  # attempts, whether or not another backend then served them
        self.backlog = 0  # requests at work when it last answered
        self.lingering: Mapping[Key, int] = {}  # those, by class. Leases keep it, so it is replaced whole
        self.most_running = 0  # requests that it has had under way at once, as its first tokens showed

    @property
    def unbegun(self) -> int:
        """Replies in tokens that have yet to begin."""
        return sum(sent.in_tokens for sent in self.unanswered)

    def began(self, count: int) -> None:
        """A reply in tokens has begun, while the backend had that many requests."""
        if count > self.most_running:
            self.most_running = max(self.most_running, count - self.unbegun)

    def awaited(self) -> list[Sent]:
        """Requests that take a slot and have had no reply."""
        return [sent for sent in self.unanswered if sent.stage <= LEFTOVER]

    def expect(self, sent: Sent) -> None:
        self.unanswered[sent] = sent.kind.lingers
        if sent.kind.lingers:
            self._count(sent.kind.key, 1)

    def forget(self, sent: Sent) -> None:
        if self.unanswered.pop(sent, False):
            self._count(sent.kind.key, -1)

    def _count(self, kind: Key, step: int) -> None:
        self.lingering = {**self.lingering, kind: self.lingering.get(kind, 0) + step}

    def count_lingering(self, sent_before: float) -> list[Sent]:
        self.unanswered = {sent: sent.sent_at < sent_before or sent.kind.lingers for sent in self.unanswered}
        found = [sent for sent, lingers in self.unanswered.items() if lingers]
        self.lingering = dict(Counter(sent.kind.key for sent in found))
        return found

    def fail(self, attempts: int = 1) -> None:
        self.failed += attempts

    def answered_peer(self, work: float) -> None:
        self.done += work

    def answer(self, work: float, working: int, now: float) -> None:
        self.answered_at = now
        self.done += work
        self.backlog = working
