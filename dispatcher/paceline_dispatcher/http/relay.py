"""The listening side, and what all its connections share: limits, the retry budget, the clock and the records."""

import asyncio
import contextlib
import ipaddress
import ssl
from time import monotonic

from paceline_dispatcher.access_log import AccessLog
from paceline_dispatcher.balancer import Balancer
from paceline_dispatcher.config import Address, Config
from paceline_dispatcher.driver import keep_running
from paceline_dispatcher.http.client import Client
from paceline_dispatcher.http.exchange import Exchange

_SWEEP_S = 0.1  # time limits are checked this often, which costs less than a timer for every request
_RETRIES_AT_FIRST, _RETRIES_SAVED = 100.0, 1000.0


class Relay:
    def __init__(self, balancer: Balancer, config: Config) -> None:
        self.balancer, self.connections, self.outbox = balancer, balancer.connections, balancer.connections.outbox
        self.clients: set[Client] = set()
        self.draining = False
        self._measurements = balancer.live.measurements
        self._retries, self._earned_for = _RETRIES_AT_FIRST, 0
        self._log: AccessLog | None = None
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Also opens the access log anew, for rotation."""
        tls = config.tls.for_clients()
        log = AccessLog(config.access_log, self.balancer.live.counts) if config.access_log else None
        if self._log:
            self._log.close()
        self._tls, self._log, self.limits, self.timeouts = tls, log, config.limits, config.timeouts
        self._trusted = [ipaddress.ip_network(network) for network in config.trusted_proxies]

    async def start(self, address: Address) -> Address:
        def newest_certificate(connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
            connection.context = self._tls or connection.context

        if self._tls:
            self._tls.sni_callback = newest_certificate
        self._server = await asyncio.get_running_loop().create_server(
            lambda: Client(self),
            *address,
            backlog=4096,
            ssl=self._tls,
            ssl_handshake_timeout=self.timeouts.request_header if self._tls else None,
        )
        self._sweeper = asyncio.create_task(keep_running(self._sweep))
        return Address(address.host, self._server.sockets[0].getsockname()[1])

    async def close(self, drain_s: float = 0.0) -> None:
        """Stop accepting, let requests finish for up to `drain_s`, then cut what is left."""
        self.draining, deadline = True, monotonic() + drain_s
        self._server.close()
        try:
            while self.clients and monotonic() < deadline:
                await asyncio.sleep(0.02)
        finally:
            self._sweeper.cancel()
            for client in list(self.clients):
                if client.exchange:
                    client.exchange.abandon(503, "the dispatcher is shutting down")
            await asyncio.sleep(0.01)
            for client in list(self.clients):
                client.cut(reset=True)
            if self._log:
                self._log.close(wait_s=2.0)

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S * max(1, len(self.clients) / 2000))
            now = monotonic()
            for client in list(self.clients):
                with contextlib.suppress(AttributeError):  # a TLS transport that is closing has no buffer to ask about
                    client.check_time(now)

    def trusts(self, host: str) -> bool:
        return bool(self._trusted) and host != "unknown" and any(ipaddress.ip_address(host) in n for n in self._trusted)

    def may_retry(self, attempts: int) -> bool:
        """Requests earn retries, so that a failing fleet is not also sent a multiple of its load."""
        requests = self.balancer.router.traffic.requests
        self._retries = min(self._retries + (requests - self._earned_for) * self.limits.retry_budget, _RETRIES_SAVED)
        self._earned_for = requests
        if attempts > self.limits.retries or self._retries < 1 or not self.limits.retry_budget:
            return False
        self._retries -= 1
        return True

    def record(self, exchange: Exchange, problem: str | None) -> None:
        status, backend, response_s = exchange.status, exchange.backend, monotonic() - exchange.began_at
        self._measurements.replies[status // 100] += 1
        if problem is None and 200 <= status < 400 and backend:
            self._measurements.pending[backend.speed_class].append(response_s)
        if self._log:
            self._log.write(
                response_s,
                client=exchange.client.peer.decode(),
                method=exchange.request.method.decode("latin-1"),
                target=exchange.request.target.decode("latin-1"),
                status=status,
                bytes=exchange.sent_bytes,
                backend=backend and backend.endpoint.address,
                retries=len(exchange.tried),
                backend_s=exchange.service_s,
                size=self.balancer.live.size_of(backend, exchange.service_s),
                error=problem,
            )

    def rejected(self, client: Client, status: int, reason: str) -> None:
        self._measurements.replies[status // 100] += 1
        if self._log:
            self._log.write(0.0, client=client.peer.decode(), status=status, size=None, error=reason)
