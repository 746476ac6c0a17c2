"""Balancing inside an httpx client, with no proxy in between."""

import os
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from typing import Any, TypeVar

import httpx

from paceline_dispatcher.planning.driver import NoBackend
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_plugins.background import Background
from paceline_plugins.client import REDIRECTS, Attempt, Client

T = TypeVar("T")

# httpx's usual 100 connections would cap the whole fleet, and the wait for one would be timed as service.
_LIMITS = httpx.Limits(max_connections=None, max_keepalive_connections=100)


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
    return httpx.Request(request.method, url, headers=headers, stream=request.stream, extensions=extensions)


def _failed(attempt: Attempt, error: BaseException) -> bool:
    """Ends the attempt. Returns whether another backend should be tried."""
    if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
        return attempt.failed(error, connected=False)
    if isinstance(error, httpx.ReadTimeout | httpx.WriteTimeout):  # the caller's limits
        attempt.given_up()
    elif isinstance(error, httpx.NetworkError | httpx.RemoteProtocolError):
        attempt.failed(error, connected=True)
    else:
        attempt.interrupted(error)
    return False


class _Holding(httpx.AsyncByteStream, httpx.SyncByteStream):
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
        except httpx.TransportError as error:
            self._tell(_failed, self._attempt, error)
            raise
        self._whole = True

    def __iter__(self) -> Iterator[bytes]:
        try:
            yield from self._stream
        except httpx.TransportError as error:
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


class PacelineTransport(Client, httpx.AsyncBaseTransport):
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
        verify = self.backend_tls or True
        self._inner = transport or httpx.AsyncHTTPTransport(verify, trust_env=trust_env, limits=_LIMITS)
        self._others = httpx.AsyncClient(transport=transport, trust_env=trust_env, limits=_LIMITS)

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        if request.url.host != self.host:
            return await self._others.send(request, stream=True)
        kind = self.classify(request.method, request.url.raw_path)
        tried: list[Backend] = []
        while True:
            try:
                attempt = await self.attempt(tried, kind, request.headers.get("Authorization", ""))
            except NoBackend as error:
                raise httpx.ConnectError(str(error), request=request) from None
            try:
                addressed = _addressed(request, attempt, self.config.timeouts.connect)
                return _holding(await self._inner.handle_async_request(addressed), attempt, request.url, _at_once)
            except BaseException as error:
                if not _failed(attempt, error):
                    raise
                tried.append(attempt.backend)

    async def aclose(self) -> None:
        await super().aclose()
        await self._inner.aclose()
        await self._others.aclose()


class PacelineSyncTransport(httpx.BaseTransport):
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
        verify = client.backend_tls or True
        self._inner = transport or httpx.HTTPTransport(verify, trust_env=trust_env, limits=_LIMITS)
        self._others = httpx.Client(transport=transport, trust_env=trust_env, limits=_LIMITS)

    @property
    def _background(self) -> Background:
        if self._started.pid != os.getpid():  # threads do not survive a fork
            self._started = Background(self._started.client.anew())
        return self._started

    def status(self) -> dict[str, Any]:
        """The same document as a dispatcher's `/status`."""
        return self._background.call(self._background.client.status)

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        if request.url.host != self.host:
            return self._others.send(request, stream=True)
        background = self._background
        client = background.client
        kind = background.call(client.classify, request.method, request.url.raw_path)
        tried: list[Backend] = []
        while True:
            try:
                asking = client.attempt(tried, kind, request.headers.get("Authorization", ""))
                attempt = background.wait_for(asking, unwanted=Attempt.end)
            except NoBackend as error:
                raise httpx.ConnectError(str(error), request=request) from None
            try:
                response = self._inner.handle_request(_addressed(request, attempt, client.config.timeouts.connect))
                return _holding(response, attempt, request.url, background.tell)
            except BaseException as error:
                if not background.call(_failed, attempt, error):
                    raise
                tried.append(attempt.backend)

    def close(self) -> None:
        self._background.close()
        self._inner.close()
        self._others.close()
