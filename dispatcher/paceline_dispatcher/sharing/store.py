"""The way to Redis or Valkey, which all pools of a process share. It only passes messages on, and stores nothing.

Nothing here is waited for by a request. A message that cannot be sent is dropped, since the next heartbeat repeats it.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from redis.exceptions import RedisError

from paceline_dispatcher.http.blame import in_words
from paceline_dispatcher.settings.store import StoreUrl

log = logging.getLogger("paceline")

_SILENT_S = 3.0  # without a message, although our own should come back twice a second
_AGAIN_S = 0.5
_MOST_UNSENT = 2000
_TURN = 32  # messages in a row, after which requests get their turn
_LONGEST_PROBLEM = 200


class Listener(NamedTuple):
    receive: Callable[[bytes], None]
    subscribed: Callable[[], None]


class Store:
    def __init__(self, url: StoreUrl) -> None:
        self.url = url
        self.problem = ""
        self._listeners: dict[bytes, Listener] = {}
        self._subscribed: set[bytes] = set()
        self._unsent: deque[tuple[str, bytes, bytes]] = deque(maxlen=_MOST_UNSENT)
        self._due = asyncio.Event()
        self._heard_at = 0.0
        self._speaking, self._hearing = (
            url.connection(protocol=2, decode_responses=False, socket_timeout=None, health_check_interval=0)
            for _ in range(2)
        )

    def channel(self, pool: str) -> bytes:
        """Channels belong to no database, so its number keeps installations apart by name."""
        return f"paceline:{self.url.database}:{pool}".encode()

    def listen(self, channel: bytes, listener: Listener) -> None:
        self._listeners[channel] = listener
        self._due.set()

    def leave(self, channel: bytes, listener: Listener) -> None:
        if self._listeners.get(channel) is listener:
            del self._listeners[channel]
            self._due.set()

    def publish(self, channel: bytes, message: bytes) -> None:
        if channel in self._subscribed:
            self._unsent.append(("PUBLISH", channel, message))
            self._due.set()

    async def run(self) -> None:
        while True:
            try:
                await self._converse()
            except* (RedisError, OSError) as errors:
                self._failed(errors.exceptions[0])
            finally:
                self._subscribed.clear()
                self._unsent.clear()
                for connection in (self._speaking, self._hearing):
                    await connection.disconnect(nowait=True)
            await asyncio.sleep(_AGAIN_S)

    def _failed(self, error: BaseException) -> None:
        problem = in_words(error) or "it does not answer"
        problem = problem.replace(self.url.password, "***") if self.url.password else problem
        if problem[:_LONGEST_PROBLEM] != self.problem:
            self.problem = problem[:_LONGEST_PROBLEM]
            log.warning("the store %s cannot be used: %r", self.url, self.problem)

    async def _converse(self) -> None:
        async with asyncio.timeout(_SILENT_S):
            for connection in (self._speaking, self._hearing):
                await connection.connect()  # type: ignore[no-untyped-call]
        self._heard_at = monotonic()
        self._due.set()
        async with asyncio.TaskGroup() as group:
            for job in (self._speak, self._take_receipts, self._hear):
                group.create_task(job())
            while monotonic() < self._heard_at + _SILENT_S:
                await asyncio.sleep(_AGAIN_S)
            raise TimeoutError

    async def _speak(self) -> None:
        asked: set[bytes] = set()
        while True:
            await self._due.wait()
            self._due.clear()
            if asked != self._listeners.keys():
                before, asked = asked, set(self._listeners)
                for command, channels in (("SUBSCRIBE", asked - before), ("UNSUBSCRIBE", before - asked)):
                    if channels:
                        await self._hearing.send_command(command, *channels)
            if self._unsent:
                commands = self._speaking.pack_commands(self._unsent)
                self._unsent.clear()
                await self._speaking.send_packed_command(commands, check_health=False)

    async def _take_receipts(self) -> None:
        """One that tells of an error, such as a missing permission, is raised."""
        while True:
            await self._speaking.read_response()

    async def _hear(self) -> None:
        while True:
            for _ in range(_TURN):
                self._take(await self._hearing.read_response(push_request=True))
            await asyncio.sleep(0)

    def _take(self, reply: object) -> None:
        self._heard_at = monotonic()
        match reply:
            case [b"message", bytes(channel), bytes(message)] if channel in self._listeners:
                self.problem = ""
                self._listeners[channel].receive(message)
            case [b"subscribe", bytes(channel), _] if channel in self._listeners:
                self._subscribed.add(channel)
                self._listeners[channel].subscribed()
            case [b"unsubscribe", bytes(channel), _]:
                self._subscribed.discard(channel)
