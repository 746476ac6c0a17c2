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
from paceline_dispatcher.routing.fleet.fit import MEASURED_REQUESTS

# For each knee there are four sums: the requests, the logs of their times, the squares of those, and the requests that
# began before their turn.
_SHAPE = (4, len(KNEES))
SUMS = int(np.prod(_SHAPE))
# At least this share of a request's time to its first token is taken to be work. Less may only be the order in which
# two replies were read.
_LEAST_SHARE = 0.1
# The spread of the logs is taken to be this, with the weight of a few requests.
_SPREAD = 0.5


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
        logs = np.log(np.where(too_soon, took_s, np.maximum(took_s - waited_s, _LEAST_SHARE * took_s)))
        sums += np.ones_like(logs), logs, logs**2, too_soon
    return sums.ravel().astype(np.float32)


def likelihood(sums: Floats) -> Floats | float:
    """The log-likelihood by shape, less that of the best knee."""
    requests, logs, squares, too_soon = sums.reshape(_SHAPE).astype(float)
    if requests[0] < 1:
        return 0.0
    variance = (np.maximum(squares - logs**2 / requests, 0) + MEASURED_REQUESTS * _SPREAD**2) / (
        requests + MEASURED_REQUESTS
    )
    by_knee = grid.OUT_OF_TURN * too_soon - logs - (requests + MEASURED_REQUESTS) * np.log(variance) / 2
    return np.broadcast_to((by_knee - by_knee.max())[:, None], grid.SHAPE).ravel().astype(np.float32)
