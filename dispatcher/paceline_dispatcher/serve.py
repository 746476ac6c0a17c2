"""The dispatcher as a whole, and as a process that answers signals."""

import asyncio
import contextlib
import gc
import logging
import resource
import signal
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Protocol, Self

from paceline_dispatcher.admin.server import Admin
from paceline_dispatcher.balancer import Balancer
from paceline_dispatcher.http.client import PLAIN, Dialect
from paceline_dispatcher.http.relay import Relay
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.inference import replies
from paceline_dispatcher.inference.api import Api
from paceline_dispatcher.settings.addresses import Address, leads_to
from paceline_dispatcher.settings.config import Config
from paceline_planner import InputError

log = logging.getLogger("paceline")


async def listen(flag: str, start: Callable[[Address], Awaitable[Address]], address: Address) -> Address:
    try:
        return await start(address)
    except OSError as error:
        raise InputError(
            f"cannot listen on {address} ({error.strerror or error}); choose another with {flag}"
        ) from None


def warn_of_loops(config: Config, address: Address) -> None:
    for backend in config.backends:
        if leads_to(backend.url, address):
            log.warning("backend %s is Paceline's own address; correct it, or change --listen", backend.url)


class Front(Protocol):
    """What brings the requests: our own relay, or another proxy that asks where to send them."""

    shared: Shared

    def configure(self, config: Config) -> None: ...

    async def start(self, address: Address) -> Address: ...

    async def close(self, drain_s: float) -> None: ...


FrontMaker = Callable[[Balancer, Api | None], Front]


def own_relay(balancer: Balancer, api: Api | None) -> Relay:
    dialect = Dialect(api.exchange, replies.refusal) if api else PLAIN
    return Relay(balancer, balancer.connections, balancer.config, dialect)


class Dispatcher:
    """`async with Dispatcher(config) as dispatcher` serves at `dispatcher.address`, and drains on leaving."""

    def __init__(self, config: Config, front: FrontMaker = own_relay) -> None:
        self.config = config
        self.balancer = Balancer(config)
        self._api = api = Api(self.balancer.router, self.balancer.connections) if config.api else None
        self.relay = front(self.balancer, api)
        self._admin = Admin(self.balancer.live, lambda: self.relay.shared.draining, api.models if api else list)

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(self._admin.close)
            stack.push_async_callback(self.balancer.close)
            await self.balancer.start()
            if self._api:
                stack.push_async_callback(self._api.close)
                await self._api.start()
            self.address = await listen("--listen", self.relay.start, self.config.listen)
            stack.push_async_callback(lambda: self.relay.close(self.config.timeouts.drain))
            warn_of_loops(self.config, self.address)
            self.admin_address = await listen("--admin", self._admin.start, self.config.admin)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def reload(self, config: Config) -> None:
        before, after = ((c.listen, c.admin, c.api, c.tls.certificate is None) for c in (self.config, config))
        if before != after:
            raise InputError("changing listen, admin or api, or turning TLS on or off, needs a restart")
        self.relay.configure(config)
        await self.balancer.configure(config)
        self.config = config


def raise_file_limit() -> None:
    with contextlib.suppress(ValueError, OSError):
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard if 0 < hard < 1 << 20 else 1 << 20, hard))


def run(main: Coroutine[Any, Any, None]) -> None:
    """On uvloop where it is installed."""
    raise_file_limit()
    try:
        from uvloop import new_event_loop
    except ImportError:
        from asyncio import new_event_loop  # type: ignore[assignment]
    with contextlib.suppress(asyncio.CancelledError), asyncio.Runner(loop_factory=new_event_loop) as runner:
        runner.run(main)


def signals(*numbers: int) -> "asyncio.Queue[int]":
    received: asyncio.Queue[int] = asyncio.Queue()
    for number in numbers:
        asyncio.get_running_loop().add_signal_handler(number, received.put_nowait, number)
    return received


async def serve(
    load: Callable[[], Config], ready: Callable[[Address, Address, bool], None], front: FrontMaker = own_relay
) -> None:
    """SIGHUP calls `load` again. SIGTERM and SIGINT drain; a second one stops at once."""
    received = signals(signal.SIGHUP, signal.SIGTERM, signal.SIGINT)
    async with Dispatcher(load(), front) as dispatcher:
        gc.freeze()  # what is loaded by now lives for ever, and need not be scanned during requests
        gc.set_threshold(20_000)
        ready(dispatcher.address, dispatcher.admin_address, dispatcher.config.tls.certificate is not None)
        while await received.get() == signal.SIGHUP:
            try:
                await dispatcher.reload(await asyncio.to_thread(load))
                log.info("configuration reloaded")
            except InputError as error:
                dispatcher.balancer.live.counts["reload_failures"] += 1
                log.error("not reloaded; the old configuration stays: %s", error)
        log.info("draining")
        if task := asyncio.current_task():
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
