"""Joins a process's pools to the store."""

import asyncio
import contextlib
import os
import secrets
import socket
from collections.abc import AsyncIterator
from functools import partial
from time import monotonic

from paceline_dispatcher.planning.driver import keep_running
from paceline_dispatcher.planning.live import LivePlanner
from paceline_dispatcher.settings.store import StoreUrl
from paceline_dispatcher.sharing.contact import State
from paceline_dispatcher.sharing.member import Member
from paceline_dispatcher.sharing.store import Listener, Store

_FIRST_WORD_S = 0.25  # the start waits this long for the store, so that the first requests have something to go by
_LOOK_S = 0.01


class Link:
    def __init__(self, store: Store, pool: str, live: LivePlanner) -> None:
        self._store = store
        self._channel = store.channel(pool)
        name = f"{socket.gethostname()} {os.getpid()}"
        self._member = member = Member(live, secrets.token_hex(6), name, partial(store.publish, self._channel))
        self._listener = Listener(member.receive, member.greet)
        self._task: asyncio.Task[None] | None = None
        self.contact = member.contact
        self.contact.store = str(store.url)
        self.contact.problem = lambda: store.problem

    async def start(self) -> None:
        self._store.listen(self._channel, self._listener)
        self._task = asyncio.create_task(keep_running(self._member.run))
        deadline = monotonic() + _FIRST_WORD_S
        while monotonic() < deadline and self.contact.state is State.LOST and not self._store.problem:
            await asyncio.sleep(_LOOK_S)
        await asyncio.sleep(_LOOK_S)  # for the peers' answers

    async def close(self) -> None:
        self._store.leave(self._channel, self._listener)
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)


class Sharing:
    def __init__(self, url: StoreUrl) -> None:
        self._store = Store(url)

    def link(self, pool: str, live: LivePlanner) -> Link:
        return Link(self._store, pool, live)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        task = asyncio.create_task(keep_running(self._store.run))
        try:
            yield
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)
