"""The keys that say which requests a pool takes, and how its sessions and clients are known."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple
from urllib.parse import unquote

from pydantic import AfterValidator, BeforeValidator

from paceline_dispatcher.settings.headers import NAME
from paceline_planner import InputError
from paceline_planner.errors import suggest

DEFAULT = "default"  # the pool of the top-level backends
NONE = "none"  # lets a pool do without what the top level sets
_STICKY = ("cookie", "cookie:NAME", "header:NAME", "address", NONE)
_CLIENT_KEYS = ("header:NAME", "address")
_LONGEST_NAME, _LONGEST_HOST, _LONGEST_PATH = 64, 253, 1024
_HOST = re.compile(r"(\*\.)?[a-z0-9_-]+(\.[a-z0-9_-]+)*|\[[0-9a-f:.]+\]")


Wanted = tuple[tuple[bytes, bytes], ...]  # headers, in the order of their names, which are in lower case


class Claim(NamedTuple):
    """Requests that a pool takes."""

    host: str  # empty for any
    path: tuple[str, ...]  # the segments of a prefix
    headers: Wanted = ()

    @classmethod
    def each(cls, hosts: Sequence[str], paths: Sequence[str], has_headers: Mapping[str, str]) -> set["Claim"]:
        """No hosts means any, and so does no paths."""
        headers = tuple(sorted((name.lower().encode(), value.encode()) for name, value in has_headers.items()))
        return {cls(host, segments(path), headers) for host in hosts or [""] for path in paths or ["/"]}

    def __str__(self) -> str:
        """The headers' values are left out, as they may be secrets."""
        names = " and ".join(name.decode() for name, _ in self.headers)
        return f"{self.host}/{'/'.join(self.path)}" + (f" with the same {names}" if names else "")


def _name(value: str) -> str:
    if not re.fullmatch(rf"\w[\w.-]{{0,{_LONGEST_NAME - 1}}}", value, re.ASCII):
        raise InputError(f"{value!r} cannot name a pool; use up to {_LONGEST_NAME} letters, digits, - . and _")
    return value


def _host(value: str) -> str:
    try:
        host = value.lower().removesuffix(".").encode("idna").decode()
    except UnicodeError:
        host = ""
    if not _HOST.fullmatch(host) or len(host) > _LONGEST_HOST:
        raise InputError(f"{value!r} is not a host; write it like example.com or *.example.com, without scheme or port")
    return host


def segments(path: str) -> tuple[str, ...]:
    return tuple(filter(None, unquote(path).split("/")))


def _path(value: str) -> str:
    if len(value) > _LONGEST_PATH:
        raise InputError(f"this path is too long; the limit is {_LONGEST_PATH:,} characters")
    plain = unquote(value).isprintable() and not re.search(r"[?#;*\\]", unquote(value))
    if not (value.startswith("/") and plain) or {".", ".."} & set(segments(value)):
        raise InputError(f"{value!r} is not a path prefix; write it like /api, which also takes all that is below it")
    return value


def _source(value: str, purpose: str, choices: Sequence[str]) -> str:
    """A part of a request, such as `header:NAME`."""
    source, named, name = (part.strip() for part in value.partition(":"))
    source = source.lower()
    if source + ":NAME" * bool(named) not in choices:
        raise InputError(f"unknown way to {purpose} {value!r}; {suggest(source, choices)}")
    if named and not (NAME.fullmatch(name) and len(name) <= _LONGEST_HOST):
        raise InputError(f"{name!r} is not the name of a {source}")
    return source + named + name


def _sticky(value: str) -> str | None:
    source = _source(value, "keep sessions", _STICKY)
    return None if source == NONE else source


def _client_key(value: str) -> str:
    return _source(value, "tell clients apart", _CLIENT_KEYS)


def _has_headers(wanted: object) -> object:
    if not isinstance(wanted, dict):
        raise InputError('expected a table, like { X-Canary = "1" }')
    for name, value in wanted.items():
        if not NAME.fullmatch(str(name).strip()):
            raise InputError(f"{name!r} is not the name of a header")
        if not str(value).isprintable():
            raise InputError(f"the value of {name} cannot have control characters")
    if len({str(name).strip().lower() for name in wanted}) < len(wanted):
        raise InputError("a header is given twice, in different spellings")
    return {name: str(value).lower() if isinstance(value, int) else value for name, value in wanted.items()}


PoolName = Annotated[str, AfterValidator(_name)]
Hosts = tuple[Annotated[str, AfterValidator(_host)], ...]
Paths = tuple[Annotated[str, AfterValidator(_path)], ...]
HasHeaders = Annotated[dict[str, str], BeforeValidator(_has_headers)]
Sticky = Annotated[str, AfterValidator(_sticky)]
ClientKey = Annotated[str, AfterValidator(_client_key)]
