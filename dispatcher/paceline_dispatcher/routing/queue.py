"""Requests that wait in the dispatcher, in one lane for each set of needs, so that a stuck one blocks no other.

Nothing here takes longer when more requests or clients wait.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable

from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.job import Job, Need
from paceline_dispatcher.routing.lane import Client, Lane, Turn
from paceline_dispatcher.routing.patience import Patience
from paceline_planner import lanes


class Queue:
    def __init__(self) -> None:
        self.jobs: OrderedDict[Job, tuple[Lane, Client]] = OrderedDict()  # oldest first
        self._lanes: dict[Need, Lane] = {}
        self._clients: dict[Hashable, Client] = {}
        self._crowd = Patience()  # each client counts once, so that one alone decides nothing for the others
        self._largest = Client(None, 0.0)  # as of the last job that came
        self._served = Client(None, 0.0)  # that had the last turn
        self.elsewhere = 0  # requests in the queue of a proxy that we route for
        self.on_change: Callable[[], None] | None = None

    def __len__(self) -> int:
        return len(self.jobs) + self.elsewhere

    def __contains__(self, job: Job) -> bool:
        return job in self.jobs

    @property
    def stranded(self) -> bool:
        return any(lane.stranded_at is not None for lane in self._lanes.values())

    def oldest(self) -> tuple[Job, float]:
        """And since when it has waited."""
        job, (lane, _) = next(iter(self.jobs.items()))
        return job, lane.jobs[job]

    def add(self, job: Job, need: Need, now: float) -> None:
        key = job.client
        lane = self._lanes.get(need) or self._lanes.setdefault(need, Lane(need))
        client = self._clients.get(key) or self._clients.setdefault(key, Client(key, now))
        lane.add(job, client, now)
        if not client.waiting:  # it goes before the one that has just had a turn
            self._to_back(self._served, math.nextafter(now, math.inf))
        self.jobs[job] = lane, client
        client.waiting += 1
        if client.waiting > self._largest.waiting:
            self._largest = client
        if self.on_change:
            self.on_change()

    def remove(self, job: Job) -> tuple[Client, float]:
        """Returns whose it was, and since when it has waited."""
        lane, client = self.jobs.pop(job)
        since = lane.remove(job, client)
        client.waiting -= 1
        if not client.waiting:
            del self._clients[client.key]
            client.key = None
        if not lane.jobs:
            del self._lanes[lane.need]
        if self.on_change:
            self.on_change()
        return client, since

    def take(self, turn: Turn, now: float) -> None:
        """Its job is being sent."""
        client, _ = self.remove(turn.job)
        client.patience.stayed()
        self._served = client
        self._to_back(client, now)
        if not (client.waiting or client.has_left):
            self._crowd.stayed()

    @staticmethod
    def _to_back(client: Client, now: float) -> None:
        client.turn_at = now
        for lane in client.lanes:
            lane.had_turn(client)

    def left(self, client: Client, waited_s: float, now: float) -> None:
        """It has hung up on a request that was waiting, or had been."""
        client.patience.left(waited_s, now)
        if not client.has_left:
            client.has_left = True
            self._crowd.left(waited_s, now)

    def surplus(self, newest: Job) -> Job:
        """The job that has least right to a place: the newest of the client that has most."""
        if self.jobs[newest][1].waiting >= self._largest.waiting:
            return newest
        longest = max(self._largest.lanes.values(), key=len)
        return next(reversed(longest))

    def waiting_for(self, backend: Backend) -> int:
        return sum(len(lane.jobs) for need, lane in self._lanes.items() if need.prefer is backend)

    def rivals(self, need: Need) -> float:
        """The work that waits for the same backends, in jobs like this. Cheap ones never wait for long."""
        return sum(
            len(lane.jobs) * other.work / need.work
            for other, lane in self._lanes.items()
            if other.work >= lanes.CHEAP and other.among == need.among
        )

    def turns(self, unit_s: float, now: float) -> list[Turn]:
        """Each lane's next job, in the order in which they get to choose: retries first, and late ones last.

        Between those, the client whose turn is due goes first, and of its jobs the one that is due.
        """
        found = [lane.next(self._crowd, now) for lane in self._lanes.values()]
        if len(found) == 1:
            return found
        client_due_at: dict[Client, float] = {}
        for lane, client, *_ in found:
            due_at = lanes.due_at(client.turn_at, lane.need.overtaken_for, unit_s)
            client_due_at[client] = min(due_at, client_due_at.get(client, math.inf))

        def order(turn: Turn) -> tuple[bool, bool, float, bool, float]:
            need = turn.lane.need
            since = -turn.since if turn.overtakes else turn.since  # newest first holds between lanes too
            job_due_at = lanes.due_at(since, need.overtaken_for, unit_s)
            return not need.retry, turn.late, client_due_at[turn.client], turn.overtakes, job_due_at

        return sorted(found, key=order)
