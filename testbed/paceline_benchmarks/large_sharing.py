"""The real routers and messages of many dispatchers, in simulated time, before backends that serve one at a time.

They are given the true speeds and a plan, as in the other columns of `large_fleets`. The unit of time is a second.
"""

import asyncio
import random
import statistics
from typing import NamedTuple

from paceline_benchmarks.rigs.virtual import SkippingLoop
from paceline_dispatcher.planning.driver import Driver
from paceline_dispatcher.routing.evidence.batches import Findings
from paceline_dispatcher.routing.evidence.snapshot import Remembered, Snapshot
from paceline_dispatcher.routing.fleet.backend import Backend, Endpoint, Settings
from paceline_dispatcher.routing.outcome import SERVED
from paceline_dispatcher.settings.config import Config
from paceline_dispatcher.sharing.member import Member
from paceline_planner import Plan, Sizes, System

_STORE_S = 0.001
_WARM_UP_S, _MEASURED_S, _AFTER_S = 6.0, 8.0, 2.0


class Shared(NamedTuple):
    mean_s: float
    messages_per_s: float
    bytes_per_s: float


class _Simulation:
    def __init__(self, system: System, plan: Plan) -> None:
        self._system = system
        self._loop = asyncio.get_running_loop()
        self._rng = random.Random(1)
        self._curves = [group.curve for group in system.fleet.groups for _ in range(group.count)]
        self._free_at = [0.0] * len(self._curves)
        self._from = self._loop.time() + _WARM_UP_S
        self._lengths: list[int] = []
        self._times_s: list[float] = []
        self._drivers = [self._driver(plan) for _ in range(system.dispatchers)]
        self._members = [Member(d.live, f"{n:x}", "", self._publish) for n, d in enumerate(self._drivers)]

    def _driver(self, plan: Plan) -> Driver:
        driver = Driver(Config(), self._loop.time)
        router = driver.router
        router.take({Backend(Endpoint("", "backend", number)): Settings() for number in range(len(self._curves))})
        known = {b.estimate.key: Remembered(self._curves[b.endpoint.port], 1000, 3) for b in router.backends}
        router.learned(Findings(dict(Snapshot(known, {}, 1.0, {}).fits().items()), Sizes(), {}), by_label=False)
        router.arrange(plan)
        return driver

    @property
    def _measuring(self) -> bool:
        return self._from <= self._loop.time() < self._from + _MEASURED_S

    def _publish(self, message: bytes) -> None:
        self._lengths += [len(message)] * self._measuring
        self._loop.call_later(_STORE_S, self._deliver, message)

    def _deliver(self, message: bytes) -> None:
        for member in self._members:
            member.receive(message)

    async def _request(self, driver: Driver, size: float) -> None:
        began_at, measured = self._loop.time(), self._measuring
        lease = await driver.acquire()
        number, now = lease.backend.endpoint.port, self._loop.time()
        self._free_at[number] = max(self._free_at[number], now) + size * self._curves[number].service_s
        self._times_s += [self._free_at[number] + self._system.delay_s - began_at] * measured
        await asyncio.sleep(self._free_at[number] + self._system.delay_s - now)
        lease.release(SERVED)

    async def run(self) -> Shared:
        tasks = [asyncio.create_task(member.run()) for member in self._members]
        while self._loop.time() < self._from + _MEASURED_S + _AFTER_S:
            await asyncio.sleep(self._rng.expovariate(self._system.rate_per_s))
            tasks.append(asyncio.create_task(self._request(self._rng.choice(self._drivers), self._rng.expovariate(1))))
        return Shared(
            statistics.fmean(self._times_s), len(self._lengths) / _MEASURED_S, sum(self._lengths) / _MEASURED_S
        )


def simulate_sharing(system: System, plan: Plan) -> Shared:
    async def main() -> Shared:
        return await _Simulation(system, plan).run()

    with asyncio.Runner(loop_factory=SkippingLoop) as runner:
        return runner.run(main())
