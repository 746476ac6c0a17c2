"""What systemd gives a service, and the notices that it takes. Without systemd, none of this does anything.

See sd_notify(3) and sd_listen_fds(3).
"""

import asyncio
import contextlib
import logging
import os
import socket
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from paceline_dispatcher.http.listeners import purpose_of
from paceline_dispatcher.settings.config import Config
from paceline_planner import InputError

log = logging.getLogger("paceline")

FOR_ONE_PROCESS = ("LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES", "WATCHDOG_PID")
STOPPING = "STOPPING=1"
_FIRST_FD = 3


def notify(notice: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(notice.encode(), socket.MSG_DONTWAIT, address.replace("@", "\0", address.startswith("@")))
        except OSError as error:
            log.warning("cannot tell systemd %s: %s", notice.split()[0], error)


@contextlib.contextmanager
def reloading(tell: Callable[[str], None]) -> Iterator[None]:
    tell(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
    try:
        yield
    finally:
        tell("READY=1")


def _number(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() and len(value) < 20 else 0


def start_watchdog(tell: Callable[[str], None]) -> "asyncio.Task[None]":
    """Its notices come from the event loop that relays, so they stop if that does."""

    async def keep_telling() -> None:
        period_s = _number("WATCHDOG_USEC") / 1e6
        while period_s and _number("WATCHDOG_PID") in (0, os.getpid()):
            tell("WATCHDOG=1")
            await asyncio.sleep(period_s / 3)

    return asyncio.create_task(keep_telling())


def take_place_of(pid: int) -> None:
    """Take on the sockets and the watchdog that systemd has meant for that process."""
    for name in ("LISTEN_PID", "WATCHDOG_PID"):
        if _number(name) == pid:
            os.environ[name] = str(os.getpid())


def state_file() -> Path | None:
    folder = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    return Path(folder, "state.json") if folder else None


def activated(config: Config) -> dict[str, list[socket.socket]]:
    """By purpose, which goes by the port, or by the name admin. Any other socket stands for the first listener."""
    found: defaultdict[str, list[socket.socket]] = defaultdict(list)
    names = os.environ.get("LISTEN_FDNAMES", "").split(":")
    for index in range(_number("LISTEN_FDS") * (_number("LISTEN_PID") == os.getpid())):
        try:
            given = socket.socket(fileno=_FIRST_FD + index)
        except OSError as error:
            raise InputError(f"systemd's socket {index + 1} cannot be used: {error.strerror}") from None
        if given.family == socket.AF_UNIX or not given.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
            raise InputError("systemd's sockets must be TCP listeners: use ListenStream with a port, and Accept=no")
        given.set_inheritable(False)
        host, port = given.getsockname()[:2]
        if names[index : index + 1] == ["admin"] or port == config.admin.port:
            found["admin"].append(given)
        else:
            likeness = [(at.port == port, at == (host, port)) for at, _ in config.listen]
            found[purpose_of(likeness.index(max(likeness)))].append(given)
    return dict(found)
