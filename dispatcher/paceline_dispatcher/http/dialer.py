"""Opens a connection to a backend, over TCP, TLS or a Unix socket."""

import asyncio
import ssl
from collections.abc import Callable
from typing import TypeVar

from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.settings.config import Config

P = TypeVar("P", bound=asyncio.Protocol)


class Dialer:
    def __init__(self) -> None:
        self.connect_s = 0.0
        self._tls: dict[bool, ssl.SSLContext] = {}

    def configure(self, config: Config) -> bool:
        """Returns whether the certificates have changed."""
        before = self._tls
        self.connect_s = config.timeouts.connect
        secure = [backend for backend in config.backends if backend.url.startswith("https")]
        # By whether they offer HTTP/2. A WebSocket takes HTTP/1.1 to any backend.
        offers = (
            {False, *(backend.speaks_http2 for backend in secure), config.health.grpc is not None} if secure else set()
        )
        self._tls = {http2: config.tls.for_backends(http2) for http2 in offers}
        return before != self._tls

    async def dial(self, backend: Backend, protocol: Callable[[], P], http2: bool = False) -> P:
        at = backend.endpoint
        if at.tls and http2 not in self._tls:
            raise ConnectionRefusedError("the backend was removed")
        tls, name = (self._tls[http2], at.server_name) if at.tls else (None, None)
        loop = asyncio.get_running_loop()
        async with asyncio.timeout(self.connect_s):
            if not at.unix:
                return (await loop.create_connection(protocol, at.host, at.port, ssl=tls, server_hostname=name))[1]
            while True:
                try:
                    return (await loop.create_unix_connection(protocol, at.host))[1]
                except BlockingIOError:  # its accept queue is full, where TCP would try again by itself
                    await asyncio.sleep(0.01)
