"""What clients have lately been given, and where their errors came from."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from paceline_dispatcher.overview.failures import Failing, Failures
from paceline_dispatcher.routing.fleet.backend import Backend

CLIENT_LEFT: Final = 499  # in place of a status
# The window is the shortest that holds enough requests. So it soon shows a change, and one error is not an emergency.
_SHORTEST_S, _LONGEST_S, _ENOUGH = 10.0, 60.0, 50
_MOST_SOURCES: Final = 200  # in one second. Further errors are only counted
_LONGEST_CAUSE: Final = 200


def is_error(status: int) -> bool:
    """Other 4xx replies are the client's own doing."""
    return status >= 500 or status == 429


class Source(NamedTuple):
    cause: str
    kind: str  # the name of a request class
    backend: Backend | None


@dataclass(slots=True)
class Span:
    began_at: float
    requests: int = 0  # that have ended, in any way
    errors: int = 0
    declined: int = 0  # with another 4xx
    clients_left: int = 0  # before their reply began
    sources: Counter[Source] = field(default_factory=Counter)
    # By the name of their request class.
    requests_of: Counter[str] = field(default_factory=Counter)
    errors_of: Counter[str] = field(default_factory=Counter)
    left_of: Counter[str] = field(default_factory=Counter)
    failing: Sequence[Failing] = ()  # only in a review

    @property
    def served(self) -> int:
        return self.requests - self.errors - self.declined - self.clients_left

    def add(self, other: "Span") -> None:
        self.began_at = min(self.began_at, other.began_at)
        self.requests += other.requests
        self.errors += other.errors
        self.declined += other.declined
        self.clients_left += other.clients_left
        self.sources.update(other.sources)
        self.requests_of.update(other.requests_of)
        self.errors_of.update(other.errors_of)
        self.left_of.update(other.left_of)


class Results:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.errors = 0  # since the start
        self._clock = clock
        self._failures = Failures()
        self._latest = Span(clock())
        self._spans: deque[Span] = deque()

    def record(
        self,
        status: int,
        kind: str,
        backend: Backend | None,
        problem: str | None = None,
        broken: bool = False,
        requests: int = 1,
    ) -> None:
        """A `broken` reply was cut short by its backend, whatever its status."""
        span = self._latest
        span.requests += requests
        span.requests_of[kind] += requests
        if status < 400 and not broken:
            if self._failures.kinds:
                self._failures.served(kind, backend, requests)
        elif broken or is_error(status):
            self.errors += requests
            span.errors += requests
            span.errors_of[kind] += requests
            self._failures.failed(kind, backend, requests, problem and problem[:_LONGEST_CAUSE], self._clock())
            cause = "reply cut short" if broken else f"status {status}"
            source = Source(f"{cause}: {problem}"[:_LONGEST_CAUSE] if problem else cause, kind, backend)
            if source in span.sources or len(span.sources) < _MOST_SOURCES:
                span.sources[source] += requests
        elif status == CLIENT_LEFT:
            span.clients_left += requests
            span.left_of[kind] += requests
        else:
            span.declined += requests

    def close(self) -> Span:
        """Returns what has happened since the last call."""
        now = self._clock()
        closed, self._latest = self._latest, Span(now)
        if closed.requests:
            self._spans.append(closed)
        while self._spans and self._spans[0].began_at < now - _LONGEST_S:
            self._spans.popleft()
        return closed

    def review(self) -> Span:
        """The recent results, with the kinds of request that are failing."""
        now = self._clock()
        recent = self._recent(now)
        self._failures.review(recent.requests_of, recent.errors_of, now)
        recent.failing = self._failures.standing
        return recent

    def _recent(self, now: float) -> Span:
        whole = Span(now)
        for span in (self._latest, *reversed(self._spans)):
            if span.began_at < now - _SHORTEST_S and whole.requests >= _ENOUGH:
                return whole
            whole.add(span)
        whole.began_at = min(whole.began_at, now - _LONGEST_S)
        return whole
