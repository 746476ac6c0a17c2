"""Balancing inside an aiohttp client, with no proxy in between.

aiohttp has no public way to change a request's TLS context or a reply's headers, or to see its queue for connections.
"""

import asyncio
from typing import Self

import aiohttp
from multidict import CIMultiDictProxy
from yarl import URL

from paceline_dispatcher.planning.driver import NoBackend
from paceline_dispatcher.routing.fleet.backend import Backend, Endpoint
from paceline_plugins.client import REDIRECTS, Attempt, Client


class PacelineMiddleware(Client):
    """For `ClientSession(middlewares=[...])`. Use it with `async with`, or call `aclose`."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def __call__(
        self, request: aiohttp.ClientRequest, handler: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        url = request.url
        tried: list[Backend] = []
        if url.host != self.host:
            return await handler(request)
        kind = self.classify(request.method, url.raw_path.encode())
        own_host = request.headers.get("Host") != url.host_port_subcomponent
        if self.backend_tls and request.ssl is True:
            request._ssl = self.backend_tls
        while True:
            try:
                attempt = await self.attempt(tried, kind, request.headers)
            except NoBackend as error:
                raise aiohttp.ClientConnectionError(str(error)) from None
            try:
                _address(request, attempt.endpoint, own_host)
                if (connector := request.session.connector) and connector._available_connections(
                    request.connection_key
                ) <= 0:
                    attempt.delayed()
                return _holding(await _send(request, handler, self.config.timeouts.connect), attempt, url)
            except (aiohttp.ClientError, OSError) as error:
                if not _failed(attempt, error):
                    raise
                tried.append(attempt.backend)
            except BaseException as error:
                attempt.interrupted(error)
                raise
            finally:
                request.url = url


def _address(request: aiohttp.ClientRequest, at: Endpoint, own_host: bool) -> None:
    scheme = "https" if at.tls else "http"
    request.url = URL(f"{scheme}://{at.address}{at.prefix}{request.url.raw_path_qs}", encoded=True)
    request.server_hostname = at.server_name if at.tls else None
    if not own_host:
        request.headers["Host"] = at.authority


async def _send(
    request: aiohttp.ClientRequest, handler: aiohttp.ClientHandlerType, connect_s: float
) -> aiohttp.ClientResponse:
    """With a limit on connecting, or a backend that drops packets would use up the caller's whole time."""
    loop = asyncio.get_running_loop()
    limit = asyncio.timeout(None)
    earlier = request.response  # aiohttp makes a new one as it sends
    timer: asyncio.TimerHandle

    def check() -> None:
        nonlocal timer
        if request.response is not earlier:
            return
        connector = request.session.connector
        if connector and any(connector._waiters.values()):  # the wait may be for the session's own limit
            timer = loop.call_later(connect_s, check)
        else:
            limit.reschedule(loop.time())

    timer = loop.call_later(connect_s, check)
    try:
        async with limit:
            return await handler(request)
    except TimeoutError as error:
        if limit.expired() and request.response is earlier:
            raise aiohttp.ConnectionTimeoutError(f"connecting to {request.url.origin()} timed out") from error
        raise
    finally:
        timer.cancel()


def _failed(attempt: Attempt, error: BaseException) -> bool:
    """Ends the attempt. Returns whether another backend should be tried."""
    if isinstance(error, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError):
        return attempt.failed(error, connected=False)
    if isinstance(error, TimeoutError):  # one of the caller's limits
        attempt.given_up()
    elif type(error) is aiohttp.ClientConnectionError:  # the caller's body raised, or it closed the reply
        attempt.end()
    else:
        attempt.failed(error, connected=True)
    return False


def _holding(response: aiohttp.ClientResponse, attempt: Attempt, asked: URL) -> aiohttp.ClientResponse:
    """aiohttp gives up the connection when the reply has arrived whole, or is closed."""
    attempt.answered(response.status)
    if response.status in REDIRECTS and "Location" in response.headers:
        headers = response.headers.copy()
        headers["Location"] = attempt.redirect(headers["Location"], str(asked))
        response._headers = response._cache["headers"] = CIMultiDictProxy(headers)

    def end() -> None:
        error = response.content.exception()
        if isinstance(error, aiohttp.ClientPayloadError | aiohttp.ClientOSError):
            attempt.failed(error, connected=True)
        else:
            attempt.closed(whole=response.content.is_eof())

    if response.connection is None:
        end()
    else:
        response.connection.add_callback(end)
    return response
