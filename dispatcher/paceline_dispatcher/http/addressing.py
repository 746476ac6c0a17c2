"""A request's head as one backend wants it: with that backend's path prefix and headers. No I/O."""

import re
from functools import lru_cache
from urllib.parse import unquote_to_bytes

from paceline_dispatcher.http.bodies import BadMessage
from paceline_dispatcher.routing.fleet.backend import Backend

_ORIGIN = re.compile(rb"\w+://[^/?#]*/?")  # of a target in absolute form


def origin_form(target: bytes) -> bytes:
    """Without any scheme and host."""
    origin = _ORIGIN.match(target)
    return b"/" + target[origin.end() :] if origin else target


def _climbs_out(target: bytes) -> bool:
    """However it is spelt, since backends normalise paths in different ways."""
    depth = 0
    for segment in re.split(rb"[/\\]", unquote_to_bytes(target.partition(b"?")[0])):
        name = re.split(rb"[;#]", segment)[0]
        if name not in (b"", b"."):
            depth += -1 if name == b".." else 1
        if depth < 0:
            return True
    return False


@lru_cache(1024)
def _replacing(headers: tuple[tuple[str, str], ...]) -> tuple[re.Pattern[bytes], bytes]:
    """What finds the lines that these headers replace, and their own lines. CGI servers read _ as -."""
    names = "|".join("[-_]".join(map(re.escape, re.split("[-_]", name))) for name, _ in headers)
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers)
    return re.compile(rf"\r\n(?:{names}):[^\r]*".encode(), re.I), lines.encode()


def addressed(head: bytes, has_host: bool, backend: Backend) -> bytes:
    """Completes a head that lacks its final empty line."""
    prefix = backend.endpoint.prefix
    headers = backend.settings.headers
    if not has_host:
        head += f"Host: {backend.endpoint.authority}\r\n".encode()
    if prefix or headers:
        method, target, rest = head.split(b" ", 2)
        target = origin_form(target)  # a host there would outrank the Host header
        if prefix and target != b"*":
            if _climbs_out(target):
                raise BadMessage("the path leads outside what is served here")
            target = prefix.encode() + target
        head = b" ".join((method, target, rest))
        if headers:
            if method.upper() in (b"TRACE", b"TRACK"):
                raise BadMessage("this method would show the backend's headers, and is not relayed", 501)
            replaced, lines = _replacing(headers)
            head = replaced.sub(b"", head) + lines
    return head + b"\r\n"
