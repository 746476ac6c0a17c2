"""Heads, between HTTP/2's fields and the lines of HTTP/1.1 (RFC 9113, sections 8.2 and 8.3). No I/O.

nghttp2 has already refused fields with CR, LF or NUL, those that belong to a connection, and a content-length that
disagrees with the data. The lines that come out are then checked like those of any HTTP/1.1 message.
"""

import re
from collections.abc import Iterable, Sequence
from http import HTTPStatus
from typing import Final

from paceline_dispatcher.http import grpc
from paceline_dispatcher.http.addressing import origin_form
from paceline_dispatcher.http.bodies import Body, Chunked, Sized
from paceline_dispatcher.http.heads import LENGTH

Field = tuple[bytes, bytes]

_NOT_IN_HTTP2: Final = rb"connection|host|keep-alive|proxy-connection|te|transfer-encoding|upgrade"
_FIELD: Final = re.compile(rb"\r\n(?!(?:%b):)([^:\r]+):[ \t]*((?:[^\r]*[^\r \t])?)" % _NOT_IN_HTTP2, re.I)
_HOST: Final = re.compile(rb"\r\nhost:[ \t]*([^\r \t]*)", re.I)
_IS_CHUNKED: Final = b"\r\nTransfer-Encoding: chunked\r\n"  # as the relay itself writes it, in place of any other
_STATUS_LINES: Final = {
    b"%d" % status: f"HTTP/1.1 {status.value} {status.phrase}\r\n".encode() for status in HTTPStatus
}
_COLON: Final = ord(":")
_ANY_TRAILERS: Final = 1 << 30  # bytes. Their size was checked where they came in


def lines_of(fields: Iterable[Field]) -> bytes:
    return b"".join([b"%b: %b\r\n" % field for field in fields])


def request_head(fields: Sequence[Field]) -> bytes:
    """Without the final empty line. A Host that disagrees with the authority stays, and gets the request refused."""
    pseudo = {b":authority": b""}
    cookies = []
    others = []
    for field in fields:
        name, value = field
        if name[0] == _COLON:
            pseudo[name] = value
        elif name == b"cookie":
            cookies.append(value)
        elif name != b"host" or value.lower() != pseudo[b":authority"].lower():
            others.append(field)
    if authority := pseudo[b":authority"]:
        others.insert(0, (b"host", authority))
    if cookies:
        others.append((b"cookie", b"; ".join(cookies)))
    return b"%b %b HTTP/1.1\r\n%b" % (pseudo[b":method"], pseudo.get(b":path", authority), lines_of(others))


def reply_head(fields: Sequence[Field]) -> bytes:
    """Without the final empty line. The status is the only pseudo-header, and so comes first."""
    status = fields[0][1]
    return (_STATUS_LINES.get(status) or b"HTTP/1.1 %b \r\n" % status) + lines_of(fields[1:])


def fields_of(lines: bytes) -> list[Field]:
    """Those of each line that follows a line end. nghttp2 puts their names in lower case."""
    return _FIELD.findall(lines)


def request_fields(head: bytes, scheme: bytes, authority: str) -> list[Field]:
    """`authority` stands in for an empty Host."""
    method, target, _ = head.split(b" ", 2)
    host = _HOST.search(head)
    fields = [
        (b":method", method),
        (b":scheme", scheme),
        (b":authority", (host and host[1]) or authority.encode()),
        (b":path", origin_form(target)),
        *fields_of(head),
    ]
    if grpc.is_grpc(head):
        fields.append((b"te", b"trailers"))
    return fields


def reply_fields(head: bytes) -> list[Field]:
    status = head[9:12]
    if status == b"204" or status < b"200":  # HTTP/1.1 clients overlook a length here, and HTTP/2 clients do not
        head = LENGTH.sub(b"", head)
    return [(b":status", status), *fields_of(head)]


def body_after(head: bytes) -> Body | None:
    """What takes the framing off the body that follows a head of the relay's own. None if there is no body."""
    if _IS_CHUNKED in head:
        return Chunked(_ANY_TRAILERS, chunked=False)
    stated = LENGTH.search(head)
    length = int(stated[1]) if stated else 0
    return Sized(length) if length else None
