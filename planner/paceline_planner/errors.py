"""The error for a mistake in what a user gave us."""

import difflib
import math
from collections.abc import Iterable


class InputError(ValueError):
    """The message names the mistake. The command line prints it and exits with status 2."""


def positive(name: str, value: float) -> None:
    if not (math.isfinite(value) and value > 0):
        raise InputError(f"{name} must be a number above 0, not {value:g}")


def within(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    if value is not None and not (math.isfinite(value) and low <= value <= high):
        bounds = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {bounds}, not {value:g}")


def suggest(word: str, choices: Iterable[str]) -> str:
    """The likely fix for a word that is not among the choices."""
    known = list(choices)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean {close[0]!r}?" if close else "choose from " + ", ".join(known)


def one_of(name: str, word: str, choices: Iterable[str]) -> None:
    known = list(choices)
    if word not in known:
        raise InputError(f"unknown {name} {word!r}; {suggest(word, known)}")
