"""The header with which a proxy in front names the client of a connection, in versions 1 and 2. No I/O.

See https://www.haproxy.org/download/2.8/doc/proxy-protocol.txt.
"""

import ipaddress
import re

from paceline_dispatcher.http.bodies import BadMessage

_TEXT, _BINARY = b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n"
_SHORTEST_TEXT, _LONGEST_TEXT = len(b"PROXY UNKNOWN\r\n"), 107
_FIXED_BYTES = 16  # of the binary form, which end with the length of the rest
_LINE = re.compile(rb"PROXY (?:UNKNOWN[ -~]*|TCP[46] ([0-9a-fA-F:.]+) [0-9a-fA-F:.]+ \d{1,5} \d{1,5})\r\n")
_LOCAL, _PROXIED = 0x20, 0x21
_ADDRESS_BYTES = {1: 4, 2: 16}  # by family
_MALFORMED = "the PROXY header is malformed"


def missing(start: bytes) -> int:
    """How many more bytes are sure to belong to the header. What follows it may be TLS, and must stay unread."""
    if _BINARY.startswith(start[: len(_BINARY)]):
        if len(start) < _FIXED_BYTES:
            return _FIXED_BYTES - len(start) if start else _SHORTEST_TEXT
        return _FIXED_BYTES + int.from_bytes(start[_FIXED_BYTES - 2 : _FIXED_BYTES]) - len(start)
    if not _TEXT.startswith(start[: len(_TEXT)]):
        raise BadMessage("a trusted proxy must begin with the PROXY header, since proxy_protocol is on")
    if start.endswith(b"\n"):
        return 0
    if len(start) >= _LONGEST_TEXT:
        raise BadMessage(_MALFORMED)
    return 1 if start.endswith(b"\r") else 2


def client_in(header: bytes) -> str | None:
    """None if the proxy speaks for itself, as in a health check, or does not know."""
    source: str | bytes
    if line := _LINE.fullmatch(header):
        if line[1] is None:
            return None
        source = line[1].decode()
    elif header.startswith(_BINARY) and header[12] in (_LOCAL, _PROXIED):
        size = _ADDRESS_BYTES.get(header[13] >> 4)
        if header[12] == _LOCAL or size is None:
            return None
        if len(header) < _FIXED_BYTES + 2 * size + 4:  # two addresses and two ports
            raise BadMessage(_MALFORMED)
        source = header[_FIXED_BYTES : _FIXED_BYTES + size]
    else:
        raise BadMessage(_MALFORMED)
    try:
        address = ipaddress.ip_address(source)
    except ValueError:
        raise BadMessage(_MALFORMED) from None
    return str(getattr(address, "ipv4_mapped", None) or address)
