"""How many requests are at one backend: ours, those that departed clients left behind, and other senders'."""

import math
from enum import IntEnum
from typing import Protocol

from paceline_dispatcher.routing.classes import RequestClass
from paceline_dispatcher.routing.evidence import Trail

# Many servers close a departed client's connection and work on. Without a load report the end of that cannot be seen,
# so for this long the backend comes last among its equals.
_DOUBT_S = 5.0
_RESTING = 10_000  # requests that a resting backend seems to have
# Changes in one trail, and more for each request at work so that few are cut short. At higher rates the rest go unseen.
_ENOUGH, _ENOUGH_EACH = 300, 40


class Stage(IntEnum):
    """Where a lease stands. Only the first two take a slot."""

    WORKING = 0
    LEFTOVER = 1  # its client has gone, and the backend has not yet answered or closed
    PARKED = 2  # it waits for its client, or is a silent stream
    SOCKET = 3
    ENDED = 4


WORKING, LEFTOVER, PARKED, SOCKET, ENDED = Stage


class Sent(Protocol):
    """A lease."""

    stage: Stage
    kind: RequestClass
    sent_at: float


class Load:
    __slots__ = (
        "_doubted_until", "_left", "_marking", "_open", "_parked", "_trail", "answered_at", "backlog", "checking",
        "checks", "departed", "departures", "done", "finished", "last_change", "lasting", "others", "rank",
        "released_at", "rest_ends_at", "rests_to", "sent", "total", "unanswered", "working",
    )  # fmt: skip

    def __init__(self) -> None:
        self.working = 0  # leases that take a slot
        self._left = 0  # of those, the leftovers
        self._parked = 0
        self.finished = 0  # or turned into sockets
        self._doubted_until = 0.0
        self.total = 0  # what routing goes by
        self.rank = 0  # twice the total, and one more if there may be work beyond it
        self.sent = 0
        self.lasting = 0  # WebSockets and event streams
        self.departures = 0  # requests whose connections we closed, and which may still be running
        self.departed = 0  # of those, how many the load report shows
        self.others = 0
        self.checks = 0  # health checks sent, which a backend may count as requests
        self.checking = False
        self.last_change = -1  # of `working`, by number
        self._trail = Trail(0, [], [])
        self._marking = True
        self._open: dict[int, int] = {}
        self.rests_to = 0  # if not 0, it seems very busy until it is down to this many
        self.rest_ends_at = -math.inf
        self.unanswered: dict[Sent, None] = {}  # leases whose reply has yet to begin
        self.answered_at = -math.inf
        self.done = 0.0  # replies, in mean requests
        self.backlog = 0  # requests at work when it last answered
        self.released_at = -math.inf

    @property
    def in_flight(self) -> int:
        """Requests whose clients are waiting for them."""
        return self.working - self._left + self._parked

    @property
    def ours(self) -> int:
        """What counts against its limit."""
        return self.working + self.departed

    def awaited(self) -> list[Sent]:
        """Requests that take a slot and have had no reply."""
        return [sent for sent in self.unanswered if sent.stage <= LEFTOVER]

    @property
    def leftovers(self) -> int:
        return self._left + self.departed

    @property
    def own(self) -> int:
        """Our requests that the backend's load report would count."""
        return self.sent - self.finished

    def _recount(self) -> None:
        self.total = self.working + self.departed + self.others + _RESTING * bool(self.rests_to)
        self.rank = 2 * self.total + bool(self._parked or self._doubted_until)

    def begin(self, kind: int, now: float) -> int | None:
        """Returns the number of this change, if it is on the trail."""
        self.sent += 1
        self.working += 1
        self.total += 1
        self.rank += 2
        if not self._marking:
            return None
        self._mark(now)
        self._open[self.last_change] = kind
        return self.last_change

    def end(self, now: float) -> None:
        """`move` for the usual case, from working to ended."""
        self.released_at = now
        self.finished += 1
        self.working -= 1
        self.total -= 1
        self.rank -= 2
        if self._marking:
            self._mark(now)
        if self.rests_to and self.working <= self.rests_to:
            self.rest(0, now)

    def erase(self, began: int) -> None:
        """Take a request that has just ended off the trail, as if it had never been there."""
        first, times, counts, _ = self._trail
        if not self._marking or began < first:
            return
        for index in range(began - first, len(counts) - 1):
            counts[index] -= 1
        if began == self.last_change - 1:
            del times[-2:], counts[-2:]
            self.last_change -= 2

    def close(self, began: int) -> None:
        del self._open[began]

    def rest(self, down_to: int, until: float) -> None:
        self.rests_to = down_to
        self.rest_ends_at = until
        self._recount()

    def move(self, before: Stage, after: Stage, now: float) -> None:
        for stage, step in ((before, -1), (after, 1)):
            self.working += step * (stage <= LEFTOVER)
            self._left += step * (stage is LEFTOVER)
            self._parked += step * (stage is PARKED)
            self.finished += step * (stage >= SOCKET)
        self._recount()
        if self._marking:
            self._mark(now)
        if after is ENDED:
            self.released_at = now

    def _mark(self, now: float) -> None:
        _, times, counts, _ = self._trail
        times.append(now)
        counts.append(self.working)
        self.last_change += 1
        if len(times) > _ENOUGH + _ENOUGH_EACH * self.working:
            self._marking = False
            self.last_change += 1  # the gap

    def take_trail(self) -> Trail:
        trail = self._trail
        self._trail = Trail(self.last_change + 1, [], [])
        self._marking = True
        return trail._replace(open=tuple(self._open.items()))

    def last(self, step: int) -> None:
        self.lasting += step

    def answer(self, work: float, now: float) -> None:
        self.answered_at = now
        self.done += work
        self.backlog = self.working

    def depart(self, reports: bool, now: float) -> None:
        """We closed the connection of a request that was not finished."""
        if reports:
            self.departures += 1
            self.departed += 1
        else:
            self._doubted_until = now + _DOUBT_S
        self._recount()

    def age(self, now: float) -> None:
        if self.rests_to and now > self.rest_ends_at:
            self.rest(0, now)
        if now > self._doubted_until:
            self._doubted_until = 0.0
            self._recount()

    def report(self, in_flight: int, own: int, shared: bool) -> None:
        """`own` is what we had there when we asked. Keeping only the surplus corrects for what has happened since."""
        self.departures = min(self.departures, in_flight)
        self.departed = max(0, min(self.departures, in_flight - min(own, self.own)))
        self.set_others(in_flight - own - self.departed if shared else 0)

    def set_others(self, others: int) -> None:
        self.others = max(0, others)
        self._recount()

    def check(self, under_way: bool) -> None:
        self.checks += under_way
        self.checking = under_way

    def mirror(self, newly_sent: int, in_flight: int) -> None:
        """Take the counts of a proxy that holds the leases itself."""
        self.sent = max(self.sent + newly_sent, in_flight)
        self.working = in_flight
        self.finished = self.sent - in_flight
        self._recount()

    def mirror_change(self, at: float, count: int, begun: int | None = None) -> int:
        """Put a change of that proxy's count on the trail, with the class of any request that it began."""
        self._trail.times.append(at)
        self._trail.counts.append(count)
        self.last_change += 1
        if begun is not None:
            self._open[self.last_change] = begun
        return self.last_change
