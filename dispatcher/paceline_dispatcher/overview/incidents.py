"""Problems over time. From its start to its end a problem is one incident, however its size changes meanwhile."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

_KEPT = 100  # events, and incidents
_MOST_PATHS = 20
# Among problems that are equally urgent, the earlier kind is the headline. A cause comes before its effects.
KINDS = (
    "draining",
    "discovery",
    "no_backend",
    "errors",
    "overload",
    "clients_left",
    "backend_down",
    "backend_suspect",
    "backend_queue",
    "slowed",
    "unmatched",
    "reload_failed",
    "store_lost",
)


class Problem(NamedTuple):
    """What is wrong at one moment."""

    kind: str  # one of `KINDS`
    emergency: bool
    summary: str
    detail: str  # and what to do
    over: str  # what the list of events says at its end
    about: Hashable = None  # tells problems of one kind apart
    size: float | None = None  # a share of requests, or a number that wait
    measure: str = ""  # that size in words
    paths: tuple[str, ...] = ()  # the request classes that it hits
    since: float | None = None  # if it began before it was found

    @property
    def rank(self) -> int:
        """The worst problem has the lowest."""
        return KINDS.index(self.kind) + (0 if self.emergency else len(KINDS))


@dataclass(slots=True, eq=False)
class Incident:
    latest: Problem
    worst: Problem
    began_at: float
    ended_at: float | None = None
    paths: dict[str, None] = field(default_factory=dict)  # in the order in which they were hit

    def follow(self, problem: Problem) -> None:
        self.latest = problem
        self.worst = max(self.worst, problem, key=lambda each: (each.emergency, each.size or 0))
        self.paths |= dict.fromkeys(problem.paths[: _MOST_PATHS - len(self.paths)])


class Event(NamedTuple):
    at: float
    text: str
    bad: bool = False


class Incidents:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.standing: dict[tuple[str, Hashable], Incident] = {}
        self._ended: deque[Incident] = deque(maxlen=_KEPT)
        self._notes: deque[Event] = deque(maxlen=_KEPT)
        self._clock = clock

    def note(self, text: str, bad: bool = False) -> None:
        self._notes.append(Event(self._clock(), text, bad))

    def review(self, problems: Iterable[Problem]) -> None:
        """Take all that is wrong now."""
        now = self._clock()
        before, self.standing = self.standing, {}
        for key, problem in {(each.kind, each.about): each for each in problems}.items():
            self.standing[key] = incident = before.pop(key, None) or self._open(problem, now)
            incident.follow(problem)
        for incident in before.values():
            incident.ended_at = now
            self._ended.append(incident)

    def _open(self, problem: Problem, now: float) -> Incident:
        """A problem that dates from before the end of a like incident shows that this had not ended after all."""
        began_at = now if problem.since is None else problem.since
        for earlier in reversed(self._ended):
            is_like = (earlier.latest.kind, earlier.latest.about) == (problem.kind, problem.about)
            if is_like and earlier.ended_at is not None and began_at < earlier.ended_at:
                self._ended.remove(earlier)
                earlier.ended_at = None
                return earlier
        return Incident(problem, problem, began_at)

    def all(self) -> list[Incident]:
        return [*self._ended, *self.standing.values()]

    def events(self) -> list[Event]:
        """The notes, and each incident's start and end. The start tells of the incident at its worst."""
        found = list(self._notes)
        for incident in self.all():
            worst = incident.worst
            paths = ", ".join(path for path in incident.paths if path not in worst.summary)
            text = worst.summary + " at worst" * (worst.size is not None and "%" in worst.summary)
            text += f": {paths}" * bool(paths)
            found.append(Event(incident.began_at, text, bad=True))
            if incident.ended_at is not None:
                found.append(Event(incident.ended_at, incident.latest.over))
        return sorted(found)[-_KEPT:]
