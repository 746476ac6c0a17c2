"""Both sides of an upgrade. The two processes exchange lines of JSON, and the new one inherits the listening sockets.

The new one asks once it has read its configuration. It is sent the sockets' numbers and each pool's memory, and says
when it is serving. From then on the old one reports what it still has at each backend, and the sessions that it learns.
"""

import asyncio
import contextlib
import json
import logging
import math
import os
import socket
import subprocess
import sys
from collections import Counter
from functools import partial
from time import monotonic
from typing import Any, Self

from paceline_dispatcher.dispatcher import Dispatcher
from paceline_dispatcher.http.relay import Relay
from paceline_dispatcher.operating import systemd
from paceline_dispatcher.pools import Memory
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.settings.changes import Changes
from paceline_dispatcher.settings.config import Config
from paceline_planner import InputError

log = logging.getLogger("paceline")

Json = dict[str, Any]
VERSION = 1
_CHANNEL = "PACELINE_UPGRADE_FD"
_STARTS_WITHIN_S = 60.0
_LONGEST_LINE = 1 << 30
_REPORT_S = 0.05
_IDLE_S = 2.0  # A client that keeps its connection busy is told to leave in a reply, which no request can cross
_HANDSHAKES_S = 0.5  # for connections that have been accepted, and are not yet clients


def _own_command() -> list[str]:
    """A script is run as such, so that a link which now leads to another installation is followed."""
    is_script = sys.orig_argv[1:2] == sys.argv[:1] and os.path.isfile(sys.argv[0]) and os.access(sys.argv[0], os.X_OK)
    return sys.argv if is_script else [sys.executable, *sys.orig_argv[1:]]


def _addresses(config: Config) -> dict[str, str]:
    return {"listen": str(config.listen), "admin": str(config.admin), "control": str(config.control)}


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
    assert memory.snapshot and memory.changes
    changes = memory.changes.model_dump(mode="json", by_alias=True)
    return {"snapshot": memory.snapshot.encode(), "changes": changes, "sessions": memory.sessions}


def _decode(name: str, document: Json) -> Memory:
    try:
        snapshot = Snapshot.decode(document["snapshot"])
    except InputError as error:
        log.warning("the pool %s starts cold: %s", name, error)
        snapshot = None
    return Memory(snapshot, Changes.model_validate(document["changes"]), tuple(map(tuple, document["sessions"])))


class Predecessor:
    """The process that this one replaces, if there is one. It hears of any mistake that ends the start."""

    def __init__(self) -> None:
        self._descriptor = os.environ.pop(_CHANNEL, "")
        self.exists = bool(self._descriptor)
        self.working: Counter[str] = Counter()  # its requests, by pool and backend
        self._listening: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        if self.exists:
            channel = socket.socket(fileno=int(self._descriptor))
            channel.set_inheritable(False)
            self._reader, self._writer = await asyncio.open_unix_connection(sock=channel, limit=_LONGEST_LINE)
        return self

    async def __aexit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._listening:
            self._listening.cancel()
        elif self.exists and isinstance(error, InputError):
            _send(self._writer, {"error": str(error)})
        if self.exists:
            self._writer.close()
            with contextlib.suppress(OSError):
                await self._writer.wait_closed()

    async def inherit(self, dispatcher: Dispatcher) -> None:
        """A socket whose address has changed in the configuration is not taken."""
        _send(self._writer, {"version": VERSION})
        given = await _receive(self._reader)
        if given.get("version") != VERSION:
            raise InputError(f"the old process hands over in version {given.get('version')}; restart instead")
        for purpose, descriptors in given["sockets"].items():
            sockets = [socket.socket(fileno=descriptor) for descriptor in descriptors]
            same = given["addresses"][purpose] == _addresses(dispatcher.config)[purpose]
            for each in sockets:
                each.set_inheritable(False) if same else each.close()
            if same:
                dispatcher.site.listeners.sockets[purpose] = sockets
        dispatcher.memories = {name: _decode(name, pool) for name, pool in given["pools"].items()}

    def take_over(self, dispatcher: Dispatcher) -> None:
        if self.exists:
            _send(self._writer, {"serving": True})
            self._listening = asyncio.create_task(self._listen(dispatcher))

    async def _listen(self, dispatcher: Dispatcher) -> None:
        while message := await _receive(self._reader):
            if "working" in message:
                self.working = Counter(message["working"])
            elif pool := dispatcher.pools.get(message["pool"]):
                pool.sessions.remember(*message["session"])
        self.working = Counter()

    def requests_at(self, pool_name: str, backend: Backend) -> int:
        return self.working[f"{pool_name} {backend.estimate.key}"]


class Successor:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher

    async def start(self) -> None:
        """Returns once it is serving. Otherwise it raises, and nothing has changed here."""
        if os.getpid() == 1:
            raise ChildProcessError("this is a container's first process, whose end would end the new one too")
        ours, theirs = socket.socketpair()
        self._reader, self._writer = await asyncio.open_unix_connection(sock=ours)
        try:
            with theirs:
                self._spawn(theirs.fileno())
            async with asyncio.timeout(_STARTS_WITHIN_S):
                answer = await self._hand_over()
        except OSError as error:
            answer = {"error": str(error) or f"it was not serving after {_STARTS_WITHIN_S:g} s"}
        if not answer.get("serving"):
            await self._abandon()
            reason = answer.get("error", "it exited, and the dispatcher's log has its last words")
            log.error("not upgraded: %s", reason)
            raise ChildProcessError(f"not upgraded; the old process serves on. The new one did not start: {reason}")

    def _spawn(self, channel: int) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        sockets = self._dispatcher.site.listeners.sockets
        self._sockets = {purpose: [each.fileno() for each in sockets[purpose]] for purpose in sockets}
        passed = [channel, *(descriptor for descriptors in self._sockets.values() for descriptor in descriptors)]
        environment = {name: value for name, value in os.environ.items() if name not in systemd.FOR_ONE_PROCESS}
        self._process = subprocess.Popen(_own_command(), pass_fds=passed, env=environment | {_CHANNEL: str(channel)})
        self.pid = self._process.pid

    async def _hand_over(self) -> Json:
        if "version" not in (asked := await _receive(self._reader)):
            return asked
        pools = {name: _encode(pool.memory()) for name, pool in self._dispatcher.pools.items()}
        addresses = _addresses(self._dispatcher.config)
        _send(self._writer, {"version": VERSION, "sockets": self._sockets, "addresses": addresses, "pools": pools})
        for name, pool in self._dispatcher.pools.items():
            pool.sessions.on_new = partial(self._tell_session, name)
        return await _receive(self._reader)

    def _tell_session(self, pool_name: str, key: int, token: int) -> None:
        _send(self._writer, {"pool": pool_name, "session": (key, token)})

    async def _abandon(self) -> None:
        self._writer.close()
        if self._process:
            self._process.kill()
            await asyncio.to_thread(self._process.wait)

    async def step_aside(self, predecessor: Predecessor) -> None:
        """From now on every new connection goes to the new process."""
        dispatcher = self._dispatcher
        assert isinstance(dispatcher.relay, Relay)
        self._relay = dispatcher.relay
        systemd.notify(f"MAINPID={self.pid}")
        systemd.fall_silent()
        dispatcher.site.idle_s = _IDLE_S
        self._relay.stop_accepting()
        self._report(predecessor)
        for pool in dispatcher.pools.values():
            pool.balancer.stop_planning()
        await dispatcher.admin_server.close()

    def _report(self, predecessor: Predecessor) -> None:
        working = predecessor.working.copy()
        for name, pool in self._dispatcher.pools.items():
            working.update(
                {f"{name} {b.estimate.key}": b.load.own for b in pool.balancer.router.backends if b.load.own}
            )
        _send(self._writer, {"working": working})

    async def finish(self, predecessor: Predecessor) -> None:
        """Requests and WebSockets have as long as they need, unless `timeouts.drain` was set."""
        timeouts, began_at = self._dispatcher.config.timeouts, monotonic()
        deadline = began_at + (timeouts.drain if "drain" in timeouts.model_fields_set else math.inf)
        while self._relay.clients or predecessor.working or monotonic() < began_at + _HANDSHAKES_S:
            if monotonic() > deadline:
                self._dispatcher.drain_s = 0.0
                return
            await asyncio.sleep(_REPORT_S)
            self._report(predecessor)
