"""Requests that go where the policy would not send them, in order to find something out."""

from collections.abc import Callable
from random import Random

from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.doubts import Doubts
from paceline_dispatcher.routing.estimates import Estimates
from paceline_dispatcher.routing.job import Job, Need
from paceline_dispatcher.routing.pool import Part, Pool, for_stream

_UNBEGUN = 1 / 6  # of a backend's knee. With fewer, their wait is lost among the usual times to a first token


def _has_scout(backend: Backend) -> bool:
    """A request that has asked for a stream, in a class that has had no reply yet."""
    return any(sent.asks_stream and sent.kind.streams is None for sent in backend.replies.unanswered)


def _allowed(need: Need, part: Pool | Part) -> Callable[[Backend], bool]:
    """A few streams that have yet to begin are test enough of a limit."""
    if not need.in_tokens:
        return part.allows
    return lambda b: part.allows(b) and b.replies.unbegun < b.place.slots * _UNBEGUN


class Trials:
    def __init__(self, estimates: Estimates, doubts: Doubts, rng: Random) -> None:
        self._estimates = estimates
        self._doubts = doubts
        self._rng = rng
        self._suspects_turn = False
        self._earned, self._due = 0.0, 0.5

    def before_policy(self, need: Need, part: Pool | Part, pool: Pool) -> Backend | None:
        """A backend that needs requests to show what it can do."""
        if self._suspects_turn and (suspects := [b for b in part.suspects if b.open]):
            return min(suspects, key=lambda b: (b.load.total, b.load.released_at))
        if not (self._estimates.trials or self._estimates.stretched):
            return None
        # A cheap request tells as much as a costly one. But backends with a model of their own may get no cheap ones.
        if need.cost > 1 and len(part.members) == len(pool.members):
            return None
        return self._estimates.trial(_allowed(need, part), pool.tiers)

    def past_limits(self, job: Job, need: Need, part: Pool | Part, pool: Pool) -> Backend | None:
        """Whether a limit is true, or whether a new class gets the streams that it asks for."""
        if need.asks_stream and job.kind.streams is None and not any(map(_has_scout, pool.wanted)):
            return for_stream(part)
        return self._doubts.with_room(_allowed(need, part))

    def draw(self, pool: Pool) -> None:
        """The lot for the next request is drawn before it comes, so that it cannot depend on what that asks for.

        Each request earns the suspects their share of one. They get it at a random point while it is being earned.
        """
        self._earned += pool.suspect_share
        self._suspects_turn = self._earned > self._due
        if self._suspects_turn:
            self._earned -= 1
            self._due = self._rng.random()
