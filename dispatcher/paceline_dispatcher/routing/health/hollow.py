"""Tells replies that come far too soon to be work, as from a backend that answers 200 without doing anything.

Any backend gives a quick reply now and then, so only a run of them counts.
"""

import statistics
from collections.abc import Sequence
from typing import Final

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.lease import Lease

# A reply is quick if it takes less than the usual time over this, and less than half as long as the shortest tenth
# of its class.
_QUICK_FACTOR: Final = 8
# A server that does no work answers within this time, even when it is busy. A slower reply is never quick.
_NO_WORK_S: Final = 0.025
# So many quick replies in a row are not chance, and from then on they are bad.
_QUICK_RUN: Final = 8
# A backend that was broken from the start has no usual time. A reply is also quick if it takes less than the others'
# time over this, and no longer than a server needs to turn a request away.
_IMPLAUSIBLE_FACTOR: Final = 30
_AT_ONCE_S: Final = 0.004
# After its class has been changed, a backend's next replies all count as work, so that its real speed is learned.
_EXEMPT_REPLIES: Final = 100
# Shorter times than this are mostly the network and the scheduler.
_RESOLUTION_S: Final = 0.001


def is_hollow(lease: Lease, took_s: float) -> bool:
    """Whether this reply is one of a run that come too soon to be work. The sooner they come, the shorter the run."""
    pace, kind = lease.backend.pace, lease.kind
    unusual_s = min(pace.quick_s * kind.cost, kind.short_s / 2)
    quick_s = max(min(unusual_s, _NO_WORK_S), pace.at_once_s * min(kind.cost, 1.0))
    if pace.quick_run <= 2 and lease.started_at is not None:
        kind.served_in(took_s)
    pace.exempt = max(0, pace.exempt - 1)
    if took_s >= quick_s or quick_s < _RESOLUTION_S or pace.exempt:
        pace.quick_run //= 2
        return False
    halvings = int(1 + quick_s / (took_s + _RESOLUTION_S)).bit_length()
    pace.quick_run = min(pace.quick_run + halvings, _QUICK_RUN**2)
    return pace.quick_run >= _QUICK_RUN


def follow_estimates(fleet: Sequence[Backend]) -> None:
    """Set the time below which each backend's replies are quick."""
    sound_s = [b.estimate.service_s for b in fleet if b.estimate.known and not b.standing.sidelined]
    usual_s = statistics.median_high(sound_s or [0.0])
    implausible_s = min(usual_s / _IMPLAUSIBLE_FACTOR, _AT_ONCE_S)
    for backend in fleet:
        pace = backend.pace
        pace.quick_s = min(backend.estimate.service_s, usual_s) / _QUICK_FACTOR * backend.estimate.known
        pace.at_once_s = implausible_s * (backend.settings.label != "fast")


def relabelled(backend: Backend) -> None:
    backend.pace.exempt = _EXEMPT_REPLIES
