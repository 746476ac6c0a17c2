"""What a proxy has to know of gRPC: its statuses, its deadline and its health check. No I/O.

See https://github.com/grpc/grpc/blob/master/doc/PROTOCOL-HTTP2.md.
"""

import math
import re
from typing import Final
from urllib.parse import quote

OK, DEADLINE_EXCEEDED, RESOURCE_EXHAUSTED, UNIMPLEMENTED, INTERNAL, UNAVAILABLE = 0, 4, 8, 12, 13, 14
HEALTH_PATH: Final = "/grpc.health.v1.Health/Check"
CONTENT_TYPE: Final = b"application/grpc"

# The HTTP status that stands for each gRPC status, from OK to UNAUTHENTICATED.
_STATUSES: Final = (200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401)
_OF_CODE: Final = {b"%d" % code: status for code, status in enumerate(_STATUSES)}
# The gRPC status for each refusal of our own. Any other is UNAVAILABLE.
_OF_REFUSAL: Final = {
    400: INTERNAL,
    404: UNIMPLEMENTED,
    408: DEADLINE_EXCEEDED,
    413: RESOURCE_EXHAUSTED,
    414: RESOURCE_EXHAUSTED,
    431: RESOURCE_EXHAUSTED,
    501: UNIMPLEMENTED,
    504: DEADLINE_EXCEEDED,
}
# gRPC-Web is left out: it has its status in the body.
_IS_GRPC: Final = re.compile(rb"\r\n(?i:content-type):[ \t]*application/grpc[ \t]*[+;\r]")
_STATUS: Final = re.compile(rb"\r\ngrpc-status:[ \t]*(\d*)", re.I)
_TIMEOUT: Final = re.compile(rb"\r\n(?i:grpc-timeout):[ \t]*(\d{1,9})([HMSmun])[ \t]*(?=\r)")
_UNITS_S: Final = {b"u": 1e-6, b"m": 1e-3, b"S": 1.0, b"M": 60.0, b"H": 3600.0, b"n": 1e-9}
_MOST_UNITS: Final = 99_999_999
_HEALTH: Final = {b"": "UNKNOWN", b"\x08\x01": "SERVING", b"\x08\x02": "NOT_SERVING", b"\x08\x03": "SERVICE_UNKNOWN"}
PREFIX_BYTES: Final = 5  # of a message: whether it is compressed, and its length
_LONGEST_NAME: Final = 160


def is_grpc(head: bytes) -> bool:
    return head.find(CONTENT_TYPE) > 0 and _IS_GRPC.search(head) is not None


def class_name(target: bytes) -> str:
    """Each method is a request class, even if its name looks like an identifier."""
    return "POST " + target[:_LONGEST_NAME].partition(b"?")[0].decode("latin-1")


def http_status(code: bytes) -> int:
    """A call that ends without a known status has failed."""
    return _OF_CODE.get(code, 500)


def status_in(lines: bytes) -> int:
    """The HTTP status that stands for the gRPC status in a head or in trailers."""
    found = _STATUS.search(lines)
    return http_status(found[1] if found else b"")


def timeout_s(head: bytes) -> float | None:
    found = _TIMEOUT.search(head)
    return int(found[1]) * _UNITS_S[found[2]] if found else None


def with_timeout(head: bytes, left_s: float) -> bytes:
    """It is rounded up, so that the backend does not give up before we do."""
    unit = next((unit for unit, unit_s in _UNITS_S.items() if left_s / unit_s < _MOST_UNITS), b"H")
    count = min(max(math.ceil(left_s / _UNITS_S[unit]), 1), _MOST_UNITS)
    return _TIMEOUT.sub(b"\r\ngrpc-timeout: %d%b" % (count, unit), head)


def ending(status: int, reason: str) -> bytes:
    """The lines that end a call for which an HTTP client would get that status."""
    code = _OF_REFUSAL.get(status, UNAVAILABLE)
    message = quote(f"paceline: {reason}", safe=" :;,/'()")
    return f"grpc-status: {code}\r\ngrpc-message: {message}\r\n".encode()


def refusal(status: int, reason: str) -> bytes:
    head = b"HTTP/1.1 200 OK\r\nContent-Type: %b\r\nContent-Length: 0\r\nConnection: close\r\n" % CONTENT_TYPE
    return head + ending(status, reason) + b"\r\n"


def framed(message: bytes) -> bytes:
    return len(message).to_bytes(PREFIX_BYTES) + message


def health_request(service: str) -> bytes:
    """A HealthCheckRequest, which has the one field. A name has less than 128 bytes, so its length takes one."""
    name = service.encode()
    return framed(b"\n" + bytes([len(name)]) + name if name else b"")


def health_problem(status: int, body: bytes, service: str) -> str | None:
    """What is wrong, by the answer to that request."""
    if status == 404:
        return f"its gRPC health check does not know the service {service!r}"
    if status == 501:
        return "it does not have the service grpc.health.v1.Health"
    answer = _HEALTH.get(body[PREFIX_BYTES : PREFIX_BYTES + 2]) if status == 200 and body else None
    if answer is None:
        return "its gRPC health check failed"
    return None if answer == "SERVING" else f"its gRPC health check answered {answer}"
