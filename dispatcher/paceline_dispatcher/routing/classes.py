"""Request classes: requests of one method and path, with identifiers folded. There is a fixed number at most."""

import hashlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from paceline_dispatcher.routing.evidence import Key, Lingering
from paceline_dispatcher.routing.snapshot import Snapshot
from paceline_planner import lanes

OTHER = "other"
MOST_CLASSES = 64
_EVICTED = 16  # of the rarest, at each update that finds the table full
_RARE = 0.005  # of requests. A commoner class is never evicted
_LONGEST_NAME = 160
_QUERY = ord("?")
_KEPT = 0.98  # of the recent counts, at each update: about half a minute
# A number, a date, a UUID, a hash, or a long token with digits in it. An extension may follow.
_IDENTIFIER = re.compile(
    rb"(?<=/)(?:\d[\d.:,_-]*?|(?=[^/]*\d)[0-9a-f-]{8,}|(?=[^/.]*\d)[\w%=-]{16,})(?=(?:\.[a-z]\w*)?(?:/|$))", re.I
)
_LIKELY_FREE = re.compile(r"OPTIONS .*|(GET|HEAD) .*/(health|ready|live)z?|(GET|HEAD) (/ping|/v1/models|/api/tags)")
# Next to nothing is a hundredth of the request that typical work goes into, or a tenth if that is under 3 ms.
_NOTHING, _LITTLE, _LITTLE_S = 0.01, 0.1, 0.003
# A free request that takes this long was work after all, or sat behind some. Three in a row end the privilege.
_SLOW_S, _SLOW_WEIGHT, _SLOW_SHARE = 0.05, 0.15, 0.35
_BARRED_S = 60.0
_LARGEST_KEPT = 0.998  # about five minutes, since large requests are rare
_JUDGED = 100  # replies behind a share of odd ones


@lru_cache(1024)
def _name(method: bytes, path: bytes) -> str:
    name = b"%b %b" % (method[:16], _IDENTIFIER.sub(b"{id}", path.rstrip(b"/") or b"/"))
    return name[:_LONGEST_NAME].decode("latin-1")


def name_of(method: bytes, target: bytes) -> str:
    if _QUERY in target or len(target) > 2 * _LONGEST_NAME:
        target = target[: 2 * _LONGEST_NAME].partition(b"?")[0]
    return _name(method, target)


@dataclass(slots=True, eq=False)
class RequestClass:
    name: str
    free: bool = False  # it costs a backend next to nothing, and so takes no slot
    lingers: bool = False  # most of its requests take far longer than the usual ones
    waits: bool = False  # and those that do are no work, as long polls are not
    slows_others: bool = False  # or have been seen to be work
    doubted: bool = False  # there are many such, and neither has been shown
    cost: float = 1.0
    lane_cost: float = 1.0
    requests: int = 0
    recent: float = 0.0  # requests
    timed: float = 0.0  # recent requests that succeeded, and their response times
    timed_s: float = 0.0
    slow_share: float = 0.0  # of its requests while it was free
    barred_until: float = 0.0
    unworked: float = 0.0  # of the recent requests, those that ended in an error without much work
    streams: bool | None = None  # whether asking for a stream gets one. None until any reply has come
    answered_at: float = -math.inf
    largest: float = 0.0  # request of late, in its backend's service times
    unanswered: dict[str, float] = field(default_factory=dict)  # likewise, the longest wait of late at each backend
    replies: int = 0  # of backends that are not suspects, and the odd ones among them
    odd_replies: int = 0
    odd_share: float = 0.0  # without streaks that are still going on, as those may be a backend's fault
    judged: int = 0
    has_worked: bool = False
    key: str = field(init=False)  # its name with the learner and in files, where a path must not show

    def __post_init__(self) -> None:
        self.key = hashlib.blake2b(self.name.encode(errors="replace"), digest_size=8).hexdigest()

    def set_cost(self, cost: float) -> None:
        self.cost = cost
        self.lane_cost = lanes.COSTS[lanes.lane(cost)]

    def take_lingering(self, found: Lingering, may_wait: bool) -> bool:
        """Returns whether that changes which of its requests take a slot."""
        verdict = found.waits.get(self.key)
        waits = may_wait and (self.waits if verdict is None else verdict)
        self.lingers = self.key in found.wholly or (self.lingers and self.waits)
        self.slows_others |= verdict is False
        self.doubted = may_wait and self.key in found.waits and not (waits or self.slows_others)
        changed = waits != self.waits or (waits and self.lingers and not self.free)
        if changed:
            self.waits, self.free = waits, waits and self.lingers
        return changed

    def was_sound(self) -> None:
        self.judged += 1
        self.has_worked = True
        if self.odd_share:
            self.odd_share *= 1 - 1 / min(self.judged, _JUDGED)

    def was_odd(self, count: int = _JUDGED) -> None:
        """By default, often enough to outweigh all that went before."""
        self.judged += count
        self.odd_share += min(1.0, count / min(self.judged, _JUDGED)) * (1 - self.odd_share)

    def answered(self, response_s: float) -> None:
        self.timed += 1
        self.timed_s += response_s


class Classes:
    def __init__(self) -> None:
        self.other = RequestClass(OTHER)  # also for a request whose class is not known
        self._slow_s = _SLOW_S
        self.by_name = {OTHER: self.other}
        self.health_path = ""
        self.frees = True  # whether a class can be free
        self._costed = False  # by the learner
        self._restored = Snapshot({}, {}, 1.0, {})  # for classes that have yet to be seen

    def of(self, name: str, likely_free: bool = False, requests: int = 1) -> RequestClass:
        """Counts the requests."""
        found = self.by_name.get(name)
        if found is None:
            found = self.other
            if len(self.by_name) < MOST_CLASSES:
                likely_free |= bool(_LIKELY_FREE.fullmatch(name)) or name == f"GET {self.health_path}"
                found = self.by_name[name] = RequestClass(name, likely_free and self.frees)
                self._recall(found)
        found.requests += requests
        found.recent += requests
        return found

    def restore(self, snapshot: Snapshot) -> None:
        self._restored = snapshot
        self._recall(self.other)

    def _recall(self, kind: RequestClass) -> None:
        _, cost = self._restored.classes.get(kind.key, (0.0, 1.0))
        kind.set_cost(cost)
        if kind.key in self._restored.waiting:
            kind.waits = True
            kind.free = kind.lingers = self._restored.waiting[kind.key]

    def remembered(self) -> tuple[Mapping[str, tuple[float, float]], Mapping[str, bool]]:
        """For a snapshot."""
        kinds = [kind for kind in self.by_name.values() if kind.recent]
        requests = sum(kind.recent for kind in kinds)
        if requests < _JUDGED and self._restored.classes:
            return self._restored.classes, self._restored.waiting
        classes = {kind.key: (kind.recent / requests, min(max(kind.cost, 1e-9), 1e9)) for kind in kinds}
        return classes, {kind.key: kind.lingers for kind in kinds if kind.waits}

    def served_free(self, kind: RequestClass, took_s: float, now: float) -> None:
        kind.slow_share += _SLOW_WEIGHT * ((took_s > self._slow_s and not kind.waits) - kind.slow_share)
        if kind.slow_share > _SLOW_SHARE:
            kind.free = False
            kind.slow_share = 0.0
            kind.barred_until = now + _BARRED_S

    def update(self) -> None:
        classes = self.by_name.values()
        if len(classes) >= MOST_CLASSES:
            rare = _RARE * sum(kind.recent for kind in classes)
            for kind in sorted(classes, key=lambda kind: kind.recent)[:_EVICTED]:
                if kind is not self.other and kind.recent <= max(rare, 1):
                    del self.by_name[kind.name]
        for kind in classes:
            kind.recent *= _KEPT
            kind.timed *= _KEPT
            kind.timed_s *= _KEPT
            kind.unworked *= _KEPT
            kind.largest *= _LARGEST_KEPT
            kind.unanswered = {key: size * _KEPT for key, size in kind.unanswered.items() if size > 1}
            if kind.has_worked:  # or a backend that stayed broken after a shared fault could keep all the requests
                kind.odd_share *= _KEPT

    def take(self, costs: Mapping[Key, float], unit_s: float, now: float) -> None:
        """`unit_s` is the fleet's time for the mean request."""
        self._costed = True
        for kind in self.by_name.values():
            kind.set_cost(costs.get(kind.key, kind.cost if kind.free else 1.0))
        work_s = unit_s * self.mean_square()
        nothing_s = max(_NOTHING * work_s, min(_LITTLE * work_s, _LITTLE_S)) if self.frees else 0.0
        self._slow_s = max(_SLOW_S, _LITTLE * work_s)
        for kind in self.by_name.values():
            kind.free |= kind.cost < lanes.CHEAP and kind.cost * unit_s < nothing_s and now > kind.barred_until

    @property
    def blurred(self) -> bool:
        """Whether requests that only wait, or may, take slots and so blur the counts."""
        return any((kind.waits or kind.doubted) and not kind.free for kind in self.by_name.values())

    def take_lingering(self, found: Lingering, allowed: bool) -> bool:
        """Returns whether other requests count as work from now on. Costs then mean nothing until learned anew."""
        changed = [kind.take_lingering(found, allowed and self.frees) for kind in self.by_name.values()]
        if not any(changed):
            return False
        for kind in self.by_name.values():
            kind.free &= kind.waits or kind.cost == 1
            kind.set_cost(1.0)
        return True

    def mean_square(self) -> float:
        """Of the costs."""
        mix = self.mix() or (self._restored.classes.values() if not self._costed else ())
        return sum(share * cost**2 for share, cost in mix) or 1.0

    def mix(self) -> tuple[tuple[float, float], ...]:
        """The share and cost of each class that takes slots, for the planner. Empty if all are alike."""
        slotted = (kind for kind in self.by_name.values() if not kind.free)
        working = [(kind.recent - kind.unworked, kind.cost) for kind in slotted if kind.recent > kind.unworked]
        if all(cost == 1 for _, cost in working):
            return ()
        requests = sum(recent for recent, _ in working)
        mean = sum(recent * cost for recent, cost in working) / requests
        return tuple((recent / requests, cost / mean) for recent, cost in working)
