"""A real dispatcher with a control socket."""

import asyncio
import json
from types import SimpleNamespace

from paceline_testbed.running.processes import python
from support import serve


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

    async def start(self, *flags):
        self.child, self.url, self.admin = await serve(
            self._processes, "--config", self.file, "--control", self.control, *flags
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
