"""What must hold in any weather. `clients` checks that each request ends once.

The checks watch what clients send and get, what reaches the backends, and what an operator is shown in `/status`. None
asks the dispatcher whether an exception applies.
"""

import gc
import types
from collections import defaultdict

from paceline_dispatcher.routing.lease import Lease
from weather.clock import now

_WAKES_EACH, _WAKES_PER_S = 3, 40  # of the dispatcher by its own timers: for each request, and for its background work
_TIMERS = 8  # that may be set at rest
_OBJECTS, _OBJECTS_EACH = 25_000, 1000  # that it may keep at rest, and for each backend
_TRIFLES = ("GET /icon",)  # the weather's requests that cost next to nothing, which the manual lets pass any slots
_IDLE_LOOKS = 6  # in a row, at which a request may be found waiting beside a fleet that has had nothing to do
_CODE = (type, types.ModuleType, types.FunctionType, types.MethodType, types.BuiltinFunctionType)


def _reachable(*roots):
    found, todo = {}, list(roots)
    while todo:
        thing = todo.pop()
        if id(thing) not in found and not isinstance(thing, _CODE):
            found[id(thing)] = thing
            todo += gc.get_referents(thing)
    return found.values()


class Watcher:
    """It keeps its own counts, since the dispatcher's are under test."""

    def __init__(self, dispatcher):
        self.story = []  # times and sentences
        self.blamed = {}  # servers that were shown with a problem: when first, and which
        self.slots = None  # as configured
        self.messages = 0  # from the store
        self._dispatcher = dispatcher
        self._began_at = now()
        self._requests = 0
        self._unsent = set()
        self._open = defaultdict(set)  # by server: the requests whose connections to it are open
        self._idle_looks = 0
        self._told = {}

    def changed(self, backend):
        server = self._dispatcher.servers[backend]
        if backend.problem:
            self.blamed.setdefault(server, (now() - self._began_at, backend.problem))
        if backend.problem != self._told.get(server, ""):
            self._told[server] = backend.problem
            self.story.append((now(), f"backend {backend.endpoint.port} is judged: {backend.problem or 'sound'}"))

    def arrived(self, request):
        self._requests += 1
        self._unsent.add(request)

    def connected(self, request, server, client_gone):
        """`client_gone` says that the dispatcher has already seen the client's connection close."""
        self.check_work()
        self._idle_looks = 0
        self._unsent.discard(request)
        assert not client_gone, "a request was sent after its client had left"
        if request.name not in _TRIFLES:
            self._open[server].add(request)
        count = len(self._open[server])
        assert count <= (self.slots or count), f"a backend has {count} requests, and {self.slots} slots"

    def disconnected(self, request, server):
        self._open[server].discard(request)

    def observe(self):
        """Must be called twice a second."""
        servers = self._dispatcher.servers.values()
        self._unsent = {request for request in self._unsent if not request.status_seen}
        idle = not any(server.count or server in self.blamed for server in servers)
        self._idle_looks = self._idle_looks + 1 if idle and self._unsent else 0
        assert self._idle_looks <= _IDLE_LOOKS, "a request waits, though the whole fleet has nothing to do"

    def check_work(self):
        wakes, lasted_s = self._dispatcher.process.wakes, now() - self._began_at
        most = _WAKES_EACH * self._requests + _WAKES_PER_S * (lasted_s + 1) + self.messages
        assert wakes < most, f"its timers have woken the dispatcher {wakes} times for {self._requests} requests"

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
