"""Compiling, random numbers and the heap of events."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from paceline_planner.kernel.arrays import Floats, Ints, Streams

F = TypeVar("F", bound=Callable[..., Any])

ARRIVALS, SIZES, ROUTING = range(3)  # separate streams give every plan the same traffic
# Without the runtime (_nrt) numba does no reference counting of arrays, which otherwise dominates the loop.
_OPTIONS = {"nogil": True, "error_model": "numpy", "forceinline": True, "_nrt": False}


def compiled(function: F) -> F:
    return cast(F, numba.njit(**_OPTIONS)(function))


def cached(function: F) -> F:
    """numba checks only the function's own file. So its cache is named after every source that could go into it."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    function.__qualname__ += "_" + hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:16]
    try:
        kept = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write the cache
        return compiled(function)

    def call(*arguments: object) -> object:
        try:
            return kept(*arguments)
        except OSError:  # it has been compiled, and could not be saved
            return kept(*arguments)

    return cast(F, call)


@compiled
def uniform(streams: Streams, which: int) -> float:
    """SplitMix64."""
    z = streams[which] + np.uint64(0x9E3779B97F4A7C15)
    streams[which] = z
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@compiled
def push(at: Floats, what: Ints, n: int, when: float, event: int) -> None:
    while n > 0 and at[(n - 1) >> 1] > when:
        parent = (n - 1) >> 1
        at[n], what[n] = at[parent], what[parent]
        n = parent
    at[n], what[n] = when, event


@compiled
def pop(at: Floats, what: Ints, n: int) -> None:
    """Remove the earliest event, leaving `n`."""
    when, event = at[n], what[n]
    hole = 0
    at[n] = math.inf
    while 2 * hole + 1 < n:
        child = 2 * hole + 1
        child += at[child + 1] < at[child]
        at[hole], what[hole] = at[child], what[child]
        hole = child
    if n > 0:
        push(at, what, hole, when, event)
