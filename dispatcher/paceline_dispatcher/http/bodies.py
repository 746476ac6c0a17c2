"""Where a message's body ends (RFC 9112, sections 6 and 7). No I/O.

Chunked bodies are decoded strictly and encoded anew, so the next hop never sees framing that it could read differently.
"""

import math
import re
from typing import Final

_SIZE_LINE: Final = re.compile(rb"0*([0-9a-fA-F]{1,15})[ \t]*(?:;[\t -~\x80-\xff]*)?")
_ONE_CHUNK: Final = re.compile(rb"([1-9a-f][0-9a-f]{0,7})\r\n")
_FIELD: Final = re.compile(rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+:[\t -~\x80-\xff]*")
# A recipient that merges trailers into headers must not be handed these.
_NOT_A_TRAILER: Final = re.compile(
    rb"^(?:content-length|transfer-encoding|host|connection|forwarded|x[-_]forwarded[-_][^:]*):.*\n", re.I | re.M
)
LAST_CHUNK: Final = b"0\r\n\r\n"


class BadMessage(Exception):
    """A message that cannot be relayed. `status` is the answer if a client sent it."""

    def __init__(self, reason: str, status: int = 400) -> None:
        super().__init__(reason)
        self.status = status


def check_size(size: int, most: float) -> None:
    if size > most:
        raise BadMessage(f"the request's body is over the limit of {most:.0f} bytes (limits.body_bytes)", 413)


def chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data) if data else b""


def last_chunk(trailers: bytes) -> bytes:
    """`trailers` are whole lines."""
    return b"0\r\n%b\r\n" % _NOT_A_TRAILER.sub(b"", trailers)


def trailers_in(last_piece: bytes) -> bytes:
    """Of a chunked body as we encode it, which has its end all in one piece. Each follows a line end."""
    return last_piece[last_piece.rfind(b"\n0\r\n") + 1 :]


class Body:
    """Ends when the connection does. With `chunked`, the output is in chunks."""

    __slots__ = ("chunked", "done")

    def __init__(self, chunked: bool = False) -> None:
        self.chunked = chunked
        self.done = False

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        """What to pass on, and what lies beyond the end of the body."""
        return chunk(data) if self.chunked else data, b""


class Sized(Body):
    __slots__ = ("_left",)

    def __init__(self, length: int) -> None:
        super().__init__()
        self._left = length

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        taken = min(self._left, len(data))
        self._left -= taken
        self.done = not self._left
        return data[:taken], data[taken:]


class Chunked(Body):
    """Chunk extensions are dropped. `limit` bounds a size line, and the trailers together. `most` bounds the body."""

    __slots__ = ("_expects", "_left", "_limit", "_most", "_partial", "_size", "_trailers")

    def __init__(self, limit: int, chunked: bool = True, most: float = math.inf) -> None:
        super().__init__(chunked)
        self._most = most
        self._size = 0
        self._limit = limit
        self._left = 0
        self._expects = "size"
        self._partial = bytearray()
        self._trailers = bytearray()

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        if self._expects == "size" and not (self._partial or self._left) and (start := _ONE_CHUNK.match(data)):
            # A streamed token comes as one whole chunk, which is then already as we would encode it.
            size = int(start[1], 16)
            if len(data) == start.end() + size + 2 and data.endswith(b"\r\n") and start.end() <= self._limit:
                self._size += size
                check_size(self._size, self._most)
                return data if self.chunked else data[start.end() : -2], b""
        pieces = []
        at = 0
        while at < len(data) and not self.done:
            if self._left:
                pieces.append(data[at : at + self._left])
                at += len(pieces[-1])
                self._left -= len(pieces[-1])
                continue
            end = data.find(b"\n", at) + 1 or len(data)
            self._partial += data[at:end]
            at = end
            if len(self._partial) + len(self._trailers) > self._limit:
                raise BadMessage("a chunk's size line or the trailers are too long")
            if self._expects == "end" and not b"\r\n".startswith(self._partial):
                raise BadMessage("a chunk is longer than its stated size")
            if self._partial.endswith(b"\n"):
                self._line(bytes(self._partial))
                self._partial.clear()
        out = b"".join(pieces)
        if self.chunked:
            out = chunk(out) + (last_chunk(self.trailers) if self.done else b"")
        return out, data[at:]

    def _line(self, line: bytes) -> None:
        if not line.endswith(b"\r\n"):
            raise BadMessage("a line in a chunked body does not end with CRLF")
        if self._expects == "end":
            self._expects = "size"
        elif self._expects == "size":
            if not (size := _SIZE_LINE.fullmatch(line[:-2])):
                raise BadMessage("a chunk has no valid size")
            self._left = int(size[1], 16)
            self._size += self._left
            check_size(self._size, self._most)
            self._expects = "end" if self._left else "trailer"
        elif line == b"\r\n":
            self.done = True
        elif not _FIELD.fullmatch(line[:-2]):
            raise BadMessage("a trailer is malformed")
        else:
            self._trailers += line

    @property
    def trailers(self) -> bytes:
        return bytes(self._trailers)
