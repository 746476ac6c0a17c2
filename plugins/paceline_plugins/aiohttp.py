"""Balancing inside an aiohttp client, with no proxy in between."""

from typing import Self

import aiohttp

from paceline_dispatcher.driver import NoBackend
from paceline_dispatcher.http.upstream import our_fault
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.ejection import Outcome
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
        url, tried = request.url, list[Backend]()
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
                request.url = url.with_scheme("https" if at.tls else "http").with_host(at.host).with_port(at.port)
                request.server_hostname = at.server_name if at.tls else None
                if not own_host:
                    request.headers["Host"] = at.authority
                return _holding(await handler(request), attempt)
            except BaseException as error:
                unsent = isinstance(error, aiohttp.ClientConnectorError) and not our_fault(error)
                if isinstance(error, aiohttp.ClientError):
                    attempt.outcome = Outcome.UNREACHABLE if unsent else Outcome.FAILED
                attempt.end()
                if not unsent:
                    raise
                tried.append(attempt.backend)
            finally:
                request.url = url


def _holding(response: aiohttp.ClientResponse, attempt: Attempt) -> aiohttp.ClientResponse:
    """aiohttp gives up the connection when the reply has arrived whole, or is closed."""

    def end() -> None:
        outcome, content = Outcome.of_status(response.status), response.content
        if content.is_eof() or outcome is not Outcome.SERVED:
            attempt.outcome = outcome
        elif isinstance(content.exception(), aiohttp.ClientPayloadError):
            attempt.outcome = Outcome.FAILED
        attempt.end()

    if response.connection is None:
        end()
    else:
        response.connection.add_callback(end)
    return response
