"""What this dispatcher has yet to tell the others."""

from collections import defaultdict, deque
from itertools import islice

from paceline_dispatcher.routing.admission.peers import public_name, subset_name
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import SERVED, Outcome
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.sharing import messages
from paceline_dispatcher.sharing.messages import Change, Lane

_FEW = 16  # counts. So many go into every message, which then makes up for any that was lost


class Names:
    """The backends by their public names, and the other way round."""

    def __init__(self, backends: list[Backend]) -> None:
        self.backends = backends
        self.of = {backend: public_name(backend.endpoint) for backend in backends}
        self.named = {name: backend for backend, name in self.of.items()}
        self.sample = sorted(self.named)[: messages.FLEET_SAMPLE]


def _change(lease: Lease, outcome: Outcome | None, now: float) -> Change:
    """Without the backend's name."""
    count, quick_run = lease.backend.load.working, lease.backend.pace.quick_run
    if outcome is None:
        limit = int(min(lease.backend.limit.own, messages.MOST_COUNTED))
        return Change("", now, count, "untimed" if lease.moved else "began", lease.number, lease.kind.key, limit=limit)
    if outcome is not SERVED:
        return Change("", now, count, "failed", lease.number, work=round(lease.worked(now), 3))
    maybe_no_work = quick_run > 2 or (quick_run and lease.backend.standing.sidelined)
    return Change(
        "", now, count, "untimed" if maybe_no_work else "served", lease.number, work=round(lease.kind.cost, 3)
    )


class Journal:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._told: dict[Backend, int] = {}
        self._changes: list[tuple[Backend, Change]] = []
        self._reads: deque[tuple[Backend, list[int]]] = deque(maxlen=messages.MOST_READS)
        self.overflowed = False

    def note(self, lease: Lease, outcome: Outcome | None) -> bool:
        """Returns whether its backend's count has changed."""
        backend, count = lease.backend, lease.backend.load.working
        before = self._told.pop(backend, 0)
        if count:
            self._told[backend] = count
        if count == before:
            return False
        if len(self._changes) < messages.MOST_CHANGES:
            self._changes.append((backend, _change(lease, outcome, self._router.clock())))
        else:
            self.overflowed = True
        return True

    def read(self, backend: Backend, prefixes: list[int]) -> None:
        self._reads.append((backend, prefixes[-messages.MOST_PREFIXES :]))

    def take_changes(self, names: Names) -> list[Change]:
        changes, self._changes, self.overflowed = self._changes, [], False
        return [Change(names.of[backend], *change[1:]) for backend, change in changes if backend in names.of]

    def take_reads(self, names: Names) -> list[tuple[str, list[int]]]:
        reads = [(names.of[backend], prefixes) for backend, prefixes in self._reads if backend in names.of]
        self._reads.clear()
        return reads

    def counts(self, names: Names, recount: bool) -> dict[str, int] | None:
        if recount:
            self._told = {backend: backend.load.working for backend in names.backends if backend.load.working}
        elif len(self._told) > _FEW:
            return None
        told = islice(self._told.items(), messages.MOST_BACKENDS)
        return {names.of[backend]: count for backend, count in told if backend in names.of}

    def waiting(self) -> list[tuple[Lane, int]]:
        """Each lane with its level.

        Without requests that are tied to one backend, or barred from one, since no peer could allow for that.
        """
        router = self._router
        counts: defaultdict[tuple[str, float, bool, int], int] = defaultdict(int)
        times: defaultdict[tuple[str, float, bool, int], list[float]] = defaultdict(list)
        for turn in router.waiting.turns(router.pool.unit_s, router.clock()):
            need, since = turn.lane.need, turn.lane.jobs.values()
            if not (need.home or need.avoid or need.free or turn.lane.stranded):
                key = subset_name(need.among), need.cost, turn.overtakes, int(need.level)
                counts[key] += len(since)
                times[key] += islice(reversed(since) if turn.overtakes else since, messages.MOST_NEXT * (not turn.late))
        lanes = []
        for key, count in islice(counts.items(), messages.MOST_LANES):
            among, cost, overtakes, level = key
            next_since = sorted(times[key], reverse=overtakes)[: messages.MOST_NEXT]
            lanes.append((Lane(among, cost, count, overtakes, next_since), level))
        return lanes
