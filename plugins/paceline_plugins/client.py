"""What the Python clients share: a balancer in the caller's own process."""

import asyncio
from collections.abc import Iterable
from time import monotonic
from typing import Any

from paceline_dispatcher import config
from paceline_dispatcher.balancer import Balancer
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.ejection import Outcome
from paceline_dispatcher.routing.router import Lease
from paceline_dispatcher.status import status


class Attempt:
    """One request at one backend. Set `outcome` as it becomes known, and `end` when the reply is closed."""

    def __init__(self, balancer: Balancer, lease: Lease, began_at: float) -> None:
        self.backend, self.endpoint = lease.backend, lease.backend.endpoint
        self.outcome = Outcome.ABANDONED
        self._measurements, self._began_at = balancer.live.measurements, began_at
        self._lease: Lease | None = lease

    def end(self) -> None:
        lease, self._lease = self._lease, None
        if lease:
            if self.outcome is Outcome.SERVED:
                self._measurements.pending[self.backend.speed_class].append(monotonic() - self._began_at)
            lease.release(self.outcome)


class Client:
    """Requests to `host` are balanced over the backends, and all others pass untouched.

    `settings` are the keys of the dispatcher's configuration file, such as `policy` or `slots`.
    """

    def __init__(
        self,
        backends: Iterable[str] = (),
        *,
        fast: Iterable[str] = (),
        slow: Iterable[str] = (),
        host: str = "fleet",
        **settings: Any,
    ) -> None:
        lists = ([urls] if isinstance(urls, str) else urls for urls in (fast, slow, backends))
        self.host = host.lower()
        self._balancer = Balancer(config.load(None, settings | {"backends": config.backend_entries(*lists)}))
        self._starting: asyncio.Task[None] | None = None

    def status(self) -> dict[str, Any]:
        """The same document as a dispatcher's `/status`."""
        return status(self._balancer.live)

    async def attempt(self, tried: list[Backend]) -> Attempt:
        """Raises NoBackend when every backend has been tried."""
        began_at = monotonic()
        if self._starting is None:
            self._starting = asyncio.create_task(self._balancer.start())
        await asyncio.shield(self._starting)
        return Attempt(self._balancer, await self._balancer.acquire(tried), began_at)

    async def aclose(self) -> None:
        starting, self._starting = self._starting, None
        if starting:
            await starting
            await self._balancer.close()
