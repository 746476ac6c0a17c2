"""What every log format is turned into."""

from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

from paceline_testbed.traces.cells import UNITS_S, epoch_unit

# The logged time, in seconds since 1970. Then four durations, NaN if they are not logged: the whole response,
# the part before it was sent to the backend that answered, the part of that in the balancer's queue, and the part at
# that backend. Then the status, or 0; the backend, or ""; the pool or host, or ""; and "METHOD target".
Entry = tuple[float, float, float, float, float, int, str, str, str]
# Returns None for a line that the program writes about something else. Raises one of UNREADABLE for any other.
Parser = Callable[[str], Entry | None]
UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)
NAN = float("nan")
UPGRADED = 101

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class Format(NamedTuple):
    name: str
    parse: Parser
    time_field: str
    marks_end: bool  # whether that time is when the request ended
    duration_field: str | None
    advice: str  # what to add to the program's configuration, so that it logs all that a replay needs
    names_pools: bool = False  # or else only hosts, behind each of which there may be several pools
    unit: Callable[[float], tuple[float, str]] | None = None  # from the median duration: a factor for all, and a note


@lru_cache(4096)
def _minute(text: str, zone: str) -> float:
    """Of `22/Dec/2026:05:44` and `+0100`."""
    month = _MONTHS.index(text[3:6].lower()) + 1
    return datetime.fromisoformat(f"{text[7:11]}-{month:02}-{text[:2]}T{text[12:]}{zone or 'Z'}").timestamp()


def common_time(text: str) -> float:
    """The Common Log Format's, with or without a fraction and a zone."""
    seconds, _, zone = text[18:].partition(" ")
    return _minute(text[:17], zone) + float(seconds)


def iso_time(text: str) -> float:
    found = datetime.fromisoformat(text)
    return (found if found.tzinfo else found.replace(tzinfo=UTC)).timestamp()


def any_time(value: str | float) -> float:
    if isinstance(value, str) and value[2] == "/":
        return common_time(value)
    if isinstance(value, str) and value[4] in "-/":
        return iso_time(value.replace("/", "-"))
    number = float(value)
    return number * UNITS_S[epoch_unit(number)]


def record_of(line: str) -> str:
    """The JSON in a line, after whatever syslog or a container runtime put before it."""
    return line if line[0] == "{" else line[line.index("{") :]
