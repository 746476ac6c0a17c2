"""Opening connections to backends, keeping idle ones, and learning which of those are safe to use again.

A backend may close an idle connection just as we write to it, and it cannot always be told whether it read the request.
So a request that must not run twice takes only a connection that this backend, by its habit, is not about to close.
"""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from time import monotonic
from typing import Final

from paceline_dispatcher.http.dialer import Dialer
from paceline_dispatcher.http.http2_backends import BackendStream, Links
from paceline_dispatcher.http.outbox import Outbox
from paceline_dispatcher.http.upstream import Upstream
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.settings.config import Config

_IDLE_S: Final = 30.0
_SAFE_S: Final = 1.0  # half of the shortest common keep-alive time, gunicorn's 2 s
# A backend that closes after each reply has done so by then: after a plain reply, and after a stream.
_SETTLED_S: Final = {False: 0.05, True: 0.25}
_SETTLING_STEP_S: Final = 0.002
_REMEMBERED_S: Final = 60.0

Channel = Upstream | BackendStream  # what carries one request to a backend
Opening = asyncio.Task[Channel]


@dataclass(slots=True)
class _Habit:
    """What a backend does with a connection after one kind of reply."""

    proven: bool = False  # it has left one open for longer than it takes to settle
    safe_s: float = _SAFE_S  # how long one may have been idle
    until: float = math.inf  # when `safe_s` is forgotten


class Connections:
    """Requests, probes and checks share these, so a backend that serves one connection at a time is not blocked."""

    def __init__(self, config: Config, outbox: Outbox | None = None) -> None:
        self.idle: defaultdict[Backend, list[Upstream]] = defaultdict(list)  # newest last
        self.outbox = outbox or Outbox()
        self._habits: defaultdict[tuple[Backend, Hashable], _Habit] = defaultdict(_Habit)
        self._opening: set[Opening] = set()
        self._dialer = Dialer()
        self.links = Links(self._dialer)
        self.configure(config)

    def configure(self, config: Config) -> None:
        self.header_bytes = self.links.header_bytes = config.limits.header_bytes
        if self._dialer.configure(config):
            self.links.retire()

    def keep(self, upstream: Upstream) -> None:
        self.idle[upstream.backend].append(upstream)

    def closed(self, upstream: Upstream, idle_s: float) -> None:
        idle = self.idle.get(upstream.backend, [])
        if upstream in idle:
            idle.remove(upstream)
        if idle_s < 2 * _SAFE_S:
            habit = self._habits[upstream.backend, upstream.kind]
            habit.safe_s = min(habit.safe_s, idle_s / 2 if idle_s > _SETTLED_S[upstream.streamed] else -1.0)
            habit.until = monotonic() + _REMEMBERED_S

    def take(self, backend: Backend) -> Upstream | None:
        """An idle connection, for a request that can be sent again."""
        idle = self.idle[backend]
        while idle:
            upstream = idle.pop()
            if not upstream.transport.is_closing():
                return upstream
        return None

    def take_safe(self, backend: Backend) -> Upstream | None:
        """An idle connection for a request that must not run twice. It has to be written at once."""
        idle = self.idle[backend]
        if not idle or self._unsettled_s(idle[-1]):
            return None
        upstream = idle[-1]
        if monotonic() - upstream.idle_at > self._habits[backend, upstream.kind].safe_s or upstream.stirred():
            return None
        return idle.pop()

    def _unsettled_s(self, upstream: Upstream) -> float:
        """How much longer this connection has to stay open to show its backend's habit, if that is not yet known."""
        key = (upstream.backend, upstream.kind)
        now = monotonic()
        if now > self._habits[key].until:
            del self._habits[key]
        habit = self._habits[key]
        if habit.proven or habit.safe_s < 0:
            return 0.0
        left_s = upstream.idle_at + _SETTLED_S[upstream.streamed] - now
        habit.proven = left_s <= 0
        return max(0.0, left_s)

    async def connect(self, backend: Backend) -> Upstream:
        upstream = await self.reach(backend)
        if upstream.transport.is_closing():
            raise ConnectionResetError("the backend closed the connection")
        return upstream

    async def reach(self, backend: Backend) -> Upstream:
        """The connection may have ended already: we drop one whose server speaks first, as an HTTP/2 server does."""
        return await self._dialer.dial(backend, lambda: Upstream(self, backend))

    async def _settle_or_connect(self, backend: Backend, may_settle: bool) -> Upstream:
        idle = self.idle[backend]
        while may_settle and idle and self._unsettled_s(idle[-1]):
            watched = idle[-1]
            await asyncio.sleep(_SETTLING_STEP_S)
            if watched not in idle:
                break
            if upstream := self.take_safe(backend):
                return upstream
        if idle:  # the new one takes its place, or they would pile up
            idle.pop(0).drop()
        return await self.connect(backend)

    def open(
        self, backend: Backend, then: Callable[[Channel | OSError], None], http2: bool, may_settle: bool = False
    ) -> Opening:
        """A stream, a new connection or, with `may_settle`, an idle one that soon proves safe.

        Cancel the task to cancel this.
        """

        def deliver(task: Opening) -> None:
            self._opening.discard(task)
            if task.cancelled():
                return
            try:
                upstream = task.result()
            except OSError as error:
                return then(error)
            if not upstream.closed:
                then(upstream)
            elif upstream.idle_at:
                self.open(backend, then, http2)
            else:
                then(ConnectionResetError("the backend closed the connection"))

        task: Opening = asyncio.get_running_loop().create_task(
            self.links.connect(backend) if http2 else self._settle_or_connect(backend, may_settle)
        )
        self._opening.add(task)
        task.add_done_callback(deliver)
        return task

    def expire(self, now: float, wanted: set[Backend]) -> None:
        """Close the connections that have long been idle, and all to backends that are no longer wanted."""
        for backend, idle in list(self.idle.items()):
            while idle and (backend not in wanted or idle[0].idle_at < now - _IDLE_S):
                idle.pop(0).drop()
            if backend not in wanted:
                del self.idle[backend]
        for key in [key for key in self._habits if key[0] not in wanted]:
            del self._habits[key]
        self.links.expire(now - _IDLE_S, wanted)

    def close(self) -> None:
        self.expire(0.0, set())
        self.links.close()
        for task in self._opening:
            task.cancel()
