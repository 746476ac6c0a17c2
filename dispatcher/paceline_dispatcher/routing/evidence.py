"""What passes between routing and the learner."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from paceline_planner import Curve, Sizes

Key = str | int  # of a backend or a request class


class CountHistory(NamedTuple):
    """Every change in the number of our requests at work there. Changes are numbered from the backend's start."""

    first: int
    times: list[float]
    counts: list[int]  # after each
    # For each request still at work, the change that began it and its class. None if that is not told, as for a log.
    open: tuple[tuple[int, Key], ...] | None = None


class Timed(NamedTuple):
    """A request that was served, and what else its backend had yet to answer when it began."""

    kind: Key
    took_s: float
    others: int
    lingering: Mapping[Key, int]  # of those, by class


@dataclass(slots=True)
class Evidence:
    """What happened at one backend since the learner last heard of it."""

    key: Key
    label: str | None
    slots: int | None  # configured or reported
    history: CountHistory
    spans: list[tuple[int, int, Key]] = field(default_factory=list)  # served requests: first change, last, and class
    # Where our own counts are not the whole truth, service times have to come ready-made.
    timed_s: list[tuple[float, Key]] = field(default_factory=list)  # and class, of requests that found a free slot
    counted: tuple[float, int] = (0.0, 0)  # seconds and requests, by the backend's own counters
    timed: list[Timed] = field(default_factory=list)  # some of its requests, whether they took a slot or not
    starts: list[tuple[float, float]] = field(default_factory=list)  # of streamed ones: when sent, and the first token


class EvidenceBatch(NamedTuple):
    evidence: list[Evidence]
    by_label: bool = False  # whether backends that share a label must share a curve
    delay_s: float = 0.0  # the round trip, which is part of every span
    lag_s: float = 0.0  # for which a reply lies unread, because the dispatcher itself is busy
    snapshot: dict[str, Any] | None = None  # for a learner that has just started
    afresh: bool = False  # what has been learned of curves, costs and sizes no longer holds

    @property
    def has_news(self) -> bool:
        return self.afresh or any(each.history.times or each.timed_s or each.counted[1] for each in self.evidence)


class Fit(NamedTuple):
    """What is believed of one backend. Backends that cannot be told apart have the same curve."""

    curve: Curve = Curve(1.0)
    requests: int = 0  # behind the curve
    slots: int | None = None  # as given to the learner
    limited: bool = False  # whether its knee is known. If not, the curve has a guess
    concurrency: tuple[int, int | None] = (1, None)  # nine chances in ten that the knee is within these
    capacity_per_s: tuple[float, float | None] = (0.0, None)
    most: int = 0  # requests that it has been seen to hold
    reach: int = 0  # it should be tried with up to this many requests, as its knee may be higher
    vague: bool = False  # its count has varied too little to tell how quick it is alone
    promising: bool = False  # it may be turning quicker: it has just changed, or its latest requests were quick


class Lingering(NamedTuple):
    """Of requests that take far longer than the usual ones."""

    after_s: Mapping[Key, float]  # how long that is, by backend
    wholly: frozenset[Key]  # classes whose requests mostly do
    waits: Mapping[Key, bool | None]  # whether they only wait, by class where they are common. None if it cannot tell


class Findings(NamedTuple):
    fits: dict[Key, Fit]
    sizes: Sizes  # within a class
    costs: dict[Key, float]  # of the classes that differ from the mean
    took_s: float = 0.0  # of processor time
    lingering: Lingering | None = None  # if there is news of that
