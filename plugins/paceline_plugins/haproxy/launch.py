"""The sidecar as a process: beside a user's HAProxy, or with one of its own."""

import asyncio
import contextlib
import logging
import os
import shutil
import signal
import socket
import tempfile
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from paceline_dispatcher.admin.server import Admin
from paceline_dispatcher.planning.driver import keep_running
from paceline_dispatcher.serve import listen, signals
from paceline_dispatcher.settings.addresses import Address
from paceline_dispatcher.settings.config import Config
from paceline_dispatcher.watching.discovery import Discovery
from paceline_planner import InputError
from paceline_plugins.haproxy import configuration
from paceline_plugins.haproxy.sidecar import Sidecar

log = logging.getLogger("paceline")
Ready = Callable[[Address | None, Address, bool], None]


@contextlib.asynccontextmanager
async def _serving(sidecar: Sidecar) -> AsyncIterator[Address]:
    admin = Admin(sidecar.live)
    task = asyncio.create_task(keep_running(sidecar.run))
    try:
        yield await listen("--admin", admin.start, sidecar.config.admin)
    finally:
        task.cancel()
        await asyncio.wait([task])
        await admin.close()


async def attach(config: Config, runtime_socket: str, backend: str | None, ready: Ready) -> None:
    received = signals(signal.SIGTERM, signal.SIGINT)
    sidecar = Sidecar(config, runtime_socket, backend)
    with contextlib.suppress(OSError):  # it may not be running yet, but a wrong backend name is worth stopping for
        await sidecar.mirror()
    async with _serving(sidecar) as admin:
        ready(None, admin, False)
        await received.get()


class _HAProxy:
    """Our own HAProxy. It inherits the listening socket, which therefore stays open through reloads."""

    def __init__(self, folder: Path, config: Config) -> None:
        program = shutil.which("haproxy", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin")
        if program is None:
            raise InputError("haproxy is not installed; version 2.6 or later, with Lua, is needed")
        self._program = program
        self._file = folder / "haproxy.cfg"
        self._socket = str(folder / "runtime.sock")
        self.sidecar = Sidecar(config, self._socket, configuration.BACKEND)
        self.process: asyncio.subprocess.Process | None = None
        self._discovery = Discovery()
        self._text = ""

    async def bind(self, address: Address) -> Address:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self._listener = socket.create_server(address, family=family, backlog=4096)
        return Address(address.host, self._listener.getsockname()[1])

    async def configure(self, config: Config) -> None:
        """Start a new HAProxy if the file has changed. It tells the old one to finish its requests and exit."""
        servers = {e: entry for entry in config.backends for e in await self._discovery.endpoints(entry.url, True)}
        text = configuration.whole(config, servers, self._socket, self._listener.fileno())
        if text != self._text:
            self._file.write_text(text)
            await self._start()
        self._text = text
        self.sidecar.entries = {configuration.server_name(*pair): pair for pair in servers.items()}
        self.sidecar.config = self.sidecar.live.decider.settings = config

    async def _start(self) -> None:
        Path(self._socket).unlink(missing_ok=True)
        replaces = ["-sf", str(self.process.pid)] if self.process else []
        process = await asyncio.create_subprocess_exec(
            self._program, "-db", "-f", self._file, *replaces, pass_fds=[self._listener.fileno()], stdout=2
        )
        while not Path(self._socket).exists():
            if process.returncode is not None:
                raise ChildProcessError("HAProxy did not start; its own message is above")
            await asyncio.sleep(0.02)
        self.process = process

    async def stop(self) -> None:
        self._listener.close()
        if self.process and self.process.returncode is None:
            self.process.send_signal(signal.SIGUSR1)  # finish, then exit
            await self.process.wait()


async def run(load: Callable[[], Config], ready: Ready) -> None:
    """SIGHUP reloads, and SIGTERM stops both. If this process is killed, HAProxy goes on."""
    received = signals(signal.SIGHUP, signal.SIGTERM, signal.SIGINT)
    config = configuration.for_plugin(load())
    with tempfile.TemporaryDirectory(prefix="paceline-") as folder:
        haproxy = _HAProxy(Path(folder), config)
        address = await listen("--listen", haproxy.bind, config.listen)
        try:
            await haproxy.configure(config)
            await haproxy.sidecar.mirror()
            await haproxy.sidecar.push()
            async with _serving(haproxy.sidecar) as admin:
                ready(address, admin, False)
                await _supervise(haproxy, load, received)
        finally:
            await haproxy.stop()


async def _supervise(haproxy: _HAProxy, load: Callable[[], Config], received: "asyncio.Queue[int]") -> None:
    while haproxy.process and haproxy.process.returncode is None:
        config = haproxy.sidecar.config
        number = None
        with contextlib.suppress(TimeoutError):
            number = await asyncio.wait_for(received.get(), config.health.resolve_interval)
        if number in (signal.SIGTERM, signal.SIGINT):
            return
        try:
            wanted = configuration.for_plugin(load()) if number else config
            if (wanted.listen, wanted.admin) != (config.listen, config.admin):
                raise InputError("changing listen or admin needs a restart")
            await haproxy.configure(wanted)
        except (InputError, ChildProcessError) as error:
            haproxy.sidecar.live.counts["reload_failures"] += 1
            log.error("not reloaded; the old configuration stays: %s", error)
    raise ChildProcessError("HAProxy has exited")
