"""From a TOML file to plain data that is safe to check and to quote in a message."""

import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomli
import webencodings

from paceline_planner import InputError, limits

Place = tuple[str | int, ...]

_TOO_DEEP = f"nested too deeply; the limit is {limits.NESTING} levels"
_TOO_LONG = f"a number is too long; the limit is {limits.DIGITS} digits"
_HOW = 'write key = value on each line, with text in straight quotes, as in connect = "20ms"'


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)
        if len(raw) > limits.FILE_BYTES:
            raise InputError(f"{path} is too large; the limit is {limits.FILE_BYTES // 1024**2} MB")
        return str(webencodings.decode(raw, "utf-8", errors="strict")[0])
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from None


def parse(text: str) -> dict[str, Any]:
    """`tomli` is the standard library's parser, with limits on depth that Python's own copy lacks."""
    try:
        return tomli.loads(text)
    except tomli.TOMLDecodeError as error:
        found = error.doc[error.pos : error.pos + 1] or "\n"  # which may be invisible, or only look right
        name = unicodedata.name(found, "control character").lower()
        where = "" if found == "\n" else f" at a {name} (U+{ord(found):04X})"
        raise InputError(f"this is not valid TOML: {error}{where}; {_HOW}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError:  # Python's own limit on the digits of an integer
        raise InputError(_TOO_LONG) from None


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
