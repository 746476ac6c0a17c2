"""The dispatcher's own replies, in the API's shape. No I/O."""

import json
import re
from collections.abc import Collection
from email.utils import parsedate_to_datetime
from time import time
from typing import Any
from urllib.parse import unquote

from paceline_dispatcher.http.heads import own_reply
from paceline_dispatcher.inference.catalogue import Catalogue
from paceline_dispatcher.inference.shelf import MODELS, RUNNING, TAGS

_TO_OLLAMA = re.compile(rb"\S+ (?:\w+://[^/ ]*)?/api/")
_CODES = {
    404: "not_found",
    408: "timeout",
    413: "request_too_large",
    429: "rate_limit_exceeded",
    503: "service_unavailable",
    504: "timeout",
}
_RETRY_AFTER = re.compile(rb"\r\nretry-after:[ \t]*([^\r]{1,64})", re.I)
_SUGGESTED = 20  # models named in a 404


def for_ollama(head: bytes) -> bool:
    return _TO_OLLAMA.match(head) is not None


def retry_after_s(head: bytes) -> float:
    """That a server's reply asks for, or 0."""
    given = found[1].decode("latin-1") if (found := _RETRY_AFTER.search(head)) else "0"
    try:
        return float(given) if given[0].isdecimal() else parsedate_to_datetime(given).timestamp() - time()
    except (ValueError, OverflowError):
        return 0.0


def reply(status: int, document: object, head: bytes, close: bool, wait_s: int = 1) -> bytes:
    return own_reply(status, "application/json", json.dumps(document).encode(), head, close, wait_s)


def error(status: int, reason: str, head: bytes, about_model: bool = False) -> dict[str, Any]:
    message = f"paceline: {reason}"
    if for_ollama(head):
        return {"error": message}
    kind = "server_error" if status >= 500 else "invalid_request_error"
    param, code = ("model", "model_not_found") if about_model else (None, _CODES.get(status))
    return {"error": {"message": message, "type": kind, "param": param, "code": code}}


def refusal(status: int, reason: str, head: bytes) -> bytes:
    return reply(status, error(status, reason, head), head, close=True)


def not_found(model: str, known: Collection[str]) -> str:
    names = ", ".join(list(known)[:_SUGGESTED]) + ", ..." * (len(known) > _SUGGESTED)
    return f"model '{model}' not found; the servers have {names or 'none'}"


def is_list(path: str) -> bool:
    return path in (MODELS, TAGS, RUNNING)


def described(path: str) -> str | None:
    """The model that a path asks about."""
    return unquote(path.removeprefix(MODELS + "/")) if path.startswith(MODELS + "/") else None


def model_list(catalogue: Catalogue, path: str) -> dict[str, Any]:
    listed = list(catalogue.merged(path).values())
    return {"object": "list", "data": listed} if path == MODELS else {"models": listed}
