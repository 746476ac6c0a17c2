"""A user's policy in the simulator. The compiled loop does all else, and calls back here for each decision."""

import ctypes
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from random import Random
from typing import Any, Protocol

from paceline_planner import limits
from paceline_planner.choosing import Sample
from paceline_planner.fleet import Fleet, empty_classes
from paceline_planner.kernel.arrays import NONE, State
from paceline_planner.kernel.own import ASK
from paceline_planner.own import mistakes
from paceline_planner.own.rule import OwnRule
from paceline_planner.own.view import BackendView, PoolView
from paceline_planner.plan import Plan

# At the end of a run, a policy may wait for requests that will never come. Those that it holds are sent on after this
# many service times, unless they are more than this share of all: then its queue has been growing.
_LAST_WAIT, _LEFT_OVER = 100, 0.02
# After Ctrl-C the kernel's thread may still be in a callback, which must then never be freed.
_UNDER_WAY: list[object] = []


class Stretch(Protocol):
    """A phase of the simulation."""

    @property
    def fleet(self) -> Fleet: ...

    @property
    def plan(self) -> Plan: ...

    @property
    def members(self) -> Sequence[int]: ...


class _Simulated(BackendView):
    __slots__ = ("requests", "slots", "speed", "speed_class")


# Counts are plain attributes, since a policy may read hundreds for a request. This writes one past their guard.
_set_requests = vars(_Simulated)["requests"].__set__


class _Dispatcher:
    """One sender's view of the fleet, and its instance of the policy."""

    def __init__(self, state: State, sender: int, seed: int) -> None:
        self.backends = [_Simulated() for _ in state.backends]
        self.private = state.private[sender].data
        self.rng = Random(f"{seed}/{sender}")
        self.changes = -len(state.changed)  # that its counts have followed
        self.phase = NONE
        self._policies: dict[OwnRule, Any] = {}

    def enter(self, phase: int, stretch: Stretch) -> None:
        self.phase, self.plan = phase, stretch.plan
        rule = self.plan.rule
        assert isinstance(rule, OwnRule)
        if rule not in self._policies:
            self._policies[rule] = rule.instance()
        self.rule, self.pick, self.choose = rule, self._policies[rule].pick, self._policies[rule].choose
        classes: list[list[_Simulated]] = empty_classes(len(self.plan.class_names))
        self.numbers: dict[object, int] = {}
        members = iter(stretch.members)
        for group, speed_class in zip(stretch.fleet.groups, self.plan.class_of(stretch.fleet), strict=True):
            for _, number in zip(range(group.count), members, strict=False):
                backend = self.backends[number]
                for name, value in {"slots": group.slots, "speed": 1 / group.service_s}.items():
                    object.__setattr__(backend, name, value)
                object.__setattr__(backend, "speed_class", speed_class)
                classes[speed_class].append(backend)
                self.numbers[backend] = number
        self.view = PoolView(classes)


class _Asked:
    def __init__(self, phases: Sequence[Stretch], state: State, requests: int, seed: int) -> None:
        limits.at_most("workers times dispatchers", state.private.size, limits.VIEWS)
        self.exception: BaseException | None = None
        self._phases = phases
        self._state = state
        self._requests = requests
        self._public = state.backends["public"].data
        self._changed = state.changed.data
        self._wake_at = state.own["wake_at"].data
        self._last_wait_s = _LAST_WAIT * phases[0].fleet.unit_s
        self._dispatchers = [_Dispatcher(state, sender, seed) for sender in range(len(state.private))]

    def __call__(
        self, phase: int, sender: int, changes: int, waiting: int, at_rest: int, now: float, since: float
    ) -> int:
        """As `kernel.own.ASK` says. No exception passes compiled code, so one stops the run and `asking` raises it."""
        try:
            own = self._dispatchers[sender]
            if own.phase != phase:
                own.enter(phase, self._phases[phase])
            self._follow(own, changes)
            view = own.view
            view.now, view.waiting, view.waited_s = now, waiting, now - since
            method = own.pick
            answer = method(own.plan, view, own.rng)
            probed = False
            if isinstance(answer, Sample):
                mistakes.check_sample(method, answer, own.numbers)
                probed = not own.rule.holds
                method = own.choose
                answer = method(own.plan, answer)
            if type(answer) is _Simulated and answer in own.numbers:
                return 2 * own.numbers[answer] + probed
            if not mistakes.is_wait(answer, own.rule.holds):
                raise mistakes.answered(method, answer, own.rule.holds)
            return self._wait(own, answer.seconds, bool(at_rest))
        except BaseException as error:
            file = getattr(self._phases[phase].plan.rule, "file", None)
            self.exception = mistakes.raised(error, file) if isinstance(error, mistakes.CAUGHT) else error
            return self._stop()

    def _follow(self, own: _Dispatcher, changes: int) -> None:
        """Bring a dispatcher's counts up to date."""
        changed, public, private, backends = self._changed, self._public, own.private, own.backends
        ring = len(changed)
        if changes - own.changes < ring:
            for position in range(own.changes, changes):
                number = changed[position % ring]
                _set_requests(backends[number], public[number] + private[number])
        else:
            for number, backend in enumerate(backends):
                _set_requests(backend, public[number] + private[number])
        own.changes = changes

    def _wait(self, own: _Dispatcher, seconds: float, at_rest: bool) -> int:
        view = own.view
        if at_rest and view.waited_s + seconds > self._last_wait_s:
            if view.waiting > max(_LEFT_OVER * self._requests, len(view.members)):
                return self._stop()
            return 2 * own.numbers[view.members[0]]
        self._wake_at[0] = max(view.now + seconds, math.nextafter(view.now, math.inf))
        return NONE

    def _stop(self) -> int:
        self._state.watch["stop"] = 1
        return NONE


@contextmanager
def asking(phases: Sequence[Stretch], state: State, requests: int, seed: int) -> Iterator[None]:
    """Run the kernel inside this. What a policy prints stays out of a command's results."""
    if all(phase.plan.rule.compiled for phase in phases):
        yield
        return
    asked = _Asked(phases, state, requests, seed)
    function = ASK(asked.__call__)
    state.own["address"] = ctypes.cast(function, ctypes.c_void_p).value
    _UNDER_WAY.append(function)
    with redirect_stdout(sys.stderr):
        yield
    _UNDER_WAY.remove(function)
    if asked.exception:
        raise asked.exception
