"""Request classes: requests of one method and path, with identifiers folded. There is a fixed number at most."""

import hashlib
import math
import re
from collections import deque
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from statistics import fmean
from typing import Final

from paceline_planner import lanes

OTHER: Final = "other"
MOST_CLASSES: Final = 64
_LONGEST_NAME: Final = 160
# Each update that finds the table full evicts up to this many of the rarest classes,
_EVICTED: Final = 16
# but never one that has more than this share of the requests.
_RARE_SHARE: Final = 0.005
# This much of the recent counts is kept at each update, so they cover about half a minute.
_KEPT: Final = 0.98
# Long requests are rare, so the longest is remembered for about five minutes.
_LONGEST_KEPT: Final = 0.998
# Each request that takes longer than its class's shortest tenth raises the estimate of that by this factor.
_SHORT_STEP: Final = 1.03
# The replies of a class that are remembered one by one.
_LATEST_REPLIES: Final = 20
# What was restored is saved again unchanged, until this many recent requests say more.
_TELLING_REQUESTS: Final = 100
# A class is free if it takes less than this share of the request that typical work goes into, and less than
# `_LITTLE_S`. It is also free at the square of this share, however long that is.
_LITTLE_SHARE: Final = 0.1
_LITTLE_S: Final = 0.003
# A free request that takes this long was work after all, or sat behind some.
_SLOW_S: Final = 0.05
# Each slow one counts 1 against its class and each other one halves that. At this count, which three in a row reach,
# the class takes slots again for so long.
_TOO_MANY_SLOW: Final = 3
_BARRED_S: Final = 60.0

_QUERY: Final = ord("?")
# A number, a date, a UUID, a hash, or a long token with digits in it. An extension may follow.
_IDENTIFIER: Final = re.compile(
    rb"(?<=/)(?:\d[\d.:,_-]*?|(?=[^/]*\d)[0-9a-f-]{8,}|(?=[^/.]*\d)[\w%=-]{16,})(?=(?:\.[a-z]\w*)?(?:/|$))", re.I
)
_LIKELY_FREE: Final = re.compile(
    r"OPTIONS .*|(GET|HEAD) .*/(health|ready|live)z?|(GET|HEAD) (/ping|/v1/models|/api/tags)"
)

Mix = Mapping[str, tuple[float, float]]  # by a class's key: its share of requests, and its cost


@lru_cache(1024)
def _name(method: bytes, path: bytes) -> str:
    name = b"%b %b" % (method, _IDENTIFIER.sub(b"{id}", path.rstrip(b"/") or b"/"))
    return name[:_LONGEST_NAME].decode("latin-1")


def name_of(method: bytes, target: bytes) -> str:
    if _QUERY in target or len(target) > 2 * _LONGEST_NAME:
        target = target[: 2 * _LONGEST_NAME].partition(b"?")[0]
    return _name(method, target)


@dataclass(slots=True, eq=False)
class RequestClass:
    name: str
    free: bool = False  # it costs a backend next to nothing, and so takes no slot
    cost: float = 1.0  # its mean work over that of all requests
    lane_cost: float = 1.0  # the nearest of `lanes.COSTS`
    requests: int = 0
    recent: float = 0.0  # requests
    unworked: float = 0.0  # of the recent requests, those that ended in an error without much work
    timed: float = 0.0  # recent requests that succeeded
    timed_s: float = 0.0  # the sum of their response times
    slow: float = 0.0  # the count against it while it is free
    barred_until: float = 0.0  # from being free
    streams: bool | None = None  # whether asking for a stream gets one. None until any reply has come
    slots_held: int = 0  # by its requests, just now
    answered_at: float = -math.inf
    short_s: float = 0.0  # about a tenth of its requests take less than this at a backend with a free slot
    longest_s: float = 0.0  # that a reply has lately taken to begin
    longest_job_s: float = 0.0  # of a gRPC method: the longest reply that its server has brought to an end
    # By backend: the longest wait of late without a reply.
    unanswered_s: dict[int, float] = field(default_factory=dict)
    replies: int = 0
    bad_replies: int = 0
    # Which backend gave each of the latest replies, and whether it was bad.
    latest: deque[tuple[int, bool]] = field(default_factory=lambda: deque(maxlen=_LATEST_REPLIES))
    # The client that got the latest bad reply, and the backends that have given it those since its last good one.
    bad_run: dict[Hashable, set[int]] = field(default_factory=dict)
    key: str = field(init=False)  # its name with the learner and in files, where a path must not show

    def __post_init__(self) -> None:
        self.key = hashlib.blake2b(self.name.encode(errors="replace"), digest_size=8).hexdigest()

    def set_cost(self, cost: float) -> None:
        self.cost = cost
        self.lane_cost = lanes.COSTS[lanes.lane(cost)]

    def served_in(self, took_s: float) -> None:
        """Follow the shortest tenth by small steps: one down is as large as nine up."""
        self.short_s = (self.short_s or took_s) * (_SHORT_STEP if took_s > self.short_s else _SHORT_STEP**-9)

    def finished_job(self, reply_s: float) -> None:
        """A call has shown that the class's replies do not stay open."""
        self.streams = False
        self.longest_job_s = max(self.longest_job_s, reply_s)

    def waited(self, backend: int, wait_s: float) -> None:
        self.unanswered_s[backend] = max(self.unanswered_s.get(backend, 0.0), wait_s)

    def longest_wait_s(self, but_for: int) -> float:
        """The longest that a request has lately waited for a reply, leaving out what one backend has not answered."""
        return max(self.longest_s, *(self.unanswered_s | {but_for: 0.0}).values())

    def answered(self, response_s: float) -> None:
        self.timed += 1
        self.timed_s += response_s


def _mean_square(mix: Iterable[tuple[float, float]]) -> float:
    return sum(share * cost**2 for share, cost in mix) or 1.0


class Classes:
    def __init__(self) -> None:
        self.other = RequestClass(OTHER)  # also for a request whose class is not known
        self.by_name = {OTHER: self.other}
        self.health_path = ""
        self.frees = True  # whether a class can be free
        self.mean_square = 1.0  # of the costs: the cost of the request that typical work goes into
        self.class_cv2 = 1.0  # how much sizes vary within a class
        self._slow_s = _SLOW_S
        self._restored: Mix = {}  # for classes that have yet to be seen

    @property
    def cv2(self) -> float:
        """How much the sizes of all requests vary, within the classes and between them."""
        return (1 + self.class_cv2) * self.mean_square - 1

    def of(self, name: str, likely_free: bool = False, requests: int = 1) -> RequestClass:
        """The class of that name. This counts the requests."""
        found = self.by_name.get(name) or self._add(name, likely_free)
        found.requests += requests
        found.recent += requests
        return found

    def _add(self, name: str, likely_free: bool) -> RequestClass:
        if len(self.by_name) >= MOST_CLASSES:
            return self.other
        likely_free = any((likely_free, _LIKELY_FREE.fullmatch(name), name == f"GET {self.health_path}"))
        kind = self.by_name[name] = RequestClass(name, likely_free and self.frees)
        self._recall(kind)
        return kind

    def restore(self, mix: Mix) -> None:
        self._restored = mix
        self.mean_square = _mean_square(mix.values())
        self._recall(self.other)

    def _recall(self, kind: RequestClass) -> None:
        _, cost = self._restored.get(kind.key, (0.0, 1.0))
        kind.set_cost(cost)

    def remembered(self) -> Mix:
        """The mix of classes, for a snapshot."""
        kinds = self.by_name.values()
        requests = sum(kind.recent for kind in kinds)
        if requests < _TELLING_REQUESTS and self._restored:
            return self._restored
        return {kind.key: (kind.recent / requests, kind.cost) for kind in kinds if kind.recent}

    def served_free(self, kind: RequestClass, took_s: float, now: float) -> None:
        kind.slow = kind.slow + 1 if took_s > self._slow_s else kind.slow / 2
        if kind.slow >= _TOO_MANY_SLOW:
            kind.free = False
            kind.slow = 0.0
            kind.barred_until = now + _BARRED_S

    def update(self) -> None:
        """Follow the passing of time."""
        classes = self.by_name.values()
        if len(classes) >= MOST_CLASSES:
            rare = max(_RARE_SHARE * sum(kind.recent for kind in classes), 1)
            for kind in sorted(classes, key=lambda kind: kind.recent)[:_EVICTED]:
                if kind.recent <= rare:
                    del self.by_name[kind.name]
            self.by_name[OTHER] = self.other
        for kind in classes:
            kind.recent *= _KEPT
            kind.timed *= _KEPT
            kind.timed_s *= _KEPT
            kind.unworked *= _KEPT
            kind.longest_s *= _LONGEST_KEPT
            kind.unanswered_s = {key: wait_s * _KEPT for key, wait_s in kind.unanswered_s.items() if wait_s > 1}

    def take(self, costs: Mapping[str | int, float], unit_s: float, now: float) -> None:
        """Take the learner's costs. `unit_s` is the fleet's time for the mean request."""
        for kind in self.by_name.values():
            kind.set_cost(costs.get(kind.key, kind.cost if kind.free else 1.0))
        self.mean_square = _mean_square(self.mix())
        little_s = _LITTLE_SHARE * unit_s * self.mean_square
        nothing_s = max(_LITTLE_SHARE * little_s, min(little_s, _LITTLE_S)) * self.frees
        self._slow_s = max(_SLOW_S, little_s)
        for kind in self.by_name.values():
            kind.free |= kind.cost < lanes.CHEAP and kind.cost * unit_s < nothing_s and now > kind.barred_until

    def mix(self) -> tuple[tuple[float, float], ...]:
        """The share and cost of each class that takes slots, for the planner. Empty if all are alike."""
        worked = {kind: kind.recent - kind.unworked for kind in self.by_name.values() if not kind.free}
        costs = {kind: kind.cost for kind, requests in worked.items() if requests > 0}
        if set(costs.values()) <= {1.0}:
            return ()
        shares = list(map(worked.__getitem__, costs))
        mean = fmean(costs.values(), shares)
        return tuple((worked[kind] / sum(shares), cost / mean) for kind, cost in costs.items())
