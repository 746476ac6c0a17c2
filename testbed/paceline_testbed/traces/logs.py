"""Access logs as columns, in order of arrival. Every line is a request, or is counted with the reason why not."""

import re
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from paceline_dispatcher.routing.traffic.classes import OTHER, name_of
from paceline_planner import InputError
from paceline_testbed.traces import timeline
from paceline_testbed.traces.detecting import Detected, detect, unwrapped
from paceline_testbed.traces.entries import UNREADABLE, UPGRADED, Entry, Format
from paceline_testbed.traces.summary import Summary
from paceline_testbed.traces.text import Source, blocks

MOST_LINES = 50_000_000  # in all files together. Each takes about 60 bytes of memory
MOST_NAMES = 65_000  # of backends, of hosts and of request classes, which are numbered in 16 bits
_UNRECOGNISED = 100_000  # lines, after which a file is taken for no log
_CHANGE = 5  # lines in another unit, which are more than damage
_REMEMBERED = 100_000  # requests whose classes are known by heart
_LONGEST_NAME = 200
_LONGEST_S = 1e7  # a duration above this is damage
_UNANSWERED = (429, 499)  # besides 0 and 5xx
_ORIGIN = re.compile(r"\w+://[^/]*")
_QUERY, _NUMBERED = re.compile(r"\?[^\n]*"), re.compile(r"/[0-9]+(?=[/ \n])")
_COLUMNS = {
    "at": "d", "response_s": "f", "sent_s": "f", "queued_s": "f", "backend_s": "f",
    "failed": "B", "backend": "H", "site": "H", "name": "H", "line": "I",
}  # fmt: skip
_NOT_READ = "not in this format"


@dataclass
class Log:
    """The arrays have an item for each request. `Entry` explains the durations."""

    format: Format
    summary: Summary
    whole_seconds: bool  # whether the times were logged so, and have been spread
    at: NDArray[np.float64]  # of arrival, from 0
    response_s: NDArray[np.float32]
    sent_s: NDArray[np.float32]
    queued_s: NDArray[np.float32]
    backend_s: NDArray[np.float32]
    failed: NDArray[np.uint8]
    backend: NDArray[np.uint16]  # into `backends`, where 0 is none
    site: NDArray[np.uint16]
    name: NDArray[np.uint16]
    backends: list[str]
    sites: list[str]
    names: list[str]  # of request classes
    files: list[str]
    began_at: float = field(default=0.0, init=False)  # in seconds since 1970

    @property
    def unread(self) -> int:
        return self.summary.skipped[_NOT_READ]

    def keep(self, rows: NDArray[Any]) -> None:
        """A column at a time, so that memory does not double."""
        for column in _COLUMNS.keys() - {"line"}:
            setattr(self, column, getattr(self, column)[rows])
        self.began_at += float(self.at[0])
        self.at -= self.at[0]
        self.summary.rows = len(self.at)
        self.summary.span_s = float(self.at[-1])


def printable(text: object) -> str:
    """So that a log cannot send commands to a terminal."""
    return "".join(each if each.isprintable() else "?" for each in str(text)[:_LONGEST_NAME])


class _Numbers(dict[str, int]):
    """Numbers each new name. Those past the limit get 0."""

    def __missing__(self, name: str) -> int:
        return self.setdefault(name, len(self)) if len(self) < MOST_NAMES else 0


class _Classes(dict[str, int]):
    """From a request line to the number of its class."""

    def __init__(self) -> None:
        self.numbers = _Numbers({OTHER: 0})

    def __missing__(self, request: str) -> int:
        if len(self) > _REMEMBERED:
            self.clear()
        method, _, rest = request.partition(" ") if " " in request else ("GET", "", request)
        target = rest.partition(" ")[0]
        if target[:1] != "/":
            target = _ORIGIN.sub("", target, 1)
        name = name_of(method.encode("latin-1", "replace"), target.encode("latin-1", "replace"))
        self[request] = number = self.numbers[name]
        return number


def _plainer(requests: Sequence[str]) -> Sequence[str]:
    """Of the same classes, without queries and numbers, so that most are known by heart. All at once is far quicker."""
    plain = _NUMBERED.sub("/0", _QUERY.sub("", "\n".join(requests))).split("\n")
    return plain if len(plain) == len(requests) else requests


class _File(NamedTuple):
    first_at: float
    last_at: float
    name: str
    rows: slice


class Reader:
    """Takes files one after another."""

    def __init__(self, given: Format | None = None) -> None:
        self.lines = 0
        self._given = given
        self._found: Detected | None = None
        self._summary = Summary()
        self._first_unread = ""
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._columns: dict[str, array[Any]] = {name: array(code) for name, code in _COLUMNS.items()}
        self._backends = _Numbers({"": 0})
        self._sites = _Numbers({"": 0})
        self._classes = _Classes()
        self._files: list[_File] = []
        self._file_begins = 0

    def take(self, pieces: Iterable[str], name: str) -> None:
        times = self._columns["at"]
        self._file_begins = len(times)
        line = 1
        recognised = filled = False
        for block in blocks(pieces, name):
            recognised |= self._take_block(unwrapped(block), name, line)
            filled = filled or any(map(str.strip, block))
            line += len(block)
            if not recognised and line > _UNRECOGNISED:
                break
        if filled and not recognised:
            raise InputError(self._unrecognised(name))
        self.lines += line - 1
        times = self._columns["at"]
        if len(times) > self._file_begins:
            self._files.append(_File(times[self._file_begins], times[-1], name, slice(self._file_begins, len(times))))

    def _unrecognised(self, name: str) -> str:
        if self._given:
            return f"no line of {name} fits --log-format; give the log_format string that wrote it, in single quotes"
        return (
            f"{name} has no requests in a known format: nginx, ingress-nginx, HAProxy's `option httplog`, Envoy, "
            "Caddy's or Traefik's JSON, AWS load balancers or Paceline. For another of nginx's, give --log-format"
        )

    def _adopt(self, found: Detected, name: str) -> None:
        known = self._found
        if known and known.format.name != found.format.name:
            raise InputError(f"{name} has lines from {found.format.name}, and others are from {known.format.name}")
        other_unit = known and known.format.unit != found.format.unit and found.detail == known.detail
        if other_unit and found.lines < _CHANGE:
            return
        if known and known.format != found.format and (found.detail > known.detail or other_unit):
            self._summary.skipped["in an earlier format"] += len(self._columns["at"])
            self._start_afresh()
        if not known or found.detail >= known.detail:
            self._found = found

    def _take_block(self, block: list[str], name: str, first_line: int) -> bool:
        """Returns whether it is part of a log."""
        found = None
        if not (self._found and _reads(self._found.format, block[-1])) and (found := detect(block, self._given)):
            self._adopt(found, name)
        entries: list[Entry] = []
        passed = []
        parse = self._found.format.parse if self._found else _refuse
        for index, line in enumerate(block):
            try:
                if entry := parse(line):
                    entries.append(entry)
                    continue
                self._summary.skipped["not about a request"] += 1
            except UNREADABLE:
                if line.strip(" \t\x1a"):
                    self._unread(1, name, first_line + index)
            passed.append(index)
        if entries:
            self._store(entries, first_line + np.delete(np.arange(len(block)), passed), name)
        return bool(entries or found)

    def _unread(self, count: int, name: str, line: int) -> None:
        self._summary.skipped[_NOT_READ] += count
        self._first_unread = self._first_unread or f"{name}, line {line}"

    def _store(self, entries: list[Entry], lines: NDArray[np.intp], name: str) -> None:
        *timings, backends, sites, requests = zip(*entries, strict=True)
        try:
            numbers = np.array(timings, np.float64)
            texts = (self._backends, backends), (self._sites, sites), (self._classes, _plainer(requests))
            names = [np.fromiter(map(table.__getitem__, values), np.uint16, len(entries)) for table, values in texts]
        except UNREADABLE:  # JSON with a value of the wrong kind
            half = len(entries) // 2
            if not half:
                return self._unread(1, name, int(lines[0]))
            self._store(entries[:half], lines[:half], name)
            return self._store(entries[half:], lines[half:], name)
        if len(self._backends) >= MOST_NAMES:
            raise InputError(
                f"{name} goes past the limit of {MOST_NAMES:,} backends; is that field really the backend?"
            )
        at, durations_s, status = numbers[0], numbers[1:5], numbers[5]
        sound = np.isfinite(at) & ~(np.abs(durations_s) > _LONGEST_S).any(0) & ~(durations_s[0] < 0)
        if not sound.all():
            self._unread(int(np.sum(~sound)), name, int(lines[sound.argmin()]))
        upgraded = sound & (status == UPGRADED)
        self._summary.skipped["WebSockets"] += int(upgraded.sum())
        failed = ~(status > 0) | (status >= 500) | np.isin(status, _UNANSWERED)
        for column, values in zip(self._columns.values(), (at, *durations_s, failed, *names, lines), strict=True):
            column.frombytes(values[sound & ~upgraded].astype(column.typecode).tobytes())

    def _in_order_of_files(self) -> dict[str, NDArray[Any]]:
        """Rotated files may be given in any order, but not twice."""
        self._files.sort(key=lambda file: file[:3])
        seen: dict[object, str] = {}
        for file in self._files:
            mark = file.first_at, file.last_at, self._columns["response_s"][file.rows][:1000].tobytes()
            if mark in seen:
                raise InputError(f"{seen[mark]} and {file.name} hold the same requests; give only one of them")
            seen[mark] = file.name
        columns = {}
        for name, code in _COLUMNS.items():
            values = np.frombuffer(self._columns.pop(name), code)
            columns[name] = np.concatenate([values[file.rows] for file in self._files])
        return columns

    def _place(self, row: int, lines: NDArray[np.uint32]) -> str:
        ends = np.cumsum([file.rows.stop - file.rows.start for file in self._files])
        return f"{self._files[int(np.searchsorted(ends, row, 'right'))].name}, line {lines[row]}"

    def finish(self, at_random: bool = False) -> Log:
        """Whole seconds are spread evenly, which is nearest to each true time, or `at_random`, as arrivals bunch."""
        if not (self._found and self._files):
            raise InputError("the log has no requests")
        found, summary = self._found.format, self._summary
        summary.format, summary.time_column, summary.size_column = found.name, found.time_field, found.duration_field
        summary.time_unit = "s" if found.time_field.lstrip("$") in ("msec", "ts") else "date"
        summary.time_marks = "end" if found.marks_end else "start"
        columns = self._in_order_of_files()
        at = columns["at"]
        if self._first_unread:
            summary.notes.append(f"The first line that is not in this format: {self._first_unread}.")
        strays = timeline.strays(at)
        if len(strays):
            summary.skipped["far in time from the rest"] = len(strays)
            summary.notes.append(
                f"The first time that is far from the rest: {self._place(strays[0], columns['line'])}."
            )
        del columns["line"]
        if found.unit:
            relayed_s = columns["response_s"][(columns["backend"] > 0) | (not columns["backend"].any())]
            factor, note = found.unit(float(np.median(relayed_s)))
            columns["response_s"] *= factor
            columns["backend_s"] *= factor
            summary.notes.append(note)
        whole_seconds = not np.any(at % 1)
        if whole_seconds:
            timeline.unround(at, at_random, in_order=found.marks_end)
            summary.notes.append("Times are in whole seconds, so requests were spread within each second.")
        if found.marks_end:
            at -= np.nan_to_num(columns["response_s"])
        at[strays] = np.inf
        order = np.argsort(at, kind="stable")[: len(at) - len(strays)]
        backends, sites, names = (
            list(map(printable, each)) for each in (self._backends, self._sites, self._classes.numbers)
        )
        files = [printable(Path(file.name).name) for file in self._files]
        log = Log(found, summary, whole_seconds, **columns, backends=backends, sites=sites, names=names, files=files)
        del at, columns
        log.keep(order)
        return log


def _refuse(line: str) -> None:
    raise ValueError


def _reads(found: Format, line: str) -> bool:
    try:
        return found.parse(line) is not None
    except UNREADABLE:
        return False


def read(paths: Sequence[Path], given: Format | None = None) -> Log:
    reader = Reader(given)
    for path in paths:
        source = Source(path, MOST_LINES)
        reader.take(source.pieces(), source.name)
        if reader.lines > MOST_LINES:
            raise InputError(f"the files together go past the limit of {MOST_LINES:,} lines; take fewer")
    return reader.finish()
