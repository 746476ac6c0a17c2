"""When a backend leaves service and when it returns. This file must not know how checks are made."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from paceline_dispatcher.routing.backend import Backend

_WEIGHT = 0.15  # of the newest request in `failure_share`: five failures in a row take it past a half
_FORGIVEN_AFTER_S = 60.0


class Outcome(Enum):
    SERVED = auto()  # the only outcome that says anything about speed
    DECLINED = auto()  # the backend works, but did not do the job: a 4xx, or a switch of protocol
    ABANDONED = auto()  # not the backend's doing: the client left, or we ran out of something
    FAILED = auto()  # a 5xx, a broken reply or a timeout
    UNREACHABLE = auto()

    @classmethod
    def of_status(cls, status: int) -> "Outcome":
        if status < 400:
            return cls.SERVED
        # 501 and 505 answer a request that the client got wrong. 429 is load shedding, which must not attract load.
        return cls.FAILED if status == 429 or (status >= 500 and status not in (501, 505)) else cls.DECLINED


@dataclass
class Ejection:
    """Each method returns whether the backend's health changed."""

    back_off_s: float = 1.0
    longest_s: float = 30.0
    slow_start_s: float = 10.0

    def record(self, backend: Backend, outcome: Outcome, fleet: Sequence[Backend], now: float) -> bool:
        if outcome is Outcome.UNREACHABLE:
            return self._eject(backend, "it cannot be reached", now)
        if outcome is Outcome.FAILED:
            backend.failure_share += _WEIGHT * (1 - backend.failure_share)
            if backend.healthy and backend.failure_share > 0.5 and self._stands_out(backend, fleet):
                return self._eject(backend, "most of its recent requests failed", now)
        elif outcome is not Outcome.ABANDONED:
            backend.failure_share *= 1 - _WEIGHT
            backend.succeeded_at = now
        return False

    @staticmethod
    def _stands_out(backend: Backend, fleet: Sequence[Backend]) -> bool:
        """When the others fail too, the cause is the requests or a shared dependency, and ejecting makes it worse."""
        wanted = [b for b in fleet if not b.draining]
        rest = [b.failure_share for b in wanted if b.healthy and b is not backend]
        return len(rest) >= len(wanted) / 3 and bool(rest) and sorted(rest)[(len(rest) - 1) // 2] < 0.25

    def checked(self, backend: Backend, problem: str | None, now: float) -> bool:
        """An active check passed (no problem) or failed. Only a check brings a backend back."""
        if problem is not None:
            backend.failed_checks += 1
            return backend.failed_checks >= 2 and self._eject(backend, problem, now)
        backend.failed_checks = 0
        if backend.healthy or now < backend.ejected_until:
            return False
        # `failure_share` is kept, so one more failure ejects it again.
        backend.healthy, backend.problem, backend.warm_at = True, "", now + self.slow_start_s
        return True

    def _eject(self, backend: Backend, problem: str, now: float) -> bool:
        if not backend.healthy:
            return False
        if now > max(backend.ejected_until, backend.warm_at) + _FORGIVEN_AFTER_S:
            backend.ejections = 0
        backend.ejected_until = now + min(self.back_off_s * 2 ** min(backend.ejections, 20), self.longest_s)
        backend.ejections += 1
        backend.healthy, backend.problem = False, problem
        return True

    def warmth(self, backend: Backend, now: float) -> float:
        """The share of its usual traffic that a returned backend takes."""
        return max(0.1, 1 - (backend.warm_at - now) / self.slow_start_s) if now < backend.warm_at else 1.0
