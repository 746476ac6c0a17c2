"""What `paceline ctl` can ask for. Each command returns once it has taken effect."""

import asyncio
import logging
import math
import os
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from paceline_dispatcher.admin.status import whole_status
from paceline_dispatcher.dispatcher import Dispatcher
from paceline_dispatcher.lifecycle.request import WAITING, Lifecycle
from paceline_dispatcher.operating.remainder import Remainder
from paceline_dispatcher.pools import RunningPool
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.fleet.load import ENDED
from paceline_dispatcher.settings import tomlfile
from paceline_dispatcher.settings.addresses import parse_url, service_in
from paceline_dispatcher.settings.config import BackendConfig
from paceline_dispatcher.settings.tomlfile import Table, Timeout
from paceline_dispatcher.settings.traffic import Traffic, shown
from paceline_dispatcher.watching.discovery import verify
from paceline_planner import InputError
from paceline_planner.errors import counted, one_of, suggest

log = logging.getLogger("paceline")

Json = dict[str, Any]
_LOOK_S = 0.02


class Asked(Table):
    command: str
    backend: str = ""
    pool: str | None = None
    wait: bool = False
    timeout: Timeout = math.inf
    traffic: Traffic = None
    # The other keys of a backend that is added.
    entry: Json = {}  # noqa: RUF012


class Found(NamedTuple):
    pool: RunningPool
    name: str  # as `Changes` knows it
    backends: list[Backend]


def _as_url(word: str) -> str | None:
    try:
        return parse_url(word)
    except InputError:
        return None


def _find(pool: RunningPool, word: str) -> list[Found]:
    """An entry of the configuration by its name or URL, or else one address or pod behind it."""
    listed, url = pool.balancer.listed, _as_url(word)
    urls = [entry.url for entry in pool.balancer.config.backends if word == entry.name or url == entry.url]
    if urls:
        return [Found(pool, each, [b for b in listed if b.endpoint.url == each]) for each in urls]
    at_address = [backend for backend in listed if word in (backend.endpoint.address, backend.endpoint.handle)]
    if at_address:
        return [Found(pool, at_address[0].endpoint.handle, at_address)]
    # A pod or an address may be away for a time. What was done to it would hold again, so it can still be undone.
    changes = pool.balancer.changes
    return [Found(pool, word, [])] if word in changes.draining or word in changes.traffic else []


def _shown(found: Found) -> list[Json]:
    return [
        {
            "pool": found.pool.name,
            "name": backend.settings.name,
            "address": backend.endpoint.address,
            "healthy": backend.healthy,
            "problem": backend.problem or None,
            "draining": backend.settings.draining,
            "traffic": backend.settings.traffic,
            "in_flight": backend.load.in_flight,
            "open_sockets": backend.load.lasting,
        }
        for backend in found.backends
    ]


class Commands:
    def __init__(
        self,
        dispatcher: Dispatcher,
        remainder: Remainder,
        reload: Callable[[], Awaitable[None]],
        upgrade: Callable[[], Awaitable[int]],
    ) -> None:
        self._dispatcher = dispatcher
        self._remainder = remainder
        self._reload = reload
        self._upgrade = upgrade

    async def carry_out(self, document: Json) -> Json:
        asked = tomlfile.validate(Asked, document)
        changes = {"drain": self._drain, "resume": self._drain, "add": self._add, "remove": self._remove}
        changes["traffic"] = self._traffic
        one_of("command", asked.command, ("status", "reload", "upgrade", *changes))
        if asked.command == "status":
            return {"pid": os.getpid(), "changes": self._changes(), **whole_status(self._dispatcher.reported())}
        if asked.command == "upgrade":
            return {"pid": await self._upgrade(), "old_pid": os.getpid()}
        if asked.command == "reload":
            await self._reload()
            return {"changes": self._changes()}
        async with self._dispatcher.changing:
            if self._dispatcher.site.draining:
                raise ChildProcessError("this process is stopping or has been replaced; give the command again")
            found = await changes[asked.command](asked)
        share = f" {shown(asked.traffic)}" * (asked.command == "traffic")
        log.info("ctl: %s %s%s", asked.command, ", ".join(each.name for each in found), share)
        for each in found:
            each.pool.balancer.live.board.incidents.note(f"paceline ctl {asked.command} {each.name}{share}")
        if asked.wait:
            await self._wait(asked, found)
        return {"backends": [row for each in found for row in _shown(each)]}

    def _changes(self) -> list[Json]:
        pools = self._dispatcher.pools.values()
        return [{"pool": pool.name, "change": each} for pool in pools for each in pool.balancer.changes.describe()]

    def _pools(self, asked: Asked) -> list[RunningPool]:
        pools = self._dispatcher.pools
        if asked.pool is not None and asked.pool not in pools:
            raise InputError(f"there is no pool {asked.pool!r}; {suggest(asked.pool, pools)}")
        return [pool for name, pool in pools.items() if asked.pool in (None, name)]

    def _existing(self, asked: Asked) -> list[Found]:
        """In every pool that has it, even one that a reload has removed."""
        pools = self._pools(asked) if asked.pool else self._dispatcher.all_pools()
        if found := [each for pool in pools for each in _find(pool, asked.backend)]:
            return found
        names = {b.settings.name or b.endpoint.address for pool in pools for b in pool.balancer.listed}
        raise InputError(f"there is no backend {asked.backend!r}; {suggest(asked.backend, sorted(names)[:20])}")

    @staticmethod
    async def _apply(found: list[Found]) -> list[Found]:
        for pool in dict.fromkeys(each.pool for each in found):
            await pool.balancer.configure(pool.balancer.given)
        return found

    async def _drain(self, asked: Asked) -> list[Found]:
        found = self._existing(asked)
        for pool, name, backends in found:
            for backend in backends:
                pool.balancer.changes.draining.pop(backend.endpoint.handle, None)
            pool.balancer.changes.draining[name] = asked.command == "drain"
        return await self._apply(found)

    async def _traffic(self, asked: Asked) -> list[Found]:
        found = self._existing(asked)
        changed = {pool: pool.balancer.changes.model_copy(deep=True) for pool, *_ in found}
        for pool, name, backends in found:
            for backend in backends:
                changed[pool].traffic.pop(backend.endpoint.handle, None)
            changed[pool].traffic[name] = asked.traffic
        for pool, changes in changed.items():
            changes.applied(pool.balancer.given).check_backends()
        if asked.traffic is not None and any(b.settings.backup for each in found for b in each.backends):
            raise InputError(f"{asked.backend} is a backup, which cannot have traffic")
        for pool, changes in changed.items():
            pool.balancer.changes = changes
        return await self._apply(found)

    async def _remove(self, asked: Asked) -> list[Found]:
        found = self._existing(asked)
        for pool, name, _ in found:
            pool.balancer.changes.remove(name)
        return await self._apply(found)

    async def _add(self, asked: Asked) -> list[Found]:
        """One that was removed comes back as it was."""
        pools = self._pools(asked)
        names = [(pool, name) for pool in pools for name in self._removed(pool, asked.backend) if not asked.entry]
        for pool, name in names:
            pool.balancer.changes.removed.remove(name)
        if not names:
            names = [await self._add_new(asked, pools)]
        await self._apply([Found(pool, name, []) for pool, name in names])
        return [found for pool, name in names for found in _find(pool, name) or [Found(pool, name, [])]]

    @staticmethod
    def _removed(pool: RunningPool, word: str) -> set[str]:
        changes = pool.balancer.changes
        urls = {entry.url for entry in changes.entries(pool.balancer.given) if entry.name == word}
        return changes.removed & {word, _as_url(word), *urls}

    @staticmethod
    async def _add_new(asked: Asked, pools: list[RunningPool]) -> tuple[RunningPool, str]:
        pool, *others = pools
        if others:
            raise InputError(f"say which pool with --pool: {', '.join(each.name for each in pools[:20])}")
        balancer, entry = pool.balancer, tomlfile.validate(BackendConfig, {**asked.entry, "url": asked.backend})
        if any(entry.url == listed.url for listed in balancer.given.backends) and entry.url in balancer.changes.removed:
            raise InputError(f"{entry.url} is in the configuration; add it without settings, or change them there")
        if any(entry.name and entry.name == listed.name for listed in balancer.config.backends):
            raise InputError(f"the pool {pool.name} has a backend named {entry.name!r} already")
        balancer.config.model_copy(update={"backends": (*balancer.config.backends, entry)}).check_backends()
        await verify([entry.url])
        if not (service_in(entry.url) or await balancer.discovery.endpoints(entry.url)):
            raise InputError(f"{asked.backend} has no address")
        balancer.changes.removed.discard(entry.url)
        balancer.changes.added[entry.url] = entry
        return pool, entry.url

    async def _wait(self, asked: Asked, found: list[Found]) -> None:
        leaving = asked.command in ("drain", "remove")
        obstacle = self._unfinished(found) if leaving else self._unhealthy(found)
        try:
            async with asyncio.timeout(min(asked.timeout, 1e9)):
                while obstacle():
                    await asyncio.sleep(_LOOK_S)
        except TimeoutError:
            raise TimeoutError(
                f"{asked.command} has taken effect, but after {asked.timeout:g} s {obstacle()}"
            ) from None

    @staticmethod
    def _unhealthy(found: list[Found]) -> Callable[[], str]:
        def obstacle() -> str:
            backends = [b for each in found for now in _find(each.pool, each.name) for b in now.backends]
            problems = (f"it is not in service: {b.problem}" for b in backends if not b.healthy)
            return next(problems, "") if backends else "it has no address"

        return obstacle

    def _unfinished(self, found: list[Found]) -> Callable[[], str]:
        """Sessions may go on sending, and sockets need never end. So only the requests that are there now count."""
        backends = {backend for each in found for backend in each.backends}

        def is_there(life: Lifecycle) -> bool:
            if life.phase is WAITING:
                return life.need.home in backends
            lease = life.lease
            return lease is not None and lease.backend in backends and lease.stage is not ENDED and not lease.lasting

        lives = [exchange.life for exchange in self._dispatcher.site.under_way() if is_there(exchange.life)]

        def obstacle() -> str:
            count = sum(map(is_there, lives))
            count += sum(backend.load.leftovers + self._remainder.unfinished_at(backend) for backend in backends)
            return f"{counted(count, 'request')} had not ended" if count else ""

        return obstacle
