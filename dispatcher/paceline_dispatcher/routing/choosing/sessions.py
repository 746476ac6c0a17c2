"""Which backend has a session. This file must not know where in a request a session's key is found.

A key is remembered with its backend, since capacities are learned and so keep moving. A new or forgotten one is placed
by weighted rendezvous hashing (Schindelhauer and Schomaker, 2005), on which dispatchers mostly agree by themselves.
"""

import hashlib
import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence

from paceline_dispatcher.routing.choosing.chooser import Chooser
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import Need

# So many keys are remembered, in about 30 MB.
MOST_SESSIONS = 200_000
# A key draws lots among this many backends, so that placing it takes no longer on a larger fleet.
_CANDIDATES = 32
_BITS = 2**64 - 1


def digest(data: bytes, secret: bytes = b"") -> int:
    """A number for the data that is the same in any process."""
    return int.from_bytes(hashlib.blake2b(hashlib.sha256(secret).digest() + data, digest_size=8).digest())


def _lot(key: int, token: int) -> float:
    """The lot of a key at a backend, which is exponentially distributed. The mixing is SplitMix64's."""
    z = key ^ token
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & _BITS
    z = (z ^ z >> 27) * 0x94D049BB133111EB & _BITS
    return -math.log(((z ^ z >> 31) + 1) / (_BITS + 1))


class Sessions:
    def __init__(self, chooser: Chooser, pool_name: str, secret: bytes = b"") -> None:
        self.on_new: Callable[[int, int], None] = lambda key, token: None
        self.remembered: OrderedDict[int, int] = OrderedDict()  # keys and tokens, the longest unused first
        self._chooser = chooser
        self._pool_name = pool_name
        self._secret = secret
        self._backends: dict[int, Backend] = {}
        self._tokens: dict[Backend, int] = {}
        self._ring: list[Backend] = []  # in the order of their tokens

    def take(self, backends: Iterable[Backend]) -> None:
        """Take the configured backends. One that has been removed keeps no session."""
        self._tokens = {backend: self.token(backend) for backend in backends}
        self._backends = {token: backend for backend, token in self._tokens.items()}
        self._ring = sorted(self._tokens, key=self.token)

    def rename(self, pool_name: str) -> None:
        """The backends get other tokens, and must be taken again."""
        self._pool_name = pool_name
        self._tokens = {}

    def token(self, backend: Backend) -> int:
        """The number that stands for that backend in this pool."""
        name = f"{self._pool_name} {backend.estimate.key}"
        return self._tokens.get(backend) or digest(name.encode(), self._secret)

    def by_token(self, token: int) -> Backend | None:
        """That backend, if its sessions stay with it."""
        backend = self._backends.get(token)
        if not (backend and backend.expected):
            return None
        return backend if self._chooser.within(Need(home=backend)).wanted == [backend] else None

    def by_key(self, key: int) -> Backend | None:
        if home := self.by_token(self.remembered.get(key, 0)):
            self.remembered.move_to_end(key)
        elif members := self._drawn(key) or self._candidates(key):
            home = self._place(key, members)
            self.remember(key, self.token(home))
        return home

    def _drawn(self, key: int) -> list[Backend]:
        """The canary that the key falls to, if any. Dispatchers agree on that too."""
        canary = self._chooser.draw_canary(math.exp(-_lot(key, 0)))
        return [canary] if canary else []

    def _candidates(self, key: int) -> list[Backend]:
        """The members in the key's stretch of the ring. A backend that joins or leaves hardly moves that stretch."""
        ring = self._ring
        first = key * len(ring) // (_BITS + 1)
        stretch = (ring[(first + step) % len(ring)] for step in range(min(_CANDIDATES, len(ring))))
        return [backend for backend in stretch if backend.place.tier] or self._chooser.pool.members

    def _place(self, key: int, members: Sequence[Backend]) -> Backend:
        """By capacity. Until some knee is known it is by speed, since a guessed knee grows with a backend's share."""
        by_speed = not any(backend.limited for backend in members)

        def score(backend: Backend) -> float:
            curve = backend.place.curve
            return _lot(key, self.token(backend)) / (1 / curve.service_s if by_speed else curve.capacity_per_s)

        return min(members, key=score)

    def remember(self, key: int, token: int) -> None:
        self.remembered[key] = token
        self.remembered.move_to_end(key)
        if len(self.remembered) > MOST_SESSIONS:
            self.remembered.popitem(last=False)
        self.on_new(key, token)
