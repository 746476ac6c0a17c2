"""Columns of numbers and of moments, however they are spelt. A column is read as a whole, in one spelling."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from itertools import takewhile

import numpy as np
from dateutil import parser as dates
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_SPACES = " '\u00a0\u202f\u2019"  # that group digits
_WITH_MARK = {
    mark: re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+)(\{mark}\d*)?(e[-+]?\d+)?", re.I)
    for mark, other in (".,", ",.")
}
_NUMBER = re.compile(rf"[-+]?[\d.,{_SPACES}]+(e[-+]?\d+)?", re.I)
_SECONDS = re.compile(r"(?<=\d:\d\d):([0-5]\d(?:[.,]\d+)?)(?![\d:])")
_DAY_AND_MONTH = re.compile(r"\W*(\d\d?)[-./](\d\d?)[-./]")
_NO_DAY = re.compile(r"[\d:.,]+ ?[a-z.]*", re.I)
_DAY_S = 86400.0
_NO_DATE = datetime(1904, 1, 1)  # stands in for the parts that a cell lacks
UNITS_S = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "ns": "ns|nsecs?|nanos?|nanosec(ond)?s?",
    "us": "[uµμ]s|[uµμ]secs?|micros?|microsec(ond)?s?",
    "ms": "ms|msecs?|millis?|millisec(ond)?s?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
ANY_UNIT = "|".join(_SPELLINGS.values())
_STEM = "time(stamp)?|ts|t|date(time)?|arrival(time)?|arrivedat|due|start(time)?"
TIME_NAME = re.compile(f"(?:{_STEM})(?:in)?(?:unix|epoch)?(?P<unit>{ANY_UNIT})?")  # of a folded name
_SERIAL_DATES = (30_000, 60_000)  # a spreadsheet's numbers for the days from 1982 to 2064
_SERIAL_SPAN = 400  # days. Numbers further apart than this are seconds


class BadCell(ValueError):
    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def _decimal_mark(cells: Sequence[str], usual: str | None) -> str:
    """The one that fits every cell. `usual` is the one that goes with the file's separator, if that suggests one."""
    fits = {mark: len(list(takewhile(form.fullmatch, cells))) for mark, form in _WITH_MARK.items()}
    if (row := max(fits.values())) < len(cells):
        raise BadCell(row, f"{cells[row]!r} is not a number like the others")
    marks = [mark for mark in fits if fits[mark] == len(cells)]
    marks = [mark for mark in marks if all(mark in cell for cell in cells)] or marks
    if len(marks) > 1 and usual is None:
        for row in (row for row, cell in enumerate(cells) if "." in cell or "," in cell):
            raise BadCell(row, f"{cells[row]!r} may have a mark for decimals or thousands; save numbers ungrouped")
    return usual if usual in marks else marks[0]


def numbers(cells: Sequence[str], usual_mark: str | None = ".") -> Floats:
    mark = _decimal_mark(cells, usual_mark)
    plain = str.maketrans(mark, ".", _SPACES + ".,".replace(mark, ""))
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = float(cell.translate(plain))
        except ValueError:
            raise BadCell(row, f"{cell!r} is not a number like the others" if cell else "it is empty") from None
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values)))
        raise BadCell(row, f"{cells[row]!r} is not a finite number")
    return values


def _parsed(text: str, day_first: bool) -> tuple[float, str]:
    """Seconds since `_NO_DATE`, and what all rows must have in common. Raises ValueError or OverflowError."""
    numeric = _DAY_AND_MONTH.match(text)
    text = re.sub(r"(?<=/\d{4}):", " ", text.strip("[]"))  # as in access logs
    found = dates.parse(text, default=_NO_DATE, dayfirst=day_first and bool(numeric), tzinfos=_zone)
    if numeric and found.day != int(numeric[1 if day_first else 2]):  # dateutil swaps the two when one order fails
        raise ValueError
    form = f"{'no date' if found.date() == _NO_DATE.date() else 'a date'}, in the time zone {found.tzname() or 'none'}"
    return (found.replace(tzinfo=None) - (found.utcoffset() or timedelta()) - _NO_DATE).total_seconds(), form


def _zone(name: str | None, offset_s: int | None) -> timezone | None:
    """Names such as CET are not looked up, since only differences between times count."""
    if offset_s is None:
        return timezone(timedelta(), name) if name else None
    return timezone(timedelta(seconds=offset_s), "UTC")


def _read_in_order(first_rows: dict[str, int], cells: Sequence[str], day_first: bool) -> Floats:
    seconds, forms = [], []
    for text, row in first_rows.items():
        try:
            second, form = _parsed(text, day_first)
        except (ValueError, OverflowError):
            raise BadCell(row, f"{cells[row]!r} is not a date and time" if text else "it is empty") from None
        seconds.append(second)
        forms.append(form)
        if form != forms[0]:
            raise BadCell(row, f"it has {form}, and the first row has {forms[0]}")
    first_midnight = min(seconds) // _DAY_S * _DAY_S
    return np.array([second - first_midnight for second in seconds])


def _minutes(first_rows: dict[str, int], cells: Sequence[str]) -> Floats:
    """In whichever order of day and month fits all. If both do, the days must follow each other in one."""
    readings, errors = [], []
    numeric = _DAY_AND_MONTH.match(cells[0])
    for day_first in (True, False) if numeric else (True,):
        try:
            readings.append(_read_in_order(first_rows, cells, day_first))
        except BadCell as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: error.row)
    if np.array_equal(readings[0], readings[-1]) or (numeric and "." in numeric[0]):
        return readings[0]
    for seconds in readings:
        if np.diff(np.unique(seconds // _DAY_S)).max() == 1:
            return seconds
    row = list(first_rows.values())[int(np.argmax(readings[0] // _DAY_S != readings[0][0] // _DAY_S))]
    raise BadCell(row, f"{cells[row]!r} may be day or month first; write dates like 2024-03-04")


def _clock_times(cells: Sequence[str]) -> Floats:
    """Each minute is parsed once, which keeps millions of rows quick."""
    seconds, rows = np.zeros(len(cells)), np.empty(len(cells), np.intp)
    first_rows: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if found := _SECONDS.search(cell):
            seconds[row] = float(found[1].replace(",", "."))
            cell = cell[: found.start()] + cell[found.end() :]
        rows[row] = first_rows.setdefault(cell, row)
    seconds += _minutes(first_rows, cells)[np.searchsorted(list(first_rows.values()), rows)]
    if seconds.max() < _DAY_S and np.diff(seconds, prepend=0).min() < -_DAY_S / 2 and _NO_DAY.fullmatch(cells[0]):
        raise BadCell(int(np.diff(seconds).argmin()) + 1, "the times seem to pass midnight; add the date")
    return seconds


def fold(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def unit_called(word: str) -> str | None:
    return next((unit for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, word.lower())), None)


def _unit_in(column: str) -> str | None:
    """`time_ms`, `TimeMs`, `TIMEMS`, `Offset (milliseconds)` and `ms since start` all name one."""
    if usual := TIME_NAME.fullmatch(fold(column)):
        return unit_called(usual["unit"] or "")
    words = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", column.strip(" )]"))
    of_something = "of" in map(str.lower, words)  # the last word of "time of day" is no unit
    return (not of_something and unit_called(words[-1])) or unit_called(words[0] if len(words[0]) > 1 else "")


def epoch_unit(value: float) -> str:
    """The unit in which a time since 1970 falls between 1973 and 5138."""
    return "s" if value < 1e11 else "ms" if value < 1e14 else "us" if value < 1e17 else "ns"


def _likely_unit(values: Floats, cells: Sequence[str], column: str) -> str:
    middle = float(np.median(values))
    near = np.abs(values - middle) < _SERIAL_SPAN
    if not (_SERIAL_DATES[0] < middle < _SERIAL_DATES[1] and near.mean() > 0.9):
        return epoch_unit(middle)
    if "date" not in column.lower():
        raise BadCell(0, f"{cells[0]!r} may be a spreadsheet's date or seconds; give --time-unit d or --time-unit s")
    return "d"


def moments(cells: Sequence[str], column: str, usual_mark: str | None, unit: str | None) -> tuple[Floats, str]:
    """In seconds from the first midnight or the least number, and the unit that was taken, or "date".

    Unless `unit` is given, plain numbers are seconds if neither the column's name nor their size says otherwise.
    """
    if not _NUMBER.fullmatch(cells[0]) or re.fullmatch(r"\d+\.\d+\.\d{4}", cells[0]):
        return _clock_times(cells), "date"
    if all(re.fullmatch(r"20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d(\.\d+)?", cell) for cell in cells):
        return _clock_times([f"{cell[:8]}T{cell[8:]}" for cell in cells]), "date"
    values = numbers(cells, usual_mark)
    middle = float(np.median(values))
    strays = np.flatnonzero((values > 100 * middle) | (values < middle / 100))
    if values.min() > 1e8 and strays.size:
        raise BadCell(int(strays[0]), f"{cells[int(strays[0])]!r} is not in the same unit as the others")
    unit = unit or _unit_in(column) or _likely_unit(values, cells, column)
    seconds = (values - values.min()) * UNITS_S[unit]
    return np.round(seconds, 3 if unit == "d" else 9), unit  # a spreadsheet's dates are good to a millisecond


def is_time(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or re.search(r"\d:\d\d", cell)) and not cell.startswith("#")
