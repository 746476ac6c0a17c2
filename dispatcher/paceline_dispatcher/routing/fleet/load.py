"""How many requests are at one backend, by sender: ours, those that departed clients left, peers' and others'.

Every change goes through a method here, which also keeps the backend's place in its tier right.
"""

import math
from enum import IntEnum, auto
from typing import Any, Final

from paceline_dispatcher.routing.fleet.tier import Tier

# Many servers close a departed client's connection and work on. Without a load report the end of that cannot be seen,
# so for this long the backend comes last among its equals.
_MAY_WORK_ON_S: Final = 5.0


class Stage(IntEnum):
    """Where a lease stands. Only the first two take a slot."""

    WORKING = auto()
    LEFTOVER = auto()  # its client has gone, and the backend has not yet answered or closed
    PARKED = auto()  # it waits for its client, or is a silent stream
    SOCKET = auto()
    ENDED = auto()


WORKING: Final = Stage.WORKING
LEFTOVER: Final = Stage.LEFTOVER
PARKED: Final = Stage.PARKED
SOCKET: Final = Stage.SOCKET
ENDED: Final = Stage.ENDED


class Load:
    __slots__ = (
        "_departures",
        "_filed_as",
        "_left",
        "_parked",
        "_slots",
        "_tier",
        "_timed_at",
        "_unseen",
        "_used_s",
        "_works_on_until",
        "departed",
        "finished",
        "lasting",
        "others",
        "peers",
        "rank",
        "released_at",
        "sent",
        "total",
        "working",
    )  # fmt: skip

    def __init__(self) -> None:
        self.sent = 0
        self.finished = 0  # leases that have ended, or turned into sockets
        self.working = 0  # leases that take a slot
        self._left = 0  # of those, the leftovers
        self._parked = 0
        self.lasting = 0  # WebSockets and event streams
        self._departures = 0  # requests whose connections we closed, and which may still be running
        self.departed = 0  # of those, how many the load report shows
        self.peers = 0  # at work for the dispatchers that we share it with
        self._unseen = 0.0  # if they cannot be heard, this many are assumed for each of ours
        self.others = 0
        self.total = 0  # at work, of all senders
        self.rank = 0  # its order among equals: twice the total, and one more if there may be work beyond it
        self.released_at = -math.inf
        self._works_on_until = 0.0
        self._slots = 0.0  # whose use is added up
        self._used_s = self._timed_at = 0.0
        self._tier: Tier[Any] | None = None
        self._filed_as: object = None

    @property
    def in_flight(self) -> int:
        """Requests whose clients are waiting for them."""
        return self.working - self._left + self._parked

    @property
    def ours(self) -> int:
        """What counts against its limit, which holds for our peers and us together."""
        return self.working + self.departed + self.peers

    @property
    def leftovers(self) -> int:
        return self._left + self.departed

    @property
    def own(self) -> int:
        """Our requests that the backend's load report would count."""
        return self.sent - self.finished

    def possibly_ours(self, finished_before: int) -> int:
        """The most that a report can show of us, if this many requests had ended when it was asked for."""
        return self.sent - finished_before + self._departures

    def file_with(self, tier: Tier[Any] | None, member: object) -> None:
        """From now on, that tier is told of each new rank."""
        self._tier = tier
        self._filed_as = member

    def _recount(self) -> None:
        if self._unseen:
            self.peers = round(self._unseen * self.working)
        self.total = total = self.working + self.departed + self.peers + self.others
        before = self.rank
        self.rank = 2 * total + 1 if self._parked or self._works_on_until else 2 * total
        if self._tier is not None:
            self._tier.refile(self._filed_as, before, self.rank)

    def take_slots_used_s(self, slots: float, now: float) -> float:
        """For how long slots have been used since the last call, added up. From now on, so many slots count."""
        self._time_slots(now)
        used_s, self._used_s = self._used_s, 0.0
        self._slots = slots
        return used_s

    def _time_slots(self, now: float) -> None:
        self._used_s += min(self.working + self.departed + self.peers, self._slots) * (now - self._timed_at)
        self._timed_at = now

    def begin(self, now: float) -> None:
        self._time_slots(now)
        self.sent += 1
        self.working += 1
        self._recount()

    def move(self, before: Stage, after: Stage, now: float) -> None:
        self._time_slots(now)
        self._count(before, -1)
        self._count(after, 1)
        if after is ENDED:
            self.released_at = now
        self._recount()

    def _count(self, stage: Stage, step: int) -> None:
        self.working += step * ((stage is WORKING) | (stage is LEFTOVER))
        self._left += step * (stage is LEFTOVER)
        self._parked += step * (stage is PARKED)
        self.finished += step * ((stage is SOCKET) | (stage is ENDED))

    def last(self, step: int) -> None:
        self.lasting += step

    def depart(self, reports: bool, now: float) -> None:
        """We closed the connection of a request that was not finished."""
        if reports:
            self._departures += 1
            self.departed += 1
        else:
            self._works_on_until = now + _MAY_WORK_ON_S
        self._recount()

    def age(self, now: float) -> None:
        if now > self._works_on_until:
            self._works_on_until = 0.0
            self._recount()

    def report(self, in_flight: int, own: int, shared: bool) -> None:
        """`own` is what we had there when we asked. Keeping only the surplus corrects for what has happened since."""
        in_flight = max(0, in_flight - self.peers)
        self._departures = min(self._departures, in_flight)
        self.departed = max(0, min(self._departures, in_flight - min(own, self.own)))
        self.set_others(in_flight - own - self.departed if shared else 0)

    def set_peers(self, peers: int, now: float, unseen: float = 0.0) -> None:
        self._time_slots(now)
        self._unseen = unseen
        if peers < self.peers:
            self.released_at = now
        self.peers = peers
        self._recount()

    def reserve(self, step: int) -> None:
        """Count a peer's request that has yet to be sent. This must be undone before time goes on."""
        self.peers += step
        self._recount()

    def set_others(self, others: int) -> None:
        self.others = max(0, others)
        self._recount()

    def set_ours(self, newly_sent: int, in_flight: int) -> None:
        """Take the counts of a proxy that makes the requests itself, so that there are no leases."""
        self.sent = max(self.sent + newly_sent, in_flight)
        self._slots = 0.0  # a count that is read now and then says too little of its use
        self.working = in_flight
        self.finished = self.sent - in_flight
        self._recount()
