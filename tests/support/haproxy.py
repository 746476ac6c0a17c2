"""A real HAProxy, set up as the manual says."""

import contextlib
import csv
from collections import Counter
from importlib.resources import files

from paceline_plugins.haproxy.runtime import command
from paceline_testbed.running.processes import free_port, python
from support import example, get, need, until

MODULE = files("paceline_plugins.haproxy") / "paceline.lua"
RUN = ("haproxy", "run")


async def start_haproxy(processes, text, socket):
    socket.unlink(missing_ok=True)
    child = processes.start([need("haproxy"), "-db", "-f", processes.file(text)])

    async def answers():
        assert child.poll() is None, processes.log(child)
        with contextlib.suppress(OSError):  # the socket exists before it listens
            return await command(str(socket), "show info")

    await until(answers)
    return child


async def column(socket, name):
    """Of `show stat`, with a value for each server."""
    rows = csv.DictReader((await command(str(socket), "show stat -1 4 -1")).strip().splitlines())
    return [row[name] for row in rows]


async def shows(socket, name, *values):
    async def met():
        return await column(socket, name) == list(values)

    await until(met)


async def names(url, count, size=0):
    return Counter([(await get(f"{url}/?size={size}"))["worker"] for _ in range(count)])


async def names_when_idle(url, socket, count, size=0):
    """Of two servers. HAProxy may count a request for a moment after its reply, so each waits until it counts none."""
    served = Counter()
    for _ in range(count):
        await shows(socket, "scur", "0", "0")
        served += await names(url, 1, size)
    return served


class HAProxy:
    """`options` replace `check` on the servers fast1 and slow1, and `lines` are added to their section."""

    def __init__(self, processes, fast, slow, options=("check", "check"), lines=""):
        self._processes = processes
        self.socket, port = processes.folder / "socket", free_port()
        self.url = f"http://127.0.0.1:{port}"
        self.text = example("docs/integrations.md", "lua-load") + lines + "\n"
        changes = {":8080": f":{port}", "/path/to/paceline.lua": MODULE, "/run/haproxy/admin.sock": self.socket}
        for old, backend, option in zip((9001, 9002), (fast, slow), options, strict=True):
            changes[f"127.0.0.1:{old} check"] = f"{backend.url.removeprefix('http://')} {option}"
        for old, new in changes.items():
            assert old in self.text
            self.text = self.text.replace(old, str(new))

    async def start(self):
        self.process = await start_haproxy(self._processes, self.text, self.socket)
        return self

    async def ask(self, line):
        return await command(str(self.socket), line)

    async def attach(self, *flags):
        """Returns once HAProxy has a plan."""
        arguments = ("haproxy", "attach", "--socket", self.socket, "--admin=0", "--json", *flags)
        self.sidecar = self._processes.start(python("paceline", *arguments))
        self.admin = (await self._processes.announcement(self.sidecar))["admin"]

        async def planned():
            return "fast1" in await self.ask("paceline limits app")

        await until(planned)
        return self
