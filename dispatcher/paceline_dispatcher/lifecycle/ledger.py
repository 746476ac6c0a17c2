"""What requests leave behind for one another: the budget for retries, the measurements and the log."""

from collections import Counter
from typing import Final, NamedTuple, Protocol

from paceline_dispatcher.overview.board import Board
from paceline_dispatcher.overview.clients import Owned
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.routing.traffic.classes import OTHER, RequestClass, name_of

_RETRIES_AT_FIRST: Final = 100.0  # in the budget before any request has earned one
_RETRIES_SAVED: Final = 1000.0  # the most that the budget holds


class Log(Protocol):
    def write(self, response_s: float, fields: dict[str, object]) -> None: ...


class Entry(NamedTuple):
    """The part of a line in the log that only a request's host knows."""

    peer: bytes = b""
    method: bytes = b""
    target: bytes = b""
    sent_bytes: int = 0
    request_id: bytes = b""


class Logged(Owned, Protocol):
    @property
    def entry(self) -> Entry:
        """Asked for only if there is a log."""


def _rounded(value: float | None) -> float | None:
    """To six decimals. `round` would take a tenth of the time of a whole line."""
    return value and int(value * 1e6 + 0.5) / 1e6


class Ledger:
    def __init__(self, router: Router, board: Board, counts: Counter[str], pool: str = "") -> None:
        self.pool = pool
        self.log: Log | None = None
        self.most_retries = 0  # of one request
        self.retry_budget = 0.0  # the share of a retry that each request earns
        self._clock = router.clock
        self._traffic = router.traffic
        self._measurements = board.measurements
        self._board = board
        self._results = board.results
        self._heaviest = board.heaviest
        self._canaries = board.canaries
        self._counts = counts
        self._retries = _RETRIES_AT_FIRST
        self._earned_for = 0

    def may_retry(self, attempts: int) -> bool:
        """Requests earn retries, so that a failing fleet is not also sent a multiple of its load."""
        earned = (self._traffic.requests - self._earned_for) * self.retry_budget
        self._retries = min(self._retries + earned, _RETRIES_SAVED)
        self._earned_for = self._traffic.requests
        if attempts > self.most_retries or self._retries < 1 or not self.retry_budget:
            return False
        self._retries -= 1
        return True

    def retried(self, times: int = 1) -> None:
        self._counts["retries"] += times

    def record(
        self,
        host: Logged,
        kind: RequestClass,
        began_at: float,
        status: int,
        lease: Lease | None,
        retries: int,
        queue_s: float,
        problem: str | None,
        broken: bool,
    ) -> None:
        now = self._clock()
        response_s = now - began_at
        self._measurements.replies[status // 100] += 1
        self._results.record(status, kind.name, lease.backend if lease else None, problem, broken)
        if lease and not lease.lasting:
            self._heaviest.count(host, (lease.ended_at or now) - lease.granted_at)
            if problem is None and 200 <= status < 400:
                self._time(lease, response_s)
        if self.log:
            entry = host.entry
            fields: dict[str, object] = {
                "client": entry.peer.decode(),
                "method": entry.method.decode("latin-1"),
                "target": entry.target.decode("latin-1"),
                "status": status,
                "bytes": entry.sent_bytes,
                "backend": lease and lease.backend.endpoint.address,
                "retries": retries,
                "backend_s": lease and _rounded(lease.service_s),
                "size": lease and _rounded(lease.size),
                "error": problem,
                "request_id": entry.request_id.decode("latin-1") or None,
                "queue_s": _rounded(queue_s),
                "pool": self.pool,
            }
            self.log.write(response_s, fields)

    def _time(self, lease: Lease, response_s: float) -> None:
        lease.kind.answered(response_s)
        if not lease.free:
            self._measurements.pending[lease.backend.place.speed_class].append(response_s)
            if self._canaries.times:
                self._canaries.served(lease.backend, response_s)

    def rejected(self, entry: Entry, status: int, reason: str) -> None:
        """What a client sent never became a request of any pool."""
        if self._board.whole.has_pools:
            self._board.whole.refused(status, reason, name_of(entry.method, entry.target) if entry.method else "")
        else:
            self._measurements.replies[status // 100] += 1
            self._results.record(status, OTHER, None, reason)
        if self.log:
            known = {"method": entry.method, "target": entry.target, "request_id": entry.request_id}
            texts = {name: value.decode("latin-1") for name, value in known.items() if value}
            self.log.write(
                0.0, {"client": entry.peer.decode(), "status": status, "size": None, "error": reason, **texts}
            )
