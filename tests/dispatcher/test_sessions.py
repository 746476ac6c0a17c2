"""Sessions stay with their backends."""

import itertools
from collections import Counter

import pytest
from pytest import approx

from paceline_dispatcher.routing.choosing import sessions
from paceline_dispatcher.routing.choosing.sessions import Sessions, digest
from paceline_planner import Fleet, Group, Plan
from support import until
from support.simulated import World
from support.sockets import reply, request, then_close


async def named(rig, names=b"abc"):
    return [await rig.origin(reply(200, bytes([name]))) for name in names]


async def visit(rig, *headers, target=b"/", dispatcher=None):
    """Who answered, and any cookie that was set."""
    client = await (await rig.client(dispatcher)).ask(request(b"GET", target, *headers))
    return client.body, next((b"Cookie: x=1; " + c.split(b";")[0] for c in client.header(b"set-cookie")), None)


async def test_our_cookie_holds_across_dispatchers_and_shows_no_address(rig):
    origins = await named(rig)
    await rig.dispatcher(*origins, sticky="cookie")
    cookies = dict([await visit(rig) for _ in range(6)])
    assert len(cookies) == 3
    assert not any(str(origin.port).encode() in cookie for origin in origins for cookie in cookies.values())
    await rig.dispatcher(await rig.origin(), *reversed(origins), sticky="cookie")
    for dispatcher, (name, cookie) in itertools.product(rig.dispatchers * 3, cookies.items()):
        assert await visit(rig, cookie, dispatcher=dispatcher) == (name, None)


async def test_a_cookie_selects_only_in_its_own_pool_and_under_its_own_secret(rig, monkeypatch):
    a, b = await named(rig, b"ab")
    pools = [{"name": "b", "paths": ["/b"], "backends": [{"url": b.url}]}]
    await rig.dispatcher(a, pools=pools, sticky="cookie")
    _, of_a = await visit(rig)
    for forged in (of_a.replace(b"paceline", b"paceline-b"), b"Cookie: paceline-b=" + a.url.encode(), of_a):
        name, cookie = await visit(rig, forged, target=b"/b")
        assert (name, b"paceline-b=" in cookie) == (b"b", True)
    monkeypatch.setenv("PACELINE_COOKIE_SECRET", "a long secret")
    await rig.dispatcher(a, sticky="cookie")
    assert (await visit(rig, of_a))[1] not in (None, of_a)


@pytest.mark.parametrize("sticky", ["cookie", "header:X-User", "cookie:user"])
async def test_a_draining_backend_keeps_its_sessions_and_a_dead_ones_move(rig, sticky):
    origins = await named(rig)
    dispatcher = await rig.dispatcher(*origins, sticky=sticky)
    users = itertools.count()

    async def new_session():
        user = next(users)
        headers = [b"x-user: %d" % user, b"Cookie: user=%d" % user]
        name, cookie = await visit(rig, *headers)
        return name, [cookie] if cookie else headers

    async def homes():
        return [(await visit(rig, *headers))[0] for _, headers in before]

    before = [await new_session() for _ in range(40)]
    entries = [{"url": origin.url, "drain": origin is origins[0]} for origin in origins]
    await dispatcher.reload(rig.config(backends=entries, sticky=sticky))
    assert await homes() == [name for name, _ in before]
    assert {name for name, _ in before} == {b"a", b"b", b"c"}
    assert {(await new_session())[0] for _ in range(30)} == {b"b", b"c"}
    await origins[0].stop()
    for (name, _), now_at in zip(before, await homes(), strict=True):
        assert now_at in ((b"b", b"c") if name == b"a" else (name,))


async def test_a_session_that_has_moved_gets_a_new_cookie_but_a_retry_does_not_move_it(rig):
    origins = await named(rig, b"ab")
    await rig.dispatcher(*origins, sticky="cookie")
    cookies = dict([await visit(rig) for _ in range(4)])
    origins[0].script = then_close(b"")
    assert await visit(rig, cookies[b"a"]) == (b"b", None)
    await origins[0].stop()
    assert await visit(rig, cookies[b"a"]) == (b"b", cookies[b"b"])


async def test_a_cookie_that_a_backend_hands_out_leads_back_to_it(rig):
    numbers = itertools.count()

    def login(name):
        async def script(wire):
            cookie = b"" if wire.header(b"cookie") else b"Set-Cookie: sid=%d; Path=/\r\n" % next(numbers)
            wire.send(b"HTTP/1.1 200 OK\r\n%bContent-Length: 1\r\n\r\n%b" % (cookie, name))

        return script

    await rig.dispatcher(*[await rig.origin(login(name)) for name in (b"a", b"b", b"c")], sticky="cookie:sid")
    for name, cookie in [await visit(rig) for _ in range(20)]:
        assert await visit(rig, cookie) == (name, None)


async def test_an_address_is_the_one_that_trusted_proxies_give(rig):
    await rig.dispatcher(*await named(rig), sticky="address", trusted_proxies=["127.0.0.1"])
    rounds = [
        [(await visit(rig, b"X-Forwarded-For: %d.0.0.1, 10.0.0.%d" % (forged, n)))[0] for n in range(40)]
        for forged in (1, 2)
    ]
    assert rounds[0] == rounds[1]
    assert len(set(rounds[0])) == 3


async def test_a_session_that_only_gets_errors_ejects_nothing(rig):
    async def script(wire):
        wire.send(reply(500 if wire.header(b"x-user") == [b"unlucky"] else 200))

    dispatcher = await rig.dispatcher(*[await rig.origin(script) for _ in range(3)], sticky="header:x-user")
    client = await rig.client()
    for number in range(300):
        await client.ask(request(b"GET", b"/", b"X-User: " + (b"unlucky" if number % 20 else b"%d" % number)))
    assert not any(backend["problem"] for backend in dispatcher.status()["backends"])


async def test_a_session_waits_for_its_backends_first_health_check(rig):
    origins = await named(rig, b"ab")
    await rig.dispatcher(*origins, sticky="cookie")
    cookie = dict([await visit(rig) for _ in range(4)])[b"a"]

    async def slow_to_answer(wire):
        await until(lambda: len(rig.dispatchers) == 2 and rig.dispatchers[1].router.waiting)
        origins[0].script = reply(200, b"a")
        wire.send(reply(200))

    origins[0].script = slow_to_answer
    await rig.dispatcher(*origins, sticky="cookie", health={"path": "/up"})
    assert await visit(rig, cookie) == (b"a", None)


def keyed(fleet):
    world = World(fleet, Plan("hold"))
    found = Sessions(world.router.chooser, "default")
    found.take(world.backends)
    return world, found, [digest(b"%d" % n) for n in range(6000)]


def test_keys_are_spread_by_capacity_and_stay_put_while_it_is_relearned():
    world, found, keys = keyed(Fleet((Group(1, 0.1, 4), Group(2, 0.2, 2))))
    homes = [found.by_key(key) for key in keys]
    assert [Counter(homes)[backend] for backend in world.backends] == approx([4000, 1000, 1000], abs=120)
    estimate = world.backends[0].estimate
    estimate.fit = estimate.fit._replace(curve=estimate.fit.curve._replace(service_s=0.3))
    world.router.arrange()
    assert [found.by_key(key) for key in keys] == homes


def test_keys_that_are_forgotten_mostly_find_their_backend_again(monkeypatch):
    monkeypatch.setattr(sessions, "MOST_SESSIONS", 100)
    _, found, keys = keyed(Fleet((Group(3, 0.1),)))
    homes = [found.by_key(key) for key in keys]
    assert len(found.remembered) == 100
    assert [found.by_key(key) for key in keys] == homes


@pytest.mark.parametrize(
    ("given", "sent", "has_cookie"),
    [
        (b"Cache-Control: public, max-age=0", b"public, max-age=0", False),
        (b"Cache-Control: max-age=60", b"max-age=60", False),
        (b"Cache-Control: no-store\r\nCDN-Cache-Control: max-age=60", b"no-store", False),
        (b'Cache-Control: private="x", s-maxage=5', b'private="x", s-maxage=5', False),
        (b"Cache-Control: public\r\nSet-Cookie: session=1", b"private", True),
        (b"Cache-Control: private, max-age=60", b"private, max-age=60", True),
        (b"Cache-Control: no-cache", b"no-cache|private", True),
        (b"Last-Modified: Sat, 01 Jan 2022 00:00:00 GMT", b"private", True),
    ],
)
async def test_our_cookie_is_on_no_reply_that_a_shared_cache_may_keep(rig, given, sent, has_cookie):
    _, client = await rig.through(b"HTTP/1.1 200 OK\r\n%b\r\nContent-Length: 0\r\n\r\n" % given, sticky="cookie")
    await client.ask()
    assert (b"|".join(client.header(b"cache-control")), b"paceline=" in client.head) == (sent, has_cookie)
