"""When a backend leaves service and when it returns. This file must not know how checks are made."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from paceline_dispatcher.routing.backend import Backend, State
from paceline_dispatcher.routing.classes import RequestClass
from paceline_dispatcher.routing.load import WORKING
from paceline_dispatcher.routing.outcome import (
    DECLINED,
    FAILED,
    UNREACHABLE,
    UNTRUSTED,
    Outcome,
)
from paceline_dispatcher.routing.replies import Sent

_FORGIVEN_AFTER_S = 60.0
_WITNESSES = 3  # requests without a reply. One or two may just be long, or have impatient clients
_USUAL_TIMES = 10
_LARGER = 3  # times the largest request of late, which another may be. Half that if not even a check is answered
_ALIBI = 200  # service times, beyond which neither a crowd nor the silence of other backends is an excuse
_RATED = 30  # requests. Before that a backend may be far slower than it seems, since short requests end first
_SILENT_S = 1.0  # from here on it is asked whether it is alive


def hung_after_s(backend: Backend, sure: bool = False) -> float:
    """The silence that load and large requests do not explain: many usual service times, and longer than a pause."""
    usual_s = backend.estimate.service_s
    return max(2.0, _USUAL_TIMES * usual_s) if sure else max(6.0, 2 * _USUAL_TIMES * usual_s)


def _shared_with(backend: Backend) -> float:
    """In service times: how long a backend that is alive may need if it runs all that it has been given at once."""
    if backend.health.mute:
        return 0.0
    cores = 1 if backend.estimate.guessed else backend.place.slots
    return _LARGER * (backend.health.give_ups + backend.load.working) / cores


def _usual_s(backend: Backend, fleet: Sequence[Backend]) -> float:
    """One that is alive, but has served little, has the benefit of the doubt."""
    estimate = backend.estimate
    if backend.health.mute or min(backend.replies.done, estimate.fit.requests) >= _RATED:
        return estimate.service_s
    return max(_LARGER * estimate.service_s, statistics.median(b.estimate.service_s for b in fleet))


def _explained_s(backend: Backend, kind: RequestClass, usual_s: float) -> float:
    """The silence that requests of a class may cause, by how long they have taken here or been awaited elsewhere."""
    elsewhere = max((size for key, size in kind.unanswered.items() if key != backend.estimate.key), default=0.0)
    crowding = min(max(1.0, backend.replies.backlog / backend.place.slots), _LARGER)
    larger = _LARGER * crowding / (1 + backend.health.mute)
    alibi = min(max(larger * elsewhere, _shared_with(backend)), max(_ALIBI, _USUAL_TIMES * kind.largest))
    size = max(_USUAL_TIMES * kind.cost, larger * kind.largest, alibi)
    backlog_s = backend.replies.backlog / backend.place.curve.capacity_per_s
    own_s = 0.0 if backend.health.mute else _LARGER * backend.health.long_s
    return max(usual_s * size + 2 * backlog_s, own_s)


def _note_wait(backend: Backend, kind: RequestClass, waited_s: float) -> None:
    if backend.healthy and not backend.health.mute:
        key = backend.estimate.key
        kind.unanswered[key] = max(kind.unanswered.get(key, 0.0), waited_s / backend.estimate.service_s)


def _tells(sent: Sent, backend: Backend, fleet: Sequence[Backend]) -> bool:
    """Whether like requests have been answered elsewhere while this one had no reply, or only backups could have."""
    if sent.kind.answered_at > max(sent.sent_at, backend.replies.answered_at):
        return True
    return len(fleet) > 1 and all(b is backend or b.settings.backup for b in fleet) and not backend.settings.backup


def _overdue(sent: Sent, backend: Backend, now: float) -> bool:
    """Whether its client has waited for longer than any like request has lately taken."""
    return sent.stage is WORKING and now - sent.sent_at > sent.kind.largest * backend.estimate.service_s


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
        """`suspicion` must have heard of it first."""
        if outcome <= DECLINED:
            backend.health.succeeded_at = now
        elif outcome is UNREACHABLE:
            return self._eject(backend, State.DOWN, "it cannot be reached", now)
        elif outcome is UNTRUSTED:
            return self._eject(backend, State.FAILING, "TLS with it fails", now)
        elif outcome is FAILED and backend.standing.accused and _others(backend, fleet):
            return self._eject(backend, State.FAILING, "it fails requests that succeed elsewhere", now)
        return False

    def watch(self, backend: Backend, fleet: Sequence[Backend], now: float) -> bool:
        """Look at the requests that it has yet to answer."""
        health, awaited = backend.health, backend.replies.awaited()
        for sent in awaited:
            _note_wait(backend, sent.kind, now - sent.sent_at)
        telling = [sent for sent in awaited if _tells(sent, backend, fleet)]
        health.mute &= backend.replies.answered_at < health.silent_until
        health.silent = False
        if not telling or len(awaited) - len(telling) >= (backend.concurrency or 1):  # the others may be filling it
            return False
        return self._silent(backend, telling, fleet, now)

    def gave_up(self, backend: Backend, sent: Sent, fleet: Sequence[Backend], now: float) -> bool:
        """The client of this request has left without a reply."""
        if not _tells(sent, backend, fleet):
            return False
        changed = self._silent(backend, [sent], fleet, now)
        backend.health.give_ups += 1
        return changed

    def _silent(self, backend: Backend, telling: list[Sent], fleet: Sequence[Backend], now: float) -> bool:
        health, answered_at = backend.health, backend.replies.answered_at
        if answered_at > health.silent_until:
            health.give_ups = 0
            health.silent_s = 0.0
            health.long_s = answered_at - min((sent.sent_at for sent in backend.replies.awaited()), default=now)
        health.silent_s += now - max(min(sent.sent_at for sent in telling), answered_at, health.silent_until)
        health.silent_until = now
        health.silent = health.silent_s > _SILENT_S
        _note_wait(backend, telling[0].kind, health.silent_s)
        witnesses = health.give_ups + sum(_overdue(sent, backend, now) for sent in telling)
        alive = health.alive_at > now - health.silent_s
        signs = (witnesses >= _WITNESSES) + (1 if health.mute else -alive)
        if signs < 0 or not backend.healthy:
            return False
        hung_s = hung_after_s(backend, sure=signs > 0 and not backend.estimate.guessed)
        if health.silent_s < hung_s:
            return False
        usual_s = _usual_s(backend, fleet)
        kinds = {sent.kind for sent in (telling if health.mute else (*telling, *backend.replies.awaited()))}
        explained_s = (min if health.mute else max)(_explained_s(backend, kind, usual_s) for kind in kinds)
        if health.silent_s < explained_s or not _others(backend, fleet):
            return False
        return self._eject(backend, State.FAILING, "it has stopped answering", now)

    @staticmethod
    def asked(backend: Backend, answered: bool, now: float) -> None:
        """Whether a silent backend has answered a request of our own that needs no work."""
        backend.health.mute = not answered
        if answered:
            backend.health.alive_at = now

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
        if backend.healthy or health.mute or (health.state is State.FAILING and now < health.ejected_until):
            return False
        if health.state is not State.UNCHECKED:
            health.warm_at = now + self.slow_start_s
        # The silence is kept, so one more request without a reply ejects it again.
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


def told_health(backend: Backend, up: bool) -> None:
    """Take the word of a proxy that makes the checks itself."""
    backend.health.state = State.HEALTHY if up else State.FAILING
