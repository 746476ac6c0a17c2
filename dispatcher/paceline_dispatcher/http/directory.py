"""Which pool takes a request, by its headers, host and path. No I/O.

Backends differ in how they read a path, and it reaches them as it came. So it is matched with everything decoded, and
one whose `..` could lead to another pool under any reading is refused.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Generic, TypeVar
from urllib.parse import unquote

from paceline_dispatcher.http.bodies import BadMessage
from paceline_dispatcher.http.heads import Values
from paceline_dispatcher.settings.pools import Claim, Wanted

T = TypeVar("T")
_Paths = dict[tuple[str, ...], T]

_ORIGIN = re.compile(r"[A-Za-z][\w+.-]*://(?:[^/?#]*@)?([^/?#]*)")  # of a target in absolute form
_PORT = re.compile(r"\.?(?::\d*)?$")
_ODD = re.compile(r"[%\\;#]|/\.|[^ -~]")
_MOST_STEPS = 200  # segments in a path with `..`, each of which is read in every way
_CROSSES = "the path may lead to another pool than it names"


def _split(path: str, decodes: bool, backslashes: bool, parameters: bool, fragments: bool) -> list[str]:
    """Each flag says whether the backend heeds that. All decode a segment, and some the slashes in it too."""
    path = path.partition("#")[0] if fragments else path
    path = unquote(path) if decodes else path
    parts = re.split(r"[/\\]" if backslashes else "/", path)
    parts = [part.partition(";")[0] for part in parts] if parameters else parts
    return parts if decodes else [unquote(part) for part in parts]


def _plain(parts: Sequence[str]) -> tuple[str, ...]:
    return tuple(part for part in parts if part not in ("", "."))


def _resolved(parts: Sequence[str]) -> tuple[str, ...]:
    kept: list[str] = []
    for part in parts:
        if part == "..":
            del kept[-1:]
        elif part != ".":
            kept.append(part)
    return _plain(kept)


def _readings(path: str) -> Iterator[tuple[str, ...]]:
    """The fullest comes first. Only with `..` can another lead where that does not."""
    if not _ODD.search(path):
        yield _plain(path.split("/"))
        return
    path = path.encode("latin-1").decode(errors="replace")
    yield _plain(_split(path, True, True, True, True))
    if ".." not in _split(path.replace("#", "/"), True, True, True, False):
        return
    if len(re.findall(r"[/\\]|%2f|%5c", path, re.I)) > _MOST_STEPS:
        raise BadMessage(_CROSSES)
    for ways in product((True, False), repeat=4):
        parts = _split(path, *ways)
        yield _resolved(parts)
        yield _resolved(_plain(parts))


class Directory(Generic[T]):
    def __init__(self, claims: Mapping[Claim, T]) -> None:
        by_headers: defaultdict[Wanted, dict[str, _Paths[T]]] = defaultdict(dict)
        for (host, path, headers), pool in claims.items():
            by_headers[headers].setdefault(host, {})[path] = pool
        # Those that ask for most headers come first, and then those that were given first.
        self._by_headers = sorted(by_headers.items(), key=lambda item: -len(item[0]))
        self._deepest = max(len(claim.path) for claim in claims)
        self._most_labels = max(claim.host.count(".") for claim in claims)

    def find(self, host: bytes | None, target: bytes, values: Values = lambda name: ()) -> T | None:
        """Raises BadMessage if backends could disagree."""
        tables = [
            by_host
            for headers, by_host in self._by_headers
            if not headers or all(value in values(name) for name, value in headers)
        ]
        if not tables:
            return None
        path = target.decode("latin-1").partition("?")[0]
        hosts = [host.decode()] if host is not None else []
        if origin := _ORIGIN.match(path):
            hosts.append(origin[1])
            path = path[origin.end() :]
        first, *others = (self._find(tables, each, parts) for parts in _readings(path) for each in hosts or [""])
        if any(other is not first for other in others):
            raise BadMessage(_CROSSES if len(hosts) < 2 else "the target and the Host header name different pools")
        return first

    def _find(self, tables: list[dict[str, _Paths[T]]], host: str, path: tuple[str, ...]) -> T | None:
        """The first table that has any wins, in it the most specific host, and then the longest path."""
        host = _PORT.sub("", host.lower(), 1)
        labels = host.split(".")
        wildcards = [
            "*." + ".".join(labels[-count:]) for count in range(min(self._most_labels, len(labels) - 1), 0, -1)
        ]
        for by_host in tables:
            for paths in filter(None, map(by_host.get, (host, *wildcards, ""))):
                for depth in range(min(len(path), self._deepest), -1, -1):
                    if path[:depth] in paths:
                        return paths[path[:depth]]
        return None
