"""A trace: arrival times and sizes, from a table or from an access log."""

from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from paceline_planner import InputError, progress
from paceline_planner.errors import counted
from paceline_testbed.traces import cells, logs, nginx, tables, timeline
from paceline_testbed.traces.cells import BadCell, Floats
from paceline_testbed.traces.detecting import detect, unwrapped
from paceline_testbed.traces.formats import PACELINE
from paceline_testbed.traces.summary import Summary, show_span
from paceline_testbed.traces.text import Source

MOST_ROWS = 20_000_000  # each of a table's takes about 200 bytes of memory while it is read
_MS = 1e-3
_STEPS_S = {60.0: "minute", 1.0: "second"}  # that times get cut to


@dataclass
class Trace:
    arrivals_s: Floats  # in order, from 0
    sizes: Floats | None
    summary: Summary

    @property
    def notes(self) -> list[str]:
        return self.summary.notes


def _filled_in(sizes: Floats, known: NDArray[np.bool_], summary: Summary) -> Floats | None:
    if not known.any():
        return None
    if not known.all():
        summary.notes.append(f"Requests logged without a size, given the mean size: {np.sum(~known)}.")
    return np.where(known, sizes, sizes[known].mean())


def _of_log(log: logs.Log) -> Trace:
    """A request's size is its time at its backend, over the mean time there."""
    times_s = np.where(log.backend > 0, log.backend_s, log.response_s).astype(np.float64)
    reached = (log.backend > 0) | (not log.backend.any())
    known = (times_s >= 0) & (log.failed == 0) & reached
    totals_s = np.bincount(log.backend[known], times_s[known], len(log.backends))
    means_s = totals_s / np.maximum(np.bincount(log.backend[known], minlength=len(log.backends)), 1)
    known &= means_s[log.backend] > 0
    sizes = _filled_in(times_s / np.where(known, means_s[log.backend], 1.0), known, log.summary)
    if sizes is not None:
        log.summary.notes.append("Sizes include any wait at the backend. paceline replay takes that out.")
    return Trace(log.at, sizes, log.summary)


def _sizes(found: tables.Columns) -> Floats | None:
    if found.summary.size_column is None:
        return None
    sizes = cells.numbers(found.sizes, found.usual_mark)
    if sizes.min() < 0:
        raise BadCell(int(sizes.argmin()), "a size cannot be below 0")
    known = np.ones(len(sizes), bool)
    known[found.unknown_sizes] = False
    if known.any() and not sizes.any():
        raise BadCell(0, "every size is 0")
    return _filled_in(sizes, known, found.summary)


def _times(found: tables.Columns, unit: str | None) -> Floats:
    summary = found.summary
    times, summary.time_unit = cells.moments(found.times, summary.time_column, found.usual_mark, unit)
    if times.min() == times.max():
        raise BadCell(0, "every row has the same time")
    if len(strays := timeline.strays(times)):
        row = int(strays[0])
        distance = show_span(abs(times[row] - float(np.median(times))))
        raise BadCell(row, f"{found.times[row]!r} is {distance} from the other times; correct or remove that row")
    return times


def _spread_if_cut(times: Floats, summary: Summary) -> None:
    """`times` are in order. Only a clock is taken to have lost its seconds too."""
    if not np.any(times[1:] == times[:-1]):
        return
    for step_s, name in _STEPS_S.items():
        if (step_s == 1 or summary.time_unit in ("date", "d", "min")) and not np.any(times % step_s):
            timeline.spread(times, step_s)
            return summary.notes.append(f"Times are in whole {name}s, so requests were spread within each {name}.")


def _of_table(found: tables.Columns, name: str, unit: str | None) -> Trace:
    summary = found.summary
    if len(found.times) < 2:
        raise InputError(f"{name} has {counted(len(found.times), 'row')} of requests; a trace needs at least 2")
    column: str | None = summary.time_column
    try:
        times = _times(found, unit)
        column = summary.size_column
        sizes = _sizes(found)
    except BadCell as error:
        raise InputError(f"{name}, line {found.lines[error.row]}, column {column!r}: {error}") from None
    if (np.diff(times) < 0).any():
        summary.notes.append("Rows were out of order, and were sorted by time.")
    order = np.argsort(times, kind="stable")
    times = times[order]
    _spread_if_cut(times, summary)
    if summary.time_marks == "end" and sizes is not None:  # k6, whose sizes are durations
        times -= sizes[order] * _MS
        order = order[np.argsort(times, kind="stable")]
        times.sort()
    summary.rows = len(times)
    summary.span_s = round(float(times[-1] - times[0]), 9)
    return Trace(np.round(times - times[0], 9), None if sizes is None else sizes[order], summary)


def _unit(text: str | None) -> str | None:
    unit = text and cells.unit_called(text.strip())
    if text is not None and not unit:
        raise InputError(f"unknown time unit {text!r}; choose from {', '.join(cells.UNITS_S)}")
    return unit


def read(
    path: Path,
    time_column: str | None = None,
    size_column: str | None = None,
    time_unit: str | None = None,
    log_format: str | None = None,
) -> Trace:
    """Naming a column reads a log of JSON as a plain table. Without sizes, they are left to the caller."""
    unit = _unit(time_unit)
    given = None if log_format is None else nginx.given(log_format)
    if given and (time_column or size_column):
        raise InputError("--log-format says where the time and size are, so it cannot be used with a column's name")
    source = Source(path, MOST_ROWS)
    pieces = source.pieces()
    first = next(pieces, "")
    if not first.strip():
        raise InputError(f"{source.name} is empty")
    lines = first.split("\n")
    found = detect(unwrapped(lines))
    own = found is not None and found.format is PACELINE and found == detect(lines)  # a table with true sizes
    if given or (found and not (own or time_column or size_column)):
        reader = logs.Reader(given)
        reader.take(chain([first], pieces), source.name)
        trace = _of_log(reader.finish(at_random=True))
        if trace.summary.rows < 2:
            raise InputError(f"{source.name} has 1 request; a trace needs at least 2")
    else:
        columns = tables.read(first, pieces, source.name, time_column, size_column)
        with progress.task("reading times and sizes"):
            trace = _of_table(columns, source.name, unit)
        if own:
            trace.summary.format = PACELINE.name
        elif found:
            trace.summary.notes.append(
                f"Without --time-column and --size-column it is read as {found.format.name}'s log."
            )
    if unit and unit != trace.summary.time_unit:
        raise InputError(f"--time-unit is for a table of plain numbers, and the times in {source.name} carry their own")
    if trace.sizes is None:
        trace.summary.size_column = None
        trace.summary.notes.append("The trace gives no sizes, so they are drawn. --size-column names a column to use.")
    return trace
