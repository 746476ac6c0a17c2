"""The columns of time and size in CSV or JSON. Every row is used, or counted, or an error names its line."""

import csv
import json
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

from paceline_planner import InputError
from paceline_planner.errors import suggest
from paceline_testbed.traces.cells import TIME_NAME, fold, is_time
from paceline_testbed.traces.summary import Summary
from paceline_testbed.traces.text import LONGEST, PIECE, blocks

_SIZE = re.compile(r"size")
_TITLE_LINES = 50
_NO_SIZE = ("null", "none", "-")
_PASSED = "comments and repeated headers"
_K6_NAME, _K6_VALUE = "metricname", "metricvalue"
_K6_DURATION, _K6_COUNT = "http_req_duration", "http_reqs"
_LOG_KEYS = {"resp_headers": "Caddy", "StartUTC": "Traefik"}  # their `size` and `time` are not what a trace means
_IS_JSON = re.compile(r"(\s*(#|//|```).*\n)*\s*\[?\s*\{")
_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]\ufeff\x1a]*")


@dataclass
class Columns:
    time_wanted: str | None
    size_wanted: str | None
    summary: Summary = field(default_factory=Summary)
    times: list[str] = field(default_factory=list)
    sizes: list[str] = field(default_factory=list)
    lines: "array[int]" = field(default_factory=lambda: array("q"))
    unknown_sizes: list[int] = field(default_factory=list)
    usual_mark: str | None = "."

    def add(self, time: str, size: str, line: int) -> None:
        if size.lower() in _NO_SIZE:
            self.unknown_sizes.append(len(self.sizes))
            size = "0"
        self.times.append(time)
        self.sizes.append(size)
        self.lines.append(line)


class BadLine(InputError):
    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")


def _find(names: list[str], wanted: str | None, usual: re.Pattern[str]) -> list[str]:
    if wanted is None:
        return [name for name in names if usual.fullmatch(fold(name))]
    return [name for name in names if name == wanted] or [name for name in names if fold(name) == fold(wanted)]


def _choose(names: list[str], out: Columns) -> None:
    chosen = []
    for role, wanted, usual in (("time", out.time_wanted, TIME_NAME), ("size", out.size_wanted, _SIZE)):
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
    out.summary.time_column = chosen[0] or ""
    out.summary.size_column = chosen[1]


def _header(start: list[str], time_column: str | None, size_column: str | None) -> tuple[int, str]:
    """The header's index among the first lines, and the separator."""
    best = (-1, 0, 0, ",")
    for index, line in enumerate(start):
        for separator in ",;\t| ":
            names = [name.strip() for name in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
            found = 2 * bool(_find(names, time_column, TIME_NAME)) + bool(_find(names, size_column, _SIZE))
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


def _k6_metric(names: list[str], start: list[str], out: Columns) -> tuple[int, str] | None:
    """k6 writes a dozen rows for each request, as it ends. Returns the column and the metric that mark requests."""
    folded = list(map(fold, names))
    if _K6_NAME not in folded or _K6_VALUE not in folded:
        return None
    column = folded.index(_K6_NAME)
    out.summary.format = "k6"
    if not any(_K6_DURATION in line for line in start):
        return column, _K6_COUNT
    out.size_wanted = out.size_wanted or _K6_VALUE
    out.summary.time_marks = "end" if fold(out.size_wanted) == _K6_VALUE else "start"
    return column, _K6_DURATION


def _csv(lines: Iterator[str], out: Columns) -> None:
    start = list(islice(lines, _TITLE_LINES))
    titles, separator = _header(start, out.time_wanted, out.size_wanted)
    reader = csv.reader(chain(start[titles:], lines), delimiter=separator, skipinitialspace=True, strict=True)
    summary = out.summary
    summary.format = "csv"
    summary.skipped["above the header"] = sum(bool(text.strip()) for text in start[:titles])
    out.usual_mark = "." if separator == "," else None
    line = titles + 1
    try:
        names = [name.strip() for name in next(reader)]
        metric = _k6_metric(names, start, out)
        _choose(names, out)
    except (csv.Error, InputError) as error:
        raise BadLine(line, error) from None
    time_at = names.index(summary.time_column)
    size_at = names.index(summary.size_column or summary.time_column)
    width = len(names)
    last = max(time_at, size_at, metric[0] if metric else 0)
    header = fold(summary.time_column)
    try:
        for row in reader:
            line = titles + reader.line_num
            time = row[time_at].strip() if len(row) > last else ""
            if not time[-1:].isdigit() or row[0].startswith("#"):
                if not any(cell.strip(" \t\x1a") for cell in row):
                    continue
                comment = row[0].startswith("#") and not (len(row) >= width and is_time(time))
                if comment or fold(time) == header:
                    summary.skipped[_PASSED] += 1
                    continue
            if len(row) != width and (len(row) <= last or any(cell.strip() for cell in row[width:])):
                raise BadLine(line, f"it has {len(row)} cells and the header has {width}")
            if metric and row[metric[0]].strip() != metric[1]:
                summary.skipped["of other metrics"] += 1
            else:
                out.add(time, row[size_at].strip(), line)
    except csv.Error as error:
        raise BadLine(line + 1, f"{error}; is a quote left open?") from None


def _objects(pieces: Iterator[str], summary: Summary) -> Iterator[tuple[int, object]]:
    """Each value and its line, whether they stand one to a line or in an array, laid out in any way."""
    decode = json.JSONDecoder(parse_float=str, parse_int=str).raw_decode
    text = ""
    at = counted = 0
    line = 1
    more = True
    while True:
        if more and len(text) - at < LONGEST:
            piece = "".join(islice(pieces, LONGEST // PIECE))
            more = bool(piece)
            line += text.count("\n", counted, at)
            text = text[at:] + piece
            at = counted = 0
            continue
        between = _BETWEEN_OBJECTS.match(text, at)
        assert between
        at = between.end()
        line += text.count("\n", counted, at)
        counted = at
        if at == len(text) and not more:
            return
        if more and len(text) - at < LONGEST:
            continue
        if text.startswith(("#", "//"), at):
            summary.skipped[_PASSED] += 1
            at = text.find("\n", at) % (len(text) + 1)
            continue
        try:
            value, at = decode(text, at)
        except (ValueError, RecursionError):
            raise BadLine(line, f"it does not begin a whole JSON object of at most {LONGEST:,} characters") from None
        yield line, value


def _json(pieces: Iterator[str], out: Columns) -> None:
    summary = out.summary
    summary.format = "json"
    for line, row in _objects(pieces, summary):
        try:
            if not isinstance(row, dict):
                raise InputError("it is not a JSON object; write one for each request")
            if not out.time_wanted and not out.size_wanted and (keys := _LOG_KEYS.keys() & row.keys()):
                raise InputError(f"this is {_LOG_KEYS[keys.pop()]}'s log, rewritten; give it with one object on a line")
            if not summary.time_column:
                _choose(list(row), out)
            wanted = summary.time_column, summary.size_column or summary.time_column
            if wanted[0] not in row or wanted[1] not in row:
                row = {each: row[name] for each in wanted for name in _find(list(row), each, TIME_NAME)}
            out.add(str(row[wanted[0]]).strip(), str(row[wanted[1]]).strip(), line)
        except KeyError as error:
            raise BadLine(line, f"it has no {error}") from None
        except InputError as error:
            raise BadLine(line, error) from None


def read(first: str, rest: Iterator[str], name: str, time_column: str | None, size_column: str | None) -> Columns:
    """From the pieces of a text. Column names match in any letter case."""
    csv.field_size_limit(LONGEST)
    out = Columns(time_column, size_column)
    pieces = chain([first], rest)
    try:
        if _IS_JSON.match(first):
            _json(pieces, out)
        else:
            _csv(chain.from_iterable(blocks(pieces, name)), out)
    except BadLine as error:
        raise InputError(f"{name}, {error}") from None
    return out
