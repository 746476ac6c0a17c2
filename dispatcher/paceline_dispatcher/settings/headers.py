"""A backend's own headers. Their values are taken for secrets, so no message here repeats one."""

import os
import re
from collections.abc import Callable

from pydantic import SecretStr

from paceline_planner import InputError

NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)\}", re.ASCII)
_THE_RELAYS = ("connection", "content-length", "expect", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade")


def from_environment(text: str, what: str, escape: Callable[[str], str] = str) -> str:
    """With each `${NAME}` replaced."""

    def value(variable: re.Match[str]) -> str:
        if not (found := os.environ.get(variable[1], "").strip()):
            raise InputError(f"{what} needs the environment variable {variable[1]}, which is not set or empty")
        return escape(found)

    if "${" in _VARIABLE.sub("", text):
        raise InputError(f"{what} has a malformed variable; write it like ${{API_KEY}}")
    return _VARIABLE.sub(value, text)


def _value(name: str, given: object) -> SecretStr:
    if isinstance(given, SecretStr):
        return given
    if isinstance(given, bool) or not isinstance(given, str | int):
        raise InputError(f"the value of header {name} must be text in quotes")
    value = from_environment(str(given), f"header {name}").strip(" \t")
    if not value.replace("\t", " ").isprintable():
        raise InputError(f"the value of header {name} has a line break or another control character")
    return SecretStr(value)


def parse_headers(table: object) -> dict[str, SecretStr]:
    if not isinstance(table, dict):
        raise InputError('expected a table, like { Authorization = "Bearer ${API_KEY}" }')
    headers: dict[str, SecretStr] = {}
    seen: set[str] = set()
    for key, given in table.items():
        name = str(key).strip(" ")
        if not NAME.fullmatch(name):
            raise InputError(f"{name.partition(':')[0]!r} is not the name of a header")
        if name.lower() in _THE_RELAYS:
            raise InputError(f"header {name} belongs to the connection, and cannot be set")
        if name.lower() in seen:
            raise InputError(f"header {name} is given twice")
        seen.add(name.lower())
        headers[name] = _value(name, given)
    return headers
