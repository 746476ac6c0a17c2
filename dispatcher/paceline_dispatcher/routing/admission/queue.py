"""Requests that wait in the dispatcher, in one lane for each set of needs, so that a stuck one blocks no other.

Nothing here takes longer when more requests or clients wait. A lane whose sessions wait for one full backend is set
aside until that backend has room, so nothing takes longer on a larger fleet either.
"""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable
from operator import attrgetter

from paceline_dispatcher.routing.admission.lane import Client, FairShare, Lane, Turn
from paceline_dispatcher.routing.admission.patience import Patience
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import Job, Level, Need
from paceline_planner import lanes


class Queue:
    def __init__(self) -> None:
        self.jobs: OrderedDict[Job, tuple[Lane, Client]] = OrderedDict()  # oldest first
        self.fair = FairShare()
        self.elsewhere = 0  # requests in the queue of a proxy that we route for
        self.on_change: Callable[[], None] = lambda: None
        self._lanes: dict[Need, Lane] = {}
        self._active: dict[Need, Lane] = {}  # the lanes that are not set aside
        self._set_aside: defaultdict[Backend, list[Lane]] = defaultdict(list)
        self.by_level: list[OrderedDict[Job, float]] = [OrderedDict() for _ in Level]  # and since when each waits
        self._clients: dict[Hashable, Client] = {}  # one that sends at two levels counts as two
        self._crowd = Patience()  # each client counts once, so that one alone decides nothing for the others
        self._largest = dict.fromkeys(Level, Client(None, 0.0))  # the client with most waiting, as of the last job
        self._served = Client(None, 0.0)  # the client that had the last turn

    def __len__(self) -> int:
        return len(self.jobs) + self.elsewhere

    def __contains__(self, job: Job) -> bool:
        return job in self.jobs

    @property
    def stranded(self) -> bool:
        return any(lane.stranded for lane in self._active.values())

    def oldest(self) -> tuple[Job, float]:
        """The oldest job, and since when it has waited."""
        job, (lane, _) = next(iter(self.jobs.items()))
        return job, lane.jobs[job]

    def add(self, job: Job, need: Need, now: float) -> None:
        key = job.client, need.level
        if need not in self._lanes:
            self._lanes[need] = self._active[need] = Lane(need)
        if key not in self._clients:
            self._clients[key] = Client(key, now)
        lane, client = self._lanes[need], self._clients[key]
        lane.add(job, client, now)
        if not client.waiting:  # a newcomer goes before the client that has just had a turn
            self._to_back(self._served, math.nextafter(now, math.inf))
        self.jobs[job] = lane, client
        client.waiting += 1
        self.by_level[need.level][job] = now
        self._largest[need.level] = max(self._largest[need.level], client, key=attrgetter("waiting"))
        self.on_change()

    def remove(self, job: Job) -> tuple[Client, float]:
        """Returns whose the job was, and since when it has waited."""
        lane, client = self.jobs.pop(job)
        since = lane.remove(job, client)
        del self.by_level[lane.need.level][job]
        client.waiting -= 1
        if not client.waiting:
            del self._clients[client.key]
            client.key = None
        if not lane.jobs:
            del self._lanes[lane.need]
            self._active.pop(lane.need, None)
        self.on_change()
        return client, since

    def take(self, turn: Turn, now: float) -> None:
        """The job of this turn is being sent."""
        client, _ = self.remove(turn.job)
        client.patience.stayed()
        self._served = client
        self._to_back(client, now)
        if not (client.waiting or client.has_left):
            self._crowd.stayed()

    @staticmethod
    def _to_back(client: Client, now: float) -> None:
        client.turn_at = now
        for rota in client.rotas:
            rota.had_turn(client)

    def left(self, client: Client, waited_s: float, now: float) -> None:
        """The client has hung up on a request that was waiting, or had been."""
        client.patience.left(waited_s, now)
        if not client.has_left:
            client.has_left = True
            self._crowd.left(waited_s, now)

    def set_aside(self, lane: Lane, home: Backend) -> None:
        """The lane gets no turns until `wake` is called for that backend."""
        self._set_aside[home].append(self._active.pop(lane.need))

    def wake(self, home: Backend) -> None:
        for lane in self._set_aside.pop(home, ()):
            if lane.jobs:
                self._active[lane.need] = lane

    def homes(self) -> list[Backend]:
        """The backends for which lanes are set aside."""
        return list(self._set_aside)

    def surplus(self) -> Job:
        """The job that has least right to a place: at the lowest level, the newest of the client that has most."""
        newest = next(reversed(next(filter(None, reversed(self.by_level)))))
        lane, client = self.jobs[newest]
        largest = self._largest[lane.need.level]
        if client.waiting >= largest.waiting:
            return newest
        longest = max(largest.rotas.values(), key=len)
        return next(reversed(longest))

    def waiting_for(self, backend: Backend) -> int:
        """How many jobs wait because they prefer that backend."""
        return sum(len(lane.jobs) for need, lane in self._active.items() if need.prefer is backend)

    def rivals(self, need: Need) -> float:
        """The work that waits for the same backends, counted in jobs of this need. Cheap ones never wait for long."""
        return sum(
            len(lane.jobs) * other.work / need.work
            for other, lane in self._active.items()
            if other.work >= lanes.CHEAP and other.among == need.among
        )

    def turns(self, unit_s: float, now: float) -> list[Turn]:
        """Each lane's next job, in the order in which they get to choose."""
        found = [lane.next(self._crowd, self.fair, now) for lane in self._active.values()]
        client_due_at: dict[Client, float] = {}
        for lane, client, *_ in found:
            due_at = lanes.due_at(client.turn_at, lane.need.overtaken_for, unit_s)
            client_due_at[client] = min(due_at, client_due_at.get(client, math.inf))

        def order(turn: Turn) -> tuple[float, ...]:
            need = turn.lane.need
            since = -turn.since if turn.overtakes else turn.since  # newest first holds between lanes too
            return (
                need.level,
                not need.retry,
                turn.slots_held,  # a class below its fair share
                turn.late,
                client_due_at[turn.client],  # the client whose turn is due
                turn.overtakes,
                lanes.due_at(since, need.overtaken_for, unit_s),  # of its jobs, the one that is due
            )

        return sorted(found, key=order)
