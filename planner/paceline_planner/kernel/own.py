"""Asking a policy that is written in Python, from inside the compiled loop. `own.simulated` is the other end."""

import ctypes
import math
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic

from paceline_planner import lanes
from paceline_planner.kernel.arrays import NONE, State
from paceline_planner.kernel.basics import compiled

# Phase, sender, changes, waiting, whether all is at rest; then the time, and when the request came.
# The answer is NONE, or twice the backend's number and one more if the policy has probed.
ASK = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 5, *[ctypes.c_double] * 2)
_QUESTION = (types.int64,) * 5 + (types.float64,) * 2

_due_at = compiled(lanes.due_at)


def _typed_call(_: object, address: object, question: object) -> Any:
    """The function is given by its address, since numba could not cache code that is bound to the function itself."""

    def generate(context: Any, builder: Any, _: object, values: Any) -> Any:
        signature = ir.FunctionType(ir.IntType(64), [context.get_value_type(each) for each in _QUESTION])
        function = builder.inttoptr(values[0], signature.as_pointer())
        return builder.call(function, [builder.extract_value(values[1], i) for i in range(len(_QUESTION))])

    return types.int64(types.int64, types.Tuple(_QUESTION)), generate


_call: Any = intrinsic(_typed_call)


@compiled
def note_change(s: State, backend: int) -> None:
    own = s.own[0]
    s.changed[own.changes & (len(s.changed) - 1)] = backend
    own.changes += 1


@compiled
def ask(
    phase: int, s: State, sender: int, waiting: int, at_rest: bool, unit_s: float, now: float
) -> tuple[int, int, bool, float]:
    """The lane that is due first, its backend and whether that was probed. Without a backend, when to ask again."""
    first, since, earliest = NONE, now, math.inf
    for index in range(len(s.lanes)):
        lane = s.lanes[index]
        came_at = s.queue[index, lane.sent & (s.queue.shape[1] - 1)].since
        if lane.sent < lane.arrived and _due_at(came_at, lane.cost, unit_s) < earliest:
            first, since, earliest = index, came_at, _due_at(came_at, lane.cost, unit_s)
    own = s.own[0]
    answer = _call(own.address, (phase, sender, own.changes, waiting, int(at_rest), now, since))
    return first, answer >> 1, answer & 1 == 1, own.wake_at
