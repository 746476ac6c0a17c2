"""A real Redis or Valkey on loopback, for dispatchers to share through."""

import signal
from typing import Self

from paceline_planner import InputError
from paceline_testbed.running.processes import Processes, free_port, program


class Store:
    def __init__(self, processes: Processes, *options: object) -> None:
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self._processes = processes
        self._options = options

    async def start(self, tls: bool = False) -> Self:
        """Also after `kill`."""
        if not (server := program("redis-server") or program("valkey-server")):
            raise InputError("no store is installed; get one with apt install redis-server")
        ports = ("--port", 0, "--tls-port", self.port) if tls else ("--port", self.port)
        files = ("--save", "", "--dir", self._processes.folder, "--logfile", self._processes.file("", ".log"))
        self.child = self._processes.start([server, "--bind", "127.0.0.1", *ports, *files, *self._options])
        await self._processes.listening(self.child, self.port)
        return self

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def freeze(self, frozen: bool = True) -> None:
        self.child.send_signal(signal.SIGSTOP if frozen else signal.SIGCONT)
