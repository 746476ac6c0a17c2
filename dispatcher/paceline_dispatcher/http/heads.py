"""The start line and headers of a message, checked and rewritten for the next hop. No I/O.

httptools decides whether a head is well formed. Only the few headers that concern a proxy are then looked at, and
every other byte passes as it came.
"""

import posixpath
import re
from http import HTTPStatus
from urllib.parse import unquote

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser, HttpResponseParser

from paceline_dispatcher.http.bodies import BadMessage
from paceline_workers.report import LOAD_PATH

CHUNKED, UNTIL_CLOSE = -1, -2  # in place of a length
END = b"\r\n\r\n"

_HOP = rb"connection|keep-alive|proxy-connection|proxy-authenticate|proxy-authorization|te|transfer-encoding|upgrade"
_IN_REPLY = re.compile(rb"\r\n(content-length|%b):([^\r]*)" % _HOP)
_IN_REQUEST = re.compile(rb"\r\n(host|content-length|expect|forwarded|x[-_]forwarded[-_][^:]*|%b):([^\r]*)" % _HOP)
_TOKEN = re.compile(rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_HOST = re.compile(rb"[\w.~%!$&'()*+;=:\[\]-]*")
_IDEMPOTENT = frozenset((b"GET", b"HEAD", b"PUT", b"DELETE", b"OPTIONS", b"TRACE"))
_ESSENTIAL = frozenset((b"content-length", b"host", b"close", b"keep-alive", b""))  # Connection cannot name these away


def _without(head: bytes, spans: list[tuple[int, int]], named: list[bytes]) -> bytes:
    """The head less its final empty line, the headers at `spans`, and those that Connection has named."""
    for start, end in reversed(spans):
        head = head[:start] + head[end:]
    if named and not _ESSENTIAL.issuperset(named):
        unwanted = set(named) - _ESSENTIAL
        first, *lines = head.split(b"\r\n")
        head = b"\r\n".join([first, *(line for line in lines if line.partition(b":")[0].lower() not in unwanted)])
    return head[:-2]


def _tokens(value: bytes) -> list[bytes]:
    return value.translate(None, b" \t").split(b",")


def _is_load_path(target: bytes) -> bool:
    """However it is spelt, since backends normalise paths in different ways."""
    path = unquote(re.sub(rb"^\w+://[^/]*|[?#].*", b"", target).decode("latin-1"))
    return posixpath.normpath("/" + re.sub(r";[^/]*", "", path).lstrip("/")).lower() == LOAD_PATH


class Request:
    """`head` is ready for a backend, but for the final empty line, and for Host if `host` is None."""

    __slots__ = ("expects", "head", "host", "idempotent", "keep_alive", "length", "method", "old", "target", "upgrade")

    def __init__(self, raw: bytes, peer: bytes, scheme: bytes, trusted: bool) -> None:
        line_end = raw.find(b"\r\n")
        try:
            self.method, self.target, version = method, target, _ = raw[:line_end].split(b" ")
        except ValueError:
            raise BadMessage("the request line is malformed") from None
        self.old = old = version != b"HTTP/1.1"
        if old and version != b"HTTP/1.0":
            raise BadMessage("only HTTP/1.1 and 1.0 are spoken here", 505 if version[:5] == b"HTTP/" else 400)
        self.idempotent = method in _IDEMPOTENT
        if not self.idempotent and (method == b"CONNECT" or not _TOKEN.fullmatch(method)):
            raise BadMessage("this method is not relayed", 501 if method == b"CONNECT" else 400)
        try:  # llhttp knows a fixed list of methods, and backends may know more
            HttpRequestParser(None).feed_data(raw if self.idempotent else b"PUT" + raw[len(method) :])
        except HttpParserUpgrade:
            pass
        except HttpParserError as error:
            raise BadMessage(f"the request is malformed: {error}") from None

        lower, spans = raw.lower(), []
        named: list[bytes] = []
        codings: list[bytes] = []
        believed: dict[bytes, bytes] = {}
        host, length, upgrade, self.expects = None, 0, b"", False
        for match in _IN_REQUEST.finditer(lower, line_end):
            name = match[1]
            if name == b"host":
                if host is not None:
                    raise BadMessage("the request has two Host headers")
                host = raw[match.start(2) : match.end()].strip()
            elif name == b"content-length":
                length = int(match[2].strip().lstrip(b"0") or 0)
            elif name == b"expect":
                self.expects = True
            elif trusted and b"forwarded" in name and name != b"x-forwarded-for":
                believed[name] = b""
            else:
                spans.append(match.span())
                if name == b"connection":
                    named += _tokens(match[2])
                elif name == b"transfer-encoding":
                    codings += _tokens(match[2])
                elif name == b"upgrade":
                    upgrade = match[2].strip()
                elif trusted and name == b"x-forwarded-for":
                    believed[name] = believed.get(name, b"") + raw[match.start(2) : match.end()].strip() + b", "
        if not (old if host is None else _HOST.fullmatch(host)):
            raise BadMessage("the request has no valid Host header")
        if (lower.find(b"paceline", 0, line_end) >= 0 or b"%" in target) and _is_load_path(target):
            raise BadMessage("load reports are not passed on", 404)

        head = _without(raw, spans, named)
        if old:
            head = head[: line_end - 1] + b"1" + head[line_end:]
        if codings:
            if old or codings[-1] != b"chunked" or codings.count(b"chunked") > 1 or b"\r\ncontent-length:" in lower:
                raise BadMessage("the length of the request is ambiguous")
            if len(codings) > 1:
                raise BadMessage("chunked is the only transfer coding relayed", 501)
            head, length = head + b"Transfer-Encoding: chunked\r\n", CHUNKED
        # Any other upgrade, such as h2c, would open a tunnel for requests that nothing here has looked at.
        self.upgrade = upgrade == b"websocket" and b"upgrade" in named and not (old or length)
        if self.upgrade:
            head += b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
        head += b"X-Forwarded-For: %b%b\r\n" % (believed.get(b"x-forwarded-for", b""), peer)
        if b"x-forwarded-proto" not in believed:
            head += b"X-Forwarded-Proto: %b\r\n" % scheme
        if host and b"x-forwarded-host" not in believed:
            head += b"X-Forwarded-Host: %b\r\n" % host
        self.head, self.host, self.length = head, host, length
        self.keep_alive = b"close" not in named and (not old or b"keep-alive" in named)


class Reply:
    """`head` is ready for a client, but for the headers about framing and connection, and the final empty line."""

    __slots__ = ("head", "keep_alive", "length", "status")

    def __init__(self, raw: bytes, to_head: bool) -> None:
        try:
            HttpResponseParser(None).feed_data(raw)
            self.status = status = int(raw[9:12])
        except HttpParserUpgrade:
            self.status = status = 101
        except (HttpParserError, ValueError) as error:
            raise BadMessage(f"the reply is malformed: {error}") from None
        old = not raw.startswith(b"HTTP/1.1 ")
        if status < 100 or (old and not raw.startswith(b"HTTP/1.0 ")):
            raise BadMessage("the reply is not HTTP/1.1 or 1.0")
        if raw.count(b"\n") != raw.count(b"\r\n"):  # llhttp lets a status line end early
            raise BadMessage("a line of the reply does not end with CRLF")
        length, spans = UNTIL_CLOSE, []
        named: list[bytes] = []
        codings: list[bytes] = []
        for match in _IN_REPLY.finditer(raw.lower()):
            name = match[1]
            if name == b"content-length":
                length = int(match[2].strip().lstrip(b"0") or 0)
                continue
            spans.append(match.span())
            if name == b"connection":
                named += _tokens(match[2])
            elif name == b"transfer-encoding":
                codings += _tokens(match[2])
        if codings:
            if codings != [b"chunked"] or length != UNTIL_CLOSE:
                raise BadMessage("the length of the reply is ambiguous")
            length = CHUNKED
        self.length = 0 if to_head or status < 200 or status in (204, 304) else length
        head = _without(raw, spans, named)
        self.head = b"HTTP/1.1" + head[8:] if old else head
        self.keep_alive = b"close" not in named and (not old or b"keep-alive" in named)


def refusal(status: int, reason: str, with_body: bool = True) -> bytes:
    """A whole reply of our own, after which the connection closes."""
    body = f"paceline: {reason}\n".encode()
    head = (
        f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nContent-Type: text/plain; charset=utf-8\r\n"
        f"X-Content-Type-Options: nosniff\r\nContent-Length: {len(body)}\r\nConnection: close\r\n"
    )
    return (head + ("Retry-After: 1\r\n\r\n" if status == 503 else "\r\n")).encode() + (body if with_body else b"")
