"""Child processes that cannot outlive us."""

import asyncio
import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

# Leads the children's process group. Its input closes when we exit, however we exit, and it then kills the group.
_GUARD = 'read _; rm -rf -- "$1"; kill -s KILL 0'
_START_S = 120.0


class StartError(ChildProcessError):
    """A child did not come up. The message holds the end of its output."""


def programs(name: str) -> Iterator[str]:
    places = [*os.get_exec_path(), str(Path(sys.executable).parent), "/usr/sbin", "/usr/local/sbin"]
    return filter(None, (shutil.which(name, path=place) for place in places))


def program(name: str) -> str | None:
    return next(programs(name), None)


def free_port() -> int:
    """It is left in TIME_WAIT, so that the kernel gives it to no other process while its taker has yet to listen."""
    with socket.create_server(("127.0.0.1", 0)) as probe, socket.create_connection(probe.getsockname()):
        probe.accept()[0].close()
        return int(probe.getsockname()[1])


def python(module: str, *arguments: object) -> list[str]:
    return [sys.executable, "-P", "-m", module, *map(str, arguments)]


class Processes:
    """A context manager that owns its children and a scratch `folder`."""

    def __enter__(self) -> Self:
        self.folder = Path(tempfile.mkdtemp(prefix="paceline-"))
        self.folder.chmod(0o711)  # nginx drops root
        self._guard = subprocess.Popen(["sh", "-c", _GUARD, "sh", self.folder], stdin=subprocess.PIPE, process_group=0)
        self._logs: dict[subprocess.Popen[bytes], Path] = {}
        self._files = 0
        return self

    def __exit__(self, *_: object) -> None:
        os.killpg(self._guard.pid, signal.SIGKILL)
        for child in (self._guard, *self._logs):
            child.wait()
            for pipe in filter(None, (child.stdin, child.stdout)):
                with contextlib.suppress(OSError):
                    pipe.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def file(self, text: str, suffix: str = "") -> Path:
        self._files += 1
        path = self.folder / f"{self._files}{suffix}"
        path.write_text(text, "utf-8")
        return path

    def start(self, command: Sequence[object], env: Mapping[str, str] | None = None) -> "subprocess.Popen[bytes]":
        log = self.file("", ".log")
        environment = {**os.environ, "TMPDIR": str(self.folder), **(env or {})}
        with log.open("ab") as errors:
            child = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                env=environment,
                process_group=self._guard.pid,
            )
        self._logs[child] = log
        return child

    def log(self, child: "subprocess.Popen[bytes]") -> str:
        return self._logs[child].read_text(errors="replace")

    def _failed(self, child: "subprocess.Popen[bytes]") -> StartError:
        return StartError(f"{child.args!r} did not start:\n{self.log(child)[-2000:]}")

    async def announcement(self, child: "subprocess.Popen[bytes]") -> Any:
        """The line of JSON that a child prints when it is ready."""
        assert child.stdout
        try:
            return json.loads(await asyncio.wait_for(asyncio.to_thread(child.stdout.readline), _START_S))
        except (ValueError, TimeoutError):
            raise self._failed(child) from None

    async def listening(self, child: "subprocess.Popen[bytes]", port: int) -> None:
        deadline = time.monotonic() + _START_S
        while child.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                return
            await asyncio.sleep(0.03)
        raise self._failed(child)
