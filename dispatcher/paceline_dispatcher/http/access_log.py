"""One JSON line for each request."""

import json
import logging
import os
import time
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

from paceline_dispatcher.outputs import Lines
from paceline_planner import InputError

log = logging.getLogger("paceline")

_ENCODER = json.JSONEncoder(check_circular=False)


@lru_cache(64)
def _clock_at(second: int) -> str:
    return f"{datetime.fromtimestamp(second, UTC):%Y-%m-%dT%H:%M:%S}"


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

    def write(self, response_s: float, fields: dict[str, object]) -> None:
        """`time` is when the request arrived, so that the log can be replayed as a trace."""
        second, microseconds = divmod(time.time_ns() // 1000 - int(1e6 * response_s), 1_000_000)
        start = f'{{"time": "{_clock_at(second)}.{microseconds:06}+00:00", '
        self._lines.put(f'{start}{_ENCODER.encode(fields)[1:-1]}, "response_s": {response_s:.6f}}}\n'.encode())

    def _losing(self, reason: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning("the access log %s is losing lines (%s); requests are not affected", self._path, reason)
