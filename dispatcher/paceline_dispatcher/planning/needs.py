"""The numbers of backends that are needed, made steady for an autoscaler: they rise at once, and fall after a while."""

from collections import deque

from paceline_dispatcher.planning.questions import Demand, Needed

_HELD_S = 60.0


class Needs:
    def __init__(self) -> None:
        self._found: deque[tuple[float, Needed]] = deque()
        self._asked: object = None

    def take(self, demand: Demand, needed: Needed, now: float) -> None:
        asked = demand.target_s, demand.goal.objective
        while self._found and (asked != self._asked or self._found[0][0] < now - _HELD_S):
            self._found.popleft()
        self._asked = asked
        self._found.append((now, needed))

    def steady(self, now: float) -> Needed | None:
        recent = [needed for at, needed in self._found if at >= now - _HELD_S]
        if not recent:
            return None
        return {
            name: None if latest is None else max(needed.get(name) or 0 for needed in recent)
            for name, latest in recent[-1].items()
        }
