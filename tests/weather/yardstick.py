"""Plain least-connections, which passes over a backend that refuses connections and retries a broken one."""

import contextlib

from weather.network import RETRIES, Balancer
from weather.servers import BROKEN


class LeastConnections(Balancer):
    def __init__(self, servers, seed):
        super().__init__(seed)
        self._counts = dict.fromkeys(servers, 0)  # the one that has waited longest comes first
        self._drained = set()

    def reload(self, added=(), drained=(), slots=None):
        self._counts |= dict.fromkeys(added, 0)
        self._drained.update(drained)

    def send(self, request):
        self.process.run(self._try, request, RETRIES)
        return lambda: None

    def _fullness(self, server):
        return self._counts[server]

    def _try(self, request, retries):
        reachable = (server for server in self._counts if not (server.stopped or server in self._drained))
        if (server := min(reachable, key=self._fullness, default=None)) is None:
            return request.answer(503)
        self._counts[server] = self._counts.pop(server) + 1

        def replied(status):
            self._counts[server] -= 1
            if status == BROKEN and retries and not request.status_seen:
                self._try(request, retries - 1)
            else:
                request.answer(status or 502)

        self.forward(request, server, replied)

    @contextlib.asynccontextmanager
    async def running(self):
        yield self


class TrueWeights(LeastConnections):
    """It is told each backend's capacity."""

    def _fullness(self, server):
        return (self._counts[server] + 1) / server.capacity_per_s
