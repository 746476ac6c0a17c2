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

from paceline_dispatcher import outputs
from paceline_dispatcher.admin.server import Admin
from paceline_dispatcher.admin.status import Reported
from paceline_dispatcher.dispatcher import listen, warn_of_loops
from paceline_dispatcher.overview.problems import DRAINING
from paceline_dispatcher.planning.driver import keep_running
from paceline_dispatcher.serve import Ready, signals
from paceline_dispatcher.settings.addresses import Address, Listener
from paceline_dispatcher.settings.config import Config
from paceline_dispatcher.watching.discovery import Discovery
from paceline_planner import InputError
from paceline_plugins.haproxy import configuration
from paceline_plugins.haproxy.sidecar import Sidecar

log = logging.getLogger("paceline")
# SIGINT would make HAProxy drop its requests, so we tell it to stop instead. It stays in our process group, where
# whoever kills the group finds it. But 3.2 heeds even an ignored SIGINT, so it leaves a group that Ctrl-C can reach.
_IGNORING_SIGINT = ("/bin/sh", "-c", 'trap "" INT; exec "$@"', "sh")


def _gets_ctrl_c() -> bool:
    with contextlib.suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False


@contextlib.asynccontextmanager
async def _serving(sidecar: Sidecar) -> AsyncIterator[Address]:
    admin = Admin(lambda: [Reported(sidecar.live)])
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
        ready([], admin)
        await received.get()


class _HAProxy:
    """Our own HAProxy. It inherits the listening socket, which therefore stays open through reloads."""

    def __init__(self, folder: Path, config: Config) -> None:
        program = shutil.which("haproxy", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin")
        if program is None:
            raise InputError("haproxy is not installed; version 2.6 or later, with Lua, is needed")
        self._program = program
        self._file = folder / "haproxy.cfg"
        self._hosts = folder / "hosts.map"
        self._socket = str(folder / "runtime.sock")
        self.sidecar = Sidecar(config, self._socket, configuration.BACKEND)
        self.process: asyncio.subprocess.Process | None = None
        self._replaced: list[asyncio.subprocess.Process] = []  # these may still be finishing requests
        self._discovery = Discovery()
        self._text = ""

    async def bind(self, address: Address) -> Address:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self._listener = socket.create_server(address, family=family, backlog=4096)
        return Address(address.host, self._listener.getsockname()[1])

    async def configure(self, config: Config) -> None:
        """Start a new HAProxy if the file has changed. It tells the old one to finish its requests and exit."""
        servers = {e: entry for entry in config.backends for e in await self._discovery.endpoints(entry.url, True)}
        text = configuration.whole(config, servers, self._socket, str(self._hosts), self._listener.fileno())
        if text != self._text:
            self._file.write_text(text)
            self._hosts.write_text(configuration.hosts_map(servers))  # both are read only at a start
            await self._start()
        self._text = text
        self.sidecar.configure(config, {configuration.server_name(*pair): pair for pair in servers.items()})

    async def _start(self) -> None:
        before = self._socket_number()
        replaces = ["-sf", str(self.process.pid)] if self.process else []
        command = (*_IGNORING_SIGINT, self._program, "-db", "-f", str(self._file), *replaces)
        with outputs.for_child() as log_pipe:
            process = await asyncio.create_subprocess_exec(
                *command,
                pass_fds=[self._listener.fileno()],
                stdout=log_pipe,
                stderr=log_pipe,
                start_new_session=_gets_ctrl_c(),
            )
        while self._socket_number() == before or not self._listens():
            if process.returncode is not None:
                raise ChildProcessError("HAProxy did not start; its own message is above")
            await asyncio.sleep(0.02)
        self._replaced = self._running()
        self.process = process

    def _socket_number(self) -> int | None:
        """A new HAProxy puts its own socket in the old one's place, once it has accepted its file."""
        with contextlib.suppress(FileNotFoundError):
            return os.stat(self._socket).st_ino
        return None

    def _listens(self) -> bool:
        """The socket's file is there a moment before it takes connections."""
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(self._socket) == 0

    def _running(self) -> list[asyncio.subprocess.Process]:
        return [process for process in (*self._replaced, self.process) if process and process.returncode is None]

    def _signal(self, number: int) -> None:
        for process in self._running():
            with contextlib.suppress(ProcessLookupError):
                process.send_signal(number)

    async def stop(self) -> None:
        """Lets requests finish, unless another SIGTERM or SIGINT comes."""
        self._listener.close()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._signal, signal.SIGTERM)
        self._signal(signal.SIGUSR1)
        log.info("draining")
        self.sidecar.live.board.whole.tell("stop", DRAINING)
        for process in self._running():
            await process.wait()


async def run(load: Callable[[], Config], ready: Ready) -> None:
    """SIGHUP reloads, and SIGTERM stops both. If this process is killed, HAProxy goes on."""
    received = signals(signal.SIGHUP, signal.SIGTERM, signal.SIGINT)
    config = configuration.for_plugin(load())
    with tempfile.TemporaryDirectory(prefix="paceline-") as folder:
        haproxy = _HAProxy(Path(folder), config)
        address = await listen("--listen", haproxy.bind, config.address)
        warn_of_loops(config, address)
        try:
            await haproxy.configure(config)
            await haproxy.sidecar.mirror()
            await haproxy.sidecar.push()
            async with _serving(haproxy.sidecar) as admin:
                ready([Listener(address)], admin)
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
            if number:
                haproxy.sidecar.live.board.whole.reloaded(None)
        except (InputError, ChildProcessError) as error:
            haproxy.sidecar.live.board.whole.reloaded(error)
            log.error("not reloaded; the old configuration stays: %s", error)
    raise ChildProcessError("HAProxy has exited")
