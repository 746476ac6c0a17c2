"""A real dispatcher with a control socket."""

import asyncio
import json
from types import SimpleNamespace

from paceline_testbed.running.processes import python
from support import serve
from support.sockets import OK


async def run(*command, **options):
    pipe = asyncio.subprocess.PIPE
    child = await asyncio.create_subprocess_exec(*map(str, command), stdout=pipe, stderr=pipe, **options)
    out, err = await child.communicate()
    return SimpleNamespace(status=child.returncode, out=out.decode(), err=err.decode())


class Operated:
    def __init__(self, processes):
        self._processes = processes
        self.file = processes.folder / "paceline.toml"
        self.control = processes.folder / "control"

    def configure(self, text="", **backends):
        listed = "".join(f'[[backends]]\nname = "{name}"\nurl = "{each.url}"\n' for name, each in backends.items())
        self.file.write_text(f"{text}\n{listed}")
        return self

    async def start(self, *flags, **options):
        self.child, self.url, self.admin = await serve(
            self._processes, "--config", self.file, "--control", self.control, *flags, **options
        )
        self.address = "127.0.0.1", int(self.url.rpartition(":")[2])
        return self

    @property
    def log(self):
        return self._processes.log(self.child)

    async def attempt(self, *words):
        return await run(*python("paceline", "ctl", *words, "--control", self.control))

    async def ctl(self, *words):
        done = await self.attempt(*words, "--json")
        assert done.status == 0, done.err
        return json.loads(done.out)


class Counting:
    """A backend that holds each POST until it is `opened`, and notes the bodies and the most that it had at once."""

    def __init__(self, pause_s=0.0):
        self.opened, self.bodies, self.now, self.most = asyncio.Event(), [], 0, 0
        self._pause_s = pause_s

    async def start(self, rig):
        self.origin = await rig.origin(self)
        self.url = self.origin.url
        return self

    async def __call__(self, wire):
        await wire.read_body()
        self.bodies.append(wire.body)
        self.now += 1
        self.most = max(self.most, self.now)
        await self.opened.wait()
        await asyncio.sleep(self._pause_s)
        self.now -= 1
        wire.send(OK)
