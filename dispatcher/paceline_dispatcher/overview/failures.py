"""Which kinds of request are failing, since when, and whether one backend is to blame.

Each kind is judged by its own requests, so a rare one counts as much as a common one. It goes on failing until its own
requests show otherwise, however long the next takes to come.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.traffic.classes import OTHER

NOTABLE_SHARE = 0.01  # of a kind's requests
FEWEST = 3  # failures that make a pattern
_EMERGENCY_SHARE = 0.05
# A kind is mended once a run of successes has less than this chance at the rate at which it was failing.
_UNLIKELY = 0.001
# It is also mended if less than half the notable share of at least this many recent requests have failed.
_PLENTY = 500
# After this many successes in a row, a further failure is another matter.
_FORGOTTEN_AFTER = 20
# A kind that has not failed for this long is no longer a problem, even if nobody has asked for it since.
_LAPSES_S = 900.0
# Failures that begin and end within this time of another kind's are taken to have the same cause.
_TOGETHER_S = 1.0
# A backend does worse than the others if their shares of failures differ by this many standard errors.
_SURE_ERRORS = 3.0
_MOST_KINDS = 200


@dataclass(slots=True, eq=False)
class Failing:
    """One kind of request, from its first recent failure on."""

    name: str
    first_at: float
    last_at: float
    failed: int = 0
    requests: int = 0  # up to its last failure
    served_since: int = 0
    notable: bool = False
    emergency: bool = False
    reviewed: bool = False  # since its last failure
    culprit: Backend | None = None
    reason: str | None = None  # ours, for its last failure, unless that was a backend's own reply
    requests_at: Counter[Backend | None] = field(default_factory=Counter)
    failed_at: Counter[Backend | None] = field(default_factory=Counter)

    @property
    def share(self) -> float:
        return self.failed / self.requests

    @property
    def mended(self) -> bool:
        return math.pow(1 - self.share, self.served_since) < _UNLIKELY

    def lies_within(self, other: "Failing") -> bool:
        return other.first_at - _TOGETHER_S <= self.first_at and self.last_at <= other.last_at + _TOGETHER_S

    def does_worse(self, backend: Backend) -> bool:
        """Whether the other backends have had enough of these requests to show that they do better."""
        requests, failed = self.requests_at[backend], self.failed_at[backend]
        elsewhere = self.requests_at.total() - self.requests_at[None] - requests
        failed_elsewhere = self.failed_at.total() - self.failed_at[None] - failed
        expected = failed / requests * elsewhere
        if min(failed, expected) < FEWEST or 2 * failed_elsewhere > expected:
            return False
        pooled = (failed + failed_elsewhere) / (requests + elsewhere)
        error = math.sqrt(pooled * (1 - pooled) * (1 / requests + 1 / elsewhere))
        return failed / requests - failed_elsewhere / elsewhere > _SURE_ERRORS * error


class Failures:
    def __init__(self) -> None:
        self.kinds: dict[str, Failing] = {}
        self.standing: list[Failing] = []  # as of the last review, with most failures first

    def failed(self, name: str, backend: Backend | None, requests: int, reason: str | None, now: float) -> None:
        if name not in self.kinds and len(self.kinds) >= _MOST_KINDS:
            name = OTHER
        kind = self.kinds.setdefault(name, Failing(name, now, now))
        kind.last_at, kind.reason = now, reason
        kind.failed += requests
        kind.requests += kind.served_since + requests
        kind.served_since = 0
        kind.reviewed = False
        kind.requests_at[backend] += requests
        kind.failed_at[backend] += requests

    def served(self, name: str, backend: Backend | None, requests: int) -> None:
        if kind := self.kinds.get(name):
            kind.served_since += requests
            kind.requests_at[backend] += requests

    def review(self, requests: Counter[str], failed: Counter[str], now: float) -> None:
        """The counts are of recent requests, by kind. A failure stands for one review, however soon it is mended."""
        mended = [kind for kind in self.kinds.values() if kind.notable and kind.mended]
        self.standing = []
        for name, kind in list(self.kinds.items()):
            share = failed[name] / max(requests[name], 1)
            is_news, kind.reviewed = not kind.reviewed, True
            if is_news:
                self._judge(kind, share)
            is_over = not is_news and (kind.mended or any(map(kind.lies_within, mended)))
            has_faded = requests[name] >= _PLENTY and share < NOTABLE_SHARE / 2
            if kind.notable:
                is_past = has_faded or (is_over and (kind.served_since >= _FORGOTTEN_AFTER or not kind.served_since))
            else:
                is_past = kind.failed < NOTABLE_SHARE * (kind.requests + kind.served_since)
            if is_past or now > kind.last_at + _LAPSES_S:
                del self.kinds[name]
            elif kind.notable and not is_over:
                self.standing.append(kind)
        self.standing.sort(key=lambda kind: -kind.failed)

    @staticmethod
    def _judge(kind: Failing, recent_share: float) -> None:
        kind.notable |= recent_share >= NOTABLE_SHARE
        kind.emergency |= kind.failed >= FEWEST and min(kind.share, recent_share) >= _EMERGENCY_SHARE
        suspects = (backend for backend, _ in kind.failed_at.most_common(FEWEST) if backend)
        kind.culprit = next(filter(kind.does_worse, suspects), None)
