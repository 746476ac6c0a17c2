"""A file or standard input as text, a piece at a time, however it is packed and encoded."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import chardet

from paceline_planner import InputError, progress

PIECE = 1 << 20  # characters at a time
LONGEST = 16 * PIECE  # line or JSON object. A trace may hold whole prompts
_STANDARD_INPUT = Path("-")
_GZIP = b"\x1f\x8b"
_HOLE = bytes(8)  # logrotate's copytruncate can leave zeros where the older lines were
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_START = 4096  # bytes that tell the encoding
_FORETELLING = 8  # pieces, after which the length of the whole file can be told from them
_MARGIN = 1.5  # for lines that get longer further on


def _skip_zeros(binary: "io.BufferedReader[Any]") -> None:
    while (ahead := binary.peek(PIECE)).startswith(b"\0"):
        binary.read(len(ahead) - len(ahead.lstrip(b"\0")))


class Source:
    def __init__(self, path: Path, most_lines: int) -> None:
        self.name = "standard input" if path == _STANDARD_INPUT else str(path)
        self._most_lines = most_lines
        self._path = path

    def pieces(self) -> Iterator[str]:
        """Every line ends in \\n, whatever it ended in."""
        try:
            with ExitStack() as stack:
                yield from self._pieces(stack)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{self.name} is a gzip file that is damaged or cut short") from None
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}") from None

    def _pieces(self, stack: ExitStack) -> Iterator[str]:
        piped = self._path == _STANDARD_INPUT
        raw = stack.enter_context(open(sys.stdin.fileno() if piped else self._path, "rb", closefd=not piped))  # noqa: SIM115
        size = os.fstat(raw.fileno()).st_size if raw.seekable() else 0
        task = stack.enter_context(progress.task(f"reading {self.name}", size or None))
        packed = raw.peek(_START).startswith(_GZIP)
        binary = io.BufferedReader(gzip.GzipFile(fileobj=raw)) if packed else raw
        if size and binary.peek(_START).startswith(_HOLE):
            _skip_zeros(binary)
        encoding = chardet.detect(binary.peek(_START)[:_START], include_encodings=_ENCODINGS)["encoding"]
        if encoding is None:
            raise InputError(f"{self.name} is not a text file; unpack it, or save it as CSV")
        text = io.TextIOWrapper(binary, encoding, "replace")
        count = lines = 0
        while piece := text.read(PIECE):
            count += 1
            lines += piece.count("\n")
            task.done = raw.tell() if size else lines
            foretold = lines * size / task.done / _MARGIN if size and count >= _FORETELLING else 0
            if max(lines, foretold) > self._most_lines:
                raise InputError(f"{self.name} goes past the limit of {self._most_lines:,} lines; take a part of it")
            yield piece


def blocks(pieces: Iterable[str], name: str) -> Iterator[list[str]]:
    """Whole lines, without their ends."""
    rest = ""
    count = 0
    for piece in pieces:
        *lines, rest = (rest + piece).split("\n")
        if len(lines[0] if lines else rest) > LONGEST:  # no other can be longer than a piece
            raise InputError(f"{name}, line {count + 1}: it is longer than the limit of {LONGEST:,} characters")
        count += len(lines)
        if lines:
            yield lines
    if rest:
        yield [rest]
