"""Who waits, who goes next and who is refused.

Excess waits here and not at a backend, because here it can still be reordered, sent elsewhere or dropped for free.
"""

import math
from collections.abc import Callable, Sequence
from typing import Final, Protocol

from paceline_dispatcher.routing.admission import in_time
from paceline_dispatcher.routing.admission.lane import Client, FairShare, Lane, Turn
from paceline_dispatcher.routing.admission.limits import Conditions, Limits
from paceline_dispatcher.routing.admission.overload import Overload, Waits
from paceline_dispatcher.routing.admission.patience import Abandoned, Patience
from paceline_dispatcher.routing.admission.peers import Offers, Peers
from paceline_dispatcher.routing.admission.queue import Queue
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import Choice, Job, Level, Need, NoBackend, Refusal, Send, WaitAtHome, WaitUntil
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.traffic.classes import Classes

# Few requests take this many service times, and a fleet that keeps up seldom lets one wait so long. A queue with such
# a wait is said to stand.
_ROUND_SERVICE_TIMES: Final = 3.0
# Tests begin and end only twice a second, so a round that is shorter than this could not be measured.
_SHORTEST_ROUND_S: Final = 1.0
# The estimate of the arrival rate seldom reaches this multiple of the capacity by chance.
_SURPLUS_FACTOR: Final = 1.1
# While the queue stands, a request class that holds less than this share of the slots goes first. Equal shares would
# starve a costly class that needs more than half.
_FAIR_SHARE: Final = 0.25
# A review of the limits looks at every request at work. It is made seldom enough to look at no more for each reply.
_LOOKS_PER_REPLY: Final = 200


class Chooser(Offers, Protocol):
    holding: bool

    def choose(self, job: Job, need: Need, since: float, now: float, rivals: float) -> Choice: ...


class Admission:
    def __init__(
        self,
        chooser: Chooser,
        queue: Queue,
        peers: Peers,
        classes: Classes,
        lease: Callable[[Job, Send, float], Lease],
        clock: Callable[[], float],
    ) -> None:
        self.queue = queue
        self.limits = Limits()
        self.overload = Overload()
        self.levels = [Waits() for _ in Level]  # of the requests that have been in the queue
        self.patience_s = 0.0  # how long our clients wait. It is 0 unless they leave a crowded pool
        self.full = False  # whether the limits keep requests waiting, and not just for a moment
        # The driver sets these three from the configuration.
        self.max_waiting = self.waiting_s = self.no_backend_s = math.inf
        self.wake_at: Callable[[float], None] = lambda at: None  # asks the driver to call `pump` then
        self._chooser = chooser
        self._peers = peers
        self._classes = classes
        self._lease = lease
        self._clock = clock
        self._backends: Sequence[Backend] = ()
        self._at_work = 0  # requests, at the last update
        self._replies_to_review = 0
        self._had_room_at = math.inf
        self._pumping = False
        self._patience = Patience()  # of all requests together
        self._abandoned = Abandoned()
        self._waited: dict[Lease, tuple[Job, Client, float]] = {}  # for leases that came from the queue, until they end

    @property
    def _anyone_waits(self) -> bool:
        return bool(self.queue.jobs) or self._peers.waiting

    def longest_wait_s(self, now: float) -> float:
        return now - self.queue.oldest()[1] if self.queue.jobs else 0.0

    def round_s(self) -> float:
        """A time in which most of the requests that are at work will end, if the curves are right."""
        return max(_SHORTEST_ROUND_S, _ROUND_SERVICE_TIMES * self._chooser.pool.usual_s)

    def update(self, rate_per_s: float, measured: bool, now: float) -> None:
        """Follow the passing of time. `measured` says whether any service time is more than a guess."""
        pool, leaving = self._chooser.pool, self._patience.leaving(now)
        too_long_s = _ROUND_SERVICE_TIMES * pool.unit_s if measured and not leaving else 0.0
        standing = self.longest_wait_s(now) > too_long_s and not self.queue.stranded
        standing |= self._peers.kept_waiting(now - too_long_s)
        if not self._anyone_waits or any(b.open for b in pool.members):
            self._had_room_at = now
        self.full = standing or now > self._had_room_at + self.round_s() / 2
        self.limits.schedule(self.full, self.round_s(), now)
        # Some clients leave on any day. That is a reason for a limit only if load is what makes them wait.
        in_a_hurry = leaving and (standing or in_time.crowded(pool.members, self._classes.cv2, now))
        self.patience_s = self._patience.usual_s if in_a_hurry else 0.0
        self._at_work = sum(b.load.working for b in pool.members)
        slots = self.full * max(1, self._at_work)
        # Backends that share their time would give every request an equal part, if they had them all.
        each = pool.shares_time * slots / (1 + slots + len(self.queue.jobs))
        self.queue.fair = FairShare(_FAIR_SHARE * slots, each)
        # Under a policy that sends at once, only the arrival rate shows an overload.
        too_many = pool.limited and rate_per_s > _SURPLUS_FACTOR * pool.capacity_per_s
        for waits in self.levels:
            waits.fade()
        self.overload.update(standing or (too_many and not all(b.idle for b in pool.members)), now)

    def arrange(self, backends: Sequence[Backend]) -> None:
        """Set the limits for the pool as it now is."""
        self._backends = backends
        self._review_limits()
        for backend in self.queue.homes():
            self.freed(backend)
        self.pump()

    def _review_limits(self) -> None:
        peers = self._peers
        conditions = Conditions(
            # A backend that shares its time loses nothing by some more requests. A plan that sends at once counts on
            # that. And the more sizes vary, the more a short request gains by passing others there.
            sharing=max(2 - self._chooser.holding, int(self._classes.class_cv2**2)),
            cv2=self._classes.cv2,
            slowdown=self._chooser.pool.slowdown,
            waiting=self._anyone_waits,
            # A quiet dispatcher is late to see clients leave, and would take the slots that a busy one gives up.
            patience_s=max(self.patience_s, peers.patience_s),
            round_s=self.round_s(),
            share=peers.share,
            told=peers.limits(),
        )
        self.limits.review(self._backends, conditions, self._clock())
        self._replies_to_review = len(self._backends) + self._at_work // _LOOKS_PER_REPLY

    # What happens to requests.

    def wait(self, job: Job, need: Need, now: float) -> None:
        if self._patience.leaving(now) and self._abandoned.has(job.fingerprint, now):
            need = need._replace(returning=True)
        self.queue.add(job, need._replace(level=job.level), now)
        self.pump()
        if len(self.queue) > self.max_waiting and job in self.queue:
            self._refuse(self.queue.surplus(), Refusal.FULL)

    def cancel(self, job: Job, client_left: bool) -> None:
        if job not in self.queue:
            return
        client, since = self.queue.remove(job)
        if client_left:
            self.overload.clients_left += 1
            self._left(job, client, since)
        self.pump()

    def sent(self) -> None:
        self.overload.sent += 1
        self._patience.stayed()

    def gave_up(self, lease: Lease) -> None:
        """The lease's client has left while a backend had the request."""
        self.overload.clients_left += 1
        if lease in self._waited:
            self._left(*self._waited[lease])
        else:
            self._patience.left(self._clock() - lease.sent_at, self._clock())

    def _left(self, job: Job, client: Client, since: float) -> None:
        now = self._clock()
        self._abandoned.add(job.fingerprint, now)
        self._patience.left(now - since, now)
        self.queue.left(client, now - since, now)

    def released(self, lease: Lease) -> None:
        self._waited.pop(lease, None)
        # A test is followed closely: about once for each reply of a backend.
        self._replies_to_review -= self.limits.testing
        if self._replies_to_review < 0:
            self._review_limits()

    # Moving the queue.

    def freed(self, backend: Backend) -> None:
        """A slot of this backend may have come free."""
        self.queue.wake(backend)
        self.pump()

    def pump(self) -> None:
        """Send on or refuse every waiting job that is due for either."""
        if self._pumping:  # a grant can fail at once and come back here
            return
        self._pumping = True
        try:
            while self.queue.jobs and self._step(self._clock()):
                pass
        finally:
            self._pumping = False

    def _step(self, now: float) -> bool:
        """Returns whether a job has left the queue."""
        oldest, since = self.queue.oldest()
        if now >= since + self.waiting_s:
            self._refuse(oldest, Refusal.TIMED_OUT)
            return True
        for turn in self.queue.turns(self._chooser.pool.unit_s, now):
            if self._advance(turn, now):
                return True
        self.wake_at(since + self.waiting_s)
        return False

    def _advance(self, turn: Turn, now: float) -> bool:
        choice = self._choose(turn, now)
        if isinstance(choice, NoBackend):
            return self._strand(turn.lane, choice, now)
        turn.lane.stranded_at = math.inf
        if isinstance(choice, Send):
            self.queue.take(turn, now)
            self.overload.waited_s += now - turn.since
            self.levels[turn.lane.need.level].add(now - turn.since)
            lease = self._lease(turn.job, choice, now)
            lease.client = turn.client
            self._waited[lease] = turn.job, turn.client, turn.since
            turn.job.granted(lease)
            return True
        if isinstance(choice, WaitUntil):
            self.wake_at(choice.at)
        elif isinstance(choice, WaitAtHome):
            self.queue.set_aside(turn.lane, choice.home)
        return False

    def _choose(self, turn: Turn, now: float) -> Choice:
        need, peers = turn.lane.need, self._peers
        # A full queue counts as past every threshold: better a slow backend than a refusal.
        since = -math.inf if len(self.queue) >= self.max_waiting else turn.since
        rivals = self.queue.rivals(need) * (1 + peers.unseen)
        if not peers.waiting:
            return self._chooser.choose(turn.job, need, since, now, rivals)
        with peers.going_first(turn, rivals, self._chooser, self.wake_at, now) as rivals_left:
            return self._chooser.choose(turn.job, need, since, now, rivals_left)

    def _strand(self, lane: Lane, found: NoBackend, now: float) -> bool:
        """No backend that may serve this lane can be reached. Its jobs wait a while for one to come."""
        job, since = next(iter(lane.jobs.items()))
        lane.stranded_at = min(lane.stranded_at, now)
        deadline = max(since, lane.stranded_at) + self.no_backend_s
        if now < deadline and not found.tried_all:
            self.wake_at(deadline)
            return False
        self._refuse(job, Refusal.TRIED_ALL if found.tried_all else Refusal.NO_BACKEND)
        return True

    def _refuse(self, job: Job, reason: Refusal) -> None:
        level = self.queue.jobs[job][0].need.level
        self.queue.remove(job)
        for waits in (self.overload, self.levels[level]):
            waits.refused += reason is not Refusal.TRIED_ALL
        job.refused(reason)
