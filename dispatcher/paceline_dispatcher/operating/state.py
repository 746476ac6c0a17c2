"""The file that keeps what has been learned across restarts."""

import asyncio
import json
import logging
import os
import shutil
import tempfile
from pathlib import Path

from paceline_dispatcher.dispatcher import Dispatcher
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.succession import Memory
from paceline_planner import InputError

log = logging.getLogger("paceline")

_FORMAT, _VERSION = "paceline-state", 1
_MOST_BYTES = 64 << 20
_EVERY_S = 5.0


def decode(data: bytes) -> dict[str, Snapshot]:
    if len(data) > _MOST_BYTES:
        raise InputError(f"it is too large; the limit is {_MOST_BYTES >> 20} MB")
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        raise InputError("it is damaged, or not a state file") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError("it is not a state file")
    if document.get("version") != _VERSION:
        raise InputError(f"it has format version {document.get('version')!r:.20}, and only {_VERSION} can be read")
    pools = document.get("pools")
    if not (isinstance(pools, dict) and all(isinstance(pool, dict) for pool in pools.values())):
        raise InputError("it is damaged")
    return {name: Snapshot.decode(pool) for name, pool in pools.items()}


def _replace(path: Path, text: str) -> None:
    """Whole or not at all."""
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".paceline-")
    try:
        with open(descriptor, "w") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)


class StateFile:
    def __init__(self, path: Path | None, dispatcher: Dispatcher) -> None:
        self._path = path and path.resolve()
        self._dispatcher = dispatcher
        self._written = ""
        self._failing = False
        self._stopping = asyncio.Event()

    def read(self) -> dict[str, Memory]:
        if self._path is None:
            return {}
        try:
            with self._path.open("rb") as file:
                snapshots = decode(file.read(_MOST_BYTES + 1))
        except FileNotFoundError:
            return {}
        except (OSError, InputError) as error:
            log.warning(
                "starting cold, since %s cannot be used: %s. %s", self._path, error, self._set_aside(self._path)
            )
            return {}
        return {name: Memory(snapshot) for name, snapshot in snapshots.items()}

    def _set_aside(self, path: Path) -> str:
        copy = path.with_name(f"{path.name}.unread")
        try:
            shutil.copy(path, copy)
        except OSError:
            self._path = None
            return "It is left as it is, and nothing will be saved"
        return f"It is kept as {copy.name}"

    def start(self) -> None:
        self._task = asyncio.create_task(self._keep_saving())

    async def _keep_saving(self) -> None:
        while self._path and not self._stopping.is_set():
            try:
                await asyncio.wait_for(self._stopping.wait(), _EVERY_S)
            except TimeoutError:
                await self._save(self._path)

    async def stop(self, save: bool) -> None:
        self._stopping.set()
        await self._task
        if save and self._path:
            await self._save(self._path)

    async def _save(self, path: Path) -> None:
        pools = {}
        for name, pool in self._dispatcher.pools.items():
            pools[name] = pool.balancer.live.estimator.snapshot().encode()
            await asyncio.sleep(0)
        text = json.dumps({"format": _FORMAT, "version": _VERSION, "pools": pools}) + "\n"
        try:
            if text != self._written:
                await asyncio.to_thread(_replace, path, text)
        except OSError as error:
            if not self._failing:
                log.warning("cannot save what has been learned to %s: %s", path, error.strerror)
            self._failing = True
        else:
            self._written, self._failing = text, False
