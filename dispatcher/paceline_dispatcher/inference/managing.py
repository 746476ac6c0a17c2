"""Ollama's commands that manage models. Each acts on every server that has the model, or is refused."""

import asyncio
import json
import re
from typing import Any, NamedTuple

from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.fetch import Sending, fetch
from paceline_dispatcher.inference.reading import Asked
from paceline_dispatcher.routing.fleet.backend import Backend

# These name a model that is yet to be, or upload gigabytes of one, and each step builds on the last.
INSTALLING = re.compile(rb"/api/(?:pull|create|blobs)\b")
WHERE_TO_INSTALL = (
    "there are several Ollama servers, and it is not known which should get this model; "
    "set OLLAMA_HOST to one of them and run the command again"
)
_AT_ONCE = re.compile(r"0(\.0*)?[a-z]*")  # as a time for which to keep a model loaded
_ANSWER_S = 60.0
_ANSWER_BYTES = 64 * 1024
_QUOTED = 200


class Errand(NamedTuple):
    """A command for every server that has the model."""

    method: str
    path: str
    document: dict[str, object]


def errand_for(method: bytes, path: str, asked: Asked) -> Errand | None:
    if (method, path) == (b"DELETE", "/api/delete"):
        return Errand("DELETE", path, {"model": asked.model})
    if (method, path) == (b"POST", "/api/copy"):
        return Errand("POST", path, {"source": asked.model, "destination": asked.fields.get("destination", "")})
    unloads = _AT_ONCE.fullmatch(asked.fields.get("keep_alive", "")) and not (asked.text_bytes or asked.has_media)
    if method == b"POST" and path in ("/api/generate", "/api/chat") and unloads:
        return Errand("POST", path, {"model": asked.model, "keep_alive": 0, "stream": False})
    return None


class Result(NamedTuple):
    status: int
    document: Any
    problem: str | None


async def _run_at(connections: Connections, backend: Backend, errand: Errand, key: bytes) -> Result:
    sending = Sending(errand.method, json.dumps(errand.document).encode(), key)
    try:
        status, body = await fetch(connections, backend, errand.path, _ANSWER_BYTES, _ANSWER_S, sending)
    except OSError as error:
        return Result(502, None, str(error) or "it did not answer")
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        document = {}
    if status == 200:
        return Result(200, document, None)
    said = document.get("error") if isinstance(document, dict) else None
    return Result(status if status in (400, 401, 403, 404) else 502, None, str(said or f"status {status}")[:_QUOTED])


async def carry_out(connections: Connections, errand: Errand, backends: list[Backend], key: bytes) -> Result:
    """`key` is the client's lines with its key. A server that no longer has the model has nothing to do."""
    results = await asyncio.gather(*(_run_at(connections, backend, errand, key) for backend in backends))
    done = [result for result in results if result.status == 200]
    failed = [(b, result) for b, result in zip(backends, results, strict=True) if result.problem]
    failed = [(b, result) for b, result in failed if result.status != 404 or not done]
    if not failed:
        return done[0]
    where = "; ".join(f"{b.settings.name or b.endpoint.address}: {result.problem}" for b, result in failed)
    return Result(failed[0][1].status, None, f"done on {len(done)} of {len(backends)} servers; {where}")
