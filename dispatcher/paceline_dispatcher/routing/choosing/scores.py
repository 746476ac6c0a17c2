"""What the policy does not know of a job or a backend. To add a term, write such a function and put it in `TERMS`.

A backend's score is the time that the job would take there, in seconds. A term adds to it, and is 0 for most jobs. The
policy's choice stands unless a term counts against it, and a backend with less against it scores better.
"""

import math
from collections.abc import Callable, Iterable
from random import Random
from typing import Final, Protocol

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.fleet.pool import Pool
from paceline_dispatcher.routing.health.ejection import Ejection
from paceline_dispatcher.routing.job import Job

# A bad reply costs its client as much as a wait of this many mean service times: it must notice, pause and ask again.
_BAD_REPLY_SERVICE_TIMES: Final = 30
# Beyond this load, the estimate of the load is too coarse to divide by what is left.
_HIGHEST_LOAD: Final = 0.85


class Setting(Protocol):
    """What a term may go by."""

    rng: Random
    ejection: Ejection
    pool: Pool
    load: float  # of the fleet, or 0 while that is not known
    waiting_for: Callable[[Backend], int]


Term = Callable[[Job, Backend, Setting, float], float]


def _redoing_s(job: Job, setting: Setting) -> float:
    """Work that is done again also delays other requests: in all, by 1 / (1 − load) times its own length."""
    return job.saves_s / (1 - min(setting.load, _HIGHEST_LOAD))


def uncached(job: Job, backend: Backend, setting: Setting, now: float) -> float:
    """The job's preferred backend has done a part of the work already, which any other must do again."""
    preferred = job.need.prefer
    if preferred is None or preferred is backend:
        return 0.0
    return _redoing_s(job, setting) * backend.place.curve.service_s / preferred.place.curve.service_s


def warming_up(job: Job, backend: Backend, setting: Setting, now: float) -> float:
    """A backend that has just returned comes last for a shrinking share of requests."""
    if now >= backend.health.warm_at or job.need.prefer is backend:
        return 0.0
    return math.inf if setting.rng.random() > setting.ejection.warmth(backend, now) else 0.0


def bad_replies(job: Job, backend: Backend, setting: Setting, now: float) -> float:
    """The price is in the fleet's time and not the backend's own, so that being quick buys no right to fail."""
    return backend.standing.excess_share * _BAD_REPLY_SERVICE_TIMES * setting.pool.unit_s


TERMS: Final[list[Term]] = [uncached, warming_up, bad_replies]


def against_s(job: Job, backend: Backend, setting: Setting, now: float) -> float:
    manner = job.need.manner
    total_s = manner.against_s(job, backend) if manner else 0.0
    for term in TERMS:
        total_s += term(job, backend, setting, now)
    return total_s


def worth_waiting_s(job: Job, others: Iterable[Backend], setting: Setting) -> float:
    """How long the job waits for its preferred backend while others have room. At twice the gain it was misjudged."""
    manner = job.need.manner
    return manner.worth_waiting_s(job, others) if manner else 2 * _redoing_s(job, setting)


def _takes_s(job: Job, backend: Backend, setting: Setting) -> float:
    curve = backend.place.curve
    queued_s = curve.cost_s(backend.load.total + setting.waiting_for(backend)) - curve.service_s
    return queued_s + job.kind.cost * curve.service_s


def best(job: Job, backends: Iterable[Backend], setting: Setting, now: float) -> Backend:
    """The backend with the lowest score. Among equals it is the first."""
    return min(backends, key=lambda b: _takes_s(job, b, setting) + against_s(job, b, setting, now))


def better(
    job: Job, chosen: Backend, against_chosen_s: float, rivals: Iterable[Backend], setting: Setting, now: float
) -> Backend:
    """The best of the policy's choice and of those rivals that have less against them."""
    scores = {chosen: _takes_s(job, chosen, setting) + against_chosen_s}
    for rival in rivals:
        if rival is not chosen and (less_s := against_s(job, rival, setting, now)) < against_chosen_s:
            scores[rival] = _takes_s(job, rival, setting) + less_s
    return min(scores, key=lambda b: (scores[b], b.load.rank, b.load.released_at))
