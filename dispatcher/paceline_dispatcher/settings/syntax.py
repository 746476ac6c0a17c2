"""From TOML text to plain data that is safe to check and to quote in a message."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from paceline_planner import InputError, limits

Place = tuple[str | int, ...]

_TOO_DEEP = f"nested too deeply; the limit is {limits.NESTING} levels"
_TOO_LONG = f"a number is too long; the limit is {limits.DIGITS} digits"
_KEY_PARTS = 128  # more than a host's name can have, as the search also looks into text
_KEY_PART = r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+(?:{_KEY_PART})[ \t]*+){{{_KEY_PARTS}}}")
_LONG_NUMBER = re.compile(rf"[\d_]{{{limits.DIGITS + 1}}}")
_OTHER_FORMATS = (
    (r"\s*```", "delete the lines of backticks, which are Markdown's"),
    (r"---|\s*[\w-]+:(\s|$)", "that looks like YAML: write key = value, and [[name]] above each entry of a list"),
    (r'\{\s*("[^"]*"\s*:|$)', "that looks like JSON: write key = value, one to a line, without the braces"),
)


def _at(text: str, found: re.Match[str] | None) -> str:
    line = text.count("\n", 0, found.start()) + 1 if found else None
    return f"line {line}: " if line else ""


def _hint(text: str, message: str) -> str:
    """The parser says where it stopped, but not that what stands there is invisible, or only looks right."""
    place = re.search(r"line (\d+), column (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    for pattern, hint in _OTHER_FORMATS:
        if re.match(pattern, line):
            return f"; {hint}"
    found = line[int(place[2]) - 1 :][:1] if place else ""
    name = unicodedata.name(found, "control character").lower() if found else ""
    if found and (not found.isprintable() or not (found.isascii() or found.isalnum())):
        fix = "use straight quotes" if "quotation" in name else "delete it, or type a plain one in its place"
        return f"; there is a {name} (U+{ord(found):04X}) there: {fix}"
    return '; text needs straight quotes, as in "20ms"' if re.search("Invalid value|Expected newline", message) else ""


def parse(text: str) -> dict[str, Any]:
    if deep := _DEEP_KEY.search(text):  # the parser's memory grows with the square of a dotted key's length
        raise InputError(_at(text, deep) + _TOO_DEEP)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"this is not valid TOML: {error}{_hint(text, str(error))}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:  # Python's own limit on the digits of an integer
        raise InputError(_at(text, _LONG_NUMBER.search(text)) + _TOO_LONG) from None


def excesses(value: object, place: Place = ()) -> Iterator[tuple[Place, str]]:
    """Each part of the data that is past a limit, whatever its key."""
    if len(place) > limits.NESTING:
        yield place[:1], _TOO_DEEP
    elif isinstance(value, int) and abs(value) >= 10**limits.DIGITS:
        yield place, _TOO_LONG
    elif isinstance(value, str) and len(value) > limits.CHARACTERS:
        yield place, f"this text is too long; the limit is {limits.CHARACTERS:,} characters"
    elif isinstance(value, Mapping | list | tuple):
        if len(value) > limits.ENTRIES:
            yield place, f"too many entries: {len(value):,}, and the limit is {limits.ENTRIES:,}"
            return
        for key, inner in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from excesses(inner, (*place, key))
