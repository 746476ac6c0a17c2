"""What routing knows of the dispatchers that share its backends. `sharing` writes it; their counts are in `Load`.

The request that is the k-th oldest of all takes the k-th best free slot. No lock is taken, so two dispatchers may pick
one slot, which costs a short wait at the backend.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from operator import attrgetter
from typing import NamedTuple, Protocol

from paceline_dispatcher.routing.admission.lane import Turn
from paceline_dispatcher.routing.fleet.backend import Backend, Endpoint
from paceline_dispatcher.routing.fleet.pool import Pool
from paceline_dispatcher.routing.job import Level, Need
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import Outcome
from paceline_planner import lanes


class Offers(Protocol):
    """Whoever chooses backends."""

    pool: Pool

    def would_take(self, need: Need, since: float, now: float, rivals: float) -> Backend | None:
        """The backend that the policy alone would give such a request, if the request could go now."""


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=6).hexdigest()


def public_name(endpoint: Endpoint) -> str:
    """The same in every dispatcher, whatever host name it knows the backend by. It does not show the path."""
    return _digest(endpoint.address + endpoint.prefix)


@lru_cache
def subset_name(among: frozenset[Backend] | None) -> str:
    return "" if among is None else _digest(" ".join(sorted(public_name(b.endpoint) for b in among)))


class Waiting(NamedTuple):
    """A peer's requests that wait for the same backends, and have the same cost and level."""

    among: str
    cost: float
    requests: int
    overtakes: bool  # the newest go first
    since: Sequence[float]  # when those that go next began to wait
    level: int = Level.NORMAL


@dataclass(slots=True, eq=False)
class Peer:
    name: str
    heard_at: float
    rate_per_s: float = 0.0
    counts: dict[str, int] = field(default_factory=dict)  # of its requests at work, by backend
    limits: dict[Backend, tuple[float, int]] = field(default_factory=dict)  # when it told which limit
    waiting: Sequence[Waiting] = ()
    patience_s: float = 0.0  # how long its clients wait. It is 0 unless they leave a crowded pool
    position: float = 0.0  # see `Tier`
    offered_at: float = math.inf  # since when a free slot has been left to it


class Claim(NamedTuple):
    """A peer's request that goes before one of ours."""

    place: tuple[int, float]  # its level, and when it is due
    since: float
    cost: float
    peer: Peer


class Peers:
    def __init__(self) -> None:
        self.in_step: list[Peer] = []  # those whose counts and queues routing goes by
        self.position = 0.0
        self.offer_s = 0.0  # a slot is left to a peer for this long, since it may have died
        # Out of step, each of our requests is at first taken to have this many of theirs beside it. Later the curves
        # are learned from our requests alone, and allow for the others. Slots that were given must then be divided.
        self.unseen = 0.0
        self.share = 1.0
        # A lease has begun, moved or ended.
        self.on_lease: Callable[[Lease, Outcome | None], None] = lambda lease, outcome: None
        self.tell_read: Callable[[Backend, list[int]], None] = lambda backend, prefixes: None
        self.on_read: Callable[[Backend, list[int]], None] = lambda backend, prefixes: None

    @property
    def waiting(self) -> bool:
        return any(peer.waiting for peer in self.in_step)

    @property
    def patience_s(self) -> float:
        return max(map(attrgetter("patience_s"), self.in_step), default=0.0)

    def kept_waiting(self, before: float) -> bool:
        """Whether some peer has a request from before then, or has clients that leave."""
        return any(lane.overtakes or min(lane.since, default=math.inf) < before for _, lane in self._all_lanes())

    def _all_lanes(self) -> list[tuple[Peer, Waiting]]:
        return [(peer, lane) for peer in self.in_step for lane in peer.waiting]

    def limits(self) -> Mapping[Hashable, list[int]]:
        """For each tier, the limit of each peer that has lately sent there."""
        found: defaultdict[Hashable, list[int]] = defaultdict(list)
        for peer in self.in_step:
            told = sorted(peer.limits.items(), key=lambda item: item[1])
            for tier, limit in {backend.place.tier or backend: limit for backend, (_, limit) in told}.items():
                found[tier].append(limit)
        return found

    def _lanes(self, need: Need) -> list[tuple[Peer, Waiting]]:
        among = subset_name(need.among)
        return [(peer, lane) for peer, lane in self._all_lanes() if lane.among == among]

    @contextmanager
    def going_first(
        self, turn: Turn, rivals: float, offers: Offers, wake_at: Callable[[float], None], now: float
    ) -> Iterator[float]:
        """Reserves the slots that the peers' older requests are about to take. Gives the work that is left waiting."""
        need = turn.lane.need
        rivals += sum(
            lane.requests * lane.cost / need.cost for _, lane in self._lanes(need) if lane.cost >= lanes.CHEAP
        )
        reserved: list[Backend] = []
        if offers.would_take(need, turn.since, now, rivals):
            self._reserve(turn, rivals, offers, reserved, wake_at, now)
        else:  # there is nothing to leave to anyone
            for peer in self.in_step:
                peer.offered_at = math.inf
        try:
            yield rivals - len(reserved)
        finally:
            for backend in reserved:
                backend.load.reserve(-1)

    def _reserve(
        self,
        turn: Turn,
        rivals: float,
        offers: Offers,
        reserved: list[Backend],
        wake_at: Callable[[float], None],
        now: float,
    ) -> None:
        ours = turn.lane.need
        for _, since, cost, peer in self._claims(turn, offers.pool.unit_s):
            offers.pool.start_from(peer.position)
            theirs = Need(among=ours.among, cost=cost)
            backend = offers.would_take(theirs, since, now, (rivals - len(reserved)) * ours.cost / cost)
            if backend is None:
                peer.offered_at = peer.offered_at if reserved else math.inf
                break
            peer.offered_at = min(peer.offered_at, now)
            if now < peer.offered_at + self.offer_s:
                wake_at(peer.offered_at + self.offer_s)
                backend.load.reserve(1)
                reserved.append(backend)
        offers.pool.start_from(self.position)

    def _claims(self, turn: Turn, unit_s: float) -> list[Claim]:
        """The peers' requests that go before this turn, in order.

        A lane earns its slots by the request that it has told the peers of, or each dispatcher would give way to the
        other. It then spends them on the client whose turn it is.
        """
        need = turn.lane.need
        if need.retry or need.free:
            return []
        waits = turn.lane.jobs.values()
        ours = next(reversed(waits) if turn.overtakes else iter(waits))
        claims = []
        for peer, lane in self._lanes(need):
            sign = -1 if turn.overtakes and lane.overtakes else 1
            our_place = need.level, math.inf if turn.late else lanes.due_at(sign * ours, need.cost, unit_s)
            for since in lane.since:
                if (place := (lane.level, lanes.due_at(sign * since, lane.cost, unit_s))) >= our_place:
                    break  # the rest go after this one, whatever their age
                claims.append(Claim(place, since, lane.cost, peer))
        return sorted(claims, key=lambda claim: claim.place)
