"""Plain least-connections, which passes over a backend that refuses connections and retries a broken one.

It is told what Paceline is told. So it keeps to configured slots, with one queue in order of arrival, as HAProxy does.
"""

import contextlib
import math

from weather.network import RETRIES, Balancer
from weather.servers import BROKEN


class LeastConnections(Balancer):
    def __init__(self, servers, seed, slots=None):
        super().__init__(seed)
        self._slots = slots or math.inf
        self._queue = {}  # requests, and the retries that each has left
        self._counts = dict.fromkeys(servers, 0)  # the one that has waited longest comes first
        self._drained = set()

    def reload(self, added=(), drained=(), slots=None):
        self._counts |= dict.fromkeys(added, 0)
        self._drained.update(drained)
        self.process.run(self._pump)

    def send(self, request):
        self.process.run(self._try, request, RETRIES)
        return lambda: self.process.run(self._queue.pop, request, None)

    def _fullness(self, server):
        return self._counts[server]

    def _try(self, request, retries):
        self._queue[request] = retries
        self._pump()

    def _pump(self):
        while self._queue:
            reachable = [server for server in self._counts if not (server.stopped or server in self._drained)]
            roomy = [server for server in reachable if self._counts[server] < self._slots]
            if reachable and not roomy:
                return
            request = next(iter(self._queue))
            retries = self._queue.pop(request)
            if roomy:
                self._send(request, retries, min(roomy, key=self._fullness))
            else:
                request.answer(503)

    def _send(self, request, retries, server):
        self._counts[server] = self._counts.pop(server) + 1

        def replied(status):
            self._counts[server] -= 1
            if status == BROKEN and retries and not request.status_seen:
                self._try(request, retries - 1)
            else:
                request.answer(status or 502)
                self._pump()

        self.forward(request, server, replied)

    @contextlib.asynccontextmanager
    async def running(self):
        yield self


class TrueWeights(LeastConnections):
    """It is told each backend's capacity."""

    def _fullness(self, server):
        return (self._counts[server] + 1) / server.capacity_per_s
