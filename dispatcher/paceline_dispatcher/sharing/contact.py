"""How sharing is going, for the log and for `/status`."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

from paceline_dispatcher.routing.admission.peers import Peer

log = logging.getLogger("paceline")


class State(StrEnum):
    ALONE = "alone"
    IN_STEP = "in_step"
    BACKED_OFF = "backed_off"
    LATE = "late"
    LOST = "lost"


_SAID = {
    State.ALONE: "The store works, and no other dispatcher is heard.",
    State.IN_STEP: "This dispatcher and its peers act as one.",
    State.BACKED_OFF: "Requests are too short or too many for the store to keep up, so only rates are shared.",
    State.LATE: "The store is slow, so this dispatcher goes on alone.",
    State.LOST: "The store cannot be reached, so this dispatcher goes on alone.",
}


@dataclass(slots=True)
class Contact:
    store: str = ""
    problem: Callable[[], str] = str  # with the connection
    state: State = State.LOST
    peers: list[Peer] = field(default_factory=list)
    share: float = 1.0
    trip_s: float = 0.0
    sent: int = 0
    received: int = 0
    ignored: int = 0

    @property
    def reason(self) -> str:
        share = f" It keeps to {self.share:.0%} of the limits." if self.share < 1 else ""
        problem = f" The last error was: {self.problem()}" if self.problem() and self.state is State.LOST else ""
        return _SAID[self.state] + share + problem

    def change(self, state: State, peers: list[Peer], share: float) -> None:
        """A store that is late for a moment is not worth a line in the log."""
        before, self.state, self.peers, self.share = self.state, state, peers, share
        if state is not before and {state, before} != {State.IN_STEP, State.LATE}:
            log.log(logging.WARNING if state is State.LOST else logging.INFO, "sharing: %s", self.reason)

    def ignore(self, why: str) -> None:
        self.ignored += 1
        if self.ignored.bit_count() == 1:  # ever more seldom
            log.warning("sharing: a message was ignored, since %s (%d so far)", why, self.ignored)
