"""Requests to the API server. lightkube finds the credentials, and reads a token again once it is refused."""

import asyncio
import contextlib
import json
import logging
import ssl
from collections.abc import AsyncIterator, Iterator

import httpx2
from lightkube.config import client_adapter
from lightkube.config.kubeconfig import KubeConfig
from lightkube.core.exceptions import ConfigError

from paceline_dispatcher.http.blame import causes, in_words
from paceline_dispatcher.watching.kubernetes.slices import Json
from paceline_planner import InputError

logging.getLogger("httpx2").setLevel(logging.WARNING)  # it would log every request

_ANSWER_S = 5.0
# The API server ends each watch after this long, so that a connection which has died in silence is found out.
_WATCH_S = 20
_ONLY_METADATA = "application/json;as=PartialObjectMetadata;g=meta.k8s.io;v=v1,application/json"


class Forbidden(InputError):
    """The API server knows who we are, and does not allow the request."""


class Expired(ConnectionError):
    """The API server no longer has the version from which a watch was to go on."""


def _client() -> tuple[httpx2.AsyncClient, str]:
    try:
        config = KubeConfig.from_env().get()
        assert config
        if config.user and config.user.token_file:
            config.user.token_file = str(config.abs_file(config.user.token_file))
        limits = client_adapter.ConnectionParams(timeout=httpx2.Timeout(_ANSWER_S))
        return client_adapter.AsyncClient(config, limits), config.namespace
    except Exception as error:  # a malformed file can raise nearly anything. A message may quote a secret from it
        cause = error if isinstance(error, ConfigError | OSError) else "the file is not a valid kubeconfig"
        raise InputError(f"k8s:// needs a pod's service account, or a file in KUBECONFIG: {cause}") from None


def _raise_for(status: int, message: str) -> None:
    if status == 401:
        raise InputError("the Kubernetes API server does not accept our credentials")
    if status == 403:
        raise Forbidden(message)
    if status == 410:
        raise Expired(message)
    raise ConnectionError(f"it answered {status}: {message}")


async def _check(reply: httpx2.Response) -> None:
    if reply.status_code != 200:
        await reply.aread()
        is_json = reply.headers.get("content-type", "").startswith("application/json")
        _raise_for(reply.status_code, str(reply.json().get("message") if is_json else reply.text)[:400])


class Api:
    """Raises InputError for what the operator has to mend, and ConnectionError for what may pass."""

    def __init__(self, client: httpx2.AsyncClient, namespace: str) -> None:
        self.namespace = namespace  # our own
        self._client = client

    async def get(self, path: str, only_metadata: bool = False, **query: str) -> Json | None:
        """None if there is no such thing."""
        with _plain_errors():
            headers = {"Accept": _ONLY_METADATA} if only_metadata else None
            reply = await self._client.get(path, params=query, headers=headers)
            if reply.status_code == 404:
                return None
            await _check(reply)
            return dict(reply.json())

    @contextlib.asynccontextmanager
    async def watching(self, path: str, version: str, **query: str) -> AsyncIterator[AsyncIterator[tuple[str, Json]]]:
        """Gives the type and the object of each event after that version."""
        query |= {"watch": "1", "allowWatchBookmarks": "1", "resourceVersion": version, "timeoutSeconds": f"{_WATCH_S}"}
        timeout = httpx2.Timeout(_ANSWER_S, read=_WATCH_S + _ANSWER_S)
        with _plain_errors():
            async with self._client.stream("GET", path, params=query, timeout=timeout) as reply:
                await _check(reply)
                yield _events(reply)


async def _events(reply: httpx2.Response) -> AsyncIterator[tuple[str, Json]]:
    async for line in reply.aiter_lines():
        event = json.loads(line)
        if event["type"] == "ERROR":
            _raise_for(event["object"].get("code"), event["object"].get("message"))
        yield event["type"], event["object"]


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise InputError(f"the credentials for Kubernetes cannot be had: {error}") from None
    except (httpx2.HTTPError, ssl.SSLError, json.JSONDecodeError) as error:
        if any(isinstance(cause, ssl.SSLCertVerificationError) for cause in causes(error)):
            raise InputError(f"the Kubernetes API server is not trusted: {in_words(error)}") from None
        raise ConnectionError(in_words(error) or "it did not answer in time") from None


@contextlib.asynccontextmanager
async def connected() -> AsyncIterator[Api]:
    """With the credentials as they now are."""
    client, namespace = await asyncio.to_thread(_client)
    async with client:
        yield Api(client, namespace)
