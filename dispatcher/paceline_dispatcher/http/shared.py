"""What all of the relay's requests share: the router, the backends' connections, the limits and the records."""

from paceline_dispatcher.http.access_log import AccessLog
from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.identity import Proxies
from paceline_dispatcher.http.spool import Disk
from paceline_dispatcher.lifecycle.ledger import Ledger
from paceline_dispatcher.planning.driver import Driver
from paceline_dispatcher.settings.config import Config


class Shared:
    def __init__(self, driver: Driver, connections: Connections) -> None:
        self.driver = driver
        self.ledger = Ledger(driver.router, driver.live.measurements, driver.live.counts)
        self.classes = driver.router.classes
        self.waiting = driver.router.waiting
        self.connections = connections
        self.outbox = connections.outbox
        self.disk = Disk()
        self.draining = False
        self._log: AccessLog | None = None

    def configure(self, config: Config) -> None:
        """Also opens the access log anew, for rotation."""
        log = AccessLog(config.access_log, self.driver.live.counts) if config.access_log else None
        self.close()
        self._log = self.ledger.log = log
        self.ledger.most_retries = config.limits.retries
        self.ledger.retry_budget = config.limits.retry_budget
        proxies = Proxies(config.trusted_proxies)
        self.trusts = proxies.trusts
        self.client_of = proxies.client_of
        self.limits = config.limits
        self.head_limits = config.limits.header_bytes, config.limits.header_count  # quicker to read than a model
        self.timeouts = config.timeouts

    def close(self, wait_s: float = 0.0) -> None:
        if self._log:
            self._log.close(wait_s)
