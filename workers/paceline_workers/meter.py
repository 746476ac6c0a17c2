"""Counts for one server, shared by its processes through a small memory-mapped file.

A probe reaches whichever process accepts it, and has to be answered for all of them. Each process has its own row of
requests in flight, so that the requests of one that was killed can be written off.
"""

import atexit
import contextlib
import fcntl
import hashlib
import mmap
import os
import stat
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from paceline_workers.report import LoadReport

_ARRIVALS, _COMPLETIONS, _IN_FLIGHT, _BUSY_NS, _CHANGED_NS, _ROWS, _FIRST_ROW = range(7)  # then (pid, in flight) pairs
_BYTES = 64 * 1024


def _alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError:
        return False
    return True


def _folder() -> Path:
    folder = Path(tempfile.gettempdir(), f"paceline-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or not stat.S_ISDIR(found.st_mode) or found.st_mode & 0o077:
        raise PermissionError(f"{folder} must be a folder that only this user can open; remove it or set TMPDIR")
    return folder


class Meter:
    """Processes with the same parent that listen on the same address are one server."""

    def __init__(self, address: object, slots: int | None) -> None:
        self._slots = slots
        self._pid = os.getpid()
        self._lock = threading.Lock()
        self._path = _folder() / hashlib.sha256(f"{os.getppid()} {address}".encode()).hexdigest()[:24]
        self._fd = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
        os.ftruncate(self._fd, _BYTES)
        self._cells = memoryview(mmap.mmap(self._fd, _BYTES)).cast("q")
        with self._locked() as cells:
            self._write_off_dead()
            self._row = next((row for row in self._rows() if not _alive(cells[row])), self._rows().stop)
            if self._row == self._rows().stop:
                cells[_ROWS] += 1
            cells[self._row] = self._pid
        atexit.register(self._leave)

    def _rows(self) -> range:
        return range(_FIRST_ROW, _FIRST_ROW + 2 * self._cells[_ROWS], 2)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[memoryview]:
        with self._lock:
            fcntl.flock(self._fd, fcntl.LOCK_EX)
            try:
                cells = self._cells
                now = time.monotonic_ns()
                cells[_BUSY_NS] += min(cells[_IN_FLIGHT], self._slots or 0) * max(0, now - cells[_CHANGED_NS])
                cells[_CHANGED_NS] = now
                yield cells
            finally:
                fcntl.flock(self._fd, fcntl.LOCK_UN)

    def _write_off_dead(self) -> None:
        cells = self._cells
        for row in self._rows():
            if cells[row + 1] and not _alive(cells[row]):
                cells[_IN_FLIGHT] -= cells[row + 1]
                cells[row + 1] = 0

    def _leave(self) -> None:
        if os.getpid() == self._pid:
            with self._locked() as cells:
                if not any(_alive(cells[row]) for row in self._rows() if row != self._row):
                    self._path.unlink(missing_ok=True)

    def _count(self, counter: int, step: int) -> None:
        with self._locked() as cells:
            cells[counter] += 1
            cells[_IN_FLIGHT] += step
            cells[self._row + 1] += step

    def begin(self) -> None:
        self._count(_ARRIVALS, 1)

    def end(self) -> None:
        self._count(_COMPLETIONS, -1)

    def report(self) -> LoadReport:
        with self._locked() as cells:
            self._write_off_dead()
            busy_s = cells[_BUSY_NS] / 1e9 if self._slots else None  # without slots, waiting looks like service
            return LoadReport(cells[_IN_FLIGHT], self._slots, cells[_ARRIVALS], cells[_COMPLETIONS], busy_s)
