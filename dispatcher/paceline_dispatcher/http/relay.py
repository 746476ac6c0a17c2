"""The listening side: accepts clients, checks their time limits, and drains them."""

import asyncio
import ssl
from time import monotonic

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
        site.under_way = lambda: [client.exchange.life for client in self.clients if client.exchange]
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._tls = config.tls.for_clients()

    async def start(self, address: Address) -> Address:
        def newest_certificate(connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
            connection.context = self._tls or connection.context

        if self._tls:
            self._tls.sni_callback = newest_certificate
        sockets, address = self._site.listeners.open("listen", address)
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

    def stop_accepting(self) -> None:
        self._site.draining = True
        for server in self._servers:
            server.close()

    async def close(self, drain_s: float = 0.0) -> None:
        """Stop accepting, let requests finish for up to `drain_s`, then cut what is left."""
        self.stop_accepting()
        deadline = monotonic() + drain_s
        try:
            while self.clients and monotonic() < deadline:
                await asyncio.sleep(0.02)
        finally:
            self._sweeper.cancel()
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
