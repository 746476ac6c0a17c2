"""The start line and headers of a message, checked and rewritten for the next hop. No I/O.

httptools decides whether a head is well formed. Only the few headers that concern a proxy are then looked at, and
every other byte passes as it came.
"""

import posixpath
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from http import HTTPStatus
from random import randbytes
from typing import Final, NamedTuple
from urllib.parse import unquote

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser, HttpResponseParser

from paceline_dispatcher.http import grpc
from paceline_dispatcher.http.bodies import BadMessage
from paceline_workers.report import LOAD_PATH

CHUNKED, UNTIL_CLOSE = -1, -2  # in place of a length
END: Final = b"\r\n\r\n"

Values = Callable[[bytes], Sequence[bytes]]  # of a request's headers with that name, which is in lower case

_HOP: Final = rb"connection|keep-alive|proxy-(?:connection|authenticate|authorization)|te|transfer-encoding|upgrade"
_FORWARDED: Final = rb"forwarded|x[-_]forwarded[-_][^:]*"


def _lines(names: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"\r\n((?:%b):[^\r]*)" % names, re.I)


_ID: Final = rb"x[-_]request[-_]id"
_ID_LINES: Final = re.compile(rb"\r\n%b:[ \t]*([^\r]*)" % _ID, re.I)
_SANE_ID: Final = re.compile(rb"[\w.:;=+/@|~{}-]{1,200}")
# An ID's value is left out of these two, since what they find is cached.
_HOP_LINES: Final = re.compile(rb"\r\n(?:((?:%b):[^\r]*)|%b:[^\r]*)" % (_HOP, _ID), re.I)
_OUR_LINES: Final = re.compile(
    rb"\r\n((?:host|content-length|expect|%b|%b):[^\r]*|%b:)" % (_HOP, _FORWARDED, _ID), re.I
)
LENGTH: Final = re.compile(rb"\r\ncontent-length:[ \t]*0*(\d+)[ \t]*", re.I)
_DROPPED: Final = {False: _lines(b"%b|%b" % (_HOP, _FORWARDED)), True: _lines(_HOP + b"|x-forwarded-for")}  # by trust
_STATUS_LINE: Final = re.compile(rb"HTTP/1\.([01]) ([1-9]\d\d)(?: [\t -~\x80-\xff]*)?\r\n")
_TOKEN: Final = re.compile(rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_HOST: Final = re.compile(rb"[\w.~%!$&'()*+;=:\[\]-]*")
_IDEMPOTENT: Final = frozenset((b"GET", b"HEAD", b"PUT", b"DELETE", b"OPTIONS", b"TRACE"))
_ESSENTIAL: Final = frozenset(
    (b"content-length", b"host", b"close", b"keep-alive", b"")
)  # Connection cannot name these away
_WANTS_EVENTS: Final = re.compile(rb"\r\naccept:[ \t]*text/event-stream[ \t]*\r", re.I)  # as EventSource asks
_EVENTS: Final = re.compile(rb"\r\ncontent-type:[ \t]*(?:text/event-stream|application/grpc)", re.I)
_STREAM: Final = re.compile(
    rb"\r\n(?:content-type:[^\r;]*(?:event-stream|ndjson|jsonl|json-seq|mixed-replace|/grpc)"
    rb"|x-accel-buffering:[ \t]*no)",
    re.I,
)
_UNPRINTABLE: Final = 0
_ESCAPE: Final = ord("%")
_FOLDED: Final = bytes(_UNPRINTABLE if byte <= 32 or byte == 127 else byte for byte in range(256)).lower()
_REMEMBERED_BYTES: Final = 1024
_ID_DIGITS: Final = 32
_IDS_AT_ONCE: Final = 256
_unused_ids: Final[list[bytes]] = []


def _fields(lines: tuple[bytes, ...]) -> dict[bytes, list[bytes]]:
    fields: dict[bytes, list[bytes]] = {}
    for line in filter(None, lines):
        name, _, value = line.partition(b":")
        fields.setdefault(name.lower(), []).append(value.strip())
    return fields


@lru_cache(256)
def _hop(lines: tuple[bytes, ...], old: bool) -> tuple[bool, list[bytes], frozenset[bytes]]:
    """Whether the connection stays open, the transfer codings, and the other headers that Connection names."""
    fields = _fields(lines)
    named, codings = (
        [token.strip() for value in fields.get(name, ()) for token in value.lower().split(b",")]
        for name in (b"connection", b"transfer-encoding")
    )
    return b"close" not in named and (not old or b"keep-alive" in named), codings, frozenset(named) - _ESSENTIAL


def _without(head: bytes, names: frozenset[bytes]) -> bytes:
    first, *lines = head.split(b"\r\n")
    return b"\r\n".join([first, *(line for line in lines if line.partition(b":")[0].lower() not in names)])


def _is_load_path(target: bytes) -> bool:
    """However it is spelt, since backends normalise paths in different ways."""
    path = unquote(re.sub(rb"^\w+://[^/]*|[?#].*", b"", target).decode("latin-1"))
    return posixpath.normpath("/" + re.sub(r";[^/]*", "", path).lstrip("/")).lower() == LOAD_PATH


class _Meaning(NamedTuple):
    host: bytes | None
    length: int
    keep_alive: bool
    expects: bool
    upgrade: bool
    has_id: bool
    drops: bool  # whether any line has to go
    named: frozenset[bytes]
    added: bytes  # headers to append, up to where the client's address goes


@lru_cache(256)
def _meaning(lines: tuple[bytes, ...], old: bool, scheme: bytes, trusted: bool) -> _Meaning:
    """What a request's lines that concern a proxy say. They take few different values, hence the cache."""
    fields = _fields(lines)
    keep_alive, codings, named = _hop(lines, old)
    added = b""
    hosts = fields.get(b"host", [])
    if not (_HOST.fullmatch(hosts[0]) and len(hosts) == 1 if hosts else old):
        raise BadMessage("the request needs exactly one valid Host header")
    length = int(fields.get(b"content-length", [b""])[0].lstrip(b"0") or 0)
    if codings:
        if old or codings[-1] != b"chunked" or codings.count(b"chunked") > 1 or b"content-length" in fields:
            raise BadMessage("the length of the request is ambiguous")
        if len(codings) > 1:
            raise BadMessage("chunked is the only transfer coding relayed", 501)
        added = b"Transfer-Encoding: chunked\r\n"
        length = CHUNKED
    # Any other upgrade, such as h2c, would open a tunnel for requests that nothing here has looked at.
    asks_websocket = b"upgrade" in named and b",".join(fields.get(b"upgrade", [])).lower() == b"websocket"
    upgrade = asks_websocket and not (old or length)
    if upgrade:
        added += b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
    believed = {name: values for name, values in fields.items() if trusted and name not in named}
    if b"x-forwarded-proto" not in believed:
        added += b"X-Forwarded-Proto: %b\r\n" % scheme
    if hosts and b"x-forwarded-host" not in believed:
        added += b"X-Forwarded-Host: %b\r\n" % hosts[0]
    added += b"X-Forwarded-For: " + b"".join(earlier + b", " for earlier in believed.get(b"x-forwarded-for", []))
    ids = {name for name in fields if re.fullmatch(_ID, name)}
    drops = bool(fields.keys() - ids - {b"host", b"content-length", b"expect"})
    host = hosts[0] if hosts else None
    return _Meaning(host, length, keep_alive, b"expect" in fields, upgrade, bool(ids), drops, named, added)


def values_in(head: bytes) -> Values:
    """The head is split once, and only if a header is asked for."""
    fields: dict[bytes, list[bytes]] = {}

    def values(name: bytes) -> Sequence[bytes]:
        if not fields:
            fields.update(_fields(tuple(head.split(b"\r\n")[1:])))
        return fields.get(name, ())

    return values


def new_id() -> bytes:
    if not _unused_ids:
        digits = randbytes(_IDS_AT_ONCE * _ID_DIGITS // 2).hex().encode()
        _unused_ids.extend(digits[at : at + _ID_DIGITS] for at in range(0, len(digits), _ID_DIGITS))
    return _unused_ids.pop()


def _own_id(raw: bytes) -> bytes | None:
    """The client's, if it has sent one that is safe in any log."""
    first, *others = (value.rstrip(b" \t") for value in _ID_LINES.findall(raw))
    return first if _SANE_ID.fullmatch(first) and not others else None


def _check(head: bytes) -> None:
    try:
        HttpRequestParser(None).feed_data(head)
    except HttpParserUpgrade:
        pass
    except HttpParserError as error:
        raise BadMessage(f"the request is malformed: {error}") from None


class _Headers:
    """All that follows a request line. `passed` is what a backend gets of it, up to where the client's address goes."""

    __slots__ = ("grpc", "meaning", "own_id", "passed", "wants_events")

    def __init__(self, raw: bytes, old: bool, scheme: bytes, trusted: bool) -> None:
        _check((b"PUT / HTTP/1.0" if old else b"PUT / HTTP/1.1") + raw)  # llhttp knows only some methods
        self.meaning = meaning = _meaning(tuple(_OUR_LINES.findall(raw)), old, scheme, trusted)
        self.own_id = _own_id(raw) if meaning.has_id else None
        if meaning.has_id:
            raw = _ID_LINES.sub(b"", raw)
        self.wants_events = b"/event-stream" in raw and _WANTS_EVENTS.search(raw) is not None
        self.grpc = grpc.is_grpc(raw)
        if meaning.drops:
            raw = _DROPPED[trusted].sub(b"", _without(raw, meaning.named) if meaning.named else raw)
        self.passed = raw[:-2] + meaning.added


_recent_headers: Final = lru_cache(256)(_Headers)  # many clients send the same ones with every request


def _check_target(target: bytes) -> None:
    folded = target.translate(_FOLDED)
    if _UNPRINTABLE in folded:
        raise BadMessage("the request is malformed: its target has a control character")
    if not target.startswith(b"/"):  # llhttp takes only ASCII, and backends may take more
        _check(b"PUT %b HTTP/1.1\r\n\r\n" % re.sub(rb"[\x80-\xff]", b"a", target))
    if (_ESCAPE in folded or b"paceline" in folded) and _is_load_path(target):
        raise BadMessage("load reports are not passed on", 404)


class Request:
    """`head` is ready for a backend, but for its `id`, the final empty line, and Host if `host` is None."""

    __slots__ = (
        "expects", "grpc", "head", "host", "id", "idempotent", "keep_alive", "lasting", "length", "method", "old",
        "raw", "target", "upgrade",
    )  # fmt: skip

    def __init__(self, raw: bytes, peer: bytes, scheme: bytes, trusted: bool) -> None:
        line = raw[: raw.find(b"\r\n")]
        try:
            method, target, version = line.split(b" ")
        except ValueError:
            raise BadMessage("the request line is malformed") from None
        self.raw, self.method, self.target = raw, method, target
        self.old = old = version != b"HTTP/1.1"
        if old and version != b"HTTP/1.0":
            known = re.fullmatch(rb"HTTP/\d\.\d", version)
            raise BadMessage("a request line must name HTTP/1.1 or 1.0", 505 if known else 400)
        self.idempotent = method in _IDEMPOTENT
        if not self.idempotent and (method == b"CONNECT" or not _TOKEN.fullmatch(method)):
            raise BadMessage("this method is not relayed", 501 if method == b"CONNECT" else 400)
        rest = raw[len(line) :]
        if len(rest) <= _REMEMBERED_BYTES:
            headers = _recent_headers(rest, old, scheme, trusted)
        else:
            headers = _Headers(rest, old, scheme, trusted)
        _check_target(target)
        meaning = headers.meaning
        self.host, self.length, self.keep_alive = meaning.host, meaning.length, meaning.keep_alive
        self.expects, self.upgrade = meaning.expects, meaning.upgrade
        self.id = headers.own_id or new_id()
        self.lasting = self.upgrade or (headers.wants_events and method == b"GET")
        self.grpc = headers.grpc and method == b"POST"
        if old:
            line = line[:-1] + b"1"
        self.head = b"".join([line, headers.passed, peer, b"\r\n"])


class Reply:
    """`head` is ready for a client, but for the headers about framing and connection, and the final empty line."""

    __slots__ = ("head", "keep_alive", "length", "status")

    def __init__(self, raw: bytes, to_head: bool = False) -> None:
        if not (start := _STATUS_LINE.match(raw)):
            raise BadMessage("the reply is not HTTP/1.1 or 1.0")
        try:
            HttpResponseParser(None).feed_data(raw)
        except HttpParserUpgrade:
            pass
        except HttpParserError as error:
            raise BadMessage(f"the reply is malformed: {error}") from None
        self.status = status = int(start[2])
        parts = _HOP_LINES.split(raw[:-2])
        old = start[1] == b"0"
        stated = LENGTH.search(raw)
        self.keep_alive, codings, named = _hop(tuple(parts[1::2]), old)
        if codings and (codings != [b"chunked"] or stated):
            raise BadMessage("the length of the reply is ambiguous")
        if to_head or status < 200 or status in (204, 304):
            self.length = 0
        else:
            self.length = int(stated[1]) if stated else CHUNKED if codings else UNTIL_CLOSE
        head = b"".join(parts[::2])
        if named:
            head = _without(head, named)
        self.head = b"HTTP/1.1" + head[8:] if old else head


_recent_reply: Final = lru_cache(256)(Reply)


def read_reply(raw: bytes, to_head: bool) -> Reply:
    """At rates where parsing counts, many replies within a second have the same head."""
    return _recent_reply(raw) if len(raw) <= _REMEMBERED_BYTES and not to_head else Reply(raw, to_head)


def has_events(reply_head: bytes) -> bool:
    return _EVENTS.search(reply_head) is not None


def is_stream(reply_head: bytes) -> bool:
    """Whether its pieces are meant to arrive as they are made."""
    return _STREAM.search(reply_head) is not None


def with_id(reply: bytes, request_id: bytes) -> bytes:
    return reply.replace(b"\r\n", b"\r\nX-Request-Id: %b\r\n" % request_id, 1)


def own_reply(status: int, content_type: str, body: bytes, request: bytes, close: bool, wait_s: int = 1) -> bytes:
    """A whole reply of our own. `request` is as much of the request's head as there is."""
    head = (
        f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nContent-Type: {content_type}\r\n"
        f"X-Content-Type-Options: nosniff\r\nContent-Length: {len(body)}\r\n"
    )
    if close:
        head += "Connection: close\r\n"
    if status in (429, 503):
        head += f"Retry-After: {wait_s}\r\n"
    return f"{head}\r\n".encode() + (b"" if request.startswith(b"HEAD ") else body)


def refusal(status: int, reason: str, request: bytes) -> bytes:
    return own_reply(status, "text/plain; charset=utf-8", f"paceline: {reason}\n".encode(), request, close=True)
