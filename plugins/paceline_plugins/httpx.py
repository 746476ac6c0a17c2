"""Balancing inside a client of httpx or httpx2, with no proxy in between.

The two libraries have the same interface but their own classes, so each request is handled with those of its library.
"""

from __future__ import annotations

import os
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

from paceline_dispatcher.planning.driver import NoBackend
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_plugins.background import Background
from paceline_plugins.client import REDIRECTS, Attempt, Client

T = TypeVar("T")

_LIBRARIES = [import_module(name) for name in ("httpx", "httpx2") if find_spec(name)] or [import_module("httpx")]


def _of_both(*names: str) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(getattr(library, name) for library in _LIBRARIES for name in names))


if TYPE_CHECKING:
    import httpx
    from httpx import AsyncBaseTransport, AsyncByteStream, BaseTransport, SyncByteStream
else:
    AsyncBaseTransport, AsyncByteStream, BaseTransport, SyncByteStream = (
        type(name, _of_both(name), {})
        for name in ("AsyncBaseTransport", "AsyncByteStream", "BaseTransport", "SyncByteStream")
    )


def _library_of(request: httpx.Request) -> Any:
    return next(library for library in _LIBRARIES if isinstance(request, library.Request))


class _Senders(NamedTuple):
    to_backends: Any  # a transport
    to_others: Any  # a client, which heeds the environment's proxies


class _ByLibrary(dict[Any, _Senders]):
    """Makes the senders of a library at its first request. `prefix` is `Async`, or empty."""

    def __init__(self, client: Client, prefix: str, transport: object, trust_env: bool) -> None:
        self._verify = client.backend_tls or True
        self._prefix, self._transport, self._trust_env = prefix, transport, trust_env

    def __missing__(self, library: Any) -> _Senders:
        # The usual 100 connections would cap the whole fleet, and the wait for one would be timed as service.
        limits = library.Limits(max_connections=None, max_keepalive_connections=100)
        options = {"trust_env": self._trust_env, "limits": limits}
        inner = self._transport or getattr(library, f"{self._prefix}HTTPTransport")(self._verify, **options)
        others = getattr(library, f"{self._prefix}Client")(transport=self._transport, **options)
        return self.setdefault(library, _Senders(inner, others))


def _addressed(request: httpx.Request, attempt: Attempt, connect_s: float) -> httpx.Request:
    at = attempt.endpoint
    headers = request.headers.copy()
    if headers.get("Host") == request.url.netloc.decode():
        headers["Host"] = at.authority
    path = at.prefix.encode() + request.url.raw_path
    url = request.url.copy_with(scheme="https" if at.tls else "http", host=at.host, port=at.port, raw_path=path)
    timeouts = dict(request.extensions.get("timeout", {}))
    timeouts["connect"] = min(timeouts.get("connect") or connect_s, connect_s)
    extensions = {**request.extensions, "sni_hostname": at.server_name, "timeout": timeouts}
    return type(request)(request.method, url, headers=headers, stream=request.stream, extensions=extensions)


def _failed(attempt: Attempt, error: BaseException) -> bool:
    """Ends the attempt. Returns whether another backend should be tried."""
    if isinstance(error, _of_both("ConnectError", "ConnectTimeout")):
        return attempt.failed(error, connected=False)
    if isinstance(error, _of_both("ReadTimeout", "WriteTimeout")):  # the caller's limits
        attempt.given_up()
    elif isinstance(error, _of_both("NetworkError", "RemoteProtocolError")):
        attempt.failed(error, connected=True)
    else:
        attempt.interrupted(error)
    return False


class _Holding(AsyncByteStream, SyncByteStream):
    """A reply's body, which ends its attempt. `tell` makes a call on the balancer's event loop."""

    def __init__(self, stream: Any, attempt: Attempt, tell: Callable[..., object]) -> None:
        self._stream = stream
        self._attempt = attempt
        self._tell = tell
        self._whole = False

    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            async for piece in self._stream:
                yield piece
        except _of_both("TransportError") as error:
            self._tell(_failed, self._attempt, error)
            raise
        self._whole = True

    def __iter__(self) -> Iterator[bytes]:
        try:
            yield from self._stream
        except _of_both("TransportError") as error:
            self._tell(_failed, self._attempt, error)
            raise
        self._whole = True

    async def aclose(self) -> None:
        try:
            await self._stream.aclose()
        finally:
            self._tell(self._attempt.closed, self._whole)

    def close(self) -> None:
        try:
            self._stream.close()
        finally:
            self._tell(self._attempt.closed, self._whole)


def _holding(
    response: httpx.Response, attempt: Attempt, asked: httpx.URL, tell: Callable[..., object]
) -> httpx.Response:
    tell(attempt.answered, response.status_code)
    if response.status_code in REDIRECTS and "Location" in response.headers:
        response.headers["Location"] = attempt.redirect(response.headers["Location"], str(asked))
    if response.is_closed:  # the transport read it whole
        tell(attempt.closed, True)
    else:
        response.stream = _Holding(response.stream, attempt, tell)
    return response


def _at_once(function: Callable[..., T], *arguments: object) -> T:
    return function(*arguments)


class PacelineTransport(Client, AsyncBaseTransport):
    """For `httpx.AsyncClient(transport=...)`, which also closes it.

    `transport` does all the sending, if given. Otherwise other hosts are reached as by a client with this `trust_env`.
    """

    def __init__(
        self,
        backends: Iterable[str] = (),
        *,
        transport: httpx.AsyncBaseTransport | None = None,
        trust_env: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__(backends, **settings)
        self._senders = _ByLibrary(self, "Async", transport, trust_env)

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        senders = self._senders[_library_of(request)]
        if request.url.host != self.host:
            return cast("httpx.Response", await senders.to_others.send(request, stream=True))
        kind = self.classify(request.method, request.url.raw_path)
        tried: list[Backend] = []
        while True:
            try:
                attempt = await self.attempt(tried, kind, request.headers)
            except NoBackend as error:
                raise _library_of(request).ConnectError(str(error), request=request) from None
            try:
                addressed = _addressed(request, attempt, self.config.timeouts.connect)
                response = await senders.to_backends.handle_async_request(addressed)
                return _holding(response, attempt, request.url, _at_once)
            except BaseException as error:
                if not _failed(attempt, error):
                    raise
                tried.append(attempt.backend)

    async def aclose(self) -> None:
        await super().aclose()
        for senders in self._senders.values():
            await senders.to_backends.aclose()
            await senders.to_others.aclose()


class PacelineSyncTransport(BaseTransport):
    """`PacelineTransport` for `httpx.Client`. Threads may share it, and a forked process gets a balancer of its own."""

    def __init__(
        self,
        backends: Iterable[str] = (),
        *,
        transport: httpx.BaseTransport | None = None,
        trust_env: bool = True,
        **settings: Any,
    ) -> None:
        client = Client(backends, **settings)
        self.host = client.host
        self._started = Background(client)
        self._senders = _ByLibrary(client, "", transport, trust_env)

    @property
    def _background(self) -> Background:
        if self._started.pid != os.getpid():  # threads do not survive a fork
            self._started = Background(self._started.client.anew())
        return self._started

    def status(self) -> dict[str, Any]:
        """The same document as a dispatcher's `/status`."""
        return self._background.call(self._background.client.status)

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        senders = self._senders[_library_of(request)]
        if request.url.host != self.host:
            return cast("httpx.Response", senders.to_others.send(request, stream=True))
        background = self._background
        client = background.client
        kind = background.call(client.classify, request.method, request.url.raw_path)
        tried: list[Backend] = []
        while True:
            try:
                asking = client.attempt(tried, kind, request.headers)
                attempt = background.wait_for(asking, unwanted=Attempt.end)
            except NoBackend as error:
                raise _library_of(request).ConnectError(str(error), request=request) from None
            try:
                addressed = _addressed(request, attempt, client.config.timeouts.connect)
                return _holding(senders.to_backends.handle_request(addressed), attempt, request.url, background.tell)
            except BaseException as error:
                if not background.call(_failed, attempt, error):
                    raise
                tried.append(attempt.backend)

    def close(self) -> None:
        self._background.close()
        for senders in self._senders.values():
            senders.to_backends.close()
            senders.to_others.close()
