"""A user's policy in a dispatcher. A mistake in it costs no request, which then goes to the least loaded backend."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from random import Random
from typing import Any, Generic, cast

from paceline_planner.choosing import B, Candidate, Pool, Sample
from paceline_planner.fleet import empty_classes
from paceline_planner.own import mistakes
from paceline_planner.own.view import BackendView, PoolView
from paceline_planner.plan import Plan, Policy, Sender

_MOST_VIEWS = 64  # of parts of the pool, such as the backends that have one model


class _Seen(BackendView):
    """It is made anew whenever speeds or classes change, and stays equal to the earlier ones."""

    __slots__ = ("_backend", "slots", "speed", "speed_class")
    _backend: Any

    def __init__(self, backend: Candidate, speed_class: int, speedup: float) -> None:
        speed = 1 / (backend.curve.service_s * speedup)
        for name, value in zip(self.__slots__, (backend, backend.curve.knee, speed, speed_class), strict=True):
            object.__setattr__(self, name, value)

    @property
    def requests(self) -> int:  # type: ignore[override]
        return int(self._backend.requests)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Seen) and other._backend is self._backend

    def __hash__(self) -> int:
        return hash(self._backend)


class _Shown(Generic[B]):
    """A pool, and the policy's view of it. Within a class, backends keep the order of the configuration."""

    def __init__(self, pool: Pool[B], speedup: float) -> None:
        class_of = {backend: index for index, backends in enumerate(pool.classes) for backend in backends}
        classes: list[list[_Seen]] = empty_classes(len(pool.classes))
        for backend in pool.members:
            classes[class_of[backend]].append(_Seen(backend, class_of[backend], speedup))
        self.view = PoolView(classes)
        self.backends: dict[_Seen, B] = {seen: seen._backend for seen in self.view.members}


@dataclass(slots=True)
class _Probed(Sample[B]):
    """`first` has the real backends of the policy's own sample."""

    own: Sample[Any] = field(kw_only=True)
    shown: _Shown[B] = field(kw_only=True)


def _least_loaded(backends: Sequence[B]) -> B:
    return min(backends, key=lambda backend: backend.fullness())


class Live(Policy):
    def __init__(self, instance: Callable[[], Any], holds: bool, file: str | None, sender: Sender) -> None:
        self.holds = holds
        self._instance = instance
        self._file = file
        self._sender = sender
        self._shown: dict[Pool[Any], _Shown[Any]] = {}

    @cached_property
    def _policy(self) -> Any:
        return self._instance()

    def _show(self, pool: Pool[B], waited_s: float) -> _Shown[B]:
        sender = self._sender
        if pool not in self._shown:
            if len(self._shown) >= _MOST_VIEWS:
                self._shown.clear()
            self._shown[pool] = _Shown(pool, sender.speedup)
        view = self._shown[pool].view
        view.now = sender.clock() * sender.speedup
        view.waiting = max(1, sender.waiting())
        view.waited_s = waited_s * sender.speedup
        return self._shown[pool]

    def _failed(self, error: BaseException) -> None:
        self._sender.mistakes += 1
        self._sender.last_mistake = str(mistakes.raised(error, self._file))

    def _backend(self, method: Callable[..., object], answer: object, shown: _Shown[B]) -> B:
        if isinstance(answer, _Seen) and answer in shown.backends:
            return shown.backends[answer]
        raise mistakes.answered(method, answer, self.holds)

    def pick(self, plan: Plan, pool: Pool[B], rng: Random) -> B | Sample[B]:
        shown = self._show(pool, 0.0)
        try:
            answer = self._policy.pick(plan, shown.view, rng)
            if isinstance(answer, Sample):
                mistakes.check_sample(self._policy.pick, answer, shown.backends)
                backends = [shown.backends[seen] for seen in dict.fromkeys((*answer.first, *answer.slow))]
                return _Probed(backends, own=answer, shown=shown)
            return self._backend(self._policy.pick, answer, shown)
        except mistakes.CAUGHT as error:
            self._failed(error)
            return _least_loaded(pool.members)

    def choose(self, plan: Plan, sample: Sample[B]) -> B:
        probed = cast(_Probed[B], sample)
        try:
            return self._backend(self._policy.choose, self._policy.choose(plan, probed.own), probed.shown)
        except mistakes.CAUGHT as error:
            self._failed(error)
            return _least_loaded(sample.first)

    def held(self, pool: Pool[B], waiting: float, cost: float, since: float, now: float) -> B | float:
        """A policy that holds goes by the dispatcher's own counts, so its sample needs no probes."""
        shown = self._show(pool, now - since)
        plan, rng = self._sender.plan(), self._sender.rng
        try:
            method = self._policy.pick
            answer = method(plan, shown.view, rng)
            if isinstance(answer, Sample):
                mistakes.check_sample(method, answer, shown.backends)
                method = self._policy.choose
                answer = method(plan, answer)
            if mistakes.is_wait(answer, holds=True):
                return now + float(answer.seconds) / self._sender.speedup
            return self._backend(method, answer, shown)
        except mistakes.CAUGHT as error:
            self._failed(error)
            return _least_loaded(pool.members)
