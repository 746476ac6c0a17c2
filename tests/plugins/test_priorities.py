"""Levels of priority: which a request gets, and what that does in the queue."""

import asyncio
import itertools
from statistics import fmean

import pytest

from paceline_dispatcher.http.heads import values_in
from paceline_dispatcher.http.priorities import Priorities
from paceline_dispatcher.routing.job import Level
from paceline_dispatcher.settings import config
from paceline_planner import InputError
from support import example, get, until
from support.browser import row
from support.envoy import own
from support.sockets import HOLD, Gate, request
from weather.clients import Clients
from weather.clock import simulated
from weather.dispatcher import Dispatcher
from weather.servers import fleet
from weather.store import Several, Store

HIGH, NORMAL, LOW = Level
RULES = [
    {"level": "High", "hosts": ["*.shop.example"], "paths": ["/pay"]},
    {"level": "low", "paths": ["/export", "/pay"]},
    {"level": "low", "has_headers": {"X-Job": "batch", "X-Team": "data"}},
]
BY_PATH = [{"level": "high", "paths": ["/high"]}, {"level": "low", "paths": ["/low"]}]
SERVICE_S = 0.1
FLEET = (2, {"service_s": SERVICE_S, "slots": 2})


def loaded(**settings):
    return config.load(None, {"backends": [{"url": "127.0.0.1:1"}], **settings})


@pytest.mark.parametrize(
    ("host", "target", "headers", "trusted", "level"),
    [
        ("a.shop.example:80", "/pay/1?x", "", False, HIGH),
        ("other", "/pay", "", False, LOW),
        ("a.shop.example", "/payroll", "", False, NORMAL),
        ("a.shop.example", "/pay/../search", "", False, LOW),
        ("x", "/x/../export", "", False, LOW),
        ("x", "/%65xport", "", False, LOW),
        ("x", "/", "x-job:  batch \r\nX-TEAM: data", False, LOW),
        ("x", "/", "X-Job: batch", False, NORMAL),
        ("a.shop.example", "/pay", "X-Paceline-Priority: Low", False, LOW),
        ("x", "/export", "X-Paceline-Priority: high", False, LOW),
        ("x", "/export", "X-Paceline-Priority: high", True, HIGH),
        ("x", "/", "X-Paceline-Priority: high\r\nX-Paceline-Priority: low", True, LOW),
        ("x", "/export", "X-Paceline-Priority: urgent", True, LOW),
    ],
)
def test_the_level_of_a_request(host, target, headers, trusted, level):
    values = values_in(f"GET {target} HTTP/1.1\r\n{headers}\r\n\r\n".encode())
    priorities = Priorities(loaded(priorities=RULES).priorities)
    assert priorities.level_of(host.encode(), target.encode(), values, trusted) is level


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"priorities": [{"level": "urgent", "paths": ["/a"]}]}, "unknown level"),
        ({"priorities": [{"level": "low"}]}, "say which requests"),
        ({"priorities": [{"level": "low", "has_headers": {"a b": "c"}}]}, "not the name of a header"),
        ({"priorities": BY_PATH, "policy": "jsq"}, "would do nothing"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        loaded(**settings)


def test_the_manuals_rules_load(tmp_path):
    (tmp_path / "c.toml").write_text(
        example("docs/overload.md", "[[priorities]]") + '[[backends]]\nurl = "127.0.0.1:1"'
    )
    assert [rule.level for rule in config.load(tmp_path / "c.toml").priorities] == ["high", "low"]


async def queued(rig, dispatcher, gate, *requests):
    """Each is sent once the one before waits, or has been refused, behind one that fills the backend."""
    holder = await rig.client()
    holder.send(HOLD)
    await until(lambda: gate.held)
    wires = []
    for count, data in enumerate(requests, 1):
        wires.append(await rig.client())
        wires[-1].send(data)
        await until(lambda n=count: len(dispatcher.router.waiting) + dispatcher.status()["refused"] == n)
    return wires


@pytest.mark.parametrize(
    ("front", "trusted", "order"),
    [
        ("relay", [], "high plain raised low lowered"),
        ("relay", ["127.0.0.0/8"], "raised high plain low lowered"),
        ("envoy", ["127.0.0.0/8"], "high plain raised low lowered"),
    ],
)
async def test_the_highest_level_takes_the_next_slot(rig, patient_envoy, front, trusted, order):
    origin = await rig.origin(gate := Gate())
    settings = {"slots": 1, "priorities": BY_PATH, "trusted_proxies": trusted}
    dispatcher = await (own(rig, origin, **settings) if front == "envoy" else rig.dispatcher(origin, **settings))
    wires = await queued(
        rig,
        dispatcher,
        gate,
        request(b"GET", b"/low"),
        request(b"GET", b"/lowered", b"X-Paceline-Priority: low"),
        request(b"GET", b"/plain"),
        request(b"GET", b"/raised", b"X-Paceline-Priority: high"),
        request(b"GET", b"/high"),
    )
    gate.opened.set()
    assert [(await wire.read()).status for wire in wires] == [200] * 5
    assert [head.split()[1][1:].decode() for head in origin.heads[1:]] == order.split()


async def test_a_full_queue_refuses_the_lowest_and_each_level_shows(rig, page):
    origin = await rig.origin(gate := Gate())
    dispatcher = await rig.dispatcher(origin, slots=1, priorities=BY_PATH, limits={"waiting": 3})
    paths = b"/low /low /plain /high /high /low".split()
    wires = await queued(rig, dispatcher, gate, *(request(b"GET", path) for path in paths))
    levels = dispatcher.status()["levels"].values()
    assert [(each["waiting"], each["refused"]) for each in levels] == [(2, 0), (1, 0), (0, 3)]
    assert 'paceline_level_refusals_total{level="low"} 3.0' in await get(f"{dispatcher.admin}/metrics")
    await page.goto(dispatcher.admin)
    await page.locator("#levels tbody tr").first.wait_for()
    assert (await row(page, "high", "levels"))["Waiting"] == "2"
    gate.opened.set()
    assert [(await wire.read()).status for wire in wires] == [503, 503, 200, 200, 200, 503]
    assert [each["waited"] for each in dispatcher.status()["levels"].values()] == [2, 1, 0]


@pytest.fixture
def batch_is_low(monkeypatch):
    monkeypatch.setattr(
        Dispatcher, "level_of", staticmethod(lambda asked: LOW if type(asked.client) is int else NORMAL)
    )


async def beside_a_batch(balancer, normal_at, batch_at):
    """Three times the fleet's capacity, on the same path and from many keys. Nothing is configured."""
    await Clients(balancer, 1).loop(8, 15)
    numbers = itertools.count()
    batch, normal = Clients(batch_at, 2, client=lambda: next(numbers) % 500), Clients(normal_at, 3)
    await asyncio.gather(batch.arrive(120, 20), normal.arrive(10, 20))
    await asyncio.gather(batch.finish(), normal.finish())
    assert batch.share_served() == normal.share_served() == 1
    return normal.requests


@simulated
async def test_normal_requests_wait_less_than_a_service_time_beside_a_low_batch(batch_is_low):
    async with Dispatcher(fleet(FLEET), 1).running() as dispatcher:
        normal = await beside_a_batch(dispatcher, dispatcher, dispatcher)
    assert fmean(asked.response_s - asked.size * SERVICE_S for asked in normal) < SERVICE_S  # here and at a backend


@pytest.mark.slow
@simulated
async def test_they_leave_the_queue_before_a_low_batch_at_another_dispatcher(batch_is_low):
    async with Several(fleet(FLEET), 1, (1, 1), Store(1)).running() as several:
        await asyncio.sleep(1)
        normal = await beside_a_batch(several, *several.dispatchers)
    assert fmean(asked.sent_at - asked.began_at for asked in normal) < 0.7 * SERVICE_S
