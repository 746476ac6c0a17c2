"""One JSON line for each request. A thread does the writing, so a slow disk or a full pipe never delays a request."""

import json
import logging
import os
import queue
import sys
import threading
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

from paceline_planner import InputError

log = logging.getLogger("paceline")

_BACKLOG = 50_000
_AT_ONCE = 4096  # bytes of whole lines. A pipe keeps so many together, even beside another process that writes to it


class AccessLog:
    def __init__(self, path: Path, counts: Counter[str]) -> None:
        try:
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
            self._fd = os.dup(sys.stdout.fileno()) if path == Path("-") else os.open(path, flags, 0o640)
        except OSError as error:
            raise InputError(f"access_log: cannot open {path}: {error.strerror}") from None
        self._path = path
        self._counts = counts
        self._warned = self._torn = False
        self._lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def write(self, response_s: float, **fields: object) -> None:
        """`time` is when the request arrived, so that the log can be replayed as a trace."""
        if self._lines.qsize() >= _BACKLOG:
            return self._lost(1, "it cannot keep up")
        arrived = datetime.fromtimestamp(time.time() - response_s, UTC).isoformat(timespec="microseconds")
        self._lines.put(json.dumps({"time": arrived, **fields, "response_s": round(response_s, 6)}).encode() + b"\n")

    def _lost(self, lines: int, reason: str | None) -> None:
        self._counts["log_lines_lost"] += lines
        if not self._warned:
            self._warned = True
            log.warning("the access log %s is losing lines (%s); requests are not affected", self._path, reason)

    def _drain(self) -> None:
        gathered = b""
        while (line := self._lines.get()) is not None:
            if len(gathered) + len(line) > _AT_ONCE:
                self._put(gathered)
                gathered = b""
            gathered += line
            if self._lines.empty():
                self._put(gathered)
                gathered = b""
                time.sleep(0.02)  # gather lines, instead of taking turns with the relay for each one
        self._put(gathered)
        os.close(self._fd)

    def _put(self, lines: bytes) -> None:
        """A line that was cut short is ended first, so that it does not spoil the next."""
        data = b"\n" * self._torn + lines
        try:
            while data:
                written = os.write(self._fd, data)
                self._torn = data[written - 1 : written] != b"\n"
                data = data[written:]
        except OSError as error:
            self._lost(min(data.count(b"\n"), lines.count(b"\n")), error.strerror)

    def close(self, wait_s: float = 0.0) -> None:
        self._lines.put(None)
        self._thread.join(wait_s)
