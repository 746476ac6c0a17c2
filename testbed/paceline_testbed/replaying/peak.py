"""The busiest moment of a log."""

import math
from typing import NamedTuple

import numpy as np

from paceline_testbed.traces.cells import Floats

# A shorter burst than this many service times is absorbed by a short queue, and asks for no more capacity.
_SERVICE_TIMES = 10
_WINDOWS_S = (1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1800, 3600)
_LOOKED_AT = 500_000  # evenly spaced requests, at each of which a window may begin


class Peak(NamedTuple):
    per_s: float
    began_at: float
    window_s: float

    @property
    def requests(self) -> int:
        return round(self.per_s * self.window_s)


def _busiest(at: Floats, window_s: float) -> Peak:
    firsts = np.arange(0, len(at), 1 + len(at) // _LOOKED_AT)
    counts = np.searchsorted(at, at[firsts] + window_s) - firsts
    return Peak(float(counts.max() / window_s), float(at[firsts[counts.argmax()]]), window_s)


def peak_of(at: Floats, service_s: float) -> Peak:
    """The window is the one whose rate is highest after allowing for chance, since any short one is lucky somewhere.

    The largest of n normal values lies about sqrt(2 ln n) deviations above their mean. Windows that overlap add one.
    """
    span_s = max(float(at[-1] - at[0]), 1e-3)
    windows_s = [window_s for window_s in _WINDOWS_S if _SERVICE_TIMES * service_s <= window_s < span_s]

    def surely_per_s(peak: Peak) -> float:
        luck = 1 + math.sqrt(2 * math.log(span_s / peak.window_s))
        return peak.per_s - luck * math.sqrt(peak.requests) / peak.window_s

    whole = Peak(len(at) / span_s, float(at[0]), span_s)
    return max((whole, *(_busiest(at, window_s) for window_s in windows_s)), key=surely_per_s)
