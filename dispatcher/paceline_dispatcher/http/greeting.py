"""What comes before a connection's first request: the PROXY header and the TLS handshake."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Callable
from typing import cast

from paceline_dispatcher.http import proxy_protocol
from paceline_dispatcher.http.bodies import BadMessage
from paceline_dispatcher.http.heads import refusal
from paceline_dispatcher.http.listeners import peer_of
from paceline_dispatcher.http.passage import Origin
from paceline_dispatcher.http.shared import Site


class Unwrapping(asyncio.Protocol):
    """Takes a socket back from the event loop before anything has been read from it."""

    def __init__(self, then: Callable[[socket.socket, str], None]) -> None:
        self._then = then

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        with contextlib.suppress(OSError):  # out of file descriptors
            self._then(transport.get_extra_info("socket").dup(), peer_of(transport))
        cast(asyncio.Transport, transport).abort()


async def _named_client(connection: socket.socket) -> str | None:
    header = b""
    while missing := proxy_protocol.missing(header):
        if not (data := await asyncio.get_running_loop().sock_recv(connection, missing)):
            raise ConnectionResetError
        header += data
    return proxy_protocol.client_in(header)


async def greet(
    connection: socket.socket,
    peer: str,
    site: Site,
    tls: ssl.SSLContext | None,
    serve: Callable[[Origin], asyncio.Protocol],
) -> None:
    """Raises BadMessage if a trusted proxy does not name its client. Any other failure just closes the connection."""
    limit_s = site.timeouts.request_header
    with contextlib.suppress(OSError), contextlib.ExitStack() as unless_served:
        unless_served.callback(connection.close)
        connection.setblocking(False)
        if site.proxy_protocol and site.proxies.trusts(peer):
            try:
                async with asyncio.timeout(limit_s):
                    peer = await _named_client(connection) or peer
            except BadMessage as error:
                if tls is None:
                    connection.send(refusal(error.status, str(error), b""))
                raise
        origin = Origin(peer, "https" if tls else "http")
        await asyncio.get_running_loop().connect_accepted_socket(
            lambda: serve(origin), connection, ssl=tls, ssl_handshake_timeout=limit_s if tls else None
        )
        unless_served.pop_all()
