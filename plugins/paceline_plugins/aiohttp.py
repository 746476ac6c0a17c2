"""Balancing inside an aiohttp client, with no proxy in between."""

from typing import Self

import aiohttp
from yarl import URL

from paceline_dispatcher.planning.driver import NoBackend
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.outcome import FAILED, SERVED, of_status
from paceline_plugins.client import Attempt, Client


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
        own_host = request.headers.get("Host") != url.host_port_subcomponent
        while True:
            try:
                attempt = await self.attempt(tried)
            except NoBackend as error:
                raise aiohttp.ClientConnectionError(str(error)) from None
            at = attempt.endpoint
            try:
                scheme = "https" if at.tls else "http"
                request.url = URL(f"{scheme}://{at.address}{at.prefix}{url.raw_path_qs}", encoded=True)
                request.server_hostname = at.server_name if at.tls else None
                if not own_host:
                    request.headers["Host"] = at.authority
                return _holding(await handler(request), attempt)
            except (aiohttp.ClientError, OSError) as error:
                unsent = isinstance(error, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError)
                if type(error) is TimeoutError:  # the caller's limit on the whole request
                    attempt.given_up()
                if not attempt.failed(error, connected=not unsent):
                    raise
                tried.append(attempt.backend)
            except BaseException as error:
                attempt.interrupted(error)
                raise
            finally:
                request.url = url


def _holding(response: aiohttp.ClientResponse, attempt: Attempt) -> aiohttp.ClientResponse:
    """aiohttp gives up the connection when the reply has arrived whole, or is closed."""
    attempt.answered()

    def end() -> None:
        outcome = of_status(response.status)
        if response.content.is_eof() or outcome is not SERVED:
            attempt.outcome = outcome
        elif isinstance(response.content.exception(), aiohttp.ClientPayloadError):
            attempt.outcome = FAILED
        attempt.end()

    if response.connection is None:
        end()
    else:
        response.connection.add_callback(end)
    return response
