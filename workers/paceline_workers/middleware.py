"""One line that gives an ASGI, WSGI or aiohttp application the load report. Standard library only.

`slots` is how many requests the whole server, over all its processes, can work on at once. Leave it out if there is no
such number.
"""

from collections.abc import Awaitable, Callable, Iterable, Iterator, MutableMapping, Sized
from typing import TYPE_CHECKING, Any, cast

from paceline_workers.meter import Meter, meter_at
from paceline_workers.report import LOAD_PATH

if TYPE_CHECKING:
    from aiohttp.typedefs import Middleware

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]

_BODY_MESSAGES = ("http.response.body", "http.response.pathsend", "http.response.zerocopysend")


def _checked(slots: int | None) -> int | None:
    if slots is not None and (not isinstance(slots, int) or slots < 1):
        raise ValueError(f"slots must be a whole number of at least 1, not {slots!r}")
    return slots


class _Request:
    """In flight from now until the first `end`."""

    def __init__(self, meter: Meter, slots: int | None) -> None:
        self._meter: Meter | None = meter
        self._slots = slots
        meter.begin(slots)

    def end(self) -> None:
        meter, self._meter = self._meter, None
        if meter is not None:
            meter.end(self._slots)


class ASGIMiddleware:
    def __init__(self, app: Callable[[Any, Any, Any], Awaitable[None]], slots: int | None = None) -> None:
        self.app = app
        self._slots = _checked(slots)

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        meter = meter_at(scope.get("server"))
        if scope["path"].removeprefix(scope.get("root_path", "")) == LOAD_PATH:
            body = meter.report(self._slots).encode()
            headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
            await send({"type": "http.response.start", "status": 200, "headers": headers})
            return await send({"type": "http.response.body", "body": body})
        request = _Request(meter, self._slots)

        async def send_and_count(message: Message) -> None:
            await send(message)
            if message["type"] in _BODY_MESSAGES and not message.get("more_body"):
                request.end()  # the application may go on, as with Starlette's background tasks

        try:
            return await self.app(scope, receive, send_and_count)
        finally:
            request.end()


class _Counted:
    """A WSGI reply that stays in flight until the server closes it."""

    def __init__(self, body: Iterable[bytes], request: _Request) -> None:
        self._body = body
        self._close_body = getattr(body, "close", None)
        self._request = request

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._body)

    def close(self) -> None:
        close_body, self._close_body = self._close_body, None
        try:
            if close_body:
                close_body()
        finally:
            self._request.end()


class _CountedList(_Counted):
    """A server may work out Content-Length for a reply of one piece."""

    def __len__(self) -> int:
        return len(cast(Sized, self._body))


def _is_file(body: object, wrapper: object) -> bool:
    """Whether it came from `wsgi.file_wrapper`, which in uWSGI is a function that returns the file itself."""
    return isinstance(body, wrapper) if isinstance(wrapper, type) else hasattr(body, "fileno")


def _counted(body: Iterable[bytes], request: _Request, file_wrapper: object) -> Iterable[bytes]:
    if not _is_file(body, file_wrapper):
        return _CountedList(body, request) if isinstance(body, Sized) else _Counted(body, request)
    if hasattr(body, "__dict__"):  # the server uses sendfile only if it gets this very object back
        cast(Any, body).close = _Counted(body, request).close
    else:  # a type written in C, whose closing we cannot see
        request.end()
    return body


class WSGIMiddleware:
    def __init__(self, app: Callable[[Any, Any], Iterable[bytes]], slots: int | None = None) -> None:
        self.app = app
        self._slots = _checked(slots)

    def __call__(self, environ: dict[str, Any], start_response: Callable[..., object]) -> Iterable[bytes]:
        # On a Unix socket gunicorn takes SERVER_PORT from the client's Host header, so ask the socket.
        connection = environ.get("gunicorn.socket")
        address = connection.getsockname() if connection else environ.get("SERVER_PORT")
        meter = meter_at(address, has_siblings=environ.get("wsgi.multiprocess", False))
        if environ.get("PATH_INFO") == LOAD_PATH:
            body = meter.report(self._slots).encode()
            start_response("200 OK", [("Content-Type", "application/json"), ("Content-Length", str(len(body)))])
            return [body]
        request = _Request(meter, self._slots)
        try:
            return _counted(self.app(environ, start_response), request, environ.get("wsgi.file_wrapper"))
        except BaseException:
            request.end()
            raise


def aiohttp_middleware(slots: int | None = None) -> "Middleware":
    """For `web.Application(middlewares=[aiohttp_middleware()])`."""
    from aiohttp import web
    from aiohttp.typedefs import Handler

    _checked(slots)

    @web.middleware
    async def report_load(request: web.Request, handler: Handler) -> web.StreamResponse:
        meter = meter_at(request.get_extra_info("sockname"))
        if request.path == LOAD_PATH:
            return web.Response(body=meter.report(slots).encode(), content_type="application/json")
        meter.begin(slots)
        try:
            return await handler(request)
        finally:
            meter.end(slots)

    return report_load
