"""What the first tokens of streamed replies say of a backend's knee.

A whole reply's time hides a wait for a turn, since replies differ far more in length. Its first token does not. Under
the true knee, the time from a request's turn to its first token is alike however busy the backend was. That time is
scored as lognormal, with whatever mean and spread suit each knee best.

A backend that writes to n clients at once is taken to have a knee of at least n, even if it slows down for it. To hold
such requests back would only delay their first tokens.
"""

import numpy as np
from numpy.typing import NDArray

from paceline_dispatcher.learning import grid
from paceline_dispatcher.learning.grid import KNEES, Floats

_SHAPE = (4, len(KNEES))  # by knee: the requests, the logs of their times and the squares, and those out of turn
SUMS = int(np.prod(_SHAPE))
_LEAST = 0.1  # of its time to the first token. Less may only be the order in which two replies were read
_SPREAD, _PRIOR = 0.5, 5  # of the logs, until more than this many requests show it


def sums_of(times: NDArray[np.float64], counts: NDArray[np.int64], starts: NDArray[np.float64]) -> Floats:
    """`starts` is [request, 2]: when each was sent, and when its first token came."""
    spans = np.searchsorted(times, starts, "right") - 1
    known = (spans[:, 0] >= 0) & (starts[:, 1] <= times[-1]) & (starts[:, 1] > starts[:, 0])
    known[known] = ~grid.unordered(times, counts, starts[known])
    sums = np.zeros(_SHAPE)
    for (sent_at, first_at), (began, before) in zip(starts[known], spans[known], strict=True):
        took_s = first_at - sent_at
        waited_s = grid.turns_s(times, counts, began, before + 1)
        too_soon = np.isinf(waited_s)
        logs = np.log(np.where(too_soon, took_s, np.maximum(took_s - waited_s, _LEAST * took_s)))
        sums += np.ones_like(logs), logs, logs**2, too_soon
    return sums.ravel().astype(np.float32)


def likelihood(sums: Floats) -> Floats | float:
    """Its log by shape, less that of the best knee."""
    requests, logs, squares, too_soon = sums.reshape(_SHAPE).astype(float)
    if requests[0] < 1:
        return 0.0
    variance = (np.maximum(squares - logs**2 / requests, 0) + _PRIOR * _SPREAD**2) / (requests + _PRIOR)
    by_knee = grid.OUT_OF_TURN * too_soon - logs - (requests + _PRIOR) * np.log(variance) / 2
    return np.broadcast_to((by_knee - by_knee.max())[:, None], grid.SHAPE).ravel().astype(np.float32)
