"""What passes between routing and the learner."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from paceline_dispatcher.routing.evidence.snapshot import Remembered
from paceline_dispatcher.routing.fleet.fit import Fit
from paceline_dispatcher.routing.fleet.recorder import CountHistory, Key
from paceline_planner import Sizes


@dataclass(slots=True)
class Evidence:
    """What happened at one backend since the learner last heard of it."""

    key: Key
    label: str | None
    slots: int | None  # configured or reported
    history: CountHistory
    spans: list[tuple[int, int, Key]] = field(default_factory=list)  # served requests: first change, last, and class
    # Where our own counts are not the whole truth, service times have to come ready-made, in one of the next two.
    timed_s: list[tuple[float, Key]] = field(default_factory=list)  # requests that found a free slot: time and class
    counted: tuple[float, int] = (0.0, 0)  # seconds and requests, by the backend's own counters
    starts: list[tuple[float, float]] = field(default_factory=list)  # requests: when sent, and when seen to begin
    first_guess: Remembered | None = None  # for a new backend: what its kind of machine has shown


class EvidenceBatch(NamedTuple):
    evidence: list[Evidence]
    by_label: bool = False  # whether backends that share a label must share a curve
    delay_s: float = 0.0  # the round trip, which is part of every span
    lag_s: float = 0.0  # for which a reply lies unread, because the dispatcher itself is busy
    snapshot: dict[str, Any] | None = None  # for a learner that has just started
    start_anew: bool = False  # the curves of a snapshot have proved wrong

    @property
    def has_news(self) -> bool:
        return any(any((each.history.times, each.timed_s, each.counted[1])) for each in self.evidence)


class Findings(NamedTuple):
    fits: dict[Key, Fit]
    sizes: Sizes  # how they vary within a class
    costs: dict[Key, float]  # of the classes that differ from the mean
    took_s: float = 0.0  # of processor time
