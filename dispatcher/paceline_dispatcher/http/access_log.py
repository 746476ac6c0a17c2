"""One JSON line for each request. A thread does the writing, so a slow disk or a full pipe never delays a request."""

import contextlib
import json
import os
import queue
import sys
import threading
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

from paceline_planner import InputError

_BACKLOG = 50_000


class AccessLog:
    def __init__(self, path: Path, counts: Counter[str]) -> None:
        try:
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
            self._fd = os.dup(sys.stdout.fileno()) if path == Path("-") else os.open(path, flags, 0o640)
        except OSError as error:
            raise InputError(f"access_log: cannot open {path}: {error.strerror}") from None
        self._counts = counts
        self._lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def write(self, response_s: float, **fields: object) -> None:
        """`time` is when the request arrived, so that the log can be replayed as a trace."""
        if self._lines.qsize() >= _BACKLOG:
            self._counts["log_lines_lost"] += 1
            return
        arrived = datetime.fromtimestamp(time.time() - response_s, UTC).isoformat(timespec="microseconds")
        self._lines.put(json.dumps({"time": arrived, **fields, "response_s": round(response_s, 6)}).encode() + b"\n")

    def _drain(self) -> None:
        with contextlib.suppress(OSError), open(self._fd, "wb") as file:
            while (line := self._lines.get()) is not None:
                try:
                    file.write(line)
                    if self._lines.empty():
                        file.flush()
                        time.sleep(0.02)  # gather lines, instead of taking turns with the relay for each one
                except OSError:
                    self._counts["log_lines_lost"] += 1

    def close(self, wait_s: float = 0.0) -> None:
        self._lines.put(None)
        self._thread.join(wait_s)
