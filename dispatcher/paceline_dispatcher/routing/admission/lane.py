"""Waiting requests with the same needs, and whose turn it is among them: first by request class, then by client."""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from paceline_dispatcher.routing.admission.patience import Patience
from paceline_dispatcher.routing.job import Job, Need
from paceline_dispatcher.routing.traffic.classes import RequestClass

Jobs = OrderedDict[Job, float]  # oldest first, and since when each has waited


@dataclass(slots=True, eq=False)
class Client:
    """A client is known only while it has requests waiting."""

    key: Hashable
    turn_at: float  # since when it has waited for its next turn
    rotas: defaultdict["Rota", Jobs] = field(default_factory=lambda: defaultdict(OrderedDict))
    waiting: int = 0
    patience: Patience = field(default_factory=Patience)
    has_left: bool = False  # whether it has hung up on any request


class FairShare(NamedTuple):
    """A request class that holds fewer slots than either of these goes first."""

    slots: float = 0.0
    slots_for_each: float = 0.0  # of its requests, whether they wait or are at work


class Pick(NamedTuple):
    client: Client
    job: Job
    since: float
    overtakes: bool  # the job is its client's newest, because the oldest is late
    late: bool  # the job is late itself, and no other client has a better one


class Turn(NamedTuple):
    """The job that a lane would send next. The fields between the first and the last are those of a `Pick`."""

    lane: "Lane"
    client: Client
    job: Job
    since: float
    overtakes: bool
    late: bool
    slots_held: float  # by the job's class, if that is below its fair share. Otherwise infinite


class Rota:
    """Clients take turns, and each sends its oldest job. Where `Patience` finds that late, it sends its newest."""

    __slots__ = ("_passed", "_turns", "waiting")

    def __init__(self) -> None:
        self.waiting = 0
        self._turns: OrderedDict[Client, None] = OrderedDict()
        self._passed: OrderedDict[Client, None] = OrderedDict()  # at their turn, they had only late jobs

    def add(self, job: Job, client: Client, now: float) -> None:
        self.waiting += 1
        client.rotas[self][job] = now
        self._passed.pop(client, None)
        self._turns[client] = None

    def remove(self, job: Job, client: Client) -> None:
        self.waiting -= 1
        own = client.rotas[self]
        del own[job]
        if not own:
            del client.rotas[self]
            self._turns.pop(client, None)
            self._passed.pop(client, None)

    def had_turn(self, client: Client) -> None:
        self._passed.pop(client, None)
        self._turns[client] = None
        self._turns.move_to_end(client)

    def next(self, crowd: Patience, returning: bool, now: float) -> Pick:
        """`crowd` stands for the clients that have not shown a patience of their own."""
        if self._passed and not (pick := self._pick(next(iter(self._passed)), crowd, returning, now)).late:
            return pick
        while self._turns:
            client = next(iter(self._turns))
            if not (pick := self._pick(client, crowd, returning, now)).late:
                return pick
            del self._turns[client]
            self._passed[client] = None
        return self._pick(next(reversed(self._passed)), crowd, returning, now)

    def _pick(self, client: Client, crowd: Patience, returning: bool, now: float) -> Pick:
        own = client.rotas[self]
        patience = client.patience if client.patience.leaving(now) else crowd
        job, since = next(iter(own.items()))
        if not (patience.leaving(now) and patience.late(now - since, returning)):
            return Pick(client, job, since, overtakes=False, late=False)
        job, since = next(reversed(own.items()))
        return Pick(client, job, since, overtakes=True, late=patience.late(now - since, returning))


class Lane:
    """Each job is on two rotas: that of the whole lane, and that of its request class."""

    __slots__ = ("_by_class", "_whole", "jobs", "need", "stranded_at")

    def __init__(self, need: Need) -> None:
        self.need = need
        self.jobs: Jobs = OrderedDict()
        self.stranded_at = math.inf  # since when there has been no backend for it at all
        self._whole = Rota()
        self._by_class: defaultdict[RequestClass, Rota] = defaultdict(Rota)

    @property
    def stranded(self) -> bool:
        return self.stranded_at < math.inf

    def add(self, job: Job, client: Client, now: float) -> None:
        self.jobs[job] = now
        self._whole.add(job, client, now)
        self._by_class[job.kind].add(job, client, now)

    def remove(self, job: Job, client: Client) -> float:
        """Returns since when the job has waited."""
        self._whole.remove(job, client)
        rota = self._by_class.pop(job.kind)
        rota.remove(job, client)
        if rota.waiting:  # behind the other classes
            self._by_class[job.kind] = rota
        return self.jobs.pop(job)

    def next(self, crowd: Patience, fair: FairShare, now: float) -> Turn:
        """Of the classes that hold less than their fair share, the one with fewest slots goes first."""
        first, fewest = self._whole, math.inf
        for kind, rota in self._by_class.items():
            held = kind.slots_held
            if held < min(fewest, max(fair.slots, fair.slots_for_each * (held + rota.waiting))):
                first, fewest = rota, float(held)
        pick = self._whole.next(crowd, self.need.returning, now)
        if pick.job.kind.slots_held > fewest:  # among classes that hold equally few, the clients' turns decide
            pick = first.next(crowd, self.need.returning, now)
        return Turn(self, *pick, fewest)
