"""The clients that take most of a pool's time, in bounded memory."""

import heapq
from collections.abc import Hashable
from dataclasses import dataclass
from random import Random
from typing import Final, NamedTuple, Protocol

_SHOWN: Final = 10
# When the table has twice this many clients, all but so many of the heaviest are forgotten. A client with a percent
# of the fleet is sure to be counted again before that happens.
_KEPT: Final = 500
_MEMORY_S: Final = 30.0
# Finding out whose a request is takes time, so beyond this rate only a random sample is looked at.
_LOOKS_PER_S: Final = 100


class Owned(Protocol):
    @property
    def client(self) -> Hashable: ...


class Heavy(NamedTuple):
    client: str
    share: float  # of the time that all requests have spent at backends
    requests_per_s: float


@dataclass(slots=True)
class _Use:
    held_s: float = 0.0
    requests: float = 0.0


class Heaviest:
    def __init__(self, now: float) -> None:
        self._uses: dict[str, _Use] = {}
        self._held_s = 0.0  # by all clients, forgotten ones too
        self._span_s = 0.0  # that the figures cover
        self._updated_at = now
        self._requests = 0  # since then
        self._stands_for = 1.0  # requests, each one that is looked at
        self._random = Random().random

    def count(self, request: Owned, held_s: float) -> None:
        self._requests += 1
        if self._random() * self._stands_for < 1 and isinstance(client := request.client, str):
            use = self._uses.setdefault(client, _Use())
            use.held_s += held_s * self._stands_for
            use.requests += self._stands_for
            self._held_s += held_s * self._stands_for
            self._stands_for = max(self._stands_for, self._requests / _LOOKS_PER_S)  # a burst has begun
            if len(self._uses) >= 2 * _KEPT:
                self._uses = dict(self._largest(_KEPT))

    def _largest(self, count: int) -> list[tuple[str, _Use]]:
        return heapq.nlargest(count, self._uses.items(), key=lambda item: item[1].held_s)

    def update(self, now: float) -> None:
        """About once a second."""
        elapsed_s = now - self._updated_at
        if elapsed_s <= 0:
            return
        kept = _MEMORY_S / (_MEMORY_S + elapsed_s)
        for use in self._uses.values():
            use.held_s *= kept
            use.requests *= kept
        # A client whose last request is minutes old is gone.
        self._uses = {client: use for client, use in self._uses.items() if use.requests > 1 / _KEPT}
        self._held_s *= kept
        self._span_s = (self._span_s + elapsed_s) * kept
        self._stands_for = max(1.0, self._requests / elapsed_s / _LOOKS_PER_S)
        self._updated_at, self._requests = now, 0

    def shown(self, now: float) -> list[Heavy]:
        span_s = self._span_s + now - self._updated_at
        if not (self._held_s and span_s):
            return []
        return [Heavy(name, use.held_s / self._held_s, use.requests / span_s) for name, use in self._largest(_SHOWN)]
