"""A body between a client and a backend: in memory while it is small, then in a temporary file.

A client's departure shows only after everything that it sent. So a waiting request's body has to be read on.
And a reply is taken at its backend's pace, so that a slow client does not keep a worker.
"""

import contextlib
import os
import tempfile
from collections import deque
from dataclasses import dataclass
from typing import IO

_IN_MEMORY = 256 * 1024
_PIECE = 256 * 1024  # read back at a time
_STEP, _STEPS = 32 << 20, 4  # so about 128 MB of one reply are kept


@dataclass(slots=True)
class Disk:
    """What all spools together may still write. Past that, clients are made to wait."""

    free: int = 1 << 30


class Spool:
    __slots__ = ("_disk", "_file", "_filed", "_read", "_tail", "size", "whole")

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._file: IO[bytes] | None = None
        self._filed = 0  # bytes in the file, which come before the tail
        self._tail = bytearray()
        self._read = 0
        self.size = 0  # of all that was ever added
        self.whole = True  # whether all of that is still here

    @property
    def unread(self) -> int:
        return self._filed + len(self._tail) - self._read

    @property
    def full(self) -> bool:
        return len(self._tail) > _IN_MEMORY

    def add(self, data: bytes) -> None:
        self._tail += data
        self.size += len(data)

    def spill(self) -> None:
        """Move what is in memory to the file. If that cannot be done, the spool stays full."""
        if self.full and self._disk.free >= len(self._tail):
            with contextlib.suppress(OSError):
                self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                written = os.pwrite(self._file.fileno(), self._tail, self._filed)
                del self._tail[:written]
                self._filed += written
                self._disk.free -= written

    def read(self) -> bytes:
        """The next piece."""
        if self._file and self._read < self._filed:
            data = os.pread(self._file.fileno(), min(_PIECE, self._filed - self._read), self._read)
        else:
            data = bytes(self._tail[self._read - self._filed :])
        self._read += len(data)
        return data

    def rewind(self) -> None:
        self._read = 0

    def clear(self) -> None:
        if self._file:
            self._file.close()
            self._disk.free += self._filed
        self._file = None
        self._filed = self._read = 0
        self._tail.clear()
        self.whole = False


class Backlog:
    """What a slow client has yet to read of a reply. It is kept in several spools, so that room comes free in steps."""

    __slots__ = ("_disk", "_spools")

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._spools: deque[Spool] = deque()

    def __bool__(self) -> bool:
        return bool(self._spools)

    @property
    def full(self) -> bool:
        return len(self._spools) > _STEPS or any(spool.full for spool in self._spools)

    def add(self, data: bytes) -> None:
        if not self._spools or self._spools[-1].size >= _STEP:
            self._spools.append(Spool(self._disk))
        self._spools[-1].add(data)
        self._spools[-1].spill()

    def read(self) -> bytes:
        data = self._spools[0].read()
        if not self._spools[0].unread:
            self._spools.popleft().clear()
        return data

    def clear(self) -> None:
        while self._spools:
            self._spools.pop().clear()
