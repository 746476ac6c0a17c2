"""The listening side: accepts clients, checks their time limits, and drains them."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from time import monotonic

from paceline_dispatcher.http import passage
from paceline_dispatcher.http.client import Client, Doors
from paceline_dispatcher.http.listeners import BACKLOG
from paceline_dispatcher.http.shared import Site
from paceline_dispatcher.planning.driver import keep_running
from paceline_dispatcher.settings.addresses import Address
from paceline_dispatcher.settings.config import Config

_SWEEP_S = 0.1  # time limits are checked this often, which costs less than a timer for every request
_SWEPT_AT_ONCE = 2000  # more clients are checked less often


class Relay:
    def __init__(self, site: Site, doors: Doors, config: Config) -> None:
        self.clients: set[Client] = set()
        self._site = site
        self._doors = doors
        site.under_way = lambda: [client.exchange for client in self.clients if client.exchange]
        self._predecessor_lives: Callable[[], bool] = bool
        self._adopting: set[asyncio.Task[object]] = set()
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._tls = config.tls.for_clients()

    async def start(self, address: Address) -> Address:
        def newest_certificate(connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
            connection.context = self._tls or connection.context

        if self._tls:
            self._tls.sni_callback = newest_certificate
        sockets, address = self._site.listeners.open("listen", address)
        if self._site.before_accepting:
            await self._site.before_accepting()
        self._servers = [
            await asyncio.get_running_loop().create_server(
                lambda: Client(self._site, self._doors, self.clients),
                sock=each,
                backlog=BACKLOG,
                ssl=self._tls,
                ssl_handshake_timeout=self._site.timeouts.request_header if self._tls else None,
            )
            for each in sockets
        ]
        self._sweeper = asyncio.create_task(keep_running(self._sweep))
        return address

    def take_from(self, channel: socket.socket, predecessor_lives: Callable[[], bool]) -> None:
        """Serve the requests that an earlier process passes on."""
        loop = asyncio.get_running_loop()

        def adopt() -> None:
            if passed := passage.receive(channel):
                client = Client(self._site, self._doors, self.clients, passed[1])
                task = loop.create_task(loop.connect_accepted_socket(lambda: client, passed[0]))
                self._adopting.add(task)
                task.add_done_callback(self._adopting.discard)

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
        return bool(self.clients or self._passing or self._adopting or self._predecessor_lives())

    def _stop_accepting(self) -> None:
        self._site.draining = True
        for server in self._servers:
            server.close()

    async def close(self, drain_s: float = 0.0) -> None:
        """Stop accepting, let requests finish for up to `drain_s`, then cut what is left."""
        self._stop_accepting()
        self._site.stopping = True
        deadline = monotonic() + drain_s
        try:
            while self.busy and monotonic() < deadline:
                await asyncio.sleep(0.02)
        finally:
            for task in (self._sweeper, *self._passing):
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
