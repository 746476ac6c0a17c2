"""Several pools in one process, and backups."""

import json

import pytest

from paceline_dispatcher.http.bodies import BadMessage
from paceline_dispatcher.http.directory import Directory
from paceline_dispatcher.settings import config
from paceline_planner import InputError
from support import command_line, descendants, get, status_when, until
from support.operating import Operated
from support.sockets import HOLD, Gate, reply, request, silent, then_close
from support.traffic import traffic


def pool(name, *origins, **keys):
    return {"name": name, "backends": [{"url": getattr(o, "url", o)} for o in origins or ["host:80"]], **keys}


SITE = config.load(
    None,
    {
        "backends": [{"url": "host:80"}],
        "pools": [
            pool("api", paths=["/api/", "/café"]),
            pool("admin", paths=["/api/admin"]),
            pool("shop", hosts=["Shop.Example.com", "[::1]", "bücher.example"]),
            pool("tenants", hosts=["*.example.com"], paths=["/t"]),
            pool("eu", hosts=["*.eu.example.com"]),
        ],
    },
)


@pytest.mark.parametrize(
    ("host", "target", "expected"),
    [
        ("other", "/", "default"),
        (None, "*", "default"),
        ("other", "/api", "api"),
        ("other", "/api?to=/../x", "api"),
        ("other", "/apiary", "default"),
        ("other", "/API", "default"),
        ("other", "/api/admin/users", "admin"),
        ("other", "/api/v1/../v2", "api"),
        ("other", "/caf%C3%A9/menu", "api"),
        ("other", "/café/menu", "api"),
        *(("other", path, "admin") for path in ("/%61pi/admin", "//api//admin", "/api/./admin", "/api%2Fadmin")),
        *(("other", path, "admin") for path in ("/api\\admin", "/api;v=1/admin", "/api/admin#x")),
        ("other", "/api/%252e%252e/x", "api"),
        ("SHOP.example.com.:8080", "/api/admin", "shop"),
        ("shop.example.com", "/api/../x", "shop"),
        ("[::1]:80", "/", "shop"),
        ("xn--bcher-kva.example", "/", "shop"),
        ("a.b.example.com", "/t/1", "tenants"),
        ("a.example.com", "/api", "api"),
        ("example.com", "/t", "default"),
        ("notexample.com", "/t", "default"),
        ("a.eu.example.com", "/t", "eu"),
        ("shop.example.com", "http://shop.example.com/api", "shop"),
        (None, "http://me@shop.example.com:80/", "shop"),
    ],
)
def test_the_most_specific_host_wins_and_then_the_longest_path(host, target, expected):
    assert Directory(SITE.claims()).find(host and host.encode(), target.encode()) == expected


@pytest.mark.parametrize(
    "target",
    [
        "/api/../x",
        "/x/../api",
        "/api/x/../admin",
        "/api/%2e%2E/x",
        "/api/..%2fx",
        "/api/..;/x",
        "/api\\..\\x",
        "/x#/../api",
        "/api/x//../../admin",
        "/api/a%2fb/../admin",
        "/api" + "/x" * 300 + "/..",
        "http://shop.example.com/",
    ],
)
def test_a_request_that_backends_could_read_as_another_pools_is_refused(target):
    with pytest.raises(BadMessage):
        Directory(SITE.claims()).find(b"other", target.encode())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('name = "a"\npaths = ["/b"]', "two pools are named a"),
        ('name = "b"\npaths = ["/a/"]', "the pools a and b both take /a"),
        ('name = "b c"', "line 7: pools.2..name.*cannot name a pool"),
        ('name = "b"\nhosts = ["a.com:80"]', "line 8.*without scheme or port"),
        ('name = "b"\npaths = ["/b/*"]', "not a path prefix"),
        ('name = "b"\npaths = ["/b/../a"]', "not a path prefix"),
        ('name = "b"\nsticky = "cooky"', "did you mean 'cookie'"),
        ('name = "b"\nsticky = "header:a b"', "not the name of a header"),
        ('name = "b"\nlisten = 80', "move it above the first"),
        ('name = "b"\n[pools.timeouts]\ndrain = 1', "timeouts.drain holds for all pools"),
        ('name = "b"\n[[pools.backends]]\nurl = "x:1"\n[[pools.backends]]\nurll = "x"', "line 11.*did you mean 'url'"),
        ('name = "b"\n[[pools.backends]]\nurl = "b:1"', "pool b: backend http://b:1 is listed twice"),
    ],
)
def test_mistakes_in_pools_are_named(tmp_path, text, message):
    first = '[[pools]]\nname = "a"\npaths = ["/a"]\n[[pools.backends]]\nurl = "a:1"\n'
    (tmp_path / "c.toml").write_text(f'{first}[[pools]]\n{text}\n[[pools.backends]]\nurl = "b:1"\n')
    with pytest.raises(InputError, match=message):
        config.load(tmp_path / "c.toml")


def test_a_pool_has_from_the_top_level_what_it_does_not_set():
    top = {"sticky": "address", "slots": 3, "api": "openai", "timeouts": {"idle": 7, "connect": 1}}
    own = pool("a", sticky="none", api="none", policy="jsq", timeouts={"connect": 2})
    (found,) = config.load(None, top | {"pools": [own]}).by_pool().values()
    assert (found.sticky, found.api, found.slots, found.policy) == (None, None, 3, "jsq")
    assert (found.timeouts.idle, found.timeouts.connect) == (7, 2)


async def test_requests_on_one_connection_go_to_their_pools_and_each_is_reported(rig, tmp_path):
    a, b = [await rig.origin(reply(200, name)) for name in (b"a", b"b")]
    pools = [pool("a", a, paths=["/a"]), pool("b", b, paths=["/b"], policy="jsq")]
    dispatcher = await rig.dispatcher(pools=pools, access_log=tmp_path / "log")
    client = await rig.client()
    client.send(b"".join(request(b"GET", path) for path in (b"/a", b"/b/1", b"/b", b"/c")))
    assert [(await client.read()).body for _ in range(3)] == [b"a", b"b", b"b"]
    assert (await client.read()).status == 404
    status = await get(f"{dispatcher.admin}/status")
    shown = [(each["name"], each["paths"], each["policy"], each["backends"][0]["requests"]) for each in status["pools"]]
    assert shown == [("a", ["/a"], "hold", 1), ("b", ["/b"], "jsq", 2)]
    assert status["backends"] == status["pools"][0]["backends"]
    metrics = await get(f"{dispatcher.admin}/metrics")
    assert 'paceline_replies_total{pool="b",status="2xx"} 2.0' in metrics
    assert metrics.count("# TYPE paceline_replies_total") == 1
    await until(lambda: len((tmp_path / "log").read_text().splitlines()) == 4)
    lines = map(json.loads, (tmp_path / "log").read_text().splitlines())
    assert [(line.get("pool"), line["target"]) for line in lines] == [
        ("a", "/a"),
        ("b", "/b/1"),
        ("b", "/b"),
        (None, "/c"),
    ]


async def test_without_pools_nothing_speaks_of_them(rig):
    dispatcher = await rig.dispatcher(await rig.origin())
    assert "pools" not in await get(f"{dispatcher.admin}/status")
    assert "pool=" not in await get(f"{dispatcher.admin}/metrics")


async def test_a_full_pool_leaves_the_others_alone(rig):
    full = pool("full", await rig.origin(Gate()), paths=["/hold"], slots=1, limits={"waiting": 5})
    dispatcher = await rig.dispatcher(await rig.origin(), pools=[full])
    clients = [await rig.client() for _ in range(6)]
    for client in clients:
        client.send(HOLD)
    await until(lambda: dispatcher.status()["pools"][1]["waiting"] == 5)
    assert await rig.statuses(1, HOLD) + await rig.statuses(2) == [503, 200, 200]
    assert dispatcher.status()["waiting"] == 0


async def test_a_reload_adds_and_removes_pools_and_their_requests_finish(rig):
    gate = Gate()
    rest, old, new = await rig.origin(reply(200, b"rest")), await rig.origin(gate), await rig.origin(reply(200, b"new"))
    dispatcher = await rig.dispatcher(rest, pools=[pool("old", old, paths=["/hold"], slots=1)])
    holding = [await rig.client() for _ in range(2)]
    for client in holding:
        client.send(HOLD)
    await until(lambda: dispatcher.status()["pools"][1]["waiting"])
    await dispatcher.reload(rig.config(rest, pools=[pool("new", new, hosts=["site"], paths=["/new"])]))
    client = await rig.client()
    assert [(await client.ask(each)).body for each in (HOLD, request(b"GET", b"/new"))] == [b"rest", b"new"]
    gate.opened.set()
    assert [(await each.read()).body for each in holding] == [b"ok", b"ok"]


@pytest.mark.slow
async def test_pools_learn_apart_in_the_same_two_processes(rig, processes):
    quick, slow = await rig.worker(0.01, 4, report=False), await rig.worker(0.05, 4, report=False)
    text = f'[[pools]]\nname = "slow"\npaths = ["/slow"]\n[[pools.backends]]\nurl = "{slow.url}"'
    site = await Operated(processes).configure(text, quick=quick).start()

    def learned(status):
        return all(pool["predicted_mean_s"] for pool in status["pools"])

    async with traffic(site.url, 50), traffic(f"{site.url}/slow", 30):
        status = await status_when(site.admin, learned, 150)
    quick_s, slow_s = (pool["backends"][0]["service_s"] for pool in status["pools"])
    assert 2 < slow_s / quick_s < 6
    assert len([pid for pid in descendants(site.child.pid) if "paceline_dispatcher" in command_line(pid)]) == 2


async def with_backup(rig, main, **settings):
    backup = await rig.origin(reply(200, b"backup"))
    entries = [{"url": main.url}, {"url": backup.url, "backup": True}]
    return backup, await rig.dispatcher(backends=entries, health={"interval": 0.05, "back_off": 0.05}, **settings)


async def test_a_backup_serves_only_while_no_other_can(rig):
    gate = Gate()
    main = await rig.origin(gate)
    backup, dispatcher = await with_backup(rig, main, slots=1, sticky="cookie")
    clients = [await rig.client() for _ in range(3)]
    for client in clients:
        client.send(HOLD)
    await until(lambda: dispatcher.status()["waiting"] == 2)
    assert not backup.heads
    await main.stop()
    assert [(await client.read()).body for client in clients] == [b"backup"] * 3
    again = request(b"GET", b"/", b"Cookie: " + clients[0].header(b"set-cookie")[0].split(b";")[0])
    await main.start(port=main.port)
    await until(lambda: dispatcher.router.backends[0].healthy)
    assert (await clients[0].ask(again)).body == b"ok"


async def test_a_request_that_has_failed_everywhere_else_goes_to_the_backup(rig):
    await with_backup(rig, await rig.origin(then_close(b"")))
    assert (await (await rig.client()).ask()).body == b"backup"


@pytest.mark.slow
async def test_the_backup_takes_over_from_an_only_backend_that_has_frozen(rig):
    main = await rig.origin()
    _, dispatcher = await with_backup(rig, main, learning=True)
    await until(lambda: asked_until_known(rig, dispatcher))
    main.script = main.report = silent
    (await rig.client()).send(request())
    await until(lambda: not dispatcher.router.backends[0].healthy, 60)
    assert (await (await rig.client()).ask()).body == b"backup"


async def asked_until_known(rig, dispatcher):
    await rig.statuses(5)
    return dispatcher.router.estimates.known


async def test_readiness_fails_while_no_backend_can_be_reached(rig):
    origins = [await rig.origin() for _ in range(2)]
    pools = [pool("b", origins[1], paths=["/b"])]
    dispatcher = await rig.dispatcher(origins[0], pools=pools, health={"interval": 0.05})

    async def says(path, text):
        return await get(f"{dispatcher.admin}{path}") == text

    await origins[1].stop()
    await until(lambda: says("/readyz?pool=b", "no backend is in service\n"))
    assert await says("/readyz", "ok\n")
    await origins[0].stop()
    await until(lambda: says("/readyz", "no backend is in service\n"))
    assert await says("/healthz", "ok\n")
    with pytest.raises(Exception, match="503"):
        await get(f"{dispatcher.admin}/readyz", raise_for_status=True)
