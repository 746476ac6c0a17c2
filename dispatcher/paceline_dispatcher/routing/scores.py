"""What the policy does not know of a job or a backend. To add a term, write such a function and put it in `TERMS`.

A backend's score is the time that the job would take there, in seconds. A term adds to it, and is 0 for most jobs. The
policy's choice stands unless a term counts against it, and a backend with less against it scores better.
"""

import math
from collections.abc import Callable, Iterable
from random import Random
from typing import Protocol

from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.ejection import Ejection
from paceline_dispatcher.routing.job import Job
from paceline_dispatcher.routing.queue import Queue


class Setting(Protocol):
    """What a term may go by."""

    rng: Random
    ejection: Ejection
    waiting: Queue

    @property
    def load(self) -> float:
        """Of the fleet, or 0 while that is not known."""


Term = Callable[[Job, Backend, Setting, float], float]

_HIGHEST_LOAD = 0.85  # beyond it the estimate of the load is too coarse
_MISJUDGED = 2.0  # times what a preferred backend saves: a request that has waited so long for it takes another
# A person sees nothing until the first token, and reads while the rest come. So that wait counts this many times more.
_FIRST_TOKEN = 5.0
_BEGINNING = 1 / 6  # of the service time, that the first token is taken to need
_WAITED = 1 / 3  # of the wait that would pay. One client bears all of it, so more only lengthens the tail


def redoing_s(job: Job, setting: Setting) -> float:
    """Work that is done again also delays other requests: in all, by 1 / (1 − load) times its own length."""
    return job.saves_s / (1 - min(setting.load, _HIGHEST_LOAD))


def uncached(job: Job, backend: Backend, setting: Setting, now: float) -> float:
    """Another backend has read its prompt already. Streams also stand still while a server reads a prompt."""
    preferred = job.need.prefer
    if preferred is None or preferred is backend:
        return 0.0
    held_up = 1 + backend.load.total + preferred.load.total if job.need.in_tokens else 0
    cost_s = redoing_s(job, setting) + _FIRST_TOKEN * job.saves_s * held_up
    return cost_s * backend.place.curve.service_s / preferred.place.curve.service_s


def worth_waiting_s(job: Job, others: Iterable[Backend], setting: Setting, now: float) -> float:
    """For its preferred backend, while those `others` have room."""
    if not job.need.in_tokens:
        return _MISJUDGED * redoing_s(job, setting)
    elsewhere_s = min((uncached(job, backend, setting, now) for backend in others), default=0.0)
    return _WAITED * elsewhere_s / _FIRST_TOKEN


def warming_up(job: Job, backend: Backend, setting: Setting, now: float) -> float:
    """A backend that has just returned comes last for a shrinking share of requests."""
    if now >= backend.health.warm_at or job.need.prefer is backend:
        return 0.0
    return math.inf if setting.rng.random() > setting.ejection.warmth(backend, now) else 0.0


def waiting_its_turn(job: Job, backend: Backend, setting: Setting, now: float) -> float:
    """Beyond the most that a backend has been seen to run, the streams that it has yet to begin may be in a queue."""
    count = backend.load.total
    if not (job.need.in_tokens and count and count >= backend.replies.most_running):
        return 0.0
    ahead = min(count + 1 - backend.replies.most_running, backend.replies.unbegun)
    return _FIRST_TOKEN * ahead / backend.place.curve.rate_per_s(count)


def slow_to_begin(job: Job, backend: Backend, setting: Setting, now: float) -> float:
    """A slower backend is also later with a stream's first token."""
    return _FIRST_TOKEN * _BEGINNING * backend.place.curve.service_s if job.need.in_tokens else 0.0


TERMS: list[Term] = [uncached, warming_up, waiting_its_turn, slow_to_begin]


def against(job: Job, backend: Backend, setting: Setting, now: float) -> float:
    total_s = 0.0
    for term in TERMS:
        total_s += term(job, backend, setting, now)
    return total_s


def _takes_s(job: Job, backend: Backend, setting: Setting) -> float:
    curve = backend.place.curve
    queued_s = curve.cost_s(backend.load.total + setting.waiting.waiting_for(backend)) - curve.service_s
    return queued_s + job.kind.cost * curve.service_s


def best(job: Job, backends: Iterable[Backend], setting: Setting, now: float) -> Backend:
    """Among equals, the first."""
    return min(backends, key=lambda b: _takes_s(job, b, setting) + against(job, b, setting, now))


def better(
    job: Job, chosen: Backend, against_s: float, rivals: Iterable[Backend], setting: Setting, now: float
) -> Backend:
    """`against_s` is what the terms have against the policy's choice."""
    scores = {chosen: _takes_s(job, chosen, setting) + against_s}
    for rival in rivals:
        if rival is not chosen and (less_s := against(job, rival, setting, now)) < against_s:
            scores[rival] = _takes_s(job, rival, setting) + less_s
    return min(scores, key=lambda b: (scores[b], b.load.rank, b.load.released_at))
