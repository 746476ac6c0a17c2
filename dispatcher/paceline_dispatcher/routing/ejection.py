"""When a backend leaves service and when it returns. This file must not know how checks are made."""

from collections.abc import Sequence
from dataclasses import dataclass

from paceline_dispatcher.routing.backend import Backend, State
from paceline_dispatcher.routing.outcome import (
    DECLINED,
    FAILED,
    UNREACHABLE,
    UNTRUSTED,
    Outcome,
)

_WEIGHT = 0.15  # of the newest request in `failure_share`: five failures in a row take it past a half
_FORGIVEN_AFTER_S = 60.0
_GIVE_UPS = 3  # one or two clients may be impatient, or have asked for something long


def hung_after_s(backend: Backend, give_ups: int = 1) -> float:
    """The silence that load and large requests do not explain: many usual service times, and longer than a pause."""
    usual_s = backend.estimate.service_s
    return max(1.0, 10 * usual_s) if give_ups >= _GIVE_UPS else max(6.0, 20 * usual_s)


def _others(backend: Backend, fleet: Sequence[Backend]) -> list[Backend]:
    """Those that would take its load: none, if fewer than a third of the fleet would be left."""
    wanted = [b for b in fleet if not b.settings.draining]
    rest = [b for b in wanted if b.healthy and b is not backend]
    return rest if len(rest) >= len(wanted) / 3 else []


@dataclass
class Ejection:
    """Each method returns whether the backend's health changed."""

    back_off_s: float = 1.0
    longest_s: float = 30.0
    slow_start_s: float = 10.0

    def record(self, backend: Backend, outcome: Outcome, fleet: Sequence[Backend], now: float) -> bool:
        health = backend.health
        if outcome <= DECLINED:
            health.failure_share *= 1 - _WEIGHT
            health.succeeded_at = now
        elif outcome is UNREACHABLE:
            return self._eject(backend, State.DOWN, "it cannot be reached", now)
        elif outcome is UNTRUSTED:
            return self._eject(backend, State.FAILING, "TLS with it fails", now)
        elif outcome is FAILED:
            health.failure_share += _WEIGHT * (1 - health.failure_share)
            if backend.healthy and health.failure_share > 0.5:
                # When the others fail too, the cause is the requests or a shared dependency. Ejecting makes that worse.
                shares = sorted(b.health.failure_share for b in _others(backend, fleet))
                if shares and shares[(len(shares) - 1) // 2] < 0.25:
                    return self._eject(backend, State.FAILING, "most of its recent requests failed", now)
        return False

    def unanswered(self, backend: Backend, sent_at: float, gave_up: bool, fleet: Sequence[Backend], now: float) -> bool:
        """A request has had no reply since `sent_at`. Its client `gave_up` just now, or did so earlier."""
        health, answered_at = backend.health, backend.load.answered_at
        if answered_at > health.silent_until:
            health.give_ups = 0
            health.silent_s = 0.0
        health.give_ups += gave_up
        health.silent_s += now - max(sent_at, answered_at, health.silent_until)
        health.silent_until = now
        sent_before_ejection = sent_at < health.ejected_until
        if sent_before_ejection or not backend.healthy or health.silent_s < hung_after_s(backend, health.give_ups):
            return False
        since = now - health.silent_s
        another_answers = any(b.load.answered_at > max(since, b.health.silent_until) for b in _others(backend, fleet))
        return another_answers and self._eject(backend, State.FAILING, "it has stopped answering", now)

    def checked(self, backend: Backend, problem: str | None, now: float, reached: bool = True) -> bool:
        """An active check passed (no problem) or failed. Only a check brings a backend back."""
        health = backend.health
        if problem is not None:
            health.failed_checks += 1
            if health.state is State.UNCHECKED:
                health.problem = problem
                return health.failed_checks == 2
            state = State.FAILING if reached else State.DOWN
            return health.failed_checks >= 2 and self._eject(backend, state, problem, now)
        health.failed_checks = 0
        if backend.healthy or (health.state is State.FAILING and now < health.ejected_until):
            return False
        if health.state is not State.UNCHECKED:
            health.warm_at = now + self.slow_start_s
        # `failure_share` and the silence are kept, so one more failure ejects it again.
        health.state = State.HEALTHY
        health.problem = ""
        return True

    def _eject(self, backend: Backend, state: State, problem: str, now: float) -> bool:
        health = backend.health
        if backend.healthy:
            if now > max(health.ejected_until, health.warm_at) + _FORGIVEN_AFTER_S:
                health.ejections = 0
            health.ejected_until = now + min(self.back_off_s * 2 ** min(health.ejections, 20), self.longest_s)
            health.ejections += 1
        elif (health.state, state) != (State.FAILING, State.DOWN):
            return False
        health.state = state
        health.problem = problem
        return True

    def warmth(self, backend: Backend, now: float) -> float:
        """The share of its usual traffic that a returned backend takes."""
        left_s = backend.health.warm_at - now
        return max(0.1, 1 - left_s / self.slow_start_s) if left_s > 0 and self.slow_start_s else 1.0


def await_check(backend: Backend) -> None:
    backend.health.state = State.UNCHECKED
    backend.health.problem = "it has not yet passed a health check"


def mirror_health(backend: Backend, up: bool) -> None:
    """Take the word of a proxy that makes the checks itself."""
    backend.health.state = State.HEALTHY if up else State.FAILING
