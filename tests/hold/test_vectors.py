"""The cases of vectors.toml against each `hold`: the dispatcher's, the simulator's and the Lua module's."""

import asyncio
import re
import tomllib
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from paceline_dispatcher.routing.fleet.backend import Settings
from paceline_dispatcher.routing.hosts.table import table
from paceline_dispatcher.routing.job import need_of
from paceline_dispatcher.routing.outcome import SERVED
from paceline_dispatcher.routing.traffic.classes import RequestClass
from paceline_dispatcher.settings.addresses import parse_address
from paceline_planner import Fleet, Group, Plan, System, lanes
from paceline_planner.kernel.arrays import SEND
from paceline_planner.simulator import simulate
from paceline_plugins.haproxy import runtime, steering
from paceline_plugins.haproxy.steering import Orders, encode
from support import ROOT
from support.haproxy import HAProxy
from support.learning import Server
from support.simulated import Clock, Ticket, World
from support.sockets import OK, request

SHARES = {0.1: 0.4, 1: 0.42, 3: 0.18}  # of each cost that the cases use. They only have to make the mean 1
OTHERS = ("simulator", "haproxy")


class Case:
    """Backends are numbered along the fleet. A run gives each request's backend, and when it was sent there."""

    def __init__(self, name, fleet, plan, thresholds, requests, differs=None, numbers_equals=False):
        self.name = name
        self.plan = Plan("hold", **plan)
        self.thresholds = thresholds
        self.requests = [{"cost": 1} | each for each in requests]
        self.differs = differs or {}
        self._numbers_equals = numbers_equals
        self.names, self.knees, self.curves, groups = [], [], [], []
        for entry in fleet:
            entry = {"count": 1, "knee": "learned"} | entry
            self.names += [entry.pop("name")] * entry["count"]
            self.knees += [entry.pop("knee")] * entry["count"]
            groups.append(Group(**entry))
            self.curves += [groups[-1].curve] * entry["count"]
        self.fleet = Fleet(tuple(groups))

    def expected(self, who="sent"):
        return [each.get(who, each["sent"]) for each in self.requests]

    def named(self, sends):
        used = list(dict.fromkeys(backend for backend, _ in sends))
        numbers = {backend: f" {n}" if self._numbers_equals else "" for n, backend in enumerate(used, 1)}
        return [[self.names[backend] + numbers[backend], round(at, 6)] for backend, at in sends]


CASES = [Case(**case) for case in tomllib.loads(Path(__file__).with_name("vectors.toml").read_text())["case"]]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def world_of(case, configure_learned=False):
    world, settings = World(case.fleet, case.plan), {}
    for backend, knee, curve in zip(world.backends, case.knees, case.curves, strict=True):
        slots = {"configured": curve.knee, "learned": curve.knee if configure_learned else None, "guessed": None}[knee]
        backend.estimate.fit = backend.estimate.fit._replace(slots=slots, limited=knee != "guessed")
        settings[backend] = Settings(slots=slots)
    world.router.take(settings)
    return world


@each_case
def test_the_dispatcher(case):
    world = world_of(case)
    servers = [Server(world, curve) for curve in case.curves]
    sends = [None] * len(case.requests)

    def granted(index, lease):
        backend = world.backends.index(lease.backend)
        sends[index] = backend, world.now
        servers[backend].serve(case.requests[index]["size"], lambda: lease.release(SERVED))

    for index, each in enumerate(case.requests):
        kind = RequestClass("", cost=each["cost"], lane_cost=lanes.COSTS[lanes.lane(each["cost"])])
        ticket = Ticket(partial(granted, index), kind)
        ticket.need = need_of(kind)
        world.advance(each["at"])
        world.router.submit(ticket)
    world.finish()
    assert case.named(sends) == case.expected()


@each_case
def test_the_simulator(case):
    sends = np.zeros(len(case.requests), SEND)
    simulate(
        System(case.fleet, 1.0, classes=tuple((share, cost) for cost, share in SHARES.items())),
        case.plan,
        arrivals_s=[each["at"] for each in case.requests],
        sizes=[each["size"] for each in case.requests],
        classes=[list(SHARES).index(each["cost"]) for each in case.requests],
        sends=sends,
    )
    assert case.named(sends.tolist()) == case.expected("simulator")


class Lockstep(Clock):
    """A real HAProxy between clients and backends that act in simulated time.

    That time stands still after each arrival and each reply, until HAProxy has sent on or queued every request.
    So the result depends on the order of events alone, and not on how quick this machine is.
    """

    def __init__(self, case, rig):
        super().__init__()
        self._case, self._rig = case, rig
        self._servers = [Server(self, curve) for curve in case.curves]
        self._names = ["fast1", "slow1", *(f"more{n}" for n in range(2, len(case.curves)))]
        self._held = [0] * len(case.curves)  # requests at each backend
        self._unanswered = 0
        self._steps = []  # what is due now, and needs I/O
        self.sends = [None] * len(case.requests)

    async def start(self, processes):
        origins = [await self._rig.origin(partial(self._serve, backend)) for backend in range(len(self._names))]
        more = [f"server {name} 127.0.0.1:{origin.port}" for name, origin in zip(self._names, origins, strict=True)][2:]
        # With one thread, no reading of the counts can fall in the middle of a change.
        lines = "\n".join([*more, "global", "nbthread 1"])
        self._haproxy = await HAProxy(processes, *origins[:2], options=("", ""), lines=lines).start()
        self._address = parse_address(self._haproxy.url.removeprefix("http://"))
        world = world_of(self._case, configure_learned=True)  # HAProxy queues only behind configured slots
        backends = dict(zip(self._names, world.backends, strict=True))
        servers = steering.servers(table(world.router), backends, sticky=False)
        orders = Orders("hold", 0, 0, p_fast=1, p_slow=1, safe_p_fast=1, probe_s=1, sticky=0, time_every=1, run=0)
        self._push = f"paceline servers app 0 {','.join(map(encode, servers))}; paceline plan app {encode(orders)}"

    async def run(self):
        for index, each in enumerate(self._case.requests):
            self.at(each["at"], partial(self._steps.append, partial(self._arrive, index)))
        await self._settle()
        while self._events:
            self.advance(self._events[0][0])
            while self._steps:
                await self._steps.pop(0)()
                await self._settle()

    async def _arrive(self, index):
        client = await self._rig.client(SimpleNamespace(address=self._address))
        self._unanswered += 1
        client.send(request(b"GET", b"/%d" % index))

    async def _serve(self, backend, wire):
        index = int(wire.head.split()[1][1:])

        async def answer():
            self._held[backend] -= 1
            self._unanswered -= 1
            wire.send(OK)

        self.sends[index] = backend, self.now
        self._held[backend] += 1
        self._servers[backend].serve(self._case.requests[index]["size"], partial(self._steps.append, answer))

    async def _section(self):
        return await runtime.section(str(self._haproxy.socket), "app")

    async def _settle(self):
        async with asyncio.timeout(30):
            while True:
                assert "planned" in await self._haproxy.ask(self._push)  # or the module would give up on its sidecar
                section = await self._section()
                queued = section.queued + sum(int(row["qcur"]) for row in section.servers)
                agreed = [int(row["scur"]) for row in section.servers] == self._held
                if agreed and queued + sum(self._held) == self._unanswered:
                    return


@each_case
async def test_haproxy(case, rig, processes):
    lockstep = Lockstep(case, rig)
    await lockstep.start(processes)
    await lockstep.run()
    assert case.named(lockstep.sends) == case.expected("haproxy")


@each_case
def test_a_case_has_the_plans_thresholds_and_a_reason_for_each_difference(case):
    assert case.plan.describe(case.fleet)["thresholds"] == case.thresholds
    assert set(case.differs) == {who for who in OTHERS if case.expected(who) != case.expected()}


def test_the_manual_lists_the_differences_that_the_cases_show():
    section = (ROOT / "docs/policies.md").read_text().split("\n## `hold`\n")[1].split("\n## ")[0]
    _, _, *rows = re.findall(r"^\| (.+?) \| .+? \| (.+?) \| (.+?) \|$", section, re.M)
    listed = {(who, row) for row, *cells in rows for who, cell in zip(OTHERS, cells, strict=True) if cell != "The same"}
    assert listed == {(who, row) for case in CASES for who, rows in case.differs.items() for row in rows}
