"""Everything that a serving process writes. Threads do the writing, so no disk or pipe can delay a request."""

import atexit
import errno
import io
import logging
import os
import queue
import select
import stat
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable

counts = Counter(log_lines_lost=0)  # of the whole process

_BACKLOG_BYTES = 16 << 20
_AT_ONCE = 4096  # bytes of whole lines. A pipe keeps so many together, even beside another process that writes to it
_TO_A_FILE = 32 * 1024  # each write makes the relay give up the interpreter for a moment
_GIVEN_UP_MS = 10_000  # after which an output that has been closed no longer waits for its reader
_AT_EXIT_S = 1.0


class Lines:
    """Writes lines to a file descriptor, which it owns. Those that cannot be written are dropped and counted."""

    def __init__(self, descriptor: int, on_loss: Callable[[str], None], gather_s: float = 0.0) -> None:
        """With `gather_s`, the thread rests after each write, instead of taking turns with the relay for each line."""
        self._gather_s = gather_s
        self._descriptor = descriptor
        self._at_once = _TO_A_FILE if stat.S_ISREG(os.fstat(descriptor).st_mode) else _AT_ONCE
        self._on_loss = on_loss
        self._closed = self._given_up = self._torn = False
        self._put_bytes = self._taken_bytes = 0
        self._lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._writable = select.poll()
        self._writable.register(descriptor, select.POLLOUT)
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def put(self, line: bytes) -> None:
        if self._put_bytes - self._taken_bytes > _BACKLOG_BYTES:
            return self._lost(1, "it cannot keep up")
        self._put_bytes += len(line)
        self._lines.put(line)

    def _lost(self, lines: int, reason: str) -> None:
        counts["log_lines_lost"] += lines
        self._on_loss(reason)

    def _drain(self) -> None:
        gathered = b""
        while (line := self._lines.get()) is not None:
            self._taken_bytes += len(line)
            if len(gathered) + len(line) > self._at_once:
                self._write(gathered)
                gathered = b""
            gathered += line
            if self._lines.empty():
                self._write(gathered)
                gathered = b""
                time.sleep(self._gather_s)
        self._write(gathered)
        os.close(self._descriptor)

    def _write(self, lines: bytes) -> None:
        """A line that was cut short is ended first, so that it does not spoil the next."""
        data = b"\n" * self._torn + lines
        try:
            while data:
                self._await_reader()
                written = os.write(self._descriptor, data)
                self._torn = data[written - 1 : written] != b"\n"
                data = data[written:]
        except OSError as error:
            self._lost(min(data.count(b"\n"), lines.count(b"\n")), str(error.strerror))

    def _await_reader(self) -> None:
        while not (self._given_up or self._writable.poll(_GIVEN_UP_MS)):
            self._given_up = self._closed
        if self._given_up:
            raise OSError(errno.ETIMEDOUT, "nobody reads it")

    def close(self, wait_s: float = 0.0) -> None:
        self._closed = True
        self._lines.put(None)
        self._thread.join(wait_s)


class _Text(io.TextIOBase):
    """Stands in for standard output or standard error."""

    def __init__(self, descriptor: int) -> None:
        self.lines = Lines(os.dup(descriptor), lambda reason: None)
        self._unended = ""

    def write(self, text: str) -> int:
        *lines, self._unended = (self._unended + text).split("\n")
        for line in lines:
            self.lines.put(f"{line}\n".encode(errors="replace"))
        return len(text)


def unblock() -> None:
    """From now on, neither printing nor logging waits for a reader."""
    before = sys.stderr
    sys.stdout.flush()
    sys.stdout, sys.stderr = _Text(1), _Text(2)
    for handler in logging.getLogger().handlers:
        if isinstance(handler, logging.StreamHandler) and handler.stream is before:
            handler.setStream(sys.stderr)
    atexit.register(finish)


def finish() -> None:
    """Give what has been printed a moment to be written."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, _Text):
            stream.lines.close(_AT_EXIT_S)


def for_child() -> io.FileIO:
    """A pipe for a child's output, which joins our standard error. Close it once the child has started."""
    reading, writing = os.pipe()

    def pass_on() -> None:
        with open(reading, errors="replace") as lines:
            for line in lines:
                sys.stderr.write(line)

    threading.Thread(target=pass_on, daemon=True).start()
    return io.FileIO(writing, "w")
