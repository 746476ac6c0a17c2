"""Which servers have refused what, so that they are not asked for it again too soon. No I/O."""

import math
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from paceline_dispatcher.http.identity import KEY_HEADERS
from paceline_dispatcher.routing.fleet.backend import Backend

BUSY = (429, 503)  # over its quota, full, or still loading
UNABLE = (403, 404, 405, 501)
_LONGEST_S = 3600.0
_UNABLE_S = 60.0
_MOST = 10_000


class Wish(NamedTuple):
    """What a request asks of a server."""

    route: str
    model: str | None
    key: Hashable  # the client's. A quota may be its own


class Rest(NamedTuple):
    until: float = -math.inf
    status: int = 0


class Refusals:
    def __init__(self) -> None:
        self._rests: OrderedDict[Hashable, Rest] = OrderedDict()

    def _note(self, what: Hashable, rest: Rest) -> None:
        self._rests[what] = rest
        self._rests.move_to_end(what)
        if len(self._rests) > _MOST:
            self._rests.popitem(last=False)

    @staticmethod
    def _quota(backend: Backend, wish: Wish) -> Hashable:
        """A server that is given a key of our own has one quota for all clients."""
        own_key = any(name.lower() in KEY_HEADERS for name, _ in backend.settings.headers)
        return backend.endpoint, wish.model, None if own_key else wish.key

    def busy(self, backend: Backend, wish: Wish, status: int, wait_s: float, now: float) -> None:
        if wait_s > 0:
            self._note(self._quota(backend, wish), Rest(now + min(wait_s, _LONGEST_S), status))

    def unable(self, backend: Backend, wish: Wish, now: float) -> None:
        """Another server has done what this one refused."""
        self._note((backend.endpoint, wish), Rest(now + _UNABLE_S))

    def rest(self, backend: Backend, wish: Wish) -> Rest:
        """That it has asked for."""
        return self._rests.get(self._quota(backend, wish), Rest())

    def willing(self, backends: Iterable[Backend], wish: Wish, now: float) -> frozenset[Backend]:
        """Those that were unable come last. Those that have asked for a rest are left out."""
        if not self._rests:
            return frozenset(backends)
        rested = frozenset(b for b in backends if self.rest(b, wish).until <= now)
        able = frozenset(b for b in rested if self._rests.get((b.endpoint, wish), Rest()).until <= now)
        return able if any(backend.place.tier for backend in able) else rested
