"""The requests that a replaced process still has at the backends: as it counts them, and as its successor does."""

from collections import Counter
from typing import NamedTuple

from paceline_dispatcher.dispatcher import Dispatcher
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.fleet.load import ENDED
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import ABANDONED


class Counts(NamedTuple):
    """Each by the pool's name and the backend's key, with a space between."""

    unfinished: dict[str, int]  # without WebSockets and event streams, which need never end
    slots: dict[str, int]


def _by_backend(counts: dict[str, int]) -> Counter[str]:
    """The pools may have other names now."""
    found: Counter[str] = Counter()
    for name, count in counts.items():
        found[name.partition(" ")[2]] += count
    return found


class Remainder:
    """What takes a slot in an earlier process has a lease in this one. Those counts only ever fall."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._earlier = Counts({}, {})
        self._unfinished: Counter[str] = Counter()
        self._leases: dict[Backend, list[Lease]] = {}

    def take(self, counts: Counts) -> None:
        self._earlier = counts
        self._unfinished = _by_backend(counts.unfinished)
        slots = _by_backend(counts.slots)
        for backend, leases in self._leases.items():
            while len(leases) > slots[backend.estimate.key]:
                leases.pop().release(ABANDONED)
        for router in (pool.balancer.router for pool in self._dispatcher.pools.values()):
            for backend in router.backends:
                for _ in range(slots[backend.estimate.key] - len(self._leases.get(backend, ()))):
                    lease = Lease(router, backend, router.classes.other, False, False, router.clock())
                    lease.joined(router.clock())
                    del backend.replies.unanswered[lease]  # its reply will not be seen here, so this is no silence
                    self._leases.setdefault(backend, []).append(lease)

    def unfinished_at(self, backend: Backend) -> int:
        return self._unfinished[backend.estimate.key]

    def with_ours(self) -> Counts:
        """For this process's own successor."""
        unfinished, slots = Counter(self._earlier.unfinished), Counter[str]()
        leases = (exchange.life.lease for exchange in self._dispatcher.site.under_way())
        ours = Counter(lease.backend for lease in leases if lease and lease.stage is not ENDED and not lease.lasting)
        for pool in self._dispatcher.all_pools():
            for backend in pool.balancer.router.backends:
                name, load = f"{pool.name} {backend.estimate.key}", backend.load
                unfinished[name] += ours[backend] + load.leftovers
                slots[name] += load.working + load.departed - len(self._leases.get(backend, ()))
        return Counts(+unfinished, slots + Counter(self._earlier.slots))
