"""The counts of one server.

A probe reaches whichever process accepts it, and has to be answered for all of them, so they share their counts where
they can. Each has its own count of requests in flight, so that the requests of one that was killed can be written off.
"""

import contextlib
import logging
import multiprocessing
import os
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from paceline_workers.report import LoadReport

if TYPE_CHECKING:
    from paceline_workers.sharing import SharedMemory

log = logging.getLogger("paceline")

_ARRIVALS, _COMPLETIONS, _BUSY_S, _CHANGED_AT, _SEATS_USED, _FIRST_SEAT = range(6)  # doubles, which cannot overflow
_SEATS = 4096  # processes of one server
_BYTES = 8 * (_FIRST_SEAT + _SEATS)
_ADDRESSES = 64  # each keeps a file open, and behind proxy middleware a client's header can name a new one


def _share(address: str) -> "SharedMemory":
    try:
        from paceline_workers.sharing import SharedMemory
    except ImportError:
        raise OSError("this system has no fcntl") from None
    return SharedMemory(address, _BYTES, _SEATS)


class Meter:
    """One process's hold on the counts. Get it from `meter_at`."""

    def __init__(self, address: str, lock: threading.RLock, has_siblings: bool) -> None:
        self._lock = lock
        self._shared: SharedMemory | None = None
        self._sees_all = True
        try:
            self._shared = _share(address)
        except OSError as error:
            if has_siblings or multiprocessing.parent_process():
                self._sees_all = False
                log.warning("the load report counts only this process, as it cannot share with others: %s", error)
        self._cells = memoryview(self._shared.memory if self._shared else bytearray(_BYTES)).cast("d")
        self._seat = self._shared.seat if self._shared else 0
        with self._shared.locked() if self._shared else contextlib.nullcontext():
            self._cells[_SEATS_USED] = max(self._cells[_SEATS_USED], self._seat + 1)
            self._in_flight()[self._seat] = 0

    def _in_flight(self) -> "memoryview[float]":
        """By seat."""
        return self._cells[_FIRST_SEAT : _FIRST_SEAT + int(self._cells[_SEATS_USED])]

    @contextlib.contextmanager
    def _up_to_date(self, slots: int | None) -> Iterator[None]:
        with self._lock, self._shared.locked() if self._shared else contextlib.nullcontext():
            now = time.monotonic()
            in_service = min(sum(self._in_flight()), slots or 0)
            self._cells[_BUSY_S] += in_service * max(0, now - self._cells[_CHANGED_AT])
            self._cells[_CHANGED_AT] = now
            yield

    def begin(self, slots: int | None) -> None:
        with self._up_to_date(slots):
            self._cells[_ARRIVALS] += 1
            self._in_flight()[self._seat] += 1

    def end(self, slots: int | None) -> None:
        with self._up_to_date(slots):
            self._cells[_COMPLETIONS] += 1
            self._in_flight()[self._seat] -= 1

    def report(self, slots: int | None) -> LoadReport:
        with self._up_to_date(slots):
            in_flight = self._in_flight()
            for seat, count in enumerate(in_flight):
                if count and seat != self._seat and self._shared and self._shared.is_empty(seat):
                    in_flight[seat] = 0
            report = LoadReport(int(sum(in_flight)), slots)
            if self._sees_all:  # totals that jumped from one process's to another's would look like other senders
                report.arrivals = int(self._cells[_ARRIVALS])
                report.completions = int(self._cells[_COMPLETIONS])
                report.busy_seconds = self._cells[_BUSY_S] if slots else None  # or waiting would look like service
            return report


# By process id, as a fork starts afresh. A process's meters have one lock, so that it never waits for one file while it
# holds another, which the kernel can take for a deadlock. It is re-entrant, as a collected reply may end its request.
_open: dict[int, tuple[threading.RLock, dict[str, Meter]]] = {}


def meter_at(address: object, has_siblings: bool = False) -> Meter:
    """Opens it at a process's first request: only then is the process past forking, and its address known."""
    lock, meters = _open.setdefault(os.getpid(), (threading.RLock(), {}))
    key = str(address)
    if key not in meters:
        with lock:
            if len(meters) >= _ADDRESSES and key not in meters:
                key = "any other"
            if key not in meters:
                meters[key] = Meter(key, lock, has_siblings)
    return meters[key]
