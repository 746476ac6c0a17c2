"""One JSON line for each request."""

import json
import logging
import os
import time
from datetime import UTC, datetime
from pathlib import Path

from paceline_dispatcher.outputs import Lines
from paceline_planner import InputError

log = logging.getLogger("paceline")


def _open(path: Path) -> int:
    if path == Path("-"):
        return os.dup(1)
    # To open a named pipe only for writing would wait until it has a reader.
    return os.open(path, (os.O_RDWR if path.is_fifo() else os.O_WRONLY) | os.O_APPEND | os.O_CREAT, 0o640)


class AccessLog:
    def __init__(self, path: Path) -> None:
        try:
            self._lines = Lines(_open(path), self._losing, gather_s=0.02)
        except OSError as error:
            raise InputError(f"access_log: cannot open {path}: {error.strerror}") from None
        self.close = self._lines.close
        self._path = path
        self._warned = False

    def write(self, response_s: float, **fields: object) -> None:
        """`time` is when the request arrived, so that the log can be replayed as a trace."""
        arrived = datetime.fromtimestamp(time.time() - response_s, UTC).isoformat(timespec="microseconds")
        self._lines.put(json.dumps({"time": arrived, **fields, "response_s": round(response_s, 6)}).encode() + b"\n")

    def _losing(self, reason: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning("the access log %s is losing lines (%s); requests are not affected", self._path, reason)
