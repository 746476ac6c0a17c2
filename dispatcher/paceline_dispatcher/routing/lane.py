"""Waiting requests with the same needs, and whose turn it is among them."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from paceline_dispatcher.routing.job import Job, Need
from paceline_dispatcher.routing.patience import Patience

Jobs = OrderedDict[Job, float]  # oldest first, and since when each has waited


@dataclass(slots=True, eq=False)
class Client:
    """It exists only while it has requests waiting."""

    key: Hashable
    turn_at: float  # since when it has waited for its next turn
    lanes: dict["Lane", Jobs] = field(default_factory=dict)
    waiting: int = 0
    patience: Patience = field(default_factory=Patience)
    has_left: bool = False  # whether it has hung up on any request


class Turn(NamedTuple):
    """The job that a lane would send next."""

    lane: "Lane"
    client: Client
    job: Job
    since: float
    overtakes: bool  # it is its client's newest, as the oldest is late
    late: bool  # so is this one, and no other client has a better one


class Lane:
    """Clients take turns, and each sends its oldest job. Where `Patience` finds that late, it sends its newest."""

    __slots__ = ("_passed", "_turns", "jobs", "need", "stranded_at")

    def __init__(self, need: Need) -> None:
        self.need = need
        self.jobs: Jobs = OrderedDict()
        self.stranded_at: float | None = None  # since when there has been no backend for it at all
        self._turns: OrderedDict[Client, None] = OrderedDict()
        self._passed: OrderedDict[Client, None] = OrderedDict()  # at their turn, they had only late jobs

    def add(self, job: Job, client: Client, now: float) -> None:
        if self not in client.lanes:
            client.lanes[self] = OrderedDict()
        self.jobs[job] = client.lanes[self][job] = now
        self._passed.pop(client, None)
        self._turns[client] = None

    def remove(self, job: Job, client: Client) -> float:
        """Returns since when it has waited."""
        own = client.lanes[self]
        del own[job]
        if not own:
            del client.lanes[self]
            del (self._turns if client in self._turns else self._passed)[client]
        return self.jobs.pop(job)

    def had_turn(self, client: Client) -> None:
        self._passed.pop(client, None)
        self._turns[client] = None
        self._turns.move_to_end(client)

    def next(self, crowd: Patience, now: float) -> Turn:
        """`crowd` stands for the clients that have not shown a patience of their own."""
        if self._passed and not (turn := self._turn(next(iter(self._passed)), crowd, now)).late:
            return turn
        while self._turns:
            client = next(iter(self._turns))
            if not (turn := self._turn(client, crowd, now)).late:
                return turn
            del self._turns[client]
            self._passed[client] = None
        return self._turn(next(reversed(self._passed)), crowd, now)

    def _turn(self, client: Client, crowd: Patience, now: float) -> Turn:
        own = client.lanes[self]
        patience = client.patience if client.patience.leaving(now) else crowd
        job, since = next(iter(own.items()))
        if not (patience.leaving(now) and patience.late(now - since, self.need.returning)):
            return Turn(self, client, job, since, overtakes=False, late=False)
        job, since = next(reversed(own.items()))
        return Turn(self, client, job, since, overtakes=True, late=patience.late(now - since, self.need.returning))
