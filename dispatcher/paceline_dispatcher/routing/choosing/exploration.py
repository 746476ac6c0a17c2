"""Requests that go where the policy would not send them, because a backend that gets none can never show a change.

A backend that is passed over as slow gets a trial now and then. One that is sidelined for its bad replies gets a
share of requests by lot.
"""

from collections.abc import Sequence
from random import Random

from paceline_dispatcher.routing.choosing.part import Part
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.fleet.pool import Pool, capacity_per_s
from paceline_dispatcher.routing.job import Need

# This share of requests is spent on trials. A trial of a backend that is five times slower then adds 1.6% to the mean.
_TRIAL_SHARE = 0.004
# A trial of a backend that may well be quicker than we think counts as this part of one.
_PROMISING_PRICE = 0.1
# A backend is due for a trial once it has finished nothing for this long.
_UNUSED_S = 5.0


class Exploration:
    def __init__(self, rng: Random) -> None:
        self.trials: list[Backend] = []  # each gets one of the next requests
        self._rng = rng
        self._allowance = 0.0  # in trials
        self._requests = 0  # that have earned it
        self._drawn: Backend | None = None  # the sidelined backend that the next request goes to
        self._lots_earned = 0.0
        self._lot_due = rng.random()

    def pick(self, need: Need, part: Pool | Part, pool: Pool) -> Backend | None:
        if need.retry:
            return None
        if self._drawn in part.sidelined and self._drawn.open:
            return self._drawn
        # A cheap request tells as much as a costly one. But backends with a model of their own may get no cheap ones.
        too_costly = need.cost > 1 and len(part.members) == len(pool.members)
        if too_costly or not (self.trials and part.allows(self.trials[-1])):
            return None
        backend = self.trials.pop()
        return backend if backend.place.tier and backend.idle else None

    def draw(self, pool: Pool, full: bool) -> None:
        """Draw the lot for the next request before it comes, so that no client can choose which requests are drawn.

        A sidelined backend's fair share is what its capacity earns it, but no more than an equal part. It gets all of
        that if the others are `full`. Each request earns a part of a lot, which is due at a random point while it is
        being earned.
        """
        equal = 1 / (len(pool.members) + len(pool.sidelined))
        whole_per_s = pool.capacity_per_s + sum(map(capacity_per_s, pool.sidelined))
        shares = [max(b.standing.trust, full) * min(equal, capacity_per_s(b) / whole_per_s) for b in pool.sidelined]
        self._lots_earned += sum(shares)
        self._drawn = None
        if self._lots_earned > self._lot_due:
            (self._drawn,) = self._rng.choices(pool.sidelined, shares)
            self._lots_earned -= 1
            self._lot_due = self._rng.random()

    def update(self, members: Sequence[Backend], requests: int, by_label: bool, now: float) -> None:
        """Spend what the requests since the last update have earned, first on the backend that is longest unused."""
        self._allowance = min(self._allowance, 2) + _TRIAL_SHARE * (requests - self._requests)
        self._requests = requests
        unlabelled = [b for b in members if not (by_label and b.settings.label)]
        quickest_s = min((b.estimate.service_s for b in unlabelled), default=0.0)
        prices = {}
        for backend in unlabelled:
            estimate = backend.estimate
            if estimate.service_s == quickest_s or backend.load.total or estimate.measured_at == now:
                continue
            if estimate.fit.promising:
                prices[backend] = _PROMISING_PRICE
            elif now > estimate.measured_at + _UNUSED_S:
                prices[backend] = 1.0
        self.trials = []
        for backend in sorted(prices, key=lambda b: (prices[b], b.estimate.measured_at)):
            if self._allowance >= prices[backend]:
                self._allowance -= prices[backend]
                self.trials.append(backend)
