"""The shapes that a curve may have, and how much work each says that a request was.

A shape is a knee, a drag, and whether requests past the knee share it or wait their turn. Arrays over shapes are flat;
reshaped to `SHAPE` they are [shares, knee, drag].
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from paceline_planner.curve import UNLIMITED, Curve

Floats = NDArray[np.float32]
Bools = NDArray[np.bool_]

# Knees are told apart exactly up to this one. From there on they are 9% apart, up to half of `_MOST`.
_EXACT_KNEES = 16
_STEPS_PER_DOUBLING = 8
# Higher counts are taken as this one.
_MOST = 1024
# The drags other than none are spread evenly over their logs.
_SOME_DRAGS = np.geomspace(0.005, 0.7, 14)

_ROUGH_KNEES = np.rint(2 ** np.arange(np.log2(_EXACT_KNEES), np.log2(_MOST + 1) - 1, 1 / _STEPS_PER_DOUBLING))
KNEES = np.array([*range(1, _EXACT_KNEES), *_ROUGH_KNEES, UNLIMITED], np.int64)
DRAGS = np.append(0, _SOME_DRAGS)
SHAPE = (2, len(KNEES), len(DRAGS))
SIZE = int(np.prod(SHAPE))
# By shape: how many requests are worked on at once.
AT_ONCE = np.repeat(np.append(KNEES, np.full_like(KNEES, UNLIMITED)), len(DRAGS)).astype(np.float32)

# The log of the chance that replies overtake each other on the way, or in an accept queue.
OUT_OF_TURN = np.log(0.02)
# A request that hardly outlasts the one before it may have been overtaken. So it has done at least this share of the
# work that it would have if the backend shared its time.
_LEAST_SHARE = 0.02
# Events have no sure order if they are within this time, and within this share of a response time.
_TOGETHER_S = 0.005
_TOGETHER_SHARE = 0.01
# So many requests that are sent together are a burst.
_BURST = 4
# The prior chance that requests below the knee do not slow each other.
_NO_DRAG = 0.6
# Where slots are configured or reported, these are the prior chances that requests slow each other within them, that
# the knee is elsewhere, and that requests past them share the backend.
_DRAG_IN_SLOTS = 1e-3
_NOT_THE_SLOTS = 1e-4
_SHARES_PAST_SLOTS = 0.1
# No request is less work than this, so that its log is finite.
_LEAST_WORK_S = 1e-7


def _paces() -> Floats:
    """[count, shares, knee, drag]: how fast a running request gets on, against one that is alone."""
    counts = np.maximum(np.arange(_MOST + 1), 1)[:, None, None]
    running = np.minimum(counts, KNEES[:, None])
    slowing = 1 + DRAGS * (running[:, None] - 1)
    return np.asarray(np.stack([np.ones_like(running), running / counts], 1) / slowing, np.float32)


_PACE = _paces()
_LOG_PACE = np.log(_PACE)
_PACE_AT_KNEE = _PACE[_MOST, 0]


def nearest(slots: int) -> int:
    """The index of the knee that is nearest to so many slots."""
    return int(np.argmin(np.abs(np.log(KNEES / slots))))


@lru_cache
def log_prior(slots: int | None) -> Floats:
    """The chance of a knee of at least k is 1 / k: the next guess is twice what a backend has shown it can run."""
    knees = -np.diff(1 / KNEES, append=0.0)
    knees[-2:] = knees[-2:].mean()
    drags = np.append(_NO_DRAG, np.full(len(DRAGS) - 1, (1 - _NO_DRAG) / (len(DRAGS) - 1)))
    prior = np.stack([np.outer(knees, drags) / 2] * 2)
    if slots is not None:
        prior *= _NOT_THE_SLOTS
        prior[:, nearest(slots)] = np.outer(
            [1 - _SHARES_PAST_SLOTS, _SHARES_PAST_SLOTS], np.append(1.0, _DRAG_IN_SLOTS * drags[1:])
        )
    return np.asarray(np.log(prior / prior.sum()), np.float32).ravel()


@lru_cache
def log_speedups(count: int) -> Floats:
    """By shape: what a backend finishes with this many requests, over what it does with one."""
    running = np.minimum(KNEES, count)[:, None]
    return np.tile(np.log(running / (1 + DRAGS * (running - 1)), dtype=np.float32).ravel(), 2)


def along(curve: Curve, most: int) -> tuple[Floats, Floats]:
    """Two arrays [count, shape], for requests that share a backend with this curve, at counts up to `most`.

    They have the log of the work that each shape would take such a request for, over its true work, and its log pace.
    """
    counts = np.minimum(np.linspace(1, most, min(most, len(KNEES))).round().astype(int), _MOST)
    true = np.log([curve.rate_per_s(count) * curve.service_s / count for count in counts.tolist()], dtype=np.float32)
    log_paces = np.tile(_LOG_PACE[counts, 1].reshape(len(counts), -1), 2)
    return log_paces - true[:, None], log_paces


def unfinished(times: NDArray[np.float64], counts: NDArray[np.int64], begun: Sequence[int]) -> Floats:
    """[request, shape]: the work done so far, as if they all shared the backend."""
    paces = _PACE[: int(min(counts.max(), _MOST)) + 1, 1]
    at_count_s = [np.bincount(np.minimum(counts[i:-1], _MOST), np.diff(times[i:]), len(paces)) for i in begun]
    return np.tile(np.array(at_count_s, np.float32) @ paces.reshape(len(paces), -1), 2)


def _together_s(began_at: NDArray[np.float64], ended_at: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.minimum(_TOGETHER_SHARE * (ended_at - began_at), _TOGETHER_S)


def unordered(times: NDArray[np.float64], counts: NDArray[np.int64], spans: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which requests were sent in a burst, so that it cannot be told in what order they reached the backend."""
    began_at, ended_at = spans.T
    near_s = _together_s(began_at, ended_at)
    before, after = np.append(counts[0] - 1, counts)[np.searchsorted(times, [began_at - near_s, began_at + near_s])]
    return np.asarray(after - before >= _BURST)


def turns_s(times: NDArray[np.float64], counts: NDArray[np.int64], began: int, until: int) -> NDArray[np.float64]:
    """By knee: how long a request waited until enough before it had left, if that was before change `until`."""
    during = counts[began:until]
    left_s = times[began + 1 : until][during[1:] < during[:-1]] - times[began]
    return np.asarray(np.concatenate(([0.0], left_s, [np.inf]))[np.clip(during[0] - KNEES, 0, len(left_s) + 1)])


def works(
    times: NDArray[np.float64], counts: NDArray[np.int64], spans: NDArray[np.int64], in_burst: NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """Two arrays [request, shape]: the time each would have taken alone, and the log of its pace as it ended.

    The second turns a density of work into one of time. Spans index `times` and `counts`. Those `in_burst` are taken
    to have shared the backend, which gives about the same total. Only with one slot do replies show the true order.
    """
    counts = np.minimum(counts, _MOST)
    top = int(counts[spans.min() : spans.max()].max()) + 1
    at_count_s = np.zeros((len(spans), top), np.float32)
    waited_s = np.zeros((len(spans), len(KNEES)), np.float32)
    for row, (began, ended) in enumerate(spans.tolist()):
        during = counts[began:ended]
        at_count_s[row] = np.bincount(during, np.diff(times[began : ended + 1]), top)
        if during[0] > 1:
            waited_s[row] = turns_s(times, counts, began, ended)
        if in_burst[row]:
            left_at = times[began + 1 : ended][during[1:] < during[:-1]]
            waited_s[row, 0] = left_at.max(initial=times[began]) - times[began]
    work_s = (at_count_s @ _PACE[:top].reshape(top, SIZE)).reshape(len(spans), *SHAPE)
    began_at, ended_at = times[spans.T]
    # Requests that end together all had the pace of the whole group, in whatever order their replies came.
    last = np.searchsorted(times, ended_at - _together_s(began_at, ended_at)) - 1
    log_pace = _LOG_PACE[counts[np.clip(last, *(spans - (0, 1)).T)]]
    in_turn_s = np.maximum(work_s[:, 0] - waited_s[:, :, None] * _PACE_AT_KNEE, _LEAST_SHARE * work_s[:, 1])
    too_soon = np.isinf(waited_s)[:, :, None]
    work_s[:, 0] = np.where(too_soon, work_s[:, 1], in_turn_s)
    log_pace[:, 0] = np.where(too_soon, log_pace[:, 1] + OUT_OF_TURN, log_pace[:, 0])
    work_s[in_burst, 0, 1:] = work_s[in_burst, 1, 1:]
    log_pace[in_burst, 0] = log_pace[in_burst, 1]
    return np.maximum(work_s, _LEAST_WORK_S).reshape(len(spans), SIZE), log_pace.reshape(len(spans), SIZE)
