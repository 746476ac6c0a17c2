"""A parent that stays while dispatchers come and go, so that a supervisor has one process to watch and to signal.

It starts each dispatcher, passes on signals and systemd's notices, and ends as the one in service does. An upgrade does
not replace it, so the lines of JSON that it takes must keep their meaning in later versions.
"""

import asyncio
import contextlib
import json
import logging
import os
import signal
import socket
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from paceline_dispatcher import outputs
from paceline_dispatcher.operating import systemd

log = logging.getLogger("paceline")

# How the parent passes on SIGTERM and SIGINT. A terminal sends its signal to both, which must not count as two.
STOP = signal.SIGUSR1
UPGRADE_CHANNEL = "PACELINE_UPGRADE_FD"
_CHANNEL = "PACELINE_PARENT_FD"
_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD)
_MOST_BYTES, _MOST_SOCKETS = 1 << 20, 250


def _own_command() -> list[str]:
    """A script is run as such, so that a link which now leads to another installation is followed."""
    is_script = sys.orig_argv[1:2] == sys.argv[:1] and os.path.isfile(sys.argv[0]) and os.access(sys.argv[0], os.X_OK)
    return sys.argv if is_script else [sys.executable, *sys.orig_argv[1:]]


class Parent:
    """The parent, as a dispatcher sees it."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel = channel
        channel.set_inheritable(False)
        channel.setblocking(False)

    def watch(self) -> None:
        """The parent never writes, and ends first only if it is killed or its dispatcher has failed."""
        asyncio.get_running_loop().add_reader(self._channel, signal.raise_signal, signal.SIGKILL)

    def _send(self, message: dict[str, Any], sockets: Sequence[socket.socket] = ()) -> None:
        line = json.dumps({"pid": os.getpid(), **message}).encode() + b"\n"
        socket.send_fds(self._channel, [line], [each.fileno() for each in sockets])

    def notify(self, notice: str) -> None:
        with contextlib.suppress(OSError):
            self._send({"notice": notice})

    async def start_another(self, sockets: Sequence[socket.socket]) -> tuple[int, list[int]]:
        """Returns its id, and the numbers that these sockets have in it. The first is its channel to this process."""
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                self._send({"start": True}, [theirs, *sockets])
            ours.setblocking(False)
            answer = json.loads(await asyncio.get_running_loop().sock_recv(ours, _MOST_BYTES) or b"{}")
        if "pid" not in answer:
            raise OSError(answer.get("error", "the parent process gave no answer"))
        return answer["pid"], answer["descriptors"]

    def give_way(self, pid: int) -> None:
        self._send({"serving": pid})


def find(needed: bool) -> Parent | None:
    """If there is no parent yet and one is `needed`, this process becomes it, and the call returns in its child."""
    if descriptor := os.environ.pop(_CHANNEL, ""):
        return Parent(socket.socket(fileno=int(descriptor)))
    if not needed:
        return None
    ours, theirs = socket.socketpair()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    if pid := os.fork():
        _Supervisor(ours, theirs, pid).run()
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    ours.close()
    systemd.take_place_of(os.getppid())
    return Parent(theirs)


class _Supervisor:
    def __init__(self, ours: socket.socket, theirs: socket.socket, first: int) -> None:
        self._ours, self._theirs = ours, theirs
        self._serving = first
        self._dispatchers = {first}
        self._statuses: dict[int, int] = {}  # of dispatchers that have ended
        self._stopping = self._was_signalled = False

    def run(self) -> NoReturn:
        # Listening sockets that were given to this process must close when the dispatchers close theirs.
        low, high = sorted((self._ours.fileno(), self._theirs.fileno()))
        for first, beyond in ((3, low), (low + 1, high), (high + 1, os.sysconf("SC_OPEN_MAX"))):
            os.closerange(first, beyond)
        self._theirs.set_inheritable(True)
        self._ours.setblocking(False)
        outputs.unblock()
        status = asyncio.run(self._supervise())
        outputs.finish()
        os._exit(status if status >= 0 else 128 - status)

    async def _supervise(self) -> int:
        loop = asyncio.get_running_loop()
        news = asyncio.Event()
        loop.add_signal_handler(signal.SIGCHLD, news.set)
        loop.add_signal_handler(signal.SIGHUP, lambda: self._signal({self._serving}, signal.SIGHUP))
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self._signalled)
        loop.add_reader(self._ours, news.set)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
        while self._dispatchers and not self._statuses.get(self._serving):
            await news.wait()
            news.clear()
            self._reap()
            self._listen()
            if self._serving in self._statuses and not self._stopping:
                self._stop()
        if (status := self._statuses[self._serving]) < 0:
            log.error("the dispatcher, process %d, has died: %s", self._serving, signal.strsignal(-status))
        return status

    def _signal(self, pids: set[int], number: int) -> None:
        for pid in pids & self._dispatchers:
            os.kill(pid, number)

    def _signalled(self) -> None:
        """A dispatcher that got the same signal may have told us first, and the two must not count as a second one."""
        if self._was_signalled or not self._stopping:
            self._stop()
        self._was_signalled = True

    def _stop(self) -> None:
        self._stopping = True
        self._signal(self._dispatchers, STOP)

    def _reap(self) -> None:
        """As a container's first process, it also has orphans."""
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] in self._dispatchers:
                    self._dispatchers.remove(ended[0])
                    self._statuses[ended[0]] = os.waitstatus_to_exitcode(ended[1])

    def _listen(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while True:
                lines, descriptors, *_ = socket.recv_fds(self._ours, _MOST_BYTES, _MOST_SOCKETS)
                for message in map(json.loads, lines.splitlines()):
                    if message["pid"] == self._serving:
                        self._obey(message, descriptors)
                for descriptor in descriptors:
                    os.close(descriptor)

    def _obey(self, message: dict[str, Any], descriptors: list[int]) -> None:
        if "notice" in message:
            systemd.notify(message["notice"])
            if message["notice"] == systemd.STOPPING and not self._stopping:  # so earlier dispatchers stop too
                self._stop()
        elif "serving" in message:
            self._serving = message["serving"]
        elif "start" in message and descriptors:
            asker, *passed = descriptors
            os.set_inheritable(asker, False)
            with contextlib.suppress(OSError):
                os.write(asker, json.dumps(self._start(passed)).encode())

    def _start(self, descriptors: list[int]) -> dict[str, Any]:
        if self._stopping:
            return {"error": "Paceline is stopping"}
        channels = {_CHANNEL: str(self._theirs.fileno()), UPGRADE_CHANNEL: str(descriptors[0])}
        environment = {name: value for name, value in os.environ.items() if name not in systemd.FOR_ONE_PROCESS}
        command = _own_command()
        try:
            pid = os.posix_spawn(command[0], command, environment | channels)
        except OSError as error:
            return {"error": f"cannot run {command[0]}: {error.strerror}"}
        self._dispatchers.add(pid)
        self._statuses.pop(pid, None)
        return {"pid": pid, "descriptors": descriptors}
