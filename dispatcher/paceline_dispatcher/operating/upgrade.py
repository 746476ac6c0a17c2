"""Both sides of an upgrade. The two processes exchange lines of JSON, and the new one inherits the listening sockets.

The new one asks once it has read its configuration. It is sent the sockets' numbers and each pool's memory, and says
when it can serve. The old one then stops choosing backends, and passes on every request that has none. From then on it
reports what it still has at each backend, and the sessions that it learns. The new one begins at the first report.
"""

import asyncio
import contextlib
import json
import logging
import math
import os
import signal
import socket
from functools import partial
from time import monotonic
from typing import Any, Self

from paceline_dispatcher.dispatcher import Dispatcher
from paceline_dispatcher.http.listeners import purpose_of
from paceline_dispatcher.http.relay import Relay
from paceline_dispatcher.operating.parent import UPGRADE_CHANNEL, Parent
from paceline_dispatcher.operating.remainder import Counts, Remainder
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.settings.changes import Changes
from paceline_dispatcher.settings.config import Config
from paceline_dispatcher.succession import Memory
from paceline_planner import InputError

log = logging.getLogger("paceline")

Json = dict[str, Any]
VERSION = 2  # a process takes over from any up to its own
_STARTS_WITHIN_S = 60.0
_LONGEST_LINE = 1 << 30
_REPORT_S = 0.05
_ACCEPTED_S = 0.5  # for connections that have been accepted, and are not yet clients


def _addresses(config: Config) -> dict[str, str]:
    """By purpose."""
    listeners = {purpose_of(index): str(listener.address) for index, listener in enumerate(config.listen)}
    return listeners | {"admin": str(config.admin), "control": str(config.control)}


def _send(writer: asyncio.StreamWriter, message: Json) -> None:
    if not writer.is_closing():
        writer.write(json.dumps(message).encode() + b"\n")


async def _receive(reader: asyncio.StreamReader) -> Json:
    """Empty once the other has gone."""
    with contextlib.suppress(ConnectionError):
        if (line := await reader.readline()).endswith(b"\n"):
            return dict(json.loads(line))
    return {}


def _encode(memory: Memory) -> Json:
    assert memory.snapshot
    changes = memory.changes.model_dump(mode="json", by_alias=True)
    sessions, urls = memory.sessions, sorted(memory.urls)
    return {"snapshot": memory.snapshot.encode(), "changes": changes, "sessions": sessions, "urls": urls}


def _decode(name: str, document: Json) -> Memory:
    try:
        snapshot = Snapshot.decode(document["snapshot"])
    except InputError as error:
        log.warning("the pool %s starts cold: %s", name, error)
        snapshot = None
    sessions, urls = tuple(map(tuple, document["sessions"])), frozenset(document.get("urls", ()))
    return Memory(snapshot, Changes.model_validate(document["changes"]), sessions, urls)


class Predecessor:
    """The process that this one replaces, if there is one. It hears of any mistake that ends the start."""

    def __init__(self) -> None:
        descriptor = os.environ.pop(UPGRADE_CHANNEL, "")
        self._channel = socket.socket(fileno=int(descriptor)) if descriptor else None
        self._passage: socket.socket | None = None
        self._listening: asyncio.Task[None] | None = None
        self.lives = self._channel is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._channel and not self._listening and isinstance(error, InputError):
            with contextlib.suppress(OSError):
                self._channel.sendall(json.dumps({"error": str(error)}).encode() + b"\n")

    async def inherit(self, dispatcher: Dispatcher, remainder: Remainder) -> None:
        """A socket whose address has changed in the configuration is not taken."""
        assert self._channel
        self._channel.set_inheritable(False)
        self._reader, self._writer = await asyncio.open_unix_connection(sock=self._channel.dup(), limit=_LONGEST_LINE)
        _send(self._writer, {"version": VERSION})
        given = await _receive(self._reader)
        if given.get("version", math.inf) > VERSION:
            raise InputError(f"the old process hands over in version {given.get('version')}; restart instead")
        self._take_sockets(given, dispatcher)
        if "passage" in given:
            self._passage = socket.socket(fileno=given["passage"])
            self._passage.set_inheritable(False)
        dispatcher.memories = {name: _decode(name, pool) for name, pool in given["pools"].items()}
        dispatcher.site.before_accepting = partial(self._take_over, dispatcher, remainder)

    @staticmethod
    def _take_sockets(given: Json, dispatcher: Dispatcher) -> None:
        """Each goes by its address, since the list in `listen` may be in another order now."""
        wanted = _addresses(dispatcher.config)
        for earlier, address in given["addresses"].items():
            sockets = [socket.socket(fileno=descriptor) for descriptor in given["sockets"].get(earlier, ())]
            alike = (purpose for purpose in wanted if purpose.split()[0] == earlier.split()[0])
            purpose = next((purpose for purpose in alike if wanted[purpose] == address), None)
            for each in sockets:
                each.set_inheritable(False) if purpose else each.close()
            if purpose and sockets:
                del wanted[purpose]
                dispatcher.site.listeners.sockets[purpose] = sockets

    async def _take_over(self, dispatcher: Dispatcher, remainder: Remainder) -> None:
        """Until the old process has stopped sending, its counts could still rise. Connections wait meanwhile."""
        _send(self._writer, {"serving": True})
        reported = asyncio.Event()
        self._listening = asyncio.create_task(self._listen(dispatcher, remainder, reported))
        await reported.wait()
        if self._passage and isinstance(dispatcher.relay, Relay):
            dispatcher.relay.take_from(self._passage, lambda: self.lives)

    async def _listen(self, dispatcher: Dispatcher, remainder: Remainder, reported: asyncio.Event) -> None:
        while message := await _receive(self._reader):
            if "working" in message:
                remainder.take(Counts(message["working"], message["slots" if "slots" in message else "working"]))
                reported.set()
            elif pool := dispatcher.pools.get(message["pool"]):
                pool.sessions.remember(*message["session"])
        self.lives = False
        remainder.take(Counts({}, {}))
        reported.set()


class Successor:
    def __init__(self, dispatcher: Dispatcher, parent: Parent, remainder: Remainder) -> None:
        self._dispatcher = dispatcher
        self._parent = parent
        self._remainder = remainder
        self._reported: Counts | None = None
        self.pid = 0

    async def start(self) -> None:
        """Returns once it can serve. Otherwise it raises, and nothing has changed here."""
        ours, theirs = socket.socketpair()
        self._passage, their_passage = socket.socketpair(type=socket.SOCK_DGRAM)
        self._reader, self._writer = await asyncio.open_unix_connection(sock=ours)
        listeners = self._dispatcher.site.listeners.sockets
        try:
            async with asyncio.timeout(_STARTS_WITHIN_S):
                with theirs, their_passage:
                    sockets = [theirs, their_passage, *(each for group in listeners.values() for each in group)]
                    self.pid, descriptors = await self._parent.start_another(sockets)
                numbers = dict(zip(sockets, descriptors, strict=True))
                listening = {purpose: [numbers[each] for each in group] for purpose, group in listeners.items()}
                answer = await self._hand_over({"sockets": listening, "passage": numbers[their_passage]})
        except OSError as error:
            answer = {"error": str(error) or f"it was not serving after {_STARTS_WITHIN_S:g} s"}
        if not answer.get("serving"):
            self._abandon()
            reason = answer.get("error", "it exited, and the dispatcher's log has its last words")
            log.error("not upgraded: %s", reason)
            raise ChildProcessError(f"not upgraded; the old process serves on. The new one did not start: {reason}")

    async def _hand_over(self, sockets: Json) -> Json:
        if "version" not in (asked := await _receive(self._reader)):
            return asked
        pools = {name: _encode(pool.memory()) for name, pool in self._dispatcher.pools.items()}
        addresses = _addresses(self._dispatcher.config)
        _send(self._writer, {"version": VERSION, **sockets, "addresses": addresses, "pools": pools})
        for name, pool in self._dispatcher.pools.items():
            pool.sessions.on_new = partial(self._tell_session, name)
        return await _receive(self._reader)

    def _tell_session(self, pool_name: str, key: int, token: int) -> None:
        _send(self._writer, {"pool": pool_name, "session": (key, token)})

    def _abandon(self) -> None:
        if self.pid:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
        self._writer.close()
        self._passage.close()

    async def step_aside(self) -> None:
        """From now on every new connection goes to the new process, and so does every request without a backend."""
        dispatcher = self._dispatcher
        assert isinstance(dispatcher.relay, Relay)
        self._relay = dispatcher.relay
        self._parent.give_way(self.pid)
        self._relay.pass_to(self._passage)
        self._report()
        for pool in dispatcher.pools.values():
            pool.balancer.stop_planning()
        await dispatcher.admin_server.close()

    def _report(self) -> None:
        if (counts := self._remainder.with_ours()) != self._reported:
            self._reported = counts
            _send(self._writer, {"working": counts.unfinished, "slots": counts.slots})

    async def keep_reporting(self) -> None:
        while True:
            await asyncio.sleep(_REPORT_S)
            self._report()

    async def finish(self) -> None:
        """Requests, WebSockets and idle connections have as long as they need, unless `timeouts.drain` was set."""
        timeouts, began_at = self._dispatcher.config.timeouts, monotonic()
        deadline = began_at + (timeouts.drain if "drain" in timeouts.model_fields_set else math.inf)
        while self._relay.busy or monotonic() < began_at + _ACCEPTED_S:
            if monotonic() > deadline:
                self._dispatcher.drain_s = 0.0
                return
            await asyncio.sleep(_REPORT_S)
