"""One pool at work: its balancer, its sessions and its API."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from paceline_dispatcher.balancer import Balancer
from paceline_dispatcher.http.client import Door
from paceline_dispatcher.http.shared import Shared, Site
from paceline_dispatcher.inference import replies
from paceline_dispatcher.inference.api import Api
from paceline_dispatcher.planning.live import Helpers, LivePlanner
from paceline_dispatcher.routing.choosing.sessions import Sessions
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.settings.changes import Changes
from paceline_dispatcher.settings.config import Config
from paceline_dispatcher.sharing.contact import Contact

if TYPE_CHECKING:  # it needs an extra
    from paceline_dispatcher.sharing.link import Link


Linker = Callable[[str, LivePlanner], "Link"]


class Memory(NamedTuple):
    """What a pool takes over from an earlier process."""

    snapshot: Snapshot | None = None
    changes: Changes | None = None
    sessions: tuple[tuple[int, int], ...] = ()


class RunningPool:
    def __init__(self, name: str, config: Config, site: Site, helpers: Helpers, link: "Linker | None") -> None:
        self.name = name
        self.balancer = balancer = Balancer(config, helpers, site.outbox)
        self.sessions = Sessions(
            balancer.router.chooser, name, os.fsencode(os.environ.get("PACELINE_COOKIE_SECRET", ""))
        )
        balancer.on_listed = self.sessions.take
        self.shared = shared = Shared(site, name, balancer, balancer.connections, self.sessions)
        self.api = api = Api(balancer.router, balancer.connections, lambda: balancer.resolved) if config.api else None
        self.door = Door(shared, api.exchange, replies.refusal) if api else Door(shared)
        self.link = link(name, balancer.live) if link else None

    async def start(self, memory: Memory) -> None:
        """After the site has been configured."""
        self.shared.configure(self.balancer.given)
        self.balancer.changes = memory.changes or Changes()
        self.sessions.remembered.update(memory.sessions)
        await self.balancer.start(memory.snapshot)
        if self.link:
            await self.link.start()
        if self.api:
            await self.api.start()

    async def configure(self, config: Config) -> None:
        self.shared.configure(config)
        await self.balancer.configure(config)

    def memory(self) -> Memory:
        snapshot = self.balancer.live.estimator.snapshot()
        return Memory(snapshot, self.balancer.changes, tuple(self.sessions.remembered.items()))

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
