"""A process that hosts some of a cluster's workers.

Each line of input is a JSON list with every worker's state. The first is answered with their ports.
"""

import asyncio
import gc
import json
import socket
import sys
from typing import Any

from paceline_workers import clock
from paceline_workers.worker import Worker


class _Place:
    """A port that stays reserved while its worker is down."""

    def __init__(self) -> None:
        self.port = 0
        self._worker: Worker | None = None
        self._reserve()

    def _reserve(self) -> None:
        self._held = socket.socket()
        self._held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._held.bind(("127.0.0.1", self.port))
        self.port = self._held.getsockname()[1]

    async def become(self, state: dict[str, Any]) -> None:
        if self._worker and state["up"]:
            self._worker.service_s = state["service_s"]
            if cores := state["options"]["cores"]:
                self._worker.resize(cores)
        elif self._worker:
            worker, self._worker = self._worker, None
            await worker.stop(crash=True)
        elif state["up"]:
            self._worker = Worker(state["service_s"], **state["options"])
            self._held.close()
            await self._worker.start(port=self.port)


async def _main() -> None:
    places: list[_Place] = []
    async with asyncio.TaskGroup() as changes:
        while line := await asyncio.to_thread(sys.stdin.readline):
            states = json.loads(line)
            first = not places
            places = places or [_Place() for _ in states]
            tasks = [changes.create_task(place.become(state)) for place, state in zip(places, states, strict=True)]
            if first:
                await asyncio.wait(tasks)
                gc.freeze()
                print(json.dumps([place.port for place in places]), flush=True)


if __name__ == "__main__":
    clock.run(_main())
