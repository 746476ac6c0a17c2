"""The listening side: accepts clients, checks their time limits, and drains them."""

import asyncio
import socket
from collections.abc import Callable, Coroutine
from functools import partial
from time import monotonic
from typing import Any

from paceline_dispatcher.http import passage
from paceline_dispatcher.http.bodies import BadMessage
from paceline_dispatcher.http.client import Client, Doors
from paceline_dispatcher.http.greeting import Unwrapping, greet
from paceline_dispatcher.http.http2_clients import ClientLink
from paceline_dispatcher.http.listeners import BACKLOG, cannot_listen, purpose_of
from paceline_dispatcher.http.passage import Origin
from paceline_dispatcher.http.shared import Site
from paceline_dispatcher.planning.driver import keep_running
from paceline_dispatcher.settings.addresses import Address, Listener
from paceline_dispatcher.settings.config import Config

_SWEEP_S = 0.1  # time limits are checked this often, which costs less than a timer for every request
_SWEPT_AT_ONCE = 2000  # more clients are checked less often
_LAST_GREETINGS_S = 1.0  # at a stop, for handshakes that have begun


class Relay:
    def __init__(self, site: Site, doors: Doors, config: Config) -> None:
        self.clients: set[Client | ClientLink] = set()
        self.others: list[Listener] = []  # the listeners after the first, with their real ports
        self._site = site
        self._doors = doors
        self._listeners = config.listeners
        site.under_way = lambda: [client.exchange for client in self.clients if client.exchange]
        self._predecessor_lives: Callable[[], bool] = bool
        self._arriving: set[asyncio.Task[object]] = set()  # connections that are not yet clients
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._tls = config.tls.for_clients()

    async def start(self, address: Address) -> Address:
        """Opens every listener. `address` is the first's."""
        opened = [self._open(index, listener) for index, listener in enumerate(self._listeners)]
        if self._site.before_accepting:
            await self._site.before_accepting()
        loop = asyncio.get_running_loop()
        self._servers = [
            await loop.create_server(partial(self._accept, bool(listener.tls)), sock=each, backlog=BACKLOG)
            for sockets, listener in opened
            for each in sockets
        ]
        self._sweeper = asyncio.create_task(keep_running(self._sweep))
        first, *self.others = (listener for _, listener in opened)
        return first.address

    def _open(self, index: int, listener: Listener) -> tuple[list[socket.socket], Listener]:
        try:
            sockets, address = self._site.listeners.open(purpose_of(index), listener.address)
        except OSError as error:
            raise cannot_listen("--listen", listener.address, error) from None
        return sockets, listener._replace(address=address)

    def _client(self, origin: Origin | None = None) -> Client:
        return Client(self._site, self._doors, self.clients, origin)

    def _accept(self, secure: bool) -> asyncio.Protocol:
        if not (secure or self._site.proxy_protocol):
            return self._client()

        def arrived(connection: socket.socket, peer: str) -> None:
            if len(self._arriving) < self._site.limits.connections:
                self._await(self._greet(connection, peer, secure))
            else:
                connection.close()

        return Unwrapping(arrived)

    async def _greet(self, connection: socket.socket, peer: str, secure: bool) -> None:
        try:
            await greet(connection, peer, self._site, self._tls if secure else None, self._client)
        except BadMessage as error:
            self._doors.rejected(peer.encode(), error.status, str(error))

    def _await(self, arrival: Coroutine[Any, Any, object]) -> None:
        task = asyncio.create_task(arrival)
        self._arriving.add(task)
        task.add_done_callback(self._arriving.discard)

    def take_from(self, channel: socket.socket, predecessor_lives: Callable[[], bool]) -> None:
        """Serve the requests that an earlier process passes on."""
        loop = asyncio.get_running_loop()

        def adopt() -> None:
            if passed := passage.receive(channel):
                self._await(loop.connect_accepted_socket(partial(self._client, passed[1]), passed[0]))

        self._predecessor_lives = predecessor_lives
        loop.add_reader(channel, adopt)

    def pass_to(self, channel: socket.socket) -> None:
        """Another process has taken over. It gets the requests that have no backend, the oldest first."""
        self._stop_accepting()
        self._site.passage = passage.Passage(channel, lambda: self._site.timeouts.idle)
        exchanges = [client.exchange for client in self.clients if client.exchange]
        for exchange in sorted(exchanges, key=lambda exchange: exchange.life.began_at):
            exchange.divert()

    @property
    def _passing(self) -> set[asyncio.Task[None]]:
        return self._site.passage.under_way if self._site.passage else set()

    @property
    def busy(self) -> bool:
        return bool(self.clients or self._passing or self._arriving or self._predecessor_lives())

    def _stop_accepting(self) -> None:
        self._site.draining = True
        for server in self._servers:
            server.close()

    async def close(self, drain_s: float = 0.0) -> None:
        """Stop accepting, let requests finish for up to `drain_s`, then cut what is left."""
        self._stop_accepting()
        self._site.stopping = True
        deadline = monotonic() + drain_s
        stop_greeting_at = monotonic() + _LAST_GREETINGS_S
        try:
            while self.busy and monotonic() < deadline:
                await asyncio.sleep(0.02)
                for task in self._arriving if monotonic() > stop_greeting_at and not self._predecessor_lives() else ():
                    task.cancel()
        finally:
            for task in (self._sweeper, *self._passing, *self._arriving):
                task.cancel()
            for client in list(self.clients):
                if client.exchange:
                    client.exchange.life.give_up(503, "the dispatcher is shutting down")
            await asyncio.sleep(0.01)
            for client in list(self.clients):
                client.cut(reset=True)

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S * max(1, len(self.clients) / _SWEPT_AT_ONCE))
            now = monotonic()
            for client in [c for c in self.clients if not c.waits]:  # the queue keeps its own time
                client.check_time(now)
