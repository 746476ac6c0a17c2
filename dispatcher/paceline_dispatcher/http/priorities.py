"""A request's level of priority: by the operator's rules, and then by its own header."""

from collections.abc import Sequence

from paceline_dispatcher.http.bodies import BadMessage
from paceline_dispatcher.http.directory import Directory
from paceline_dispatcher.http.heads import Values
from paceline_dispatcher.routing.job import Level
from paceline_dispatcher.settings.priorities import Priority

_HEADER = b"x-paceline-priority"
_BY_NAME = {level.name.lower().encode(): level for level in Level}


class _Rule:
    def __init__(self, settings: Priority) -> None:
        self.level = Level[settings.level.upper()]
        self._places = Directory(dict.fromkeys(settings.claims(), True))

    def matches(self, host: bytes | None, target: bytes, values: Values) -> bool:
        try:
            return bool(self._places.find(host, target, values))
        except BadMessage:  # backends could read the path in different ways, which must gain its client nothing
            return self.level is Level.LOW


class Priorities:
    def __init__(self, rules: Sequence[Priority]) -> None:
        self._rules = list(map(_Rule, rules))

    def level_of(self, host: bytes | None, target: bytes, values: Values, trusted: bool) -> Level:
        """`trusted` says that the request has come from a proxy that may raise its level."""
        level = next((rule.level for rule in self._rules if rule.matches(host, target, values)), Level.NORMAL)
        asked = max((_BY_NAME[name] for value in values(_HEADER) if (name := value.lower()) in _BY_NAME), default=level)
        return asked if trusted else max(level, asked)
