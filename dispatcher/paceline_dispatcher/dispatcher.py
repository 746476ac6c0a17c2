"""The dispatcher as a whole: its pools, what brings them requests, and the admin server."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Mapping
from typing import TYPE_CHECKING, Protocol, Self

from paceline_dispatcher.admin.server import Admin
from paceline_dispatcher.admin.status import Reported
from paceline_dispatcher.http.client import Doors
from paceline_dispatcher.http.directory import Directory
from paceline_dispatcher.http.listeners import cannot_listen
from paceline_dispatcher.http.relay import Relay
from paceline_dispatcher.http.shared import Site
from paceline_dispatcher.planning.live import Helpers
from paceline_dispatcher.pools import RunningPool
from paceline_dispatcher.settings.addresses import Address, Listener, leads_to
from paceline_dispatcher.settings.config import Config
from paceline_dispatcher.settings.pools import Claim
from paceline_dispatcher.settings.store import StoreUrl
from paceline_dispatcher.succession import Memory, earlier_names, inherited, urls_of
from paceline_dispatcher.watching.discovery import verify
from paceline_planner import InputError

if TYPE_CHECKING:  # it needs an extra
    from paceline_dispatcher.sharing.link import Sharing

log = logging.getLogger("paceline")

_RETIRING_S = 0.5  # between two looks at a pool that was removed


async def listen(flag: str, start: Callable[[Address], Awaitable[Address]], address: Address) -> Address:
    try:
        return await start(address)
    except OSError as error:
        raise cannot_listen(flag, address, error) from None


def warn_of_loops(config: Config, address: Address) -> None:
    for backend in (backend for pool in config.by_pool().values() for backend in pool.backends):
        if leads_to(backend.url, address):
            log.warning("backend %s is Paceline's own address; correct it, or change --listen", backend.url)


class Front(Protocol):
    """What brings the requests: our own relay, or another proxy that asks where to send them."""

    def configure(self, config: Config) -> None: ...

    async def start(self, address: Address) -> Address: ...

    async def close(self, drain_s: float) -> None: ...


FrontMaker = Callable[["Dispatcher"], Front]


def own_relay(dispatcher: "Dispatcher") -> Relay:
    return Relay(dispatcher.site, dispatcher.doors, dispatcher.config)


def _sharing(url: StoreUrl) -> "Sharing":
    from paceline_dispatcher.sharing.link import Sharing

    return Sharing(url)


def _fixed(config: Config) -> tuple[object, ...]:
    return config.listeners, config.admin, config.control, config.state, config.share


class Dispatcher:
    """`async with Dispatcher(config) as dispatcher` serves at `dispatcher.address`, and drains on leaving."""

    def __init__(self, config: Config, front: FrontMaker = own_relay) -> None:
        self.config = config
        self.site = Site()
        self.doors = Doors()
        self.memories: Mapping[str, Memory] = {}  # by pool, for the start
        self.drain_s = config.timeouts.drain
        self.changing = asyncio.Lock()
        self._helpers = Helpers()
        self._sharing = _sharing(config.share) if config.share else None
        self.pools = {name: self._pool(name, each) for name, each in config.by_pool().items()}
        self._retiring: dict[asyncio.Task[None], RunningPool] = {}
        self.relay = front(self)
        self.admin_server = Admin(self.reported, self._why_unready, self.site.listeners)

    def _why_unready(self) -> str:
        if self.site.draining:
            return "draining"
        is_blind = any(pool.balancer.discovery.awaits_a_list for pool in self.pools.values())
        return "the pods have yet to be listed" if is_blind else ""

    def _pool(self, name: str, config: Config) -> RunningPool:
        return RunningPool(name, config, self.site, self._helpers, self._sharing.link if self._sharing else None)

    @property
    def first(self) -> RunningPool:
        return next(iter(self.pools.values()))

    def all_pools(self) -> list[RunningPool]:
        """With those that a reload has removed, and that are finishing their requests."""
        return [*self.pools.values(), *self._retiring.values()]

    def reported(self) -> list[Reported]:
        """Without pools in the configuration, the only one has no name."""
        given = {pool.name: (pool.hosts, pool.paths) for pool in self.config.pools}
        return [
            Reported(pool.balancer.live, pool.models, name if given else None, *given.get(name, ((), ())), pool.contact)
            for name, pool in self.pools.items()
        ]

    async def __aenter__(self) -> Self:
        # In an upgrade the old process has a list of the pods, which is better than none.
        urls = (url for pool in self.config.by_pool().values() for url in urls_of(pool))
        await verify(urls, patient=self.site.before_accepting is None)
        async with contextlib.AsyncExitStack() as stack:
            self.site.configure(self.config)
            stack.callback(self.site.close, wait_s=2.0)
            stack.push_async_callback(self.admin_server.close)
            if self._sharing:
                await stack.enter_async_context(self._sharing.running())
            stack.push_async_callback(self._close_pools)
            await self._start_pools()
            self._open_doors()
            self.admin_address = await listen("--admin", self.admin_server.start, self.config.admin)
            self.address = await listen("--listen", self.relay.start, self.config.address)
            stack.push_async_callback(lambda: self.relay.close(self.drain_s))
            others = self.relay.others if isinstance(self.relay, Relay) else []
            self.listening = [Listener(self.address, self.config.listeners[0].tls), *others]
            for listener in self.listening:
                warn_of_loops(self.config, listener.address)
            self._stack = stack.pop_all()
        return self

    async def _start_pools(self) -> None:
        before, self.memories, wanted = self.memories, {}, self.config.by_pool()
        own = {name: before[earlier] for name, earlier in earlier_names(before, wanted).items()}
        await asyncio.gather(
            *(pool.start(inherited(own.get(name), before, wanted[name])) for name, pool in self.pools.items())
        )

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def _close_pools(self) -> None:
        for task in self._retiring:
            task.cancel()
        await asyncio.gather(*self._retiring, return_exceptions=True)
        await asyncio.gather(*(pool.close() for pool in self.pools.values()))

    def _open_doors(self) -> None:
        claims = {claim: self.pools[name].door for claim, name in self.config.claims().items()}
        self.doors.first = self.first.door
        self.doors.directory = None if claims.keys() == {Claim("", ())} else Directory(claims)

    async def reload(self, config: Config) -> None:
        wanted = config.by_pool()
        async with self.changing:
            if self.site.draining:
                raise InputError("this process is stopping, or has been replaced")
            before = {name: pool.outline() for name, pool in self.pools.items()}
            staying = {name: self.pools[earlier] for name, earlier in earlier_names(before, wanted).items()}
            other_api = any(wanted[name].api != pool.balancer.config.api for name, pool in staying.items())
            if other_api or _fixed(config) != _fixed(self.config):
                raise InputError(
                    "changing listen, admin, api, control, state or share, or turning TLS on or off, "
                    "needs a restart or paceline ctl upgrade"
                )
            followed = {name: urls_of(pool.balancer.given) for name, pool in staying.items()}
            await verify(url for name, each in wanted.items() for url in urls_of(each) - followed.get(name, set()))
            new = {name: self._pool(name, each) for name, each in wanted.items() if name not in staying}
            self.site.configure(config)
            self.relay.configure(config)
            await asyncio.gather(*(pool.start(inherited(None, before, wanted[name])) for name, pool in new.items()))
            for name, pool in staying.items():
                pool.balancer.changes = inherited(before[pool.name], before, wanted[name]).changes
                if name != pool.name:
                    await pool.rename(name)
            await asyncio.gather(*(pool.configure(wanted[name]) for name, pool in staying.items()))
            removed = set(self.pools.values()).difference(staying.values())
            self.pools = {name: staying.get(name) or new[name] for name in wanted}
            self.config, self.drain_s = config, config.timeouts.drain
            self._open_doors()
            for pool in removed:
                task = asyncio.create_task(self._retire(pool))
                self._retiring[task] = pool
                task.add_done_callback(self._retiring.pop)

    async def _retire(self, pool: RunningPool) -> None:
        try:
            while any(exchange.life.driver is pool.balancer for exchange in self.site.under_way()):
                await asyncio.sleep(_RETIRING_S)
        finally:
            await pool.close()
