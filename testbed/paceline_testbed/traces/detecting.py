"""Which format wrote some lines."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from pydantic_core import from_json

from paceline_testbed.traces import nginx
from paceline_testbed.traces.entries import UNREADABLE, Format
from paceline_testbed.traces.formats import FORMATS

_SAMPLED = 40  # lines, spread evenly
_LONGEST = 20_000  # characters. Patterns that do not fit are slow to find that out on a long line
_WRAPPED = re.compile(r'"stream": ?"std(?:out|err)"|"__REALTIME_TIMESTAMP"')


class Detected(NamedTuple):
    format: Format
    detail: tuple[bool, bool, bool]  # whether it gives backends, durations, and fractions of a second
    lines: int  # of the sample, that it reads


def _inside(line: str) -> str:
    try:
        record = from_json(line)
        message = record.get("log", record.get("MESSAGE"))
        text: str = bytes(message).decode(errors="replace") if isinstance(message, list) else message
        return text.rstrip("\r\n")
    except UNREADABLE:
        return line


def unwrapped(lines: list[str]) -> list[str]:
    """What the program wrote, from the JSON that Docker keeps or `journalctl -o json` prints."""
    return list(map(_inside, lines)) if any(map(_WRAPPED.search, (*lines[:2], *lines[-2:]))) else lines


def _tried(candidate: Format, sample: Sequence[str]) -> Detected:
    entries = []
    for line in sample:
        with suppress(*UNREADABLE):
            if entry := candidate.parse(line):
                entries.append(entry)
    detail = (
        any(entry[6] for entry in entries),
        any(not math.isnan(entry[1]) for entry in entries),
        any(entry[0] % 1 for entry in entries),
    )
    return Detected(candidate, detail, len(entries))


def detect(lines: Sequence[str], given: Format | None = None) -> Detected | None:
    """The one that tells most. A log may change its format part of the way, as when a field is added for a replay."""
    lines = [line for line in lines if 0 < len(line) < _LONGEST]
    sample = [*lines[:: 1 + len(lines) // _SAMPLED], *lines[-1:]]
    candidates = [given] if given else [*FORMATS, *(guess for line in sample for guess in nginx.guesses(line))]
    found = [each for candidate in dict.fromkeys(candidates) if (each := _tried(candidate, sample)).lines]
    return max(found, key=lambda each: (each.detail, each.lines), default=None)
