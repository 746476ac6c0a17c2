"""Durations and byte counts as people write them."""

import math
import re

from paceline_planner import limits
from paceline_planner.errors import InputError

_SECONDS = {"": 1.0, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}
_BYTES = {"": 1, "b": 1} | {p + s: 1024**n for n, p in enumerate("kmg", 1) for s in ("", "b", "ib")}
_QUANTITY = re.compile(r"\s*+((?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?)\s*+([a-zµ]*+)\s*+")


def _split(value: object) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(str(value).lower())
    return (float(match[1]), match[2]) if match else (0.0, "?")


def _seconds(value: object) -> float:
    number, unit = _split(value)
    if unit not in _SECONDS:
        raise InputError(f"{value!r} is not a duration; write it like 20ms, 1.5s, 2m or 0.02")
    return number * _SECONDS[unit]


def seconds(value: object) -> float:
    """`20ms`, `1.5 s`, `2m` or a bare number of seconds."""
    duration_s = _seconds(value)
    limits.at_most("seconds", duration_s, limits.LARGEST)
    return duration_s


def seconds_or_never(value: object) -> float:
    """For a time to wait, where `1e99` is a way to say "never" and means the same as the limit."""
    return float(limits.LARGEST) if limits.LARGEST < _seconds(value) < math.inf else seconds(value)


def byte_count(value: object) -> int:
    """`64KB`, `1 MiB` or a bare number of bytes. A kilobyte is 1,024 bytes."""
    number, unit = _split(value)
    if unit not in _BYTES:
        raise InputError(f"{value!r} is not a size; write it like 64KB, 1MB or 65536")
    limits.at_most("bytes", number * _BYTES[unit], limits.LARGEST)
    return int(number * _BYTES[unit])


def show(duration_s: float | None) -> str:
    if duration_s is None:
        return "–"
    if duration_s >= 1:
        return f"{duration_s:.3f} s"
    return f"{duration_s * 1e3:.{1 if duration_s >= 0.01 else 2}f} ms"


def show_share(share: float | None) -> str:
    """Only all is 100%, and only none is 0%."""
    if share is None:
        return "–"
    return "under 1%" if 0 < share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"
