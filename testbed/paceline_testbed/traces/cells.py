"""Columns of numbers and of moments, however they are spelt. A column is read as a whole, in one spelling."""

import re
from array import array
from collections.abc import Sequence
from datetime import date, datetime

import numpy as np
from dateutil import parser as dates
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_SPACES = dict.fromkeys(map(ord, " '\u00a0\u202f\u2019"))
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_NUMBER = re.compile(r"[-+]?[\d.,' \u00a0\u202f\u2019]+(e[-+]?\d+)?", re.I)
_CLOCK = re.compile(
    r"(?:^|[\sT_,]+|(?<=\d{4}):)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:])\s*(?:([ap])\.?m\b\.?)?"
    r"\s*([a-z]{1,5}\b)?\s*(?:([-+])(\d\d?):?(\d\d)?)?(?:\s+(?:utc|gmt))?",
    re.I,
)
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
    """`usual` is the mark that goes with the file's separator, if it suggests one."""
    doubtful: dict[str, int] = {}
    whole = False
    for row, cell in enumerate(cells):
        marks = [mark for mark in ".," if mark in cell]
        whole |= not marks
        if len(marks) == 2:
            return max(marks, key=cell.rfind)
        for mark in marks:
            if not _GROUPED[mark].fullmatch(cell):
                return mark
            if cell.count(mark) > 1:
                return "." if mark == "," else ","
            doubtful.setdefault(mark, row)
    for mark, row in doubtful.items():
        if len(doubtful) == 1 and not whole:
            return mark
        if usual is None:
            raise BadCell(row, f"the {mark!r} in {cells[row]!r} may mark decimals or thousands; save numbers ungrouped")
    return usual or "."


def numbers(cells: Sequence[str], usual_mark: str | None = ".") -> Floats:
    mark = _decimal_mark(cells, usual_mark)
    other = "," if mark == "." else "."
    values = array("d")
    for row, cell in enumerate(cells):
        try:
            if other in cell:
                if not _GROUPED[other].fullmatch(cell.partition(mark)[0]):
                    raise ValueError
                cell = cell.replace(other, "")
            elif not cell.isdecimal() and re.search(r"\d[ '\u00a0\u202f\u2019]\d{3}", cell):
                cell = cell.translate(_SPACES)
            values.append(float(cell.replace(",", ".")))
        except ValueError:
            raise BadCell(row, f"{cells[row]!r} is not a number like the others" if cell else "it is empty") from None
    result = np.frombuffer(values)
    if not np.isfinite(result).all():
        row = int(np.argmin(np.isfinite(result)))
        raise BadCell(row, f"{cells[row]!r} is not a finite number")
    return result


def _day(text: str, day_first: bool) -> int | None:
    """None if the text is no date in that order."""
    text = text.strip(" ,[]")
    if not text:
        return 0
    try:
        day: date = dates.parse(text, dayfirst=day_first and not text[:4].isdecimal(), default=datetime(2000, 1, 1))
    except (ValueError, OverflowError):
        return None
    numeric = re.match(r"(\d\d?)[-./](\d\d?)[-./]", text)
    if numeric and day.day != int(numeric[1 if day_first else 2]):  # dateutil swaps the two when one order fails
        return None
    return day.toordinal()


def _days(first_rows: dict[str, int]) -> list[int]:
    texts = list(first_rows)
    readings = [[_day(text, day_first) for text in texts] for day_first in (True, False)]
    valid = [[day for day in days if day is not None] for days in readings if None not in days]
    if not valid:
        text = texts[max(days.index(None) for days in readings)]
        raise BadCell(first_rows[text], f"{text!r} is not a date like the others")
    if min(valid[0]) == 0 < max(valid[0]):
        raise BadCell(first_rows[texts[valid[0].index(0)]], "it has no date, and other rows do")
    offsets = [[day - min(days) for day in days] for days in valid]
    # Of two readings that differ, one may be days in a row and the other months apart. Otherwise we cannot know.
    likely = [days for days in offsets if max(days) <= len(texts) or offsets[0] == offsets[-1] or "." in texts[0]]
    if not likely:
        raise BadCell(first_rows[texts[1]], f"{texts[1]!r} may be day or month first; write dates like 2024-03-04")
    return likely[0]


def _clock_times(cells: Sequence[str]) -> Floats:
    """The date is parsed once for each spelling of it, which keeps millions of rows quick."""
    seconds, day_numbers = array("d"), array("q")
    numbered: dict[str, int] = {}
    first_rows: dict[str, int] = {}
    first_zone = None
    for row, cell in enumerate(cells):
        if not (match := _CLOCK.search(cell)):
            try:
                if len(cell) < 8 or ":" in cell:
                    raise ValueError
                cell = datetime.fromisoformat(cell).isoformat()
            except ValueError:
                cause = f"{cell!r} is not a date and time like the others" if cell else "it is empty"
                raise BadCell(row, cause) from None
            match = _CLOCK.search(cell)
        assert match
        hour, minute, second, half, zone, sign, zone_hour, zone_minute = match.groups()
        hours, minutes = int(hour), int(minute)
        rest = float(second.replace(",", ".")) if second else 0.0
        if hours > (12 if half else 24) or minutes > 59 or rest >= 61:
            raise BadCell(row, f"{cell!r} is not a time of day")
        if half:
            hours = hours % 12 + 12 * (half in "pP")
        if sign:
            minutes -= int(sign + "1") * (60 * int(zone_hour) + int(zone_minute or 0))
        zone = "UTC" if sign or (zone and zone.upper() in ("Z", "GMT")) else (zone or "none").upper()
        if zone != (first_zone := first_zone or zone):
            raise BadCell(row, f"its time zone is {zone} and the first row's is {first_zone}; use one, or offsets")
        day = cell[: match.start()] + " " + cell[match.end() :]
        if day not in numbered:
            numbered[day] = len(numbered)
            first_rows[day.strip()] = row
        seconds.append(3600 * hours + 60 * minutes + rest)
        day_numbers.append(numbered[day])
    by_text = dict(zip(first_rows, _days(first_rows), strict=True))
    days = np.array([by_text[day.strip()] for day in numbered])
    result: Floats = np.frombuffer(seconds) + 86400.0 * days[np.frombuffer(day_numbers, np.int64)]
    if list(first_rows) == [""] and len(result) > 1 and np.diff(result).min() < -12 * 3600:
        raise BadCell(int(np.diff(result).argmin()) + 1, "the times seem to pass midnight; add the date")
    return result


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
    return bool(_NUMBER.fullmatch(cell) or _CLOCK.search(cell)) and not cell.startswith("#")
