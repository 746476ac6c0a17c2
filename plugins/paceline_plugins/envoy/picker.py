"""The gRPC server that Envoy asks, in the place of the dispatcher's relay."""

import asyncio
import logging
import math
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from paceline_dispatcher.dispatcher import Dispatcher
from paceline_dispatcher.planning.driver import keep_running
from paceline_dispatcher.settings.addresses import Address
from paceline_dispatcher.settings.config import Config
from paceline_plugins.envoy import protocol, rpc
from paceline_plugins.envoy.call import Call, Picking
from paceline_plugins.envoy.configuration import follows_pods
from paceline_plugins.envoy.endpoints import Endpoints

log = logging.getLogger("paceline")

_SWEEP_S = 0.1  # time limits are checked this often
_WARNS_S = 10.0  # between two warnings about TLS


@dataclass
class _Plain:
    """A call that keeps nothing between its messages."""

    receive: Callable[[bytes], None]
    close: Callable[[], None] = lambda: None
    congested = has_more = False


class _Explaining(ssl.SSLObject):
    """The event loop drops a connection whose handshake fails without a word."""

    _warned_at = -math.inf

    def do_handshake(self) -> None:
        try:
            super().do_handshake()
        except ssl.SSLError as error:
            if error.errno == ssl.SSL_ERROR_SSL and monotonic() > _Explaining._warned_at + _WARNS_S:
                _Explaining._warned_at = monotonic()
                advice = "a gateway must use TLS for the picker, for which Istio needs a DestinationRule"
                log.warning("a connection to the picker failed at TLS (%s); %s", error.reason, advice)
            raise


class Picker:
    def __init__(self, dispatcher: Dispatcher, own_envoy: bool = False) -> None:
        """An Envoy of our own has any configured certificate itself, and is told of every pod."""
        pool = dispatcher.first
        self._site = dispatcher.site
        takes_lists = own_envoy or not follows_pods(dispatcher.config)
        self._picking = Picking(pool.shared, Endpoints(pool.balancer.router), pool.api, set(), takes_lists)
        self._connections: set[rpc.Connection] = set()
        self._secured = not own_envoy
        self._router = pool.balancer.router
        self.configure(dispatcher.config)

    def configure(self, config: Config) -> None:
        tls = config.tls.for_clients() if self._secured else None
        if tls:
            tls.set_alpn_protocols(["h2"])
            tls.sslobject_class = _Explaining
        self._tls = tls

    async def start(self, address: Address) -> Address:
        def newest_certificate(connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
            connection.context = self._tls or connection.context

        if self._tls:
            self._tls.sni_callback = newest_certificate
        methods: rpc.Methods = {
            b"/envoy.service.ext_proc.v3.ExternalProcessor/Process": lambda send: Call(self._picking, send),
            b"/envoy.service.accesslog.v3.AccessLogService/StreamAccessLogs": self._access_log,
            b"/grpc.health.v1.Health/Check": lambda send: _Plain(
                lambda asked: send(protocol.health(asked, self._ready))
            ),
        }
        self._server = await asyncio.get_running_loop().create_server(
            lambda: rpc.Connection(methods, self._connections), *address, ssl=self._tls
        )
        self._sweeper = asyncio.create_task(keep_running(self._sweep))
        return Address(address.host, self._server.sockets[0].getsockname()[1])

    @property
    def _ready(self) -> bool:
        return any(backend.healthy for backend in self._router.pool.members) and not self._site.draining

    async def close(self, drain_s: float) -> None:
        """Take no more calls, and go on with the present ones for up to `drain_s`."""
        self._site.draining = True
        self._server.close()
        for connection in self._connections:
            connection.drain()
        deadline = monotonic() + drain_s
        try:
            await asyncio.sleep(0.02)  # for calls that were on their way
            while self._picking.calls and monotonic() < deadline:
                await asyncio.sleep(0.02)
        finally:
            self._sweeper.cancel()
            for connection in list(self._connections):
                connection.transport.abort()
            await asyncio.sleep(0.01)  # their calls end, and are logged

    def _access_log(self, send: rpc.Send) -> _Plain:
        def read(piece: bytes) -> None:
            for address, request_id in protocol.broken_off(piece):
                kinds = (call.life.kind for call in self._picking.calls if call.request_id == request_id)
                self._picking.endpoints.broke_off(address, next(kinds, None))

        return _Plain(read, close=lambda: send(b""))

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            now = monotonic()
            for call in list(self._picking.calls):
                call.check_time(now)
