"""What must hold in any weather. `clients` checks that each request ends once."""

import gc
import types
from collections import defaultdict

from paceline_dispatcher.routing.lease import Lease
from weather.clock import now

_WAKES_EACH, _WAKES_PER_S = 3, 40  # of the dispatcher by its own timers: for each request, and for its background work
_TIMERS = 8  # that may be set at rest
_OBJECTS, _OBJECTS_EACH = 25_000, 1000  # that it may keep at rest, and for each backend
_TESTED, _FOR_EACH_LONG, _LONG = 2, 3, 10  # what the manual allows past a learned limit
_TRUSTED = 100  # requests behind a learned limit
_STALE_S = 1.5  # for which the dispatcher may go by a limit, or by long requests, that it has seen
_CODE = (type, types.ModuleType, types.FunctionType, types.MethodType, types.BuiltinFunctionType)


def _reachable(*roots):
    found, todo = {}, list(roots)
    while todo:
        thing = todo.pop()
        if id(thing) not in found and not isinstance(thing, _CODE):
            found[id(thing)] = thing
            todo += gc.get_referents(thing)
    return found.values()


def _has_limit(backend):
    """Of its own. One that has just joined has only another's curve."""
    return backend.limited and backend.estimate.fit.requests >= _TRUSTED and not backend.estimate.unfounded


class Watcher:
    """It keeps its own counts, since the dispatcher's are under test."""

    def __init__(self, dispatcher):
        self.story = []  # times and sentences
        self.blamed = {}  # servers that were ejected or accused: when first, and why
        self._dispatcher = dispatcher
        self._began_at = now()
        self._grants = 0
        self._some_wait = False
        self._open = defaultdict(dict)  # by backend: leases that take a slot, and since when
        self._allowed = defaultdict(list)  # by backend: when how many were allowed
        self._told = {}

    def changed(self, backend):
        if backend.problem:
            self.blamed.setdefault(self._dispatcher.servers[backend], (now() - self._began_at, backend.problem))
        if backend.problem != self._told.get(backend, ""):
            self._told[backend] = backend.problem
            self.story.append((now(), f"backend {backend.endpoint.port} is judged: {backend.problem or 'sound'}"))

    def granted(self, lease, only_waits):
        self._grants += 1
        server = self._dispatcher.servers[lease.backend]
        self._some_wait |= only_waits or (server.calls_s > 0 and server.slots > server.cores)  # a call needs no core
        self.check_work()
        if lease.free or only_waits:
            return
        backend = lease.backend
        self._open[backend][lease] = now()
        count, name = len(self._open[backend]), f"backend {backend.endpoint.port}"
        if slots := backend.settings.slots:
            assert count <= slots, f"{name} has {count} requests, and {slots} slots"
        overruled = backend.limit.most > backend.limit.own  # by its peers
        if _has_limit(backend) and not overruled and count > _TESTED * backend.concurrency + 1:
            most = self._most(backend)
            assert count <= most, f"{name} has {count} requests, and a learned limit of {backend.concurrency}"

    def released(self, lease):
        self._open[lease.backend].pop(lease, None)

    def observe(self):
        """Must be called twice a second."""
        waiting = [kind.name for kind in self._dispatcher.router.classes.by_name.values() if kind.waits]
        assert self._some_wait or not waiting, f"the requests {waiting} are work, but are said only to wait"
        for backend in self._dispatcher.servers:
            if self._open[backend] or not _has_limit(backend):
                self._most(backend)

    def _most(self, backend):
        long_at = now() - _LONG * backend.estimate.service_s
        long = sum(sent_at < long_at for sent_at in self._open[backend].values())
        times = max(_TESTED, self._dispatcher.router.estimates.sizes.cv2 * bool(backend.place.curve.threads))
        most = times * backend.concurrency + 1 + _FOR_EACH_LONG * long if _has_limit(backend) else float("inf")
        recent = [pair for pair in self._allowed[backend] if pair[0] > now() - _STALE_S]
        self._allowed[backend] = [*recent, (now(), most)]
        return max(most for _, most in self._allowed[backend])

    def check_work(self):
        wakes, lasted_s = self._dispatcher.process.wakes, now() - self._began_at
        requests = max(self._grants, self._dispatcher.router.traffic.requests)
        most = _WAKES_EACH * requests + _WAKES_PER_S * (lasted_s + 1)
        most += self._dispatcher.sharing.received if self._dispatcher.sharing else 0
        assert wakes < most, f"its timers have woken the dispatcher {wakes} times for {requests} requests"

    def check_rest(self, sound):
        """Some time after the last request. `sound` has the servers that never had a fault."""
        dispatcher = self._dispatcher
        self.check_work()
        status = dispatcher.status()
        assert not (status["waiting"] or status["overloaded"]), "the queue is not empty"
        for number, (shown, server) in enumerate(zip(status["backends"], dispatcher.servers.values(), strict=True)):
            counts = [
                shown[key] for key in ("in_flight", "leftovers", "open_sockets", "others_in_flight", "peers_in_flight")
            ]
            assert not any(counts), f"backend {number} still has the counts {counts}"
            assert shown["healthy"], f"backend {number} has not returned"
            blamed = server in sound and self.blamed.get(server)
            assert not blamed, f"backend {number} is sound, but at {blamed[0]:.1f} s it was said that {blamed[1]}"
        timers = sum(not timer.cancelled() and timer.when() > now() for timer in dispatcher.process.timers)
        assert timers <= _TIMERS, f"its timers pile up: {timers} are still set"
        kept = _reachable(dispatcher.router, dispatcher.live.estimator)
        assert not any(isinstance(each, Lease) or hasattr(each, "granted") for each in kept), "a request is still kept"
        assert len(kept) < _OBJECTS + _OBJECTS_EACH * len(dispatcher.servers), f"{len(kept)} objects are kept"
