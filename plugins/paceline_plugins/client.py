"""What the Python clients share: a balancer in the caller's own process."""

import asyncio
import copy
from collections.abc import Iterable, Mapping
from time import monotonic
from typing import Any, Self

from yarl import URL

from paceline_dispatcher.admin.status import Reported, whole_status
from paceline_dispatcher.balancer import Balancer
from paceline_dispatcher.http.blame import blame, our_fault
from paceline_dispatcher.http.identity import KEY_HEADERS
from paceline_dispatcher.lifecycle.ledger import Entry, Ledger
from paceline_dispatcher.lifecycle.request import Lifecycle
from paceline_dispatcher.overview.results import CLIENT_LEFT
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import ORDINARY, Level
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.traffic.classes import RequestClass, name_of
from paceline_dispatcher.settings import config
from paceline_plugins.hosts import CLIENT, refuse_what_it_lacks

REDIRECTS = (301, 302, 303, 307, 308)
_NO_HEADERS: Mapping[str, str] = {}


class _Library:
    """A host with nothing to do: the client library has the connection, and deals with its caller."""

    client = fingerprint = None
    level = Level.NORMAL
    entry = Entry()

    def _nothing(self, *_: object) -> None:
        pass

    connect = let_go = refuse = cut = _nothing


class Attempt:
    """One request at one backend, in a client library's terms. The first call that ends it decides the outcome."""

    def __init__(self, life: Lifecycle, lease: Lease) -> None:
        self.backend = lease.backend
        self.endpoint = lease.backend.endpoint
        self._life = life
        self._lease = lease

    def delayed(self) -> None:
        """It must first wait for one of the library's connections, so its time says nothing of the backend."""
        self._lease.joined(monotonic())

    def answered(self, status: int = 200) -> None:
        """The reply's headers have come."""
        self._life.replied(status, monotonic())

    def closed(self, whole: bool) -> None:
        """End because the reply has all come, or the caller wants no more of it. Few callers read an error."""
        life = self._life
        if whole or life.status >= 400:
            life.finish(life.status)
        else:
            life.left(delivered=True)

    def failed(self, error: BaseException, connected: bool) -> bool:
        """End with an error of the network. Returns whether another backend should be tried."""
        self._life.end(502, str(error), blame(error, self._lease, connected))
        return not connected and not our_fault(error)

    def given_up(self) -> None:
        """End because the caller stopped waiting, which may be the doing of either."""
        self.closed(whole=False)

    def interrupted(self, error: BaseException) -> None:
        """End with an error that is not the network's."""
        if isinstance(error, asyncio.CancelledError):
            self.given_up()
        else:
            self.end()

    def end(self) -> None:
        self._life.end(CLIENT_LEFT, "the caller failed")

    def redirect(self, location: str, asked: str) -> str:
        """A redirect to this backend itself, as one to the host that was `asked` for. Any other stays as it is."""
        at = self.endpoint
        scheme = "https" if at.tls else "http"
        own = [URL(f"{scheme}://{host}") for host in (at.authority, at.address)]
        try:
            target = URL(location, encoded=True)
            is_own = any((target.raw_host or "", target.port) == (url.raw_host, url.port) for url in own)
        except ValueError:
            return location
        leads_here = is_own and target.scheme in (scheme, "") if target.absolute else location.startswith("/")
        if not (leads_here and f"{target.raw_path}/".startswith(f"{at.prefix}/")):
            return location
        fragment = f"#{target.raw_fragment}" if target.raw_fragment else ""
        path = target.raw_path_qs.removeprefix(at.prefix).removeprefix("/")
        return f"{URL(asked).origin()}/{path}{fragment}" if target.absolute or at.prefix else location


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
        self.config = loaded = config.load(None, settings | {"backends": config.backend_entries(*lists)})
        refuse_what_it_lacks(loaded, CLIENT)
        self.backend_tls = loaded.tls.for_backends() if loaded.tls.backend_ca else None
        self._prepare()

    def _prepare(self) -> None:
        self._balancer = balancer = Balancer(self.config)
        self._ledger = Ledger(balancer.router, balancer.live.board, balancer.live.counts)
        self._starting: asyncio.Task[None] | None = None

    def anew(self) -> Self:
        """With the same settings, and a balancer that has yet to start."""
        fresh = copy.copy(self)
        fresh._prepare()
        return fresh

    def status(self) -> dict[str, Any]:
        """The same document as a dispatcher's `/status`."""
        return whole_status([Reported(self._balancer.live)])

    def classify(self, method: str, target: bytes) -> RequestClass:
        """Once for each request, however many attempts it takes."""
        return self._balancer.router.classes.of(name_of(method.encode(), target))

    async def attempt(
        self, tried: list[Backend], kind: RequestClass, headers: Mapping[str, str] = _NO_HEADERS
    ) -> Attempt:
        """Raises NoBackend when every backend has been tried. Clients take turns by the keys in their `headers`."""
        began_at = monotonic()
        if self._starting is None:
            self._starting = asyncio.create_task(self._balancer.start())
        await asyncio.shield(self._starting)
        lease = await self._balancer.acquire(tried, kind, hash(next(filter(None, map(headers.get, KEY_HEADERS)), None)))
        life = Lifecycle(_Library(), self._balancer, self._ledger, lease.kind, ORDINARY, began_at)
        life.adopt(lease, monotonic())
        return Attempt(life, lease)

    async def aclose(self) -> None:
        starting, self._starting = self._starting, None
        if starting:
            await starting
            await self._balancer.close()
