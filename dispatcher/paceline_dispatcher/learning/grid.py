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

KNEES = np.array([*range(1, 16), *np.rint(16 * 2 ** (np.arange(41) / 8)), UNLIMITED], np.int64)  # to 512, 9% apart
DRAGS = np.array([0, 0.004, 0.008, 0.014, 0.022, 0.032, 0.045, 0.065, 0.09, 0.125, 0.17, 0.24, 0.33, 0.5, 0.7])
SHAPE = (2, len(KNEES), len(DRAGS))
SIZE = int(np.prod(SHAPE))
HALF = SIZE // 2  # the shapes from here on share

_MOST = 1024  # higher counts are taken as this
OUT_OF_TURN = np.log(0.02)  # the chance that replies overtake each other on the way, or in an accept queue
_LEAST_SHARE = 0.02  # of its work if shared: a request that hardly outlasts the one before it may have been overtaken
_TOGETHER_S, _TOGETHER = 0.005, 0.01  # events within that time, and that share of a response time, have no sure order
_BURST = 4  # requests that are added together
_NO_DRAG = 0.6  # the prior chance
# The prior chances, where slots are given, that requests slow each other within them, and that the knee is elsewhere.
_DRAG_IN_SLOTS, _NOT_THE_SLOTS = 1e-3, 1e-4

_counts = np.maximum(np.arange(_MOST + 1), 1)[:, None, None]
_running = np.minimum(_counts, KNEES[:, None])
# [count, shares, knee, drag]: how fast a running request gets on, against one that is alone.
_PACE = np.stack([np.ones_like(_running), _running / _counts], 1) / (1 + DRAGS * (_running[:, None] - 1))
_PACE = _PACE.astype(np.float32)
_LOG_PACE = np.log(_PACE)
_PACE_AT_KNEE = (1 / (1 + DRAGS * (np.minimum(KNEES, _MOST)[:, None] - 1))).astype(np.float32)


def nearest(slots: int) -> int:
    """The index of a knee."""
    return int(np.argmin(np.abs(np.log(KNEES / slots))))


@lru_cache(64)
def log_prior(slots: int | None) -> Floats:
    """The chance of a knee of at least k is 1 / k: the next guess is twice what a backend has shown it can run."""
    knees = -np.diff(1 / KNEES, append=0.0)
    knees[-2:] = knees[-2:].mean()
    drags = np.append(_NO_DRAG, np.full(len(DRAGS) - 1, (1 - _NO_DRAG) / (len(DRAGS) - 1)))
    prior = np.stack([np.outer(knees, drags) / 2] * 2)
    if slots is not None:
        prior *= _NOT_THE_SLOTS
        prior[:, nearest(slots)] = np.outer([0.9, 0.1], np.append(1.0, _DRAG_IN_SLOTS * drags[1:]))
    return np.asarray(np.log(prior / prior.sum()), np.float32).ravel()


@lru_cache(256)
def log_speedups(count: int) -> Floats:
    """By shape: what a backend finishes with this many requests, over what it does with one."""
    running = np.minimum(KNEES, count)[:, None]
    return np.tile(np.log(running / (1 + DRAGS * (running - 1)), dtype=np.float32).ravel(), 2)


def along(curve: Curve, most: int) -> tuple[Floats, Floats]:
    """Two arrays [count, shape], for requests that share a backend with this curve, at counts up to `most`.

    They have the log of the work that each shape would take such a request for, over its true work, and its log pace.
    """
    counts = np.minimum(np.linspace(1, most, min(most, 64)).round().astype(int), _MOST)
    true = np.log([curve.rate_per_s(count) * curve.service_s / count for count in counts.tolist()], dtype=np.float32)
    log_paces = np.tile(_LOG_PACE[counts, 1].reshape(len(counts), -1), 2)
    return log_paces - true[:, None], log_paces


def unfinished(times: NDArray[np.float64], counts: NDArray[np.int64], begun: Sequence[int]) -> Floats:
    """[request, knee and drag]: the work done so far. Its total is the same whether they share or not."""
    paces = _PACE[: int(min(counts.max(), _MOST)) + 1, 1]
    at_count_s = [np.bincount(np.minimum(counts[i:-1], _MOST), np.diff(times[i:]), len(paces)) for i in begun]
    return np.asarray(np.array(at_count_s, np.float32) @ paces.reshape(len(paces), -1))


def _together_s(began_at: NDArray[np.float64], ended_at: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.minimum(_TOGETHER * (ended_at - began_at), _TOGETHER_S)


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
    times: NDArray[np.float64], counts: NDArray[np.int64], spans: Sequence[tuple[int, int]], in_burst: NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """Two arrays [request, shape]: the time each would have taken alone, and the log of its pace as it ended.

    The second turns a density of work into one of time. Spans index `times` and `counts`. Those `in_burst` are taken
    to have shared the backend, which gives about the same total. Only with one slot do replies show the true order.
    """
    counts = np.minimum(counts, _MOST)
    top = max(int(counts[began:ended].max()) for began, ended in spans) + 1
    at_count_s = np.zeros((len(spans), top), np.float32)
    waited_s = np.zeros((len(spans), len(KNEES)), np.float32)
    for row, (began, ended) in enumerate(spans):
        during = counts[began:ended]
        at_count_s[row] = np.bincount(during, np.diff(times[began : ended + 1]), top)
        if during[0] > 1:
            waited_s[row] = turns_s(times, counts, began, ended)
        if in_burst[row]:
            left_at = times[began + 1 : ended][during[1:] < during[:-1]]
            waited_s[row, 0] = left_at.max(initial=times[began]) - times[began]
    work_s = (at_count_s @ _PACE[:top].reshape(top, SIZE)).reshape(len(spans), *SHAPE)
    began_at, ended_at = times[np.array(spans).T]
    # Requests that end together all had the pace of the whole group, in whatever order their replies came.
    last = np.searchsorted(times, ended_at - _together_s(began_at, ended_at)) - 1
    log_pace = _LOG_PACE[counts[np.clip(last, *(np.array(spans) - (0, 1)).T)]]
    in_turn_s = np.maximum(work_s[:, 0] - waited_s[:, :, None] * _PACE_AT_KNEE, _LEAST_SHARE * work_s[:, 1])
    too_soon = np.isinf(waited_s)[:, :, None]
    work_s[:, 0] = np.where(too_soon, work_s[:, 1], in_turn_s)
    log_pace[:, 0] = np.where(too_soon, log_pace[:, 1] + OUT_OF_TURN, log_pace[:, 0])
    work_s[in_burst, 0, 1:] = work_s[in_burst, 1, 1:]
    log_pace[in_burst, 0] = log_pace[in_burst, 1]
    return np.maximum(work_s, 1e-7).reshape(len(spans), SIZE), log_pace.reshape(len(spans), SIZE)
