"""Arrival times and sizes from CSV, JSON Lines or an access log. Every row is used, or an error names its line."""

import csv
import json
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import numpy as np

from paceline_dispatcher.settings.textfile import encoding_of, read_bytes
from paceline_planner import InputError
from paceline_planner.errors import suggest
from paceline_testbed.traces import cells
from paceline_testbed.traces.cells import Floats

_TIME = re.compile(r"(time(stamp)?|ts|t|date(time)?|arrival(time)?|arrivedat|due|start(time)?)(s|ms|us|ns)?")
_SIZE = re.compile(r"size")
_TITLE_LINES = 50


@dataclass
class Trace:
    arrivals_s: Floats  # in order, from 0
    sizes: Floats | None
    notes: list[str]


@dataclass
class _Columns:
    time_name: str = ""
    size_name: str | None = None
    times: list[str] = field(default_factory=list)
    sizes: list[str] = field(default_factory=list)
    lines: "array[int]" = field(default_factory=lambda: array("q"))
    unknown_sizes: list[int] = field(default_factory=list)
    usual_mark: str | None = "."
    passed: int = 0  # comment lines and repeated headers
    notes: list[str] = field(default_factory=list)


def _fold(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _find(names: list[str], wanted: str | None, usual: re.Pattern[str]) -> list[str]:
    if wanted is None:
        return [name for name in names if usual.fullmatch(_fold(name))]
    return [name for name in names if name == wanted] or [name for name in names if _fold(name) == _fold(wanted)]


def _choose(names: list[str], time_column: str | None, size_column: str | None, out: _Columns) -> None:
    chosen = []
    for role, wanted, usual in (("time", time_column, _TIME), ("size", size_column, _SIZE)):
        found = _find(names, wanted, usual)
        if len(found) > 1:
            raise InputError(
                f"the columns {found[0]!r} and {found[1]!r} could both be the {role}; name one with --{role}-column"
            )
        if not found and wanted:
            raise InputError(f"there is no column {wanted!r}; {suggest(wanted, map(str.lower, names))}")
        if not found and role == "time":
            raise InputError(
                f"no column is plainly the time; name one of {', '.join(map(repr, names[:20]))} with --time-column"
            )
        chosen.append(found[0] if found else None)
    out.time_name, out.size_name = chosen[0] or "", chosen[1]


def _header(start: list[str], time_column: str | None, size_column: str | None) -> tuple[int, str]:
    """The header's index among the first lines, and the separator."""
    best = (-1, 0, 0, ",")
    for index, line in enumerate(start):
        for separator in ",;\t| ":
            names = [name.strip() for name in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
            found = 2 * bool(_find(names, time_column, _TIME)) + bool(_find(names, size_column, _SIZE))
            following = next((text for text in start[index + 1 :] if text.strip(", ;\t|\r\n")), "")
            below = next(csv.reader([following], delimiter=separator, skipinitialspace=True), [])
            # A title may mention the time too, but the line after it is no row of as many values.
            fits = len(below) >= len(names) > (separator == " ") and any(character.isdigit() for character in following)
            rank = (2 * found + fits, separator != " " and len(names))
            if any(names) and rank > best[:2] and (found or separator != " "):
                best = (*rank, index, separator)
            if not found and best[0] < 4 and index > 10:
                break
    return best[2], best[3]


def _csv(lines: Iterator[str], time_column: str | None, size_column: str | None, out: _Columns) -> None:
    start = list(islice(lines, _TITLE_LINES))
    skipped, separator = _header(start, time_column, size_column)
    reader = csv.reader(chain(start[skipped:], lines), delimiter=separator, skipinitialspace=True, strict=True)
    out.usual_mark = "." if separator == "," else None
    line = skipped + 1
    try:
        names = [name.strip() for name in next(reader)]
        _choose(names, time_column, size_column, out)
        time_at, size_at = names.index(out.time_name), names.index(out.size_name or out.time_name)
        width = len(names)
        last = max(time_at, size_at)
        header = _fold(out.time_name)
        if titles := sum(bool(text.strip()) for text in start[:skipped]):
            out.notes.append(f"Lines above the header, taken as a title: {titles}.")
        for row in reader:
            line = skipped + reader.line_num
            time = row[time_at].strip() if len(row) > last else ""
            if not time[-1:].isdigit() or row[0].startswith("#"):
                if not any(cell.strip(" \t\x1a") for cell in row):
                    continue
                if row[0].startswith("#") or _fold(time) == header:
                    out.passed += 1
                    continue
            if len(row) != width and (len(row) <= last or any(cell.strip() for cell in row[width:])):
                raise InputError(f"it has {len(row)} cells and the header has {width}")
            out.times.append(time)
            out.sizes.append(row[size_at].strip())
            out.lines.append(line)
    except csv.Error as error:
        raise InputError(f"line {line + 1}: {error}; is a quote left open?") from None
    except InputError as error:
        raise InputError(f"line {line}: {error}") from None


def _json_lines(lines: Iterable[str], time_column: str | None, size_column: str | None, out: _Columns) -> None:
    decode = json.JSONDecoder(parse_float=str, parse_int=str).decode
    for line, text in enumerate(lines, 1):
        text = text.strip("\ufeff \t\r\n\x1a,")
        if text in ("", "[", "]"):
            continue
        if text.startswith(("#", "//")):
            out.passed += 1
            continue
        try:
            row = decode(text)
            if not isinstance(row, dict):
                raise InputError("it is not a JSON object; write one request on each line")
            if not out.time_name:
                _choose(list(row), time_column, size_column, out)
            if out.time_name not in row or (out.size_name and out.size_name not in row):
                row = {
                    wanted: row[name]
                    for wanted in (out.time_name, out.size_name)
                    if wanted
                    for name in _find(list(row), wanted, _TIME)
                }
            time, size = row[out.time_name], row[out.size_name or out.time_name]
        except KeyError as error:
            raise InputError(f"line {line}: it has no {error}") from None
        except (ValueError, RecursionError) as error:
            cause = error if isinstance(error, InputError) else "it is not one whole JSON object"
            raise InputError(f"line {line}: {cause}") from None
        if size is None and "response_s" in row:  # an access log knows no size for a request that failed or queued
            out.unknown_sizes.append(len(out.sizes))
            size = "0"
        out.times.append(str(time).strip())
        out.sizes.append(str(size).strip())
        out.lines.append(line)


def _columns(path: Path, encoding: str, time_column: str | None, size_column: str | None) -> _Columns:
    out = _Columns()
    with path.open(encoding=encoding, errors="replace" if encoding == "cp1252" else "strict") as file:
        start = list(islice(file, _TITLE_LINES))
        if not "".join(start).strip():
            raise InputError("line 1: the file is empty")
        if "\0" in "".join(start):
            raise InputError("line 1: this is not a text file; unpack it, or save it as CSV")
        is_json = re.match(r"(\s*(#|//|```).*\n)*\s*\[?\s*\{", "".join(start))
        (_json_lines if is_json else _csv)(chain(start, file), time_column, size_column, out)
    return out


def read(path: Path, time_column: str | None = None, size_column: str | None = None) -> Trace:
    """Column names match in any letter case. Without a size column, sizes are left to the caller."""
    csv.field_size_limit(1 << 24)
    try:
        try:
            found = _columns(path, encoding_of(read_bytes(path, 1024)), time_column, size_column)
        except UnicodeError:
            found = _columns(path, "cp1252", time_column, size_column)
    except InputError as error:
        raise InputError(f"{path}, {error}" if str(error).startswith("line") else str(error)) from None
    if len(found.times) < 2:
        raise InputError(f"{path} has {len(found.times)} rows of requests; a trace needs at least 2")
    column: str | None = found.time_name
    try:
        arrivals = cells.moments(found.times, found.time_name, found.usual_mark)
        column = found.size_name
        sizes = cells.numbers(found.sizes, found.usual_mark) if column else None
        if sizes is not None and sizes.min() < 0:
            raise cells.BadCell(int(sizes.argmin()), "a size cannot be below 0")
    except cells.BadCell as error:
        raise InputError(f"{path}, line {found.lines[error.row]}, column {column!r}: {error}") from None
    notes = found.notes
    if found.passed:
        notes.append(f"Comment lines and repeated headers passed over: {found.passed}.")
    if sizes is not None and len(found.unknown_sizes) == len(sizes):
        sizes = None
    if sizes is None:
        notes.append("The trace gives no sizes, so they are drawn. --size-column names a column to use.")
    elif not sizes.any():
        raise InputError(f"{path}: every size in column {column!r} is 0")
    elif found.unknown_sizes:
        sizes = sizes.copy()
        sizes[found.unknown_sizes] = sizes.sum() / (len(sizes) - len(found.unknown_sizes))
        notes.append(f"Requests logged without a size, given the mean size: {len(found.unknown_sizes)}.")
    if arrivals.min() == arrivals.max():
        raise InputError(f"{path}: every row has the same time in column {found.time_name!r}")
    if (np.diff(arrivals) < 0).any():
        notes.append("Rows were out of order, and were sorted by time.")
    # Equal times are ordered by size, so that the order of the rows makes no difference at all.
    order = np.lexsort((arrivals if sizes is None else sizes, arrivals))
    return Trace(np.round(arrivals[order] - arrivals.min(), 9), None if sizes is None else sizes[order], notes)
