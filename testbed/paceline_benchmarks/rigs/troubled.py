"""A process with backends that do what real ones do beside their work: wait, pause, restart and warm up.

Its argument is JSON: each backend's `service_s`, `slots`, `cores` and `drag`, then a trouble's name and a seed. It
prints their ports, and starts the trouble when it has read a line.
"""

import asyncio
import json
import math
import random
import sys
from collections.abc import Awaitable, Callable, Sequence
from time import monotonic

from aiohttp import web

from paceline_workers import SIZE_HEADER, clock
from paceline_workers.schedule import Schedule

POLL = 1000.0  # a request of a larger size does no work, and waits for the rest of it in seconds
_COLD, _WARMING = 4.0, 40  # after a restart, requests take this much longer, and that fades over about this many


class Backend:
    def __init__(self, service_s: float, slots: int | None, cores: int | None, drag: float) -> None:
        self.port = 0
        self.calls_s: Callable[[float], float] = lambda size: 0.0  # for which a request waits after its work
        self._service_s = service_s
        self._schedule = Schedule(slots, cores, drag)
        self._served = math.inf  # since it restarted
        self._lost_s = 0.0  # to pauses
        self._paused_at = math.inf
        self._timer: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        self._runner = web.ServerRunner(web.Server(self._handle, access_log=None))
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port, backlog=1024).start()
        self.port = self._runner.addresses[0][1]

    async def restart(self, down_s: float) -> None:
        """It finishes what it has."""
        await self._runner.cleanup()
        await asyncio.sleep(down_s)
        self._served = 0
        await self.start()

    async def pause(self, for_s: float) -> None:
        self._paused_at = monotonic()
        await asyncio.sleep(for_s)
        self._lost_s += monotonic() - self._paused_at
        self._paused_at = math.inf
        self._tick()

    def _now(self) -> float:
        return min(monotonic(), self._paused_at) - self._lost_s

    def _tick(self) -> None:
        self._schedule.advance(self._now())
        if self._timer:
            self._timer.cancel()
        if (next_at := self._schedule.next_finish_at()) < math.inf and self._paused_at == math.inf:
            self._timer = asyncio.get_running_loop().call_later(next_at - self._now(), self._tick)

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        if SIZE_HEADER not in request.headers:
            return web.Response(status=404)
        size = float(request.headers[SIZE_HEADER])
        if size > POLL:
            await asyncio.sleep(size - POLL)
            return web.Response()
        done = asyncio.Event()
        slowness = 1 + _COLD * math.exp(-self._served / _WARMING)
        self._schedule.add(self._now(), size * self._service_s * slowness, lambda *_: done.set())
        self._tick()
        await done.wait()
        self._served += 1
        await asyncio.sleep(self.calls_s(size))
        return web.Response()


async def _calls_slow(backends: Sequence[Backend], share: float, slow_s: float) -> None:
    """A request's size decides whether it calls, so that each copy of the fleet agrees."""
    for after_s, call_s in ((0, 0.01), (35, slow_s), (30, 0.01)):
        await asyncio.sleep(after_s)

        def calls_s(size: float, call_s: float = call_s) -> float:
            rng = random.Random(size)
            return call_s * rng.uniform(0.5, 1.5) * (rng.random() < share)

        for backend in backends:
            backend.calls_s = calls_s


async def _pauses(backends: Sequence[Backend], rng: random.Random) -> None:
    while True:
        await asyncio.sleep(rng.expovariate(0.5))
        await rng.choice(backends).pause(rng.uniform(0.2, 1))


async def _restarts(backends: Sequence[Backend], rng: random.Random) -> None:
    for backend in backends[:2]:
        await asyncio.sleep(20)
        await backend.restart(1)


TROUBLES: dict[str, Callable[[Sequence[Backend], random.Random], Awaitable[None]]] = {
    "": lambda backends, rng: asyncio.sleep(0),
    "database": lambda backends, rng: _calls_slow(backends, 1, 0.6),
    "third party": lambda backends, rng: _calls_slow(backends, 0.3, 1.5),
    "pauses": _pauses,
    "restarts": _restarts,
}


async def _main(shapes: list[tuple[float, int | None, int | None, float]], trouble: str, seed: int) -> None:
    backends = [Backend(*shape) for shape in shapes]
    for backend in backends:
        await backend.start()
    print(json.dumps([backend.port for backend in backends]), flush=True)
    await asyncio.to_thread(sys.stdin.readline)
    await asyncio.gather(TROUBLES[trouble](backends, random.Random(seed)), asyncio.Event().wait())


if __name__ == "__main__":
    clock.run(_main(*json.loads(sys.argv[1])))
