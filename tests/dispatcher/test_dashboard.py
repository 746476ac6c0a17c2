"""The dashboard in a real Chromium, on a desk and on a phone, before a real dispatcher with real faults."""

import asyncio
import re
import signal

import pytest

from support import get, serve, status_when, until
from support.browser import SINCE, cut_off, first_screen, is_an_emergency, row, sees
from support.inference import Server, post
from support.sockets import OK, address, reply, request

pytestmark = pytest.mark.slow

NAME = "<img src=x onerror=alert(1)> & $x^$"


async def test_a_calm_day_is_said_in_plain_words_with_its_windows(page, rig):
    backends = [{"url": (await rig.worker(0.02)).url, "name": NAME, "class": "fast"}]
    dispatcher = await rig.dispatcher(backends=backends, policy="jsq", model="mean-field", planning=True)
    await page.goto(dispatcher.admin)
    await sees(page, "idle", "No requests are coming in")
    await rig.statuses(60)
    await status_when(dispatcher.admin, lambda status: any(status["trend"]["predicted_mean_s"]))
    await sees(page, "calm", "Users are being served", "Served 100%", r"\d ms mean of those served in the last \d+ s")
    assert not re.search("d_fast|jsq|Plan", await first_screen(page)) and not await is_an_emergency(page)
    await page.wait_for_selector("#chart path.predicted[d*=M]", state="attached")
    assert 20 <= float((await page.inner_text("#measured b")).removesuffix(" ms")) < 1000
    assert (await page.inner_text("#reason")).startswith("The policy is set to jsq")
    assert (await row(page, NAME))["State"] == "in service" and await page.locator("img").count() == 0


@pytest.mark.parametrize("status", [500, 503])
async def test_errors_come_first(page, rig, status):
    origins = [await rig.origin() for _ in range(2)]
    dispatcher = await rig.dispatcher(*origins)
    await rig.statuses(5)
    for origin in origins:
        origin.script = reply(status)
    await rig.statuses(95)
    await page.goto(dispatcher.admin)
    await sees(page, f"errors-{status}", r"^(9\d% of|All) requests fail", SINCE, "on several backends", "95 failed")
    assert await is_an_emergency(page) and "requests fail" in await page.title()
    assert f"status {status}" in await page.inner_text("#errors")
    await page.wait_for_selector("#requests-chart path.bad[d*=M]", state="attached")


async def test_one_page_that_fails_is_named(page, rig):
    async def script(wire):
        wire.send(reply(500) if b"/checkout" in wire.head else OK)

    dispatcher = await rig.dispatcher(await rig.origin(script), await rig.origin(script))
    for _ in range(8):
        await rig.statuses(9)
        await rig.statuses(1, request(target=b"/checkout/<b>?card=secret"))
    await page.goto(dispatcher.admin)
    await sees(page, "page", "10% of requests fail", "requests for GET /checkout/<b>")
    assert "secret" not in await page.content()


async def test_a_dead_backend_is_named_with_reason_and_time_and_leaves_a_trace(page, rig):
    live, dead = await rig.origin(), await rig.origin()
    dispatcher = await rig.dispatcher(live, dead)
    await page.goto(dispatcher.admin)
    await dead.stop()
    await rig.statuses(10)
    gone = f"{address(dead)} is out of service: it cannot be reached"
    await sees(page, "dead", f"^{gone} {SINCE}", "1 of 2 backends in service", "Served 100%")
    assert (await page.title()).startswith("🟡")
    await rig.origin(port=dead.port)
    await sees(page, "back", "^Users are being served")
    assert re.search(f"{address(dead)} is back in service.*{gone}", await page.inner_text("#events"), re.S)


@pytest.mark.parametrize(("policy", "where"), [("jsq", "0 in Paceline, 142 at backends"), ("auto", "142 in Paceline")])
async def test_a_queue_shows_wherever_it_is(page, rig, policy, where):
    dispatcher = await rig.dispatcher(await rig.worker(0.05), policy=policy, learning=True, slots=1)
    await rig.statuses(10)

    async def ask_again_and_again(client):
        while True:
            await client.ask()

    asking = [asyncio.create_task(ask_again_and_again(await rig.client())) for _ in range(143)]
    await page.goto(dispatcher.admin)
    await sees(page, f"queue-{policy}", f"^(The fleet is overloaded|Requests queue at \\S+) {SINCE}", where)
    await until(lambda: max(dispatcher.status()["trend"]["waiting" + "_at_backends" * (policy == "jsq")] or [0]) > 140)
    for task in asking:
        task.cancel()


async def test_a_frozen_or_draining_dispatcher_says_so_wherever_the_page_is_scrolled(page, rig, processes):
    server = await Server("A").start(rig)
    child, url, admin = await serve(processes, f"--backend={server.url}")
    await page.goto(admin)
    await sees(page, "running", "No requests")
    await page.evaluate("scrollTo(0, 1e4)")
    assert await page.evaluate("scrollY") > 100
    child.send_signal(signal.SIGSTOP)
    await sees(page, "frozen", f"^Paceline does not answer {SINCE}")
    assert await is_an_emergency(page)
    child.send_signal(signal.SIGCONT)
    server.go.clear()
    asking = asyncio.create_task(get(url, "POST"))
    await until(lambda: server.bodies)
    child.terminate()
    await sees(page, "draining", "^This dispatcher is stopping")
    server.go.set()
    assert await asking == "A"


async def test_a_backend_that_has_served_nothing_shows_no_speed(page, rig):
    used, spare = await rig.worker(0.01), await rig.worker()
    dispatcher = await rig.dispatcher(backends=[{"url": used.url}, {"url": spare.url, "backup": True}], learning=True)
    await rig.statuses(20)
    await status_when(dispatcher.admin, lambda status: not status["backends"][0]["guessed"])
    await page.goto(dispatcher.admin)
    await sees(page, "guess", "Users are being served")
    assert (await row(page, address(used)))["Time for one request"].endswith(" ms")
    unused = await row(page, address(spare))
    assert (unused["Time for one request"], unused["Capacity a second"]) == ("not measured yet", "–")


async def test_shares_are_right_at_once_after_a_restart(page, rig):
    first, second = await rig.origin(), await rig.origin()
    before = await rig.dispatcher(first, second)
    await rig.statuses(40)
    await page.goto(before.admin)
    await sees(page, "before", "of 40 requests")
    await before.__aexit__()
    await rig.dispatcher(
        backends=[{"url": first.url}, {"url": second.url, "backup": True}], admin=before.admin_address.port
    )
    await rig.statuses(3)
    await sees(page, "restarted", "of 3 requests")
    assert [(await row(page, address(each)))["Share"] for each in (first, second)] == ["100%", "0%"]


async def test_200_backends_with_long_names_in_pools_fit_and_an_address_stays_selected(page, rig):
    origin, dead = await rig.origin(), await rig.origin()
    await dead.stop()
    many = [{"url": (await rig.origin()).url, "name": f"{n:03}".ljust(50, "W")} for n in range(199)]
    pools = [
        {"name": "site", "paths": ["/site"], "backends": [{"url": origin.url}]},
        {"name": "api", "paths": ["/api"], "backends": [*many, {"url": dead.url, "name": "W" * 50}]},
    ]
    dispatcher = await rig.dispatcher(pools=pools)
    await rig.statuses(210, request(target=b"/api"))
    await page.goto(dispatcher.admin)
    await sees(page, "many", "^api: W{50} ", "200 of 201 backends", "Served 100%")
    assert address(dead) in await page.inner_text("#backends tbody tr")
    await page.click("#all-backends")
    assert await page.locator("#backends tbody tr").count() == 200 and await cut_off(page) == []
    copied = many[7]["url"].removeprefix("http://")
    await page.locator("#backends small", has_text=copied).select_text()
    await rig.statuses(20, request(target=b"/api"))
    await page.wait_for_selector("#served :text('230 requests')")
    assert await page.evaluate("`${getSelection()}`") == copied
    await page.select_option("#pool", "site")
    assert await page.locator("#backends tbody tr").count() == 1


async def test_models_are_shown(page, rig):
    dispatcher = await rig.dispatcher(await Server("tokens", NAME).start(rig), api="openai")
    await rig.statuses(1, post(NAME, "Hello", stream=True))
    await page.goto(dispatcher.admin)
    await sees(page, "models", "Users are being served")
    model, _, loaded, first_token, rate = await page.locator("#models td").all_inner_texts()
    assert (model, loaded, first_token[-1], float(rate) > 0) == (NAME, "yes", "s", True)
    assert await page.locator("img").count() == 0


async def test_a_failed_reload_stands_until_one_succeeds(page, rig, processes):
    sound = f'[[backends]]\nurl = "{(await rig.origin()).url}"\n'
    file = processes.file(sound, ".toml")
    child, _, admin = await serve(processes, f"--config={file}")
    await page.goto(admin)
    for text, failed, pattern in (
        ("polcy = 1\n" + sound, 1, "^The last reload failed.*polcy"),
        (sound, 0, "^No requests"),
    ):
        file.write_text(text)
        child.send_signal(signal.SIGHUP)
        await sees(page, f"reload-{failed}", pattern)
        assert f"paceline_reload_failed {failed}.0" in await get(f"{admin}/metrics")
