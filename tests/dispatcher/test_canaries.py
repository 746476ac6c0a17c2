"""A backend with a fixed share of traffic, and pools that are chosen by a header."""

import asyncio
import math

import pytest

from paceline_dispatcher.settings import config
from paceline_planner import InputError
from support import example, get, until
from support.browser import cut_off, row
from support.operating import Operated
from support.sockets import OK, ask, reply, request


def near(count, requests, share):
    return abs(count - requests * share) < 4.5 * math.sqrt(requests * share * (1 - share))


def pausing(pause_s):
    async def script(wire):
        await asyncio.sleep(pause_s)
        wire.send(OK)

    return script


async def with_canary(rig, script=OK, others=OK, traffic="20%", **settings):
    canary, *rest = [await rig.origin(each) for each in (script, others, others)]
    backends = [{"url": canary.url, "name": "new", "traffic": traffic}, *({"url": each.url} for each in rest)]
    return await rig.dispatcher(backends=backends, **settings), canary, rest


async def send(rig, count, front=None, data=None):
    async def some():
        client = await rig.client(front)
        return [(await client.ask(data)).status for _ in range(count // 20)]

    return [status for statuses in await asyncio.gather(*(some() for _ in range(20))) for status in statuses]


@pytest.mark.parametrize(("own_s", "others_s"), [(0.001, 0.02), (0.03, 0.002)])
async def test_a_canary_gets_its_share_whatever_its_speed(rig, own_s, others_s):
    _, canary, _ = await with_canary(rig, pausing(own_s), pausing(others_s), learning=True)
    assert set(await send(rig, 1500)) == {200}
    assert near(len(canary.heads), 1500, 0.2)


async def test_a_full_canary_keeps_its_share_and_its_slots_and_delays_no_other_request(rig):
    opened = asyncio.Event()

    async def stuck(wire):
        await opened.wait()
        wire.send(OK)

    dispatcher, canary, rest = await with_canary(rig, stuck, slots=2)
    clients = [await rig.client() for _ in range(200)]
    for client in clients:
        client.send(request())
    await until(lambda: sum(len(each.heads) for each in (canary, *rest)) + len(dispatcher.router.waiting) == 200)
    await until(lambda: near(len(dispatcher.router.waiting) + 2, 200, 0.2))
    assert len(canary.heads) == 2
    opened.set()
    assert {(await client.read()).status for client in clients} == {200}


@pytest.mark.parametrize("sticky", ["cookie", "header:User"])
async def test_it_gets_its_share_of_sessions_and_keeps_them_at_zero(rig, sticky):
    dispatcher, canary, rest = await with_canary(rig, reply(200, b"new"), sticky=sticky)
    client, sessions = await rig.client(), []
    for number in range(600):
        headers = [b"User: %d" % number]
        await client.ask(request(b"GET", b"/", *headers))
        headers += [b"Cookie: " + cookie.partition(b";")[0] for cookie in client.header(b"set-cookie")]
        sessions.append((headers, client.body))
    assert near(len(canary.heads), 600, 0.2)
    backends = [{"url": canary.url, "traffic": "0%"}, *({"url": each.url} for each in rest)]
    await dispatcher.reload(rig.config(backends=backends, sticky=sticky))
    for headers, body in sessions:
        assert (await client.ask(request(b"GET", b"/", *headers))).body == body
    assert {(await client.ask(request(b"GET", b"/", b"User: x%d" % n))).body for n in range(100)} == {b"ok"}


async def test_a_canary_that_fails_leaves_service(rig):
    dispatcher, canary, _ = await with_canary(rig, reply(500), health={"back_off": 600, "longest_back_off": 600})
    client = await rig.client()
    statuses = [(await client.ask()).status for _ in range(1500)]
    assert statuses.count(500) == len(canary.heads) < 25
    assert not dispatcher.status()["backends"][0]["healthy"]


async def test_no_request_is_lost_to_a_dead_canary_and_a_live_one_stands_in_for_the_rest(rig):
    _, canary, rest = await with_canary(rig)
    await canary.stop()
    assert set(await send(rig, 200, data=request(b"POST"))) == {200}
    _, canary, rest = await with_canary(rig)
    for each in rest:
        await each.stop()
    assert set(await send(rig, 200)) == {200}


async def test_a_backup_and_not_the_canary_takes_the_place_of_the_rest(rig):
    canary, regular, backup = [await rig.origin() for _ in range(3)]
    backends = [{"url": canary.url, "traffic": "10%"}, {"url": regular.url}, {"url": backup.url, "backup": True}]
    await rig.dispatcher(backends=backends)
    await regular.stop()
    await send(rig, 600)
    assert near(len(canary.heads), 600, 0.1)


async def test_the_dashboard_shows_it_beside_the_rest(rig, page):
    async def slow_and_faulty(wire):
        await asyncio.sleep(0.05)
        wire.send(reply(500) if len(canary.heads) == 1 else OK)

    dispatcher, canary, _ = await with_canary(rig, slow_and_faulty, traffic="12.5 %")
    statuses = await rig.statuses(3) + await send(rig, 300)
    ours, others = dispatcher.status()["canaries"]
    assert (ours["name"], ours["requests"], ours["failures"]) == ("new", len(canary.heads), statuses.count(500))
    assert (others["address"], others["requests"], others["failures"]) == (None, 303 - len(canary.heads), 0)
    assert others["p50_s"] < ours["p50_s"] > 0.045
    assert "paceline_backend_traffic_share" in await get(f"{dispatcher.admin}/metrics")
    await page.set_viewport_size({"width": 390, "height": 844})
    await page.goto(dispatcher.admin)
    await page.locator("#canaries tbody tr").first.wait_for()
    assert "set to 12.5%" in (await row(page, "new", "canaries"))["Share"]
    assert (await row(page, "All the others", "canaries"))["Failed"] == "0%"
    assert (await row(page, "new"))["State"] == "canary, 12.5%"
    assert (await row(page, "127.0.0.1", "clients"))["Share of the backends' time"] == "100%"
    assert await cut_off(page) == []


@pytest.mark.slow
async def test_ctl_sets_a_share_that_lasts_through_a_reload_and_an_upgrade(rig, processes):
    old, new, third = [await rig.origin() for _ in range(3)]
    site = await Operated(processes).configure(old=old, new=new).start()
    assert (await site.ctl("traffic", "new", "10%"))["backends"][0]["traffic"] == 0.1
    await site.ctl("add", third.url, "--traffic", "2,5%")
    for words, cause in [
        (("old", "95%"), "more than all"),
        (("old", "5%"), "none is left"),
        (("new", "5"), "write it"),
    ]:
        refused = await site.attempt("traffic", *words)
        assert (refused.status, cause in refused.err) == (2, True)
    await site.ctl("reload")
    await site.ctl("upgrade")
    status = await site.ctl("status")
    assert [backend["traffic"] for backend in status["backends"]] == [None, 0.1, 0.025]
    assert {"pool": "default", "change": f"traffic {new.url} 10%"} in status["changes"]
    await send(rig, 1000, site)
    assert near(len(new.heads), 1000, 0.1)
    await site.ctl("traffic", "new", "auto")
    assert [each["change"] for each in (await site.ctl("status"))["changes"]] == [f"add {third.url}"]


@pytest.mark.parametrize(
    ("backends", "message"),
    [
        ([{"traffic": 0.05}, {}], 'write it like "5%"'),
        ([{"traffic": "101%"}, {}], "more than all"),
        ([{"traffic": "60%"}, {"traffic": "50%"}, {}], "comes to 110%"),
        ([{"traffic": "60%"}, {"traffic": "30%"}], "none is left to take the rest"),
        ([{"traffic": "5%", "backup": True}, {}], "a backup cannot have traffic"),
    ],
)
def test_mistakes_are_named(rig, backends, message):
    with pytest.raises(InputError, match=message):
        rig.config(backends=[{"url": f"a:{port}", **keys} for port, keys in enumerate(backends, 1)])


async def test_shares_may_come_to_all(rig):
    blue, green = await rig.origin(), await rig.origin()
    await rig.dispatcher(backends=[{"url": blue.url, "traffic": "70%"}, {"url": green.url, "traffic": "30%"}])
    await send(rig, 600)
    assert near(len(green.heads), 600, 0.3)


async def test_a_pool_with_headers_is_more_specific_than_any_host_and_path(rig):
    claims = {
        "rest": {},
        "api": {"hosts": ["site"], "paths": ["/api"]},
        "canary": {"has_headers": {"X-Canary": 1}},
        "staff": {"has_headers": {"x-canary": "1", "X-Staff": "yes"}, "paths": ["/api"]},
        "beta": {"has_headers": {"X-Beta": "1"}},
    }
    pools = [
        {"name": name, **keys, "backends": [{"url": (await rig.origin(reply(200, name.encode()))).url}]}
        for name, keys in claims.items()
    ]
    await rig.dispatcher(pools=pools)
    cases = [
        (b"/api", [], b"api"),
        (b"/api", [b"x-canary:  1 "], b"canary"),
        (b"/api", [b"X-Canary: 10"], b"api"),
        (b"/api", [b"X-Staff: yes", b"X-Canary: 1"], b"staff"),
        (b"/", [b"X-Staff: yes", b"X-Canary: 1"], b"canary"),
        (b"/", [b"X-Staff: yes"], b"rest"),
        (b"/", [b"X-Beta: 1", b"X-Canary: 1"], b"canary"),
    ]
    for path, headers, pool in cases:
        assert (await ask(rig, request(b"GET", path, *headers))).body == pool
    with pytest.raises(InputError, match="both take / with the same x-beta"):
        rig.config(pools=[*pools, pools[-1] | {"name": "again"}])


def test_the_manuals_examples_load(tmp_path):
    (tmp_path / "c.toml").write_text(example("docs/pools.md", "traffic ="))
    loaded = config.load(tmp_path / "c.toml")
    assert [backend.traffic for backend in loaded.backends] == [None, 0.05]
    assert loaded.pools[0].has_headers == {"X-Canary": "1"}
