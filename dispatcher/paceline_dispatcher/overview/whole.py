"""What concerns the dispatcher as a whole, and none of its pools."""

from collections import deque
from collections.abc import Callable, Hashable

from paceline_dispatcher.overview import problems
from paceline_dispatcher.overview.incidents import Incidents, Problem
from paceline_dispatcher.overview.results import Results, Span

_UNMATCHED = "requests of no pool"  # in place of a request class
_EXAMPLES = 5
_STEP_S = 1.0
_REPEATED_S = 5.0  # within this time, the same news from another pool is left out


class Whole:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.incidents = Incidents(clock)
        self.has_pools = False
        self.reload_failures = 0
        self.unmatched = 0  # requests, since the start
        self._clock = clock
        self._results = Results(clock)  # to these, a request that has found its pool is served
        self._closed_at = clock()
        self._examples: deque[str] = deque(maxlen=_EXAMPLES)
        self._told: dict[Hashable, Problem] = {}
        self._noted_at: dict[str, float] = {}
        self.incidents.note("Started")

    def tell(self, teller: Hashable, problem: Problem | None) -> None:
        """The problem stands until each who has told of it tells None."""
        if problem:
            self._told[teller] = problem
        else:
            self._told.pop(teller, None)

    def note_once(self, text: str, bad: bool = False) -> None:
        """For news that each pool hears by itself."""
        now = self._clock()
        self._noted_at = {said: at for said, at in self._noted_at.items() if at > now - _REPEATED_S}
        if text not in self._noted_at:
            self._noted_at[text] = now
            self.incidents.note(text, bad)

    def reloaded(self, error: Exception | None) -> None:
        self.tell("reload", problems.reload_failed(error) if error else None)
        if error:
            self.reload_failures += 1
        else:
            self.incidents.note("The configuration was reloaded")

    def refused(self, status: int, reason: str, name: str) -> None:
        """A request has reached no pool. `name` is that of its class, if it could be read."""
        self.unmatched += 1
        self._results.record(status, _UNMATCHED, None, reason)
        if (example := name or reason) not in self._examples:
            self._examples.append(example)

    def update(self, matched: int) -> None:
        """Each pool calls this about once a second, with the number of its requests that have ended meanwhile."""
        self._results.record(200, _UNMATCHED, None, requests=matched)
        if self._clock() >= self._closed_at + _STEP_S:
            self._closed_at = self._clock()
            self._results.close()
            self.review()

    def review(self) -> Span:
        """Brings the incidents up to date, and returns the recent results that they rest on."""
        recent = self._results.review()
        found = (*problems.errors(recent), *problems.unmatched(recent, tuple(self._examples)))
        self.incidents.review((*self._told.values(), *found))
        return recent
