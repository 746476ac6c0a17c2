"""What requests share: those of the whole process, and those of one pool."""

from collections import Counter
from collections.abc import Callable, Iterable

from paceline_dispatcher.http.access_log import AccessLog
from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.identity import Proxies
from paceline_dispatcher.http.listeners import Listeners
from paceline_dispatcher.http.outbox import Outbox
from paceline_dispatcher.http.spool import Disk
from paceline_dispatcher.http.sticky import sticky
from paceline_dispatcher.lifecycle.ledger import Ledger
from paceline_dispatcher.lifecycle.request import Lifecycle
from paceline_dispatcher.planning.driver import Driver
from paceline_dispatcher.routing.choosing.sessions import Sessions
from paceline_dispatcher.settings.config import Config


class Site:
    """The clients' side."""

    def __init__(self) -> None:
        self.listeners = Listeners()
        self.outbox = Outbox()
        self.disk = Disk()  # for the bodies of requests
        self.replies_disk = Disk()
        self.draining = False
        self.idle_s = 0.0  # for which a connection stays open while draining, in case a request is on its way
        self.log: AccessLog | None = None
        self.under_way: Callable[[], Iterable[Lifecycle]] = tuple

    def configure(self, config: Config, counts: Counter[str]) -> None:
        """Also opens the access log anew, for rotation."""
        log = AccessLog(config.access_log, counts) if config.access_log else None
        self.close()
        self.log = log
        self.proxies = Proxies(config.trusted_proxies)
        self.limits = config.limits
        self.head_limits = config.limits.header_bytes, config.limits.header_count  # quicker to read than a model
        self.timeouts = config.timeouts

    def write(self, response_s: float, **fields: object) -> None:
        """To the log that is open now, which a pool that is being retired does not hear of."""
        if self.log:
            self.log.write(response_s, **fields)

    def close(self, wait_s: float = 0.0) -> None:
        if self.log:
            self.log.close(wait_s)


class Shared:
    """One pool's side."""

    def __init__(self, site: Site, name: str, driver: Driver, connections: Connections, sessions: Sessions) -> None:
        self.site = site
        self.driver = driver
        self.ledger = Ledger(driver.router, driver.live.board, driver.live.counts, name)
        self.classes = driver.router.classes
        self.connections = connections
        self.outbox = site.outbox
        self._sessions = sessions

    def configure(self, config: Config) -> None:
        """After the site."""
        self.ledger.log = self.site if self.site.log else None
        self.ledger.most_retries = config.limits.retries
        self.ledger.retry_budget = config.limits.retry_budget
        self.sticky = sticky(config.sticky, self._sessions, self.ledger.pool, self.site.proxies.address_of)
        self.limits = config.limits
        self.timeouts = config.timeouts
