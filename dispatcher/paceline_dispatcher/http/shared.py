"""What all of the relay's requests share: the router, the backends' connections, the limits and the records."""

from time import monotonic

from paceline_dispatcher.http.access_log import AccessLog
from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.heads import Request
from paceline_dispatcher.http.identity import Proxies
from paceline_dispatcher.http.spool import Disk
from paceline_dispatcher.planning.driver import Driver
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.settings.config import Config

_RETRIES_AT_FIRST = 100.0  # in the budget before any request has earned one
_RETRIES_SAVED = 1000.0  # the most that the budget holds


class Shared:
    def __init__(self, driver: Driver, connections: Connections) -> None:
        self.submit = driver.submit
        self.cancel = driver.router.cancel
        self.classes = driver.router.classes
        self.waiting = driver.router.waiting
        self.connections = connections
        self.outbox = connections.outbox
        self.disk = Disk()
        self.draining = False
        self._traffic = driver.router.traffic
        self._counts = driver.live.counts
        self._measurements = driver.live.measurements
        self._retries = _RETRIES_AT_FIRST
        self._earned_for = 0
        self._log: AccessLog | None = None

    def configure(self, config: Config) -> None:
        """Also opens the access log anew, for rotation."""
        log = AccessLog(config.access_log, self._counts) if config.access_log else None
        self.close()
        self._log = log
        proxies = Proxies(config.trusted_proxies)
        self.trusts = proxies.trusts
        self.client_of = proxies.client_of
        self.limits = config.limits
        self.timeouts = config.timeouts

    def close(self, wait_s: float = 0.0) -> None:
        if self._log:
            self._log.close(wait_s)

    def may_retry(self, attempts: int) -> bool:
        """Requests earn retries, so that a failing fleet is not also sent a multiple of its load."""
        earned = (self._traffic.requests - self._earned_for) * self.limits.retry_budget
        self._retries = min(self._retries + earned, _RETRIES_SAVED)
        self._earned_for = self._traffic.requests
        if attempts > self.limits.retries or self._retries < 1 or not self.limits.retry_budget:
            return False
        self._retries -= 1
        return True

    def retried(self) -> None:
        self._counts["retries"] += 1

    def record(
        self, peer: bytes, request: Request, began_at: float, status: int, sent_bytes: int, lease: Lease | None,
        retries: int, problem: str | None,
    ) -> None:  # fmt: skip
        response_s = monotonic() - began_at
        self._measurements.replies[status // 100] += 1
        if lease and problem is None and 200 <= status < 400 and not lease.lasting:
            lease.kind.answered(response_s)
            if not lease.free:
                self._measurements.pending[lease.backend.place.speed_class].append(response_s)
        if self._log:
            self._log.write(
                response_s,
                client=peer.decode(),
                method=request.method.decode("latin-1"),
                target=request.target.decode("latin-1"),
                status=status,
                bytes=sent_bytes,
                backend=lease and lease.backend.endpoint.address,
                retries=retries,
                backend_s=lease and lease.service_s,
                size=lease and lease.size,
                error=problem,
            )

    def rejected(self, peer: bytes, status: int, reason: str) -> None:
        self._measurements.replies[status // 100] += 1
        if self._log:
            self._log.write(0.0, client=peer.decode(), status=status, size=None, error=reason)
