"""The router's backends by the names that Envoy has for them, `ip:port`."""

from collections.abc import Iterable
from itertools import cycle, islice

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import Need
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.routing.traffic.classes import RequestClass


class Endpoints:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._fleet: list[Backend] = []
        self._by_address: dict[str, Backend] = {}
        self._cut_off: dict[Backend, RequestClass] = {}  # the last reply there that did not reach its end

    def _find(self, address: str) -> Backend | None:
        if self._fleet is not self._router.backends:
            self._fleet = self._router.backends
            self._by_address = {backend.endpoint.address: backend for backend in reversed(self._fleet)}
            self._cut_off = {b: self._cut_off[b] for b in self._fleet if b in self._cut_off}
        return self._by_address.get(address)

    def among(self, addresses: Iterable[str]) -> frozenset[Backend]:
        """Those of them that can take a request."""
        named = frozenset(backend for backend in map(self._find, addresses) if backend)
        return named if self._router.chooser.within(Need(among=named)).candidates() else frozenset()

    def to_try(self, chosen: Backend, need: Need, retries: int) -> str:
        """Past the end of this list Envoy retries anywhere, so a request that not all may serve gets a full one."""
        if need.among is None:
            return chosen.endpoint.address
        others = sorted((b for b in need.among if b.place.tier and b is not chosen), key=Backend.cost)
        return ",".join(backend.endpoint.address for backend in islice(cycle([chosen, *others]), 1 + retries))

    def moved(self, lease: Lease, address: str) -> Lease | None:
        """A lease for the rest of a request that Envoy took there instead."""
        if (backend := self._find(address)) is None:
            return None
        moved = Lease(self._router, backend, lease.kind, lease.asks_stream, lease.free, self._router.clock())
        moved.asks_stream = lease.asks_stream
        moved.joined(lease.sent_at)
        return moved

    def cut_off(self, lease: Lease) -> None:
        self._cut_off[lease.backend] = lease.kind

    def broke_off(self, address: str, kind: RequestClass | None) -> None:
        """Its lease ends blamelessly, since to the picker this looks like a client that left.

        Envoy usually says this just before it closes the call. Otherwise `kind` is None.
        """
        if backend := self._find(address):
            self._router.broke_off(backend, kind or self._cut_off.get(backend, self._router.classes.other))
