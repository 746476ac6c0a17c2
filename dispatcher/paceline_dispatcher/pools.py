"""One pool at work: its balancer, its sessions and its API."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from paceline_dispatcher.balancer import Balancer
from paceline_dispatcher.http.client import Door
from paceline_dispatcher.http.shared import Shared, Site
from paceline_dispatcher.inference import replies
from paceline_dispatcher.inference.api import Api
from paceline_dispatcher.planning.live import Helpers, LivePlanner
from paceline_dispatcher.routing.choosing.sessions import Sessions
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.settings.config import Config
from paceline_dispatcher.sharing.contact import Contact
from paceline_dispatcher.succession import Memory, urls_of

if TYPE_CHECKING:  # it needs an extra
    from paceline_dispatcher.sharing.link import Link


Linker = Callable[[str, LivePlanner], "Link"]


class RunningPool:
    def __init__(self, name: str, config: Config, site: Site, helpers: Helpers, link: "Linker | None") -> None:
        self.name = name
        self.balancer = balancer = Balancer(config, helpers, site.outbox)
        self.sessions = Sessions(
            balancer.router.chooser, name, os.fsencode(os.environ.get("PACELINE_COOKIE_SECRET", ""))
        )
        balancer.on_listed = self._take_listed
        balancer.live.board.whole = site.whole
        self._listed: set[Backend] = set()
        self.shared = shared = Shared(site, name, balancer, balancer.connections, self.sessions)
        self.api: Api | None = None
        self.door = Door(shared)
        if config.api:
            self.api = Api(balancer.router, self.sessions, balancer.connections, lambda: balancer.resolved)
            self.door = Door(shared, self.api.exchange, replies.refusal)
        self._linker = link
        self.link = link(name, balancer.live) if link else None

    async def start(self, memory: Memory) -> None:
        """After the site has been configured."""
        self.shared.configure(self.balancer.given)
        self.balancer.changes = memory.changes
        self.sessions.remembered.update(memory.sessions)
        await self.balancer.start(memory.snapshot)
        if self.link:
            await self.link.start()
        if self.api:
            await self.api.start()

    def _take_listed(self, listed: list[Backend]) -> None:
        """Requests that wait for a backend which has been removed are placed anew, in their order."""
        self.sessions.take(listed)
        gone, self._listed = self._listed.difference(listed), set(listed)
        if gone:
            exchanges = {id(exchange.life): exchange for exchange in self.shared.site.under_way()}
            waiting = self.balancer.router.waiting
            for job in [job for job in waiting.jobs if job.need.home in gone or gone & (job.need.among or set())]:
                if job in waiting and id(job) in exchanges:
                    exchanges[id(job)].start_over()

    async def rename(self, name: str) -> None:
        """It must be configured next."""
        self.name = self.shared.ledger.pool = name
        self.sessions.rename(name)
        if self.link and self._linker:
            await self.link.close()
            self.link = self._linker(name, self.balancer.live)
            await self.link.start()

    async def configure(self, config: Config) -> None:
        self.shared.configure(config)
        await self.balancer.configure(config)

    def outline(self) -> Memory:
        """The part of its memory that says which backends it has."""
        return Memory(changes=self.balancer.changes, urls=urls_of(self.balancer.given))

    def memory(self) -> Memory:
        snapshot = self.balancer.live.estimator.snapshot()
        return self.outline()._replace(snapshot=snapshot, sessions=tuple(self.sessions.remembered.items()))

    @property
    def contact(self) -> Contact | None:
        return self.link.contact if self.link else None

    def models(self) -> list[dict[str, Any]]:
        return self.api.models() if self.api else []

    async def close(self) -> None:
        if self.link:
            await self.link.close()
        if self.api:
            await self.api.close()
        await self.balancer.close()
