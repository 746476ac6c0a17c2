"""What can be wrong with a column of times as a whole: that they were cut short, or that one is far from the rest."""

import numpy as np
from numpy.typing import NDArray

from paceline_testbed.traces.cells import Floats

_DAY_S = 86400.0
_FRINGE = 0.01  # of the rows, at each end, that may be strays
_FAR = 20.0  # times the span of the rest. One that far off leaves them a twentieth of the run
_MANY = 100  # rows. With fewer, a pause of under a day is no sign of a mistake
_LOOKED_AT = 100_000  # evenly spaced rows that stand for all


def spread(times: Floats, step_s: float = 1.0) -> None:
    """Moves each run of equal times to random moments within its step, in the same order. Poisson arrivals stay so."""
    runs = np.zeros(len(times))
    np.cumsum(times[1:] != times[:-1], out=runs[1:])
    runs += np.random.default_rng(0).random(len(times))
    runs.sort(kind="stable")
    np.mod(runs, 1.0, out=runs)
    runs *= step_s
    times += runs


def _space(times: Floats) -> None:
    """Moves each run of equal whole seconds to evenly spaced moments within it, which is nearest to the truth."""
    begins = np.flatnonzero(np.append(True, times[1:] != times[:-1]))
    lengths = np.diff(begins, append=len(times))
    shares = np.arange(1.0, len(times) + 1)
    shares -= np.repeat(begins, lengths)
    shares /= np.repeat(lengths + 1, lengths)
    times += shares


def unround(times: Floats, at_random: bool, in_order: bool) -> None:
    """Spreads whole seconds, wherever each stands. Unless equal ones are `in_order`, theirs is left to chance."""
    order = np.arange(len(times)) if in_order else np.random.default_rng(0).permutation(len(times))
    order = order[np.argsort(times[order], kind="stable")]
    ordered = times[order]
    (spread if at_random else _space)(ordered)
    times[order] = ordered


def strays(times: Floats) -> NDArray[np.intp]:
    """The rows whose times are far from nearly all others."""
    sample = np.sort(times[:: 1 + len(times) // _LOOKED_AT])
    fringe = max(1, int(_FRINGE * len(sample)))
    if len(sample) < 2 * fringe + 1:
        return np.zeros(0, np.intp)
    low, high = sample[fringe], sample[-1 - fringe]
    span_s = max(high - low, np.diff(sample).min())  # of three rows, the two that are nearest
    reach_s = max(_FAR * span_s, 0.0 if len(times) >= _MANY and high > low else _DAY_S)
    return np.flatnonzero((times < low - reach_s) | (times > high + reach_s))
