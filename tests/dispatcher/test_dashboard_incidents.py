"""Incidents and pools on the dashboard, in a real Chromium."""

import asyncio
import re
import signal

import pytest
from playwright.async_api import expect

from paceline_benchmarks.rigs.store import Store
from paceline_workers.version import VERSION
from support import get, need, serve, status_when, until
from support.browser import SINCE, first_screen, is_an_emergency, row, sees
from support.sockets import OK, address, reply, request

pytestmark = pytest.mark.slow

CHECKOUT = request(b"POST", b"/api/checkout")


class Shop:
    broken = False

    async def __call__(self, wire):
        wire.send(reply(500) if self.broken and b"/checkout" in wire.head else OK)


def pools(**members):
    return [{"name": n, "paths": [f"/{n}"], "backends": [{"url": b.url} for b in them]} for n, them in members.items()]


async def test_a_rare_path_that_fails_everywhere_stands_blamed_until_it_succeeds(page, rig):
    shop = Shop()
    origins = [await rig.origin(shop) for _ in range(2)]
    dispatcher = await rig.dispatcher(fast=origins[:1], slow=origins[1:])
    client = await rig.client()

    async def traffic(rounds):
        for _ in range(rounds):
            for _ in range(140):
                await client.ask()
            await client.ask(CHECKOUT)

    await page.goto(dispatcher.admin)
    await traffic(2)
    shop.broken = True
    await traffic(1)
    first = dispatcher.status()["now"]
    await sees(page, "rare", f"^All requests for POST /api/checkout fail {SINCE}")
    await traffic(4)
    await until(lambda: is_an_emergency(page))
    assert dispatcher.status()["problems"][0]["since"] == pytest.approx(first, abs=0.5)
    assert not re.search(r"drain|127\.0\.0\.1", await page.inner_text("#problems"))
    assert 'paceline_problem{kind="errors"} 2.0' in await get(f"{dispatcher.admin}/metrics")
    failing = await row(page, "checkout", "request-classes")
    assert (failing["Failed"], failing["Mean response time"]) == ("100%", "–")
    assert "no longer" not in await page.inner_text("#events")
    shop.broken = False
    await traffic(1)
    await sees(page, "mended", "^Users are being served")
    assert (await page.inner_text("#events")).count("no longer fail") == 1


async def test_someone_who_looks_afterwards_sees_the_incident(page, rig):
    shop = Shop()
    dispatcher = await rig.dispatcher(await rig.origin(shop))
    for shop.broken in (True, False):
        for _ in range(15):
            await rig.statuses(4)
            await rig.statuses(1, CHECKOUT)
        dispatcher.status()
    await page.goto(dispatcher.admin)
    await sees(page, "afterwards", "^Users are being served")
    shown = await row(page, "checkout", "incidents")
    assert (shown["At its worst"], shown["Requests hit"]) == ("20% of requests fail", "POST /api/checkout")
    assert all(re.match(r"\d\d:\d\d:\d\d", shown[key]) for key in ("Began", "Ended"))
    assert f"Paceline {VERSION}" == await page.inner_text("#version")


async def test_a_stopped_only_backend_is_the_headline_in_plain_words(page, rig):
    origin = await rig.origin()
    dispatcher = await rig.dispatcher(origin, timeouts={"no_backend": 0})
    await rig.statuses(40)
    await origin.stop()
    await page.goto(dispatcher.admin)
    await expect(page.locator("#backends")).to_contain_text("connection refused", timeout=30_000)
    await rig.statuses(3)
    await sees(page, "stopped", f"^No backend is in service {SINCE}", "The reason: no backend is available")
    assert "Errno" not in await page.inner_text("main")


async def test_a_lost_store_is_one_box_below_a_dead_backend_and_a_dead_peer_leaves_an_event(page, rig, processes):
    need("redis-server")
    store, origins = await Store(processes).start(), [await rig.origin() for _ in range(4)]
    layout = pools(a=origins[:1], b=origins[1:2], c=origins[2:])
    dispatcher, peer = [await rig.dispatcher(pools=layout, share=store.url) for _ in range(2)]
    await page.goto(dispatcher.admin)
    await sees(page, "peers", "2 dispatchers")
    await peer.__aexit__()
    await sees(page, "alone", "1 dispatcher ")
    assert (await page.inner_text("#events")).count("has fallen silent") == 1
    store.kill()
    await origins[3].stop()
    await sees(page, "store", f"^c: {address(origins[3])} is out of service", "The store is lost")
    assert await page.locator("#problems li").count() == 2


async def test_the_pool_is_named_stays_chosen_and_is_in_the_address(page, rig):
    web, api, dying = [await rig.origin() for _ in range(3)]
    dispatcher = await rig.dispatcher(pools=pools(web=[web, dying], api=[api]))
    await page.goto(dispatcher.admin)
    heading = page.locator("h2", has_text="Backends")
    await expect(heading).to_have_text("Backends of the pool web")
    await page.locator("#pool-list tbody tr", has_text="api").locator("td").last.click()
    await dying.stop()
    await sees(page, "pools", "^web: .* is out of service")
    await page.reload()
    await expect(heading).to_have_text("Backends of the pool api")
    assert page.url.endswith("#pool=api") and address(api) in await page.inner_text("#backends")


async def test_unmatched_requests_and_a_failed_reload_belong_to_no_pool(page, rig, processes):
    listed = f'backends = [{{ url = "{(await rig.origin()).url}" }}]'
    file = processes.file("".join(f'[[pools]]\nname = "{n}"\npaths = ["/{n}"]\n{listed}\n' for n in "ab"), ".toml")
    child, url, admin = await serve(processes, f"--config={file}")
    for _ in range(5):
        await get(f"{url}/nowhere")
    file.write_text("polcy = 1")
    child.send_signal(signal.SIGHUP)
    await page.goto(admin)
    await sees(page, "unmatched", "^All requests match no pool", "GET /nowhere", "(?<!: )The last reload failed")
    assert "5 requests reached no pool" in await page.inner_text("#unmatched")
    assert [(p["problems"], p["recent"]["requests"]) for p in (await get(f"{admin}/status"))["pools"]] == [([], 0)] * 2


_CONTRAST = """() => [...document.querySelectorAll('.key span')].map((key) => {
    const linear = (c) => c <= 0.03928 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4;
    const [r, g, b] = getComputedStyle(key).color.match(/\\d+/g).map((c) => linear(c / 255));
    return 1.05 / (0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05);
})"""


async def test_the_prediction_stands_beside_the_measurement_and_an_overload_is_said_to_have_none(page, rig):
    worker = await rig.worker(0.02)
    dispatcher = await rig.dispatcher(fast=[worker], policy="jsq", model="mean-field", planning=True, slots=1)
    await page.goto(dispatcher.admin)

    async def ask_again_and_again(client, pause_s):
        while True:
            await client.ask()
            await asyncio.sleep(pause_s)

    asking = [asyncio.create_task(ask_again_and_again(await rig.client(), 0.04))]
    await sees(page, "predicted", r"mean of those served.* predicted: [\d.]+ ms")
    assert min(await page.evaluate(_CONTRAST)) >= 4.5
    await dispatcher.reload(rig.config(fast=[worker], slots=1))
    asking += [asyncio.create_task(ask_again_and_again(await rig.client(), 0)) for _ in range(60)]
    await status_when(dispatcher.admin, lambda status: status["overloaded"])
    await sees(page, "overloaded", "no prediction, since waits grow")
    assert "yet" not in await page.inner_text("#measured"), await first_screen(page)
    for task in asking:
        task.cancel()
