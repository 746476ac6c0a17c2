"""Who a request's client is, and which clients take most of the fleet."""

import asyncio
import hashlib
import json
import tracemalloc
from random import Random
from types import SimpleNamespace

import pytest

from paceline_dispatcher.overview.clients import Heaviest
from paceline_planner import InputError
from support.envoy import own
from support.sockets import OK, ask, request


def named(key):
    return f"key {hashlib.sha256(key).hexdigest()[:8]}"


@pytest.mark.parametrize(
    ("client_key", "headers", "client"),
    [
        (None, [b"X-API-Key: second", b"Authorization: Bearer  sk-secret"], named(b"sk-secret")),
        (None, [b"x-api-key: sk-secret"], named(b"sk-secret")),
        (None, [b"Authorization:"], "127.0.0.1"),
        ("Address", [b"Authorization: sk-secret"], "127.0.0.1"),
        ("header: X-Tenant", [b"Authorization: other", b"x-tenant: sk-secret"], named(b"sk-secret")),
        ("header:X-Tenant", [b"Authorization: sk-secret"], "127.0.0.1"),
    ],
)
@pytest.mark.parametrize("front", ["relay", pytest.param("envoy", marks=pytest.mark.slow)])
async def test_a_client_is_shown_by_a_short_hash_or_its_address(rig, patient_envoy, front, client_key, headers, client):
    origin = await rig.origin()
    dispatcher = await (
        own(rig, origin, client_key=client_key) if front == "envoy" else rig.dispatcher(origin, client_key=client_key)
    )
    await ask(rig, request(b"GET", b"/", *headers))
    await rig.settled()
    assert [each["client"] for each in dispatcher.status()["heaviest_clients"]] == [client]
    assert "secret" not in json.dumps(dispatcher.status())


async def test_a_password_cannot_be_checked_against_what_is_shown(rig):
    dispatcher = await rig.dispatcher(await rig.origin())
    await ask(rig, request(b"GET", b"/", b"Authorization: Basic YTpi"))
    assert dispatcher.status()["heaviest_clients"][0]["client"] not in (named(b"Basic YTpi"), named(b"YTpi"))


async def test_the_heaviest_is_the_one_that_takes_most_time_and_not_most_requests(rig):
    async def script(wire):
        await asyncio.sleep(0.5 if b"heavy" in wire.head else 0)
        wire.send(OK)

    dispatcher = await rig.dispatcher(await rig.origin(script))
    for key in [b"heavy", *[b"busy"] * 10, *(b"%d" % number for number in range(15))]:
        await ask(rig, request(b"GET", b"/", b"X-API-Key: " + key))
    shown = dispatcher.status()["heaviest_clients"]
    assert (len(shown), shown[0]["client"]) == (10, named(b"heavy"))


def test_heavy_clients_are_found_among_endless_others_in_bounded_memory():
    rng, heaviest = Random(1), Heaviest(0.0)
    tracemalloc.start()
    for second in range(1, 61):
        for number in range(2000):
            lot = rng.random()
            client = "a" if lot < 0.2 and second > 30 else "b" if lot > 0.97 else f"{second}-{number}"
            heaviest.count(SimpleNamespace(client=client), 0.01)
        heaviest.update(second)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    first, second, *_ = heaviest.shown(60)
    assert (first.client, second.client) == ("a", "b")
    assert first.share == pytest.approx(0.145, abs=0.02)  # it has had a fifth for one memory's length of two
    assert second.requests_per_s == pytest.approx(60, rel=0.25)
    assert peak_bytes < 1_000_000


def test_a_mistake_is_named(rig):
    with pytest.raises(InputError, match="unknown way to tell clients apart"):
        rig.config("a:1", client_key="cookie")
