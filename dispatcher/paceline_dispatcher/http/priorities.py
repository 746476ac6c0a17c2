"""A request's level of priority: by the operator's rules, and then by its own header."""

from collections.abc import Callable, Sequence

from paceline_dispatcher.http.bodies import BadMessage
from paceline_dispatcher.http.directory import Directory
from paceline_dispatcher.routing.job import Level
from paceline_dispatcher.settings.priorities import Priority

_HEADER = b"x-paceline-priority"
_BY_NAME = {level.name.lower().encode(): level for level in Level}

Values = Callable[[bytes], Sequence[bytes]]  # of the request's headers with that name, which is in lower case


def values_in(head: bytes) -> Values:
    def values(name: bytes) -> list[bytes]:
        lines = (line.partition(b":") for line in head.split(b"\r\n")[1:])
        return [value.strip() for found, _, value in lines if found.lower() == name]

    return values


class _Rule:
    def __init__(self, settings: Priority) -> None:
        self.level = Level[settings.level.upper()]
        self._places = Directory(dict.fromkeys(settings.claims(), True))
        self._headers = [(name.lower().encode(), value.encode()) for name, value in settings.has_headers.items()]

    def matches(self, host: bytes | None, target: bytes, values: Values) -> bool:
        try:
            is_there = self._places.find(host, target)
        except BadMessage:  # backends could read the path in different ways, which must gain its client nothing
            is_there = self.level is Level.LOW
        return bool(is_there) and all(value in values(name) for name, value in self._headers)


class Priorities:
    def __init__(self, rules: Sequence[Priority]) -> None:
        self._rules = list(map(_Rule, rules))

    def level_of(self, host: bytes | None, target: bytes, values: Values, trusted: bool) -> Level:
        """`trusted` says that the request has come from a proxy that may raise its level."""
        level = next((rule.level for rule in self._rules if rule.matches(host, target, values)), Level.NORMAL)
        asked = max((_BY_NAME[name] for value in values(_HEADER) if (name := value.lower()) in _BY_NAME), default=level)
        return asked if trusted else max(level, asked)
