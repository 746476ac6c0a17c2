"""Balancing inside an asynchronous httpx client, with no proxy in between."""

from collections.abc import AsyncIterator, Iterable
from typing import Any

import httpx

from paceline_dispatcher.planning.driver import NoBackend
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.outcome import FAILED, SERVED, of_status
from paceline_plugins.client import Attempt, Client


class _Holding(httpx.AsyncByteStream):
    def __init__(self, response: httpx.Response, attempt: Attempt) -> None:
        assert isinstance(response.stream, httpx.AsyncByteStream)
        self._stream = response.stream
        self._attempt = attempt
        self._outcome = of_status(response.status_code)
        if self._outcome is not SERVED:
            attempt.outcome = self._outcome

    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            async for piece in self._stream:
                yield piece
        except httpx.TransportError:
            self._attempt.outcome = FAILED
            self._attempt.end()
            raise
        self._attempt.outcome = self._outcome

    async def aclose(self) -> None:
        try:
            await self._stream.aclose()
        finally:
            self._attempt.end()


class PacelineTransport(Client, httpx.AsyncBaseTransport):
    """For `httpx.AsyncClient(transport=...)`, which also closes it. `transport` is the one that does the sending."""

    def __init__(
        self, backends: Iterable[str] = (), *, transport: httpx.AsyncBaseTransport | None = None, **settings: Any
    ) -> None:
        super().__init__(backends, **settings)
        # httpx's usual 100 connections would cap the whole fleet, and the wait for one would be timed as service.
        self._inner = transport or httpx.AsyncHTTPTransport(limits=httpx.Limits(max_keepalive_connections=100))

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        if request.url.host != self.host:
            return await self._inner.handle_async_request(request)
        tried: list[Backend] = []
        while True:
            try:
                attempt = await self.attempt(tried)
            except NoBackend as error:
                raise httpx.ConnectError(str(error), request=request) from None
            try:
                response = await self._inner.handle_async_request(_addressed(request, attempt))
            except (httpx.NetworkError, httpx.RemoteProtocolError, httpx.ReadTimeout, httpx.ConnectTimeout) as error:
                unsent = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
                if not attempt.failed(error, connected=not unsent):
                    raise
                tried.append(attempt.backend)
            except BaseException as error:
                attempt.interrupted(error)
                raise
            else:
                attempt.answered()
                response.stream = _Holding(response, attempt)
                return response

    async def aclose(self) -> None:
        await super().aclose()
        await self._inner.aclose()


def _addressed(request: httpx.Request, attempt: Attempt) -> httpx.Request:
    at = attempt.endpoint
    headers = request.headers.copy()
    if headers.get("Host") == request.url.netloc.decode():
        headers["Host"] = at.authority
    path = at.prefix.encode() + request.url.raw_path
    url = request.url.copy_with(scheme="https" if at.tls else "http", host=at.host, port=at.port, raw_path=path)
    extensions = {**request.extensions, "sni_hostname": at.server_name}
    return httpx.Request(request.method, url, headers=headers, stream=request.stream, extensions=extensions)
