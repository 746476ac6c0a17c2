"""When a backend leaves service, and when and how quickly it returns."""

from collections.abc import Sequence
from dataclasses import dataclass

from paceline_dispatcher.routing.fleet.backend import Backend, State
from paceline_dispatcher.routing.outcome import DECLINED, FAILED, UNREACHABLE, UNTRUSTED, Outcome

# A backend that can be reached is ejected only while this share of the fleet would be left to take its load.
_LEAST_LEFT = 1 / 3
# A suspect leaves service once this share of its replies are bad. With fewer it only loses traffic.
_FAILING_SHARE = 0.4
# After this long in service, a backend's next ejection is as short as its first.
_FORGIVEN_AFTER_S = 60.0
# A backend that has just returned starts with this share of its usual traffic.
_FIRST_WARMTH = 0.1


def _can_spare(backend: Backend, fleet: Sequence[Backend]) -> bool:
    wanted = [b for b in fleet if not b.settings.draining]
    return sum(b.healthy for b in wanted if b is not backend) >= _LEAST_LEFT * len(wanted)


@dataclass
class Ejection:
    """Each method that is told of an event returns whether the backend's health has changed."""

    back_off_s: float = 1.0
    longest_s: float = 30.0
    slow_start_s: float = 10.0

    def record(self, backend: Backend, outcome: Outcome, fleet: Sequence[Backend], now: float) -> bool:
        """Take the outcome of a request. `bad_replies` must have heard of it first."""
        if outcome <= DECLINED:
            backend.health.succeeded_at = now
            return False
        backend.replies.fail(outcome >= FAILED)
        if outcome is UNREACHABLE:
            return self._eject(backend, State.DOWN, "it cannot be reached", now)
        if outcome is UNTRUSTED:
            return self._eject(backend, State.FAILING, "TLS with it fails", now)
        failing = outcome is FAILED and backend.standing.suspect and backend.standing.bad_share > _FAILING_SHARE
        return failing and self._eject_if_spare(backend, "it fails requests that succeed elsewhere", fleet, now)

    def stopped_answering(self, backend: Backend, fleet: Sequence[Backend], now: float) -> bool:
        return self._eject_if_spare(backend, "it has stopped answering", fleet, now)

    def checked(self, backend: Backend, problem: str | None, now: float, reached: bool = True) -> bool:
        """An active check has passed, if there is no problem, or else has failed. Only a check ends an ejection."""
        health = backend.health
        if problem is not None:
            health.failed_checks += 1
            if health.state is State.UNCHECKED:
                health.problem = problem
                return health.failed_checks == 2
            state = State.FAILING if reached else State.DOWN
            return health.failed_checks >= 2 and self._eject(backend, state, problem, now)
        health.failed_checks = 0
        backs_off = health.state is State.FAILING and now < health.ejected_until
        if backend.healthy or backend.silence.mute or backs_off:
            return False
        if health.state is not State.UNCHECKED:
            health.warm_at = now + self.slow_start_s
        health.state = State.HEALTHY
        health.problem = ""
        return True

    def _eject_if_spare(self, backend: Backend, problem: str, fleet: Sequence[Backend], now: float) -> bool:
        return _can_spare(backend, fleet) and self._eject(backend, State.FAILING, problem, now)

    def _eject(self, backend: Backend, state: State, problem: str, now: float) -> bool:
        health = backend.health
        if backend.healthy:
            forgiven = now > max(health.ejected_until, health.warm_at) + _FORGIVEN_AFTER_S
            health.back_off_s = min(self.back_off_s if forgiven else 2 * health.back_off_s, self.longest_s)
            health.ejected_until = now + health.back_off_s
        elif (health.state, state) != (State.FAILING, State.DOWN):
            return False
        health.state = state
        health.problem = problem
        return True

    def warmth(self, backend: Backend, now: float) -> float:
        """The share of its usual traffic that a backend takes while it is warming up."""
        left_s = backend.health.warm_at - now
        return max(_FIRST_WARMTH, 1 - left_s / max(self.slow_start_s, left_s))


def await_check(backend: Backend) -> None:
    backend.health.state = State.UNCHECKED
    backend.health.problem = "it has not yet passed a health check"


def told_health(backend: Backend, up: bool) -> bool:
    """Take the word of a proxy that makes the checks itself. Returns whether the backend's health has changed."""
    changed = up != backend.healthy
    backend.health.state = State.HEALTHY if up else State.FAILING
    return changed
