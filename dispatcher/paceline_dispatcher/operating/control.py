"""The control socket: one line of JSON asks, and one answers. Only its owner and root may use it."""

import asyncio
import contextlib
import json
import socket
import stat
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, Self

from paceline_dispatcher.http.listeners import Listeners
from paceline_planner import InputError

Json = dict[str, Any]
_ASKED_WITHIN_S = 10.0
_AGAIN_S = 0.5  # after accepting has failed


def _bind(path: Path) -> socket.socket:
    """A socket that a dead process has left is replaced."""
    with contextlib.suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        if not stat.S_ISSOCK(path.lstat().st_mode):
            raise InputError(f"control: {path} exists, and is not a socket; choose another path")
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            path.unlink()
        else:
            raise InputError(f"control: another process listens on {path}; stop it, or choose another path")
    made = socket.socket(socket.AF_UNIX)
    made.bind(str(path))
    path.chmod(0o600)  # nobody can connect before it listens
    made.listen()
    return made


class ControlSocket:
    def __init__(self, path: Path | None, listeners: Listeners, carry_out: Callable[[Json], Awaitable[Json]]) -> None:
        self._path = path
        self._listeners = listeners
        self._carry_out = carry_out
        self._owned = False  # whether the file is ours to remove
        self._accepting: asyncio.Task[None] | None = None
        self._answering: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        if self._path and "control" not in self._listeners.sockets:
            try:
                self._listeners.sockets["control"] = [_bind(self._path)]
            except OSError as error:
                raise InputError(f"control: cannot listen on {self._path}: {error.strerror or error}") from None
            self._owned = True
        return self

    def start(self) -> None:
        if self._path:
            self._owned = True
            self._accepting = asyncio.create_task(self._accept(self._listeners.sockets["control"][0]))

    def give_up(self) -> None:
        """Commands that are under way are still answered."""
        self._owned = False
        if self._accepting:
            self._accepting.cancel()

    async def __aexit__(self, *_: object) -> None:
        if self._owned and self._path:
            self._path.unlink(missing_ok=True)
        self.give_up()
        if self._answering:
            await asyncio.wait(self._answering, timeout=_AGAIN_S)

    async def _accept(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(listener)
            except OSError:
                await asyncio.sleep(_AGAIN_S)
                continue
            task = asyncio.create_task(self._serve(connection))
            self._answering.add(task)
            task.add_done_callback(self._answering.discard)

    async def _serve(self, connection: socket.socket) -> None:
        """A command is carried through even if whoever gave it leaves."""
        reader, writer = await asyncio.open_unix_connection(sock=connection)
        with contextlib.closing(writer), contextlib.suppress(OSError):
            writer.write(json.dumps(await self._answer(reader)).encode() + b"\n")
            await writer.drain()

    async def _answer(self, reader: asyncio.StreamReader) -> Json:
        try:
            asked = json.loads(await asyncio.wait_for(reader.readline(), _ASKED_WITHIN_S))
        except (ValueError, RecursionError):
            asked = None
        try:
            if not isinstance(asked, dict):
                raise InputError("this socket takes only commands from paceline ctl")
            return {"result": await self._carry_out(asked)}
        except InputError as error:
            return {"error": str(error), "mistake": True}
        except (ChildProcessError, TimeoutError) as error:
            return {"error": str(error), "mistake": False}
