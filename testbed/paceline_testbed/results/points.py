"""Results in one shape, whether from theory, simulation or measurement, and who wins at each load."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from paceline_planner import Prediction
from paceline_planner.intervals import half_width
from paceline_planner.units import show, show_share

THEORY, SIMULATED, MEASURED = "theory", "simulated", "measured"
_SERVED_ALIKE = 0.01  # a contender that served a smaller share than this below the most cannot win on its times


@dataclass(frozen=True)
class Point:
    """One contender at one load, by one method."""

    contender: str
    source: str
    load: float | None  # None where users set the pace, or the fleet is unknown
    found: Prediction
    start_s: float = 0.0  # of its stage
    served_share: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "load", self.load and float(f"{self.load:.9g}"))


@dataclass(frozen=True)
class Gap:
    """How much longer a contender's mean is than the leader's."""

    behind_s: float
    interval_s: float | None  # half the 95% interval of that. None if there were too few requests to tell

    @property
    def clear(self) -> bool:
        return self.interval_s is not None and self.behind_s > self.interval_s

    def __str__(self) -> str:
        return show(self.behind_s) + (f" ± {show(self.interval_s)}" if self.interval_s else "")


def _gap(point: Point, leader: Point) -> Gap:
    """Both had the same requests, so batches are compared in pairs, and the luck that they share drops out."""
    own, leaders = point.found.batch_means_s, leader.found.batch_means_s
    behind_s = point.found.cost() - leader.found.cost()
    if point.source == THEORY:
        return Gap(behind_s, 0.0)
    if min(len(own), len(leaders)) < 3:
        return Gap(behind_s, None)
    if len(own) == len(leaders):
        return Gap(behind_s, half_width(np.subtract(own, leaders)))
    return Gap(behind_s, math.hypot(half_width(own), half_width(leaders)))


class Contest:
    """All contenders at one load, by their mean response time."""

    def __init__(self, points: list[Point]) -> None:
        self.points = points
        self.load, self.start_s = points[0].load, points[0].start_s
        timed = [point for point in points if point.found.stable and point.found.mean_s is not None]
        most = max((point.served_share for point in timed), default=0.0)
        ranked = sorted((p for p in timed if p.served_share >= most - _SERVED_ALIKE), key=lambda p: p.found.cost())
        self.leader = ranked[0] if ranked else None
        self.gaps = {point.contender: _gap(point, ranked[0]) for point in ranked[1:]}
        tied = [name for name, gap in self.gaps.items() if not gap.clear]
        self.winners = [ranked[0].contender, *tied] if ranked else []

    def _outcome(self) -> str:
        if not self.leader:
            return "There is no winner."
        if len(self.winners) > 1:
            gap = self.gaps[self.winners[1]]
            why = "too few requests to tell" if gap.interval_s is None else f"the difference is {gap}"
            return f"A tie of {' and '.join(self.winners)}: {why}."
        ahead = "".join(f", {gap} ahead of {name}" for name, gap in list(self.gaps.items())[:1])
        return f"{self.leader.contender} wins{ahead}."

    @property
    def verdict(self) -> str:
        place = f"At load {self.load:.3g}" if self.load else "In the stage"
        when = f" from {self.start_s:g} s" if self.start_s or not self.load else ""
        unstable = [f"{point.contender} is unstable." for point in self.points if not point.found.stable]
        lost = [f"{p.contender} served {show_share(p.served_share)}." for p in self.points if p.served_share < 1]
        return " ".join((f"{place}{when}:", self._outcome(), *unstable, *lost))

    def describe(self) -> dict[str, Any]:
        gaps = self.gaps.items()
        return {
            "load": self.load,
            "start_s": self.start_s,
            "winners": self.winners,
            "differences": [{"name": name, "behind_s": g.behind_s, "interval_s": g.interval_s} for name, g in gaps],
            "verdict": self.verdict,
        }


def contests(points: Iterable[Point]) -> list[Contest]:
    """For each load with several contenders, by the most direct evidence that there is."""
    by_source: dict[str, dict[object, list[Point]]] = defaultdict(lambda: defaultdict(list))
    for point in points:
        by_source[point.source][point.load, point.start_s].append(point)
    best = by_source[MEASURED] or by_source[SIMULATED] or by_source[THEORY]
    return [Contest(alike) for alike in best.values() if len(alike) > 1]
