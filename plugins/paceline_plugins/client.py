"""What the Python clients share: a balancer in the caller's own process."""

import asyncio
from collections.abc import Iterable
from time import monotonic
from typing import Any

from paceline_dispatcher.admin.status import status
from paceline_dispatcher.balancer import Balancer
from paceline_dispatcher.http.blame import blame, our_fault
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.load import ENDED
from paceline_dispatcher.routing.outcome import ABANDONED, SERVED, UNANSWERED
from paceline_dispatcher.settings import config
from paceline_planner import InputError


class Attempt:
    """One request at one backend. Set `outcome` as it becomes known, and `end` when the reply is closed."""

    def __init__(self, balancer: Balancer, lease: Lease, began_at: float) -> None:
        self.backend = lease.backend
        self.endpoint = lease.backend.endpoint
        self.outcome = ABANDONED
        self._measurements = balancer.live.measurements
        self._began_at = began_at
        self._lease = lease

    def answered(self) -> None:
        self.backend.load.answer(monotonic())

    def failed(self, error: BaseException, connected: bool) -> bool:
        """End with an error of the network. Returns whether another backend should be tried."""
        self.outcome = blame(error, self._lease, connected)
        self.end()
        return not connected and not our_fault(error)

    def given_up(self) -> None:
        """End because the caller stopped waiting for a reply."""
        self._lease.orphan()
        self._lease.release(UNANSWERED, cut_off=True)

    def interrupted(self, error: BaseException) -> None:
        """End with an error that is not the network's."""
        if isinstance(error, asyncio.CancelledError):
            self.given_up()
        else:
            self.end()

    def end(self) -> None:
        if self.outcome is SERVED and self._lease.stage is not ENDED:
            self._measurements.pending[self.backend.place.speed_class].append(monotonic() - self._began_at)
        self._lease.release(self.outcome)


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
        loaded = config.load(None, settings | {"backends": config.backend_entries(*lists)})
        if any(backend.url.startswith("unix:") for backend in loaded.backends):
            raise InputError("a client cannot balance over unix sockets; use paceline serve")
        if loaded.api:
            raise InputError("a client cannot route by model (api); use paceline serve")
        self._balancer = Balancer(loaded)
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
