"""The error for a mistake in what a user gave us."""

import difflib
import math
from collections.abc import Iterable
from decimal import Decimal

_SPELT_OUT = 10**13


class InputError(ValueError):
    """The message names the mistake. The command line prints it and exits with status 2."""


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def figure(value: float) -> str:
    """A number of any size, for a message."""
    if isinstance(value, int) and abs(value) >= _SPELT_OUT:
        return f"{Decimal(value).normalize():.6g}"
    return f"{value:,.0f}" if 1000 <= abs(value) < _SPELT_OUT else f"{value:g}"


def positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{name} must be a number above 0, not {figure(value)}")


def within(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    if value is not None and not (low <= value <= high and value != math.inf):
        bounds = f"at least {figure(low)}" if high == math.inf else f"between {figure(low)} and {figure(high)}"
        raise InputError(f"{name} must be {bounds}, not {figure(value)}")


def suggest(word: str, choices: Iterable[str]) -> str:
    """The likely fix for a word that is not among the choices."""
    known = list(choices)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {close[0]!r}?" if close else "choose from " + ", ".join(known)


def one_of(name: str, word: str, choices: Iterable[str]) -> None:
    known = list(choices)
    if word not in known:
        raise InputError(f"unknown {name} {word!r}; {suggest(word, known)}")
