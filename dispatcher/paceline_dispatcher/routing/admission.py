"""Who waits, who goes next and who is refused. This file must not know how a backend is chosen.

Excess waits here and not at a backend, because here it can still be reordered, sent elsewhere or dropped for free.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

from paceline_dispatcher.routing import limits
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.doubts import Doubts
from paceline_dispatcher.routing.job import Job, Need, Refusal
from paceline_dispatcher.routing.lane import Client, Lane, Turn
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.limits import Pressure
from paceline_dispatcher.routing.overload import Overload
from paceline_dispatcher.routing.patience import Abandoned, Patience
from paceline_dispatcher.routing.peers import Peers
from paceline_dispatcher.routing.pool import Pool
from paceline_dispatcher.routing.queue import Queue
from paceline_planner.choosing import Sample

Choice = tuple[Backend, str | None]  # and the branch that it counts as, unless that is the rule's own

_STANDING = 3.0  # service times. A fleet that keeps up seldom lets a request wait so long
_SURPLUS = 1.1  # times the capacity, which the estimate of the load seldom reaches by chance


class Chooser(Protocol):
    pool: Pool
    peers: Peers
    clock: Callable[[], float]

    def choose(
        self, job: Job, need: Need, since: float, now: float, rivals: float
    ) -> Choice | Sample[Backend] | float | None:
        """A backend with room, or when to ask again, or None if there is none that may serve the job."""

    def would_take(self, need: Need, since: float, now: float, rivals: float) -> Backend | None:
        """By the policy alone, if such a request could go now."""

    def lease(self, job: Job, choice: Choice, now: float) -> Lease: ...


class Admission:
    def __init__(self, chooser: Chooser) -> None:
        self.queue = Queue()
        self.doubts = Doubts()
        self.overload = Overload()
        self.max_waiting = 10_000
        self.waiting_s = math.inf  # the longest wait for a slot
        self.no_backend_s = 5.0
        self.wake_at: Callable[[float], None] = lambda at: None  # asks the driver to call `pump` then
        self._chooser = chooser
        self._pumping = self._standing = False
        self._updated_at = -math.inf
        self._leavers = Patience()  # of all requests
        self._abandoned = Abandoned()
        self._waited: dict[Lease, tuple[Job, Client, float]] = {}  # for leases that came from the queue, until they end

    @property
    def full(self) -> bool:
        return len(self.queue) >= self.max_waiting

    def longest_wait_s(self, now: float) -> float:
        return now - self.queue.oldest()[1] if self.queue.jobs else 0.0

    def arrange(self, backends: Sequence[Backend], holds: bool, curves_hold: bool, cv2: float) -> None:
        """Set the limits for the pool as it now is."""
        patience_s = self._leavers.usual_s if self._leavers.leaving(self._chooser.clock()) else None
        signs = Pressure.SOME * bool(self.queue.jobs or self._chooser.peers.waiting), Pressure.STANDING * self._standing
        overloaded = self.overload.since is not None and curves_hold
        pressure = Pressure.OVERLOADED if overloaded else Pressure(max(signs))
        limits.arrange(backends, limits.sharing(holds, cv2), pressure, patience_s, self._chooser.peers)

    def update(self, rate_per_s: float, now: float) -> None:
        """Follow the passing of time. Under a policy that sends at once, only the arrival rate shows an overload."""
        pool, waited_s = self._chooser.pool, self.longest_wait_s(now)
        for backend in pool.members:
            limits.measure(backend, now - self._updated_at)
        self._updated_at = now
        unit_s = pool.unit_s if any(b.estimate.fit.requests for b in pool.members) else 0.0
        too_long_s = 0.0 if self._leavers.leaving(now) else _STANDING * unit_s
        standing = waited_s > too_long_s and not self.queue.stranded
        self._standing = standing = standing or self._chooser.peers.kept_waiting(now - too_long_s)
        self.doubts.update(pool.members, standing, 1 + len(self._chooser.peers.in_step), now)
        too_many = pool.fleet is not None and pool.limited and rate_per_s > _SURPLUS * pool.fleet.capacity_per_s
        self.overload.update(standing or (too_many and any(not b.idle for b in pool.members)), now)

    def wait(self, job: Job, need: Need, now: float) -> None:
        if self._leavers.leaving(now) and self._abandoned.has(job.fingerprint, now):
            need = need._replace(returning=True)
        self.queue.add(job, need, now)
        self.pump()
        if len(self.queue) > self.max_waiting and job in self.queue:
            self._refuse(self.queue.surplus(job), Refusal.FULL)

    def cancel(self, job: Job, client_left: bool) -> None:
        if job not in self.queue:
            return
        client, since = self.queue.remove(job)
        if client_left:
            self.overload.clients_left += 1
            self._left(job, client, since, self._chooser.clock())
        self.pump()

    def sent(self) -> None:
        self.overload.sent += 1
        self._leavers.stayed()

    def gave_up(self, lease: Lease, now: float) -> None:
        """Its client has left while a backend had the request."""
        self.overload.clients_left += 1
        if lease in self._waited:
            self._left(*self._waited[lease], now)
        else:
            self._leavers.left(now - lease.sent_at, now)

    def _left(self, job: Job, client: Client, since: float, now: float) -> None:
        self._abandoned.add(job.fingerprint, now)
        self._leavers.left(now - since, now)
        self.queue.left(client, now - since, now)

    def released(self, lease: Lease) -> None:
        self._waited.pop(lease, None)

    def pump(self) -> None:
        """Send on or refuse every waiting job that is due for either."""
        if self._pumping:  # a grant can fail at once and come back here
            return
        self._pumping = True
        try:
            while self.queue.jobs and self._step(self._chooser.clock()):
                pass
        finally:
            self._pumping = False

    def _step(self, now: float) -> bool:
        oldest, since = self.queue.oldest()
        if now >= since + self.waiting_s:
            self._refuse(oldest, Refusal.TIMED_OUT)
            return True
        for turn in self.queue.turns(self._chooser.pool.unit_s, now):
            if self._advance(turn, now):
                return True
        self._wake(since + self.waiting_s)
        return False

    def _wake(self, at: float) -> None:
        if at < math.inf:
            self.wake_at(at)

    def _advance(self, turn: Turn, now: float) -> bool:
        lane = turn.lane
        found = self._choose(turn, now)
        if found is None:
            return self._strand(lane, now)
        lane.stranded_at = None
        if not isinstance(found, tuple):
            assert not isinstance(found, Sample), "a job that has waited is not probed for"
            self._wake(found)
            return False
        self.queue.take(turn, now)
        self.overload.waited_s += now - turn.since
        lease = self._chooser.lease(turn.job, found, now)
        self._waited[lease] = turn.job, turn.client, turn.since
        turn.job.granted(lease)
        return True

    def _choose(self, turn: Turn, now: float) -> Choice | Sample[Backend] | float | None:
        chooser, need = self._chooser, turn.lane.need
        # A full queue counts as past every threshold: better a slow backend than a refusal.
        since = -math.inf if self.full else turn.since
        rivals = self.queue.rivals(need) * (1 + chooser.peers.unseen)
        if not chooser.peers.waiting:
            return chooser.choose(turn.job, need, since, now, rivals)
        rivals += chooser.peers.rivals(need)
        left = self._leave_to_peers(turn, now, rivals)
        try:
            return chooser.choose(turn.job, need, since, now, rivals - len(left))
        finally:
            for backend in left:
                backend.load.reserve(-1)

    def _leave_to_peers(self, turn: Turn, now: float, rivals: float) -> list[Backend]:
        """Reserves the slots that their older requests are about to take."""
        chooser, peers = self._chooser, self._chooser.peers
        left: list[Backend] = []
        if chooser.would_take(turn.lane.need, turn.since, now, rivals) is None:  # so there is nothing to leave
            for peer in peers.in_step:
                peer.offered_at = math.inf
            return left
        for _, since, cost, peer in peers.before(turn, chooser.pool.unit_s):
            chooser.pool.start_from(peer.position)
            need = Need(among=turn.lane.need.among, cost=cost)
            backend = chooser.would_take(need, since, now, (rivals - len(left)) * turn.lane.need.cost / cost)
            if backend is None:
                peer.offered_at = peer.offered_at if left else math.inf
                break
            peer.offered_at = min(peer.offered_at, now)
            if now < peer.offered_at + peers.offer_s:
                self._wake(peer.offered_at + peers.offer_s)
                backend.load.reserve(1)
                left.append(backend)
        chooser.pool.start_from(peers.position)
        return left

    def _strand(self, lane: Lane, now: float) -> bool:
        """No backend that may serve this lane can be reached. Its jobs wait a while for one to come."""
        job, since = next(iter(lane.jobs.items()))
        if lane.stranded_at is None:
            lane.stranded_at = now
        tried_all = bool(lane.need.avoid) and not self._chooser.pool.within(lane.need).wanted
        deadline = max(since, lane.stranded_at) + self.no_backend_s
        if now < deadline and not tried_all:
            self.wake_at(deadline)
            return False
        self._refuse(job, Refusal.TRIED_ALL if tried_all else Refusal.NO_BACKEND)
        return True

    def _refuse(self, job: Job, reason: Refusal) -> None:
        self.queue.remove(job)
        self.overload.refused += reason is not Refusal.TRIED_ALL
        job.refused(reason)
