"""Chooses a backend for one request: the filters narrow the pool, the policy picks, and the score may overrule it."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Final

from paceline_dispatcher.routing.choosing import canaries, filters, scores
from paceline_dispatcher.routing.choosing.exploration import Exploration
from paceline_dispatcher.routing.choosing.part import Part
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.fleet.pool import Pool
from paceline_dispatcher.routing.health.ejection import Ejection
from paceline_dispatcher.routing.job import (
    ORDINARY,
    Choice,
    Job,
    Need,
    NoBackend,
    Send,
    WaitAtHome,
    WaitForSlot,
    WaitUntil,
)
from paceline_planner import Plan, Policy
from paceline_planner.choosing import Sample
from paceline_planner.plan import Sender
from paceline_planner.policies.hold import Hold

_HOLD: Final = Hold()

Wait = WaitUntil | WaitForSlot


def _named(held: Backend | float) -> Backend | WaitUntil:
    """A policy that holds requests gives a backend, or else the time at which to ask it again."""
    return held if isinstance(held, Backend) else WaitUntil(held)


def _with_fewest_streams(part: Pool | Part) -> Backend:
    return min(part.choosable, key=lambda b: (b.load.lasting, b.load.rank, b.load.released_at))


def _has_scout(backend: Backend) -> bool:
    """Whether the backend has a request that asks for a stream, of a class that has had no reply yet."""
    return any(sent.asks_stream and sent.kind.streams is None for sent in backend.replies.unanswered)


class Chooser:
    def __init__(self, sender: Sender, ejection: Ejection, waiting_for: Callable[[Backend], int]) -> None:
        plan = sender.plan()
        self.rng = rng = sender.rng
        self.ejection = ejection
        self.waiting_for = waiting_for  # the number of requests that wait because they prefer a backend
        self.exploration = Exploration(rng)
        self.pool = Pool([], [], plan)
        self.load = 0.0  # of the fleet, or 0 while that is not known
        self.holding = False  # whether the policy keeps requests waiting of its own accord
        self.limiting = False  # whether the backends' limits are kept
        self._clock = sender.clock
        self._plan = plan
        self._started = cache(lambda rule: rule.start(sender))  # a user's policy keeps its state from plan to plan
        self._rule: Policy = self._started(plan.rule)
        self._backends: list[Backend] = []
        self._parts: dict[Need, Pool | Part] = {}

    def arrange(self, backends: Sequence[Backend], plan: Plan, auto: bool, slowdown: float) -> Pool:
        self._backends = list(backends)
        self._plan = plan
        self._rule = self._started(plan.rule)
        self._parts = {}
        self.holding = plan.rule.holds
        self.limiting = self.holding or auto
        self.pool.dissolve()
        self.pool = Pool(backends, filters.narrow(ORDINARY, self._backends), plan, slowdown)
        return self.pool

    def draw_canary(self, lot: float) -> Backend | None:
        return canaries.draw(self.pool.canaries, lot, self.ejection, self._clock())

    def within(self, need: Need) -> Pool | Part:
        """The backends that pass the filters."""
        if need is ORDINARY:
            return self.pool
        if (part := self._parts.get(need)) is None:
            # A session in service needs no look at the whole fleet, which would be one for every session's backend.
            home, backends = need.home, self._backends
            if home and home.healthy and self.within(need._replace(home=None)).allows(home):
                backends = [home]
            wanted = filters.narrow(need, backends)
            part = self._parts[need] = self.pool if wanted == self.pool.wanted else Part(self.pool, wanted)
        return part

    def choose(self, job: Job, need: Need, since: float, now: float, rivals: float | None) -> Choice:
        """The job has waited `since` then. `rivals` is the work that waits with it, or None if it has just come."""
        part = self.within(need)
        if not part.choosable:
            return NoBackend(tried_all=bool(need.avoid) and not part.wanted)
        if need.asks_stream and job.kind.streams:
            return Send(_with_fewest_streams(part))
        if need.free:
            return Send(min(part.candidates(), key=lambda b: (not b.open, b.cost())))
        if need.prefer and (preferred := self._preferred(job, need.prefer, since, now)):
            return preferred
        if trial := self.exploration.pick(need, part, self.pool):
            return Send(trial, "trial")
        found = self._by_policy(need, part, since, now, rivals)
        if isinstance(found, Backend):
            return self._scored(job, found, part, now)
        return found if isinstance(found, Sample) else self._in_place_of_waiting(job, found, part, since, now)

    def would_take(self, need: Need, since: float, now: float, rivals: float) -> Backend | None:
        """The backend that the policy alone would give such a request, if the request could go now."""
        found = self._by_policy(need, self.within(need), since, now, rivals)
        return found if isinstance(found, Backend) else None

    def chooses(self) -> Callable[[Sample[Backend]], Backend]:
        """What will choose from a sample that is taken now, even if the plan changes while it is being probed."""
        return partial(self._rule.choose, self._plan)

    def among_probed(
        self, job: Job, choose: Callable[[Sample[Backend]], Backend], sample: Sample[Backend], now: float
    ) -> Send | None:
        """None if the backend that the probes favour has meanwhile left service or filled up."""
        backend = choose(sample)
        usable = backend.place.tier and self._has_room(backend)
        return self._scored(job, backend, self.within(job.need), now) if usable else None

    def worth_probing(self, sample: Sample[Backend]) -> list[Backend]:
        backends = [*sample.first, *sample.slow]
        if len(backends) == 1:
            return []
        return [b for b in backends if b.reporting.probed and not self._known_to_be_busy(b)]

    def _known_to_be_busy(self, backend: Backend) -> bool:
        """Whether our own count already answers all that the policy would ask."""
        return self._rule.asks_only_idle and backend.load.working >= backend.place.slots

    def is_best(self, job: Job, preferred: Backend, now: float) -> bool:
        """Whether the job's preferred backend scores better than any other, with the requests that wait for it."""
        part = self.within(job.need)
        in_service = preferred.place.tier is not None and part.allows(preferred)
        return in_service and scores.best(job, (preferred, *part.candidates()), self, now) is preferred

    def _has_room(self, backend: Backend) -> bool:
        return backend.open or not self.limiting

    def _preferred(self, job: Job, backend: Backend, since: float, now: float) -> Send | WaitUntil | None:
        """None leaves the choice to the policy."""
        if not backend.place.tier:
            return None
        if self._has_room(backend):
            return Send(backend)
        others = filter(self._has_room, self.within(job.need).candidates())
        gives_up_at = since + scores.worth_waiting_s(job, others, self)
        return WaitUntil(gives_up_at) if now < gives_up_at else None

    def _by_policy(
        self, need: Need, part: Pool | Part, since: float, now: float, rivals: float | None
    ) -> Backend | Sample[Backend] | Wait:
        """A policy that sends at once has no rule for a request that has waited or failed."""
        if part.members and not need.retry:
            if self.holding:
                return _named(self._rule.held(part, 1 if rivals is None else rivals, need.cost, since, now))
            if rivals is None:
                return self._at_once(part)
            if self.limiting:
                return _named(_HOLD.held(part, rivals, need.cost, since, now))
        return min(filter(self._has_room, part.candidates()), key=Backend.cost, default=None) or WaitForSlot()

    def _at_once(self, part: Pool | Part) -> Backend | Sample[Backend] | WaitForSlot:
        found = self._rule.pick(self._plan, part, self.rng)
        if isinstance(found, Sample):
            if self.worth_probing(found):
                return found
            found = self._rule.choose(self._plan, found)
        return found if self._has_room(found) else WaitForSlot()

    def _scored(self, job: Job, chosen: Backend, part: Pool | Part, now: float) -> Send:
        """The policy's choice stands unless a term counts against it, or a sidelined backend scores better."""
        backend = chosen
        if against_s := scores.against_s(job, chosen, self, now):
            backend = scores.better(job, chosen, against_s, filter(self._has_room, part.members), self, now)
        if part.sidelined:
            backend = scores.best(job, (backend, *filter(self._has_room, part.sidelined)), self, now)
        return Send(backend, "diverted" if job.need.retry or backend is not chosen else None)

    def _in_place_of_waiting(self, job: Job, wait: Wait, part: Pool | Part, since: float, now: float) -> Send | Wait:
        """The policy would have the job wait."""
        need = job.need
        # Only a reply can show whether a new class gets the streams that it asks for, and so needs no slot.
        if need.asks_stream and job.kind.streams is None and not any(map(_has_scout, self.pool.wanted)):
            return Send(_with_fewest_streams(part), "trial")
        if spares := list(filter(self._has_room, part.sidelined)):
            spare = scores.best(job, spares, self, now)
            due_at = since + scores.bad_replies(job, spare, self, now)
            return Send(spare, "diverted") if now >= due_at else WaitUntil(min(due_at, wait.at))
        if part.wanted == [need.home] and not part.wanted[0].open:
            return WaitAtHome(part.wanted[0])
        return wait
