"""One line that gives an ASGI, WSGI or aiohttp application the load report. Standard library only.

`slots` is how many requests the whole server, over all its processes, can work on at once. Leave it out if there is no
such number.
"""

import os
import threading
from collections.abc import Awaitable, Callable, Iterable, Iterator, MutableMapping
from typing import TYPE_CHECKING, Any

from paceline_workers.meter import Meter
from paceline_workers.report import LOAD_PATH

if TYPE_CHECKING:
    from aiohttp.typedefs import Middleware

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]


class _Meters:
    """Opens a meter at a process's first request: only then is it past forking, and its address known."""

    def __init__(self, slots: int | None) -> None:
        if slots is not None and (not isinstance(slots, int) or slots < 1):
            raise ValueError(f"slots must be a whole number of at least 1, not {slots!r}")
        self._slots = slots
        self._lock = threading.Lock()
        self._open: dict[tuple[int, str], Meter] = {}

    def at(self, address: object) -> Meter:
        key = os.getpid(), str(address)
        with self._lock:
            if key not in self._open:
                self._open[key] = Meter(address, self._slots)
            return self._open[key]


class ASGIMiddleware:
    def __init__(self, app: Callable[[Any, Any, Any], Awaitable[None]], slots: int | None = None) -> None:
        self.app = app
        self._meters = _Meters(slots)

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        meter = self._meters.at(scope.get("server"))
        if scope["path"].removeprefix(scope.get("root_path", "")) == LOAD_PATH:
            body = meter.report().encode()
            headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
            await send({"type": "http.response.start", "status": 200, "headers": headers})
            return await send({"type": "http.response.body", "body": body})
        meter.begin()
        try:
            return await self.app(scope, receive, send)
        finally:
            meter.end()


class _Counted:
    """A WSGI reply that stays in flight until the server closes it."""

    def __init__(self, body: Iterable[bytes], meter: Meter) -> None:
        self._body = body
        self._meter: Meter | None = meter

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._body)

    def close(self) -> None:
        meter, self._meter = self._meter, None
        if meter is not None:
            try:
                getattr(self._body, "close", lambda: None)()
            finally:
                meter.end()


class WSGIMiddleware:
    def __init__(self, app: Callable[[Any, Any], Iterable[bytes]], slots: int | None = None) -> None:
        self.app = app
        self._meters = _Meters(slots)

    def __call__(self, environ: dict[str, Any], start_response: Callable[..., object]) -> Iterable[bytes]:
        # On a Unix socket gunicorn takes SERVER_PORT from the client's Host header, so ask the socket.
        connection = environ.get("gunicorn.socket")
        meter = self._meters.at(connection.getsockname() if connection else environ.get("SERVER_PORT"))
        if environ.get("PATH_INFO") == LOAD_PATH:
            body = meter.report().encode()
            start_response("200 OK", [("Content-Type", "application/json"), ("Content-Length", str(len(body)))])
            return [body]
        meter.begin()
        try:
            return _Counted(self.app(environ, start_response), meter)
        except BaseException:
            meter.end()
            raise


def aiohttp_middleware(slots: int | None = None) -> "Middleware":
    """For `web.Application(middlewares=[aiohttp_middleware()])`."""
    from aiohttp import web
    from aiohttp.typedefs import Handler

    meters = _Meters(slots)

    @web.middleware
    async def report_load(request: web.Request, handler: Handler) -> web.StreamResponse:
        meter = meters.at(request.get_extra_info("sockname"))
        if request.path == LOAD_PATH:
            return web.Response(body=meter.report().encode(), content_type="application/json")
        meter.begin()
        try:
            return await handler(request)
        finally:
            meter.end()

    return report_load
