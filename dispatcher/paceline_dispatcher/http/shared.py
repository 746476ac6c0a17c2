"""What requests share: those of the whole process, and those of one pool."""

import math
from collections.abc import Awaitable, Callable, Iterable
from time import monotonic
from typing import Protocol

from paceline_dispatcher.http.access_log import AccessLog
from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.identity import Clients, Proxies
from paceline_dispatcher.http.listeners import Listeners
from paceline_dispatcher.http.outbox import Outbox
from paceline_dispatcher.http.passage import Passage
from paceline_dispatcher.http.priorities import Priorities
from paceline_dispatcher.http.spool import Disk
from paceline_dispatcher.http.sticky import sticky
from paceline_dispatcher.lifecycle.ledger import Ledger
from paceline_dispatcher.lifecycle.request import Lifecycle
from paceline_dispatcher.overview.whole import Whole
from paceline_dispatcher.planning.driver import Driver
from paceline_dispatcher.routing.choosing.sessions import Sessions
from paceline_dispatcher.settings.config import Config


class UnderWay(Protocol):
    """A request that a client has begun."""

    life: Lifecycle

    def start_over(self) -> None: ...


class Site:
    """The clients' side."""

    def __init__(self) -> None:
        self.listeners = Listeners()
        self.outbox = Outbox()
        self.disk = Disk()  # for the bodies of requests
        self.replies_disk = Disk()
        self.whole = Whole(monotonic)
        self.draining = False  # each reply ends its connection
        self.stopping = False  # and idle connections are closed
        self.passage: Passage | None = None  # to the process that has taken over
        self.before_accepting: Callable[[], Awaitable[None]] | None = None
        self.log: AccessLog | None = None
        self.under_way: Callable[[], Iterable[UnderWay]] = tuple

    def configure(self, config: Config) -> None:
        """Also opens the access log anew, for rotation."""
        log = AccessLog(config.access_log) if config.access_log else None
        self.close()
        self.log = log
        self.whole.has_pools = bool(config.pools)
        self.proxies = Proxies(config.trusted_proxies)
        self.proxy_protocol = config.proxy_protocol
        self.priorities = Priorities(config.priorities)
        self.limits = config.limits
        self.head_limits = config.limits.header_bytes, config.limits.header_count  # quicker to read than a model
        self.timeouts = config.timeouts

    def write(self, response_s: float, fields: dict[str, object]) -> None:
        """To the log that is open now, which a pool that is being retired does not hear of."""
        if self.log:
            self.log.write(response_s, fields)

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
        self.clients = Clients(config.client_key, self.site.proxies)
        self.limits = config.limits
        is_limited = config.api or "body_bytes" in config.limits.model_fields_set
        self.most_body_bytes = config.limits.body_bytes if is_limited else math.inf
        self.timeouts = config.timeouts
