"""The listening side: accepts clients, checks their time limits, and drains them."""

import asyncio
import ssl
from time import monotonic

from paceline_dispatcher.http.client import PLAIN, Client, Dialect
from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.planning.driver import Driver, keep_running
from paceline_dispatcher.settings.addresses import Address
from paceline_dispatcher.settings.config import Config

_SWEEP_S = 0.1  # time limits are checked this often, which costs less than a timer for every request
_SWEPT_AT_ONCE = 2000  # more clients are checked less often


class Relay:
    def __init__(self, driver: Driver, connections: Connections, config: Config, dialect: Dialect = PLAIN) -> None:
        self._dialect = dialect
        self.clients: set[Client] = set()
        self.shared = Shared(driver, connections)
        self.configure(config)

    def configure(self, config: Config) -> None:
        tls = config.tls.for_clients()
        self.shared.configure(config)
        self._tls = tls

    async def start(self, address: Address) -> Address:
        def newest_certificate(connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
            connection.context = self._tls or connection.context

        if self._tls:
            self._tls.sni_callback = newest_certificate
        self._server = await asyncio.get_running_loop().create_server(
            lambda: Client(self.shared, self.clients, self._dialect),
            *address,
            backlog=4096,
            ssl=self._tls,
            ssl_handshake_timeout=self.shared.timeouts.request_header if self._tls else None,
        )
        self._sweeper = asyncio.create_task(keep_running(self._sweep))
        return Address(address.host, self._server.sockets[0].getsockname()[1])

    async def close(self, drain_s: float = 0.0) -> None:
        """Stop accepting, let requests finish for up to `drain_s`, then cut what is left."""
        self.shared.draining = True
        self._server.close()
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
            self.shared.close(wait_s=2.0)

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S * max(1, len(self.clients) / _SWEPT_AT_ONCE))
            now = monotonic()
            waiting = self.shared.waiting.jobs  # the queue keeps its own time
            for client in [c for c in self.clients if not (c.exchange and c.exchange.life in waiting)]:
                client.check_time(now)
