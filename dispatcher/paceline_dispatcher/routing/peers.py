"""What routing knows of the dispatchers that share its backends. `sharing` writes it; their counts are in `Load`.

The request that is the k-th oldest of all takes the k-th best free slot. No lock is taken, so two dispatchers may pick
one slot, which costs a short wait at the backend.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from paceline_dispatcher.routing.backend import Backend, Endpoint
from paceline_dispatcher.routing.job import Need
from paceline_dispatcher.routing.lane import Turn
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import Outcome
from paceline_planner import lanes


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=6).hexdigest()


def public_name(endpoint: Endpoint) -> str:
    """The same in every dispatcher, whatever host name it knows the backend by. It does not show the path."""
    return _digest(endpoint.address + endpoint.prefix)


@lru_cache(256)
def subset_name(among: frozenset[Backend] | None) -> str:
    return "" if among is None else _digest(" ".join(sorted(public_name(b.endpoint) for b in among)))


class Waiting(NamedTuple):
    """A peer's requests that wait for the same backends, and cost the same."""

    among: str
    cost: float
    requests: int
    overtakes: bool  # the newest go first
    since: Sequence[float]  # of those that go next


@dataclass(slots=True, eq=False)
class Peer:
    name: str
    heard_at: float
    rate_per_s: float = 0.0
    counts: dict[str, int] = field(default_factory=dict)  # of its requests at work, by backend
    limits: dict[Backend, tuple[float, int]] = field(default_factory=dict)  # that it has lately told, and when
    waiting: Sequence[Waiting] = ()
    position: float = 0.0  # see `Tier`
    offered_at: float = math.inf  # since when a free slot has been left to it


class Claim(NamedTuple):
    """A peer's request that goes before one of ours."""

    due_at: float
    since: float
    cost: float
    peer: Peer


class Peers:
    def __init__(self) -> None:
        self.in_step: list[Peer] = []  # those whose counts and queues routing goes by
        self.position = 0.0
        self.offer_s = 0.0  # for which a slot is left to a peer. It may have died, or think the backend is full
        # Out of step, each of our requests is at first taken to have this many of theirs beside it. Later the curves
        # are learned from our requests alone, and allow for the others. Slots that were given must then be divided.
        self.unseen = 0.0
        self.share = 1.0
        self.on_lease: Callable[[Lease, Outcome | None], None] | None = None  # it has begun, moved or ended
        self.tell_read: Callable[[Backend, list[int]], None] = lambda backend, prefixes: None
        self.on_read: Callable[[Backend, list[int]], None] = lambda backend, prefixes: None

    @property
    def waiting(self) -> bool:
        return any(peer.waiting for peer in self.in_step)

    def kept_waiting(self, before: float) -> bool:
        """Whether some peer has a request from before then, or has clients that leave."""
        theirs = (lane for peer in self.in_step for lane in peer.waiting)
        return any(lane.overtakes or min(lane.since, default=math.inf) < before for lane in theirs)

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
        return [(peer, lane) for peer in self.in_step for lane in peer.waiting if lane.among == among]

    def rivals(self, need: Need) -> float:
        """As `Queue.rivals`."""
        return sum(lane.requests * lane.cost / need.cost for _, lane in self._lanes(need) if lane.cost >= lanes.CHEAP)

    def before(self, turn: Turn, unit_s: float) -> list[Claim]:
        """In order. A lane earns its slots by the request that it has told of, or each would give way to the other.

        It spends them on the client whose turn it is.
        """
        need = turn.lane.need
        if need.retry or need.free:
            return []
        waits = turn.lane.jobs.values()
        ours = next(reversed(waits) if turn.overtakes else iter(waits))
        claims = []
        for peer, lane in self._lanes(need):
            sign = -1 if turn.overtakes and lane.overtakes else 1
            our_due_at = math.inf if turn.late else lanes.due_at(sign * ours, need.cost, unit_s)
            for since in lane.since:
                if (due_at := lanes.due_at(sign * since, lane.cost, unit_s)) >= our_due_at:
                    break  # the rest go after this one, whatever their age
                claims.append(Claim(due_at, since, lane.cost, peer))
        return sorted(claims, key=lambda claim: claim.due_at)
