"""Pages in a real Chromium. With PACELINE_SCREENSHOTS naming a folder, `keep` leaves pictures there."""

import contextlib
import os
import re

from support import need, until

SINCE = r"since \d\d:\d\d:\d\d, for \d+ s"
SIZES = [{"width": 1280, "height": 800}, {"width": 390, "height": 844}]

_LOCAL = ("http://127.0.0.1", "https://127.0.0.1", "file:", "data:")
_TEXTS = """() => {
    const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), found = [];
    while (walker.nextNode()) {
        const range = document.createRange();
        range.selectNode(walker.currentNode);
        const { top, bottom, left, right, width } = range.getBoundingClientRect();
        if (width) found.push({ text: walker.currentNode.data, top, bottom, left, right });
    }
    return found;
}"""


@contextlib.asynccontextmanager
async def opened(**options):
    """Fails on any error in a script, and on any request that is not to this machine."""
    from playwright.async_api import async_playwright

    problems = []

    def logged(message):
        if message.type == "error" and "net::ERR_" not in message.text:  # a test may have stopped the server
            problems.append(message.text)

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=need("chromium"), args=["--disable-background-networking"]
        )
        page = await browser.new_page(**options)
        page.on("console", logged)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda asked: asked.url.startswith(_LOCAL) or problems.append(asked.url))
        yield page
        await browser.close()
    assert problems == []


async def first_screen(page):
    """The text that can be read without scrolling."""
    texts, height = await page.evaluate(_TEXTS), page.viewport_size["height"]
    return " ".join(each["text"] for each in texts if 0 <= each["top"] < each["bottom"] <= height)


async def cut_off(page):
    """The texts that reach beyond a side of the window."""
    texts, width = await page.evaluate(_TEXTS), page.viewport_size["width"]
    return [each["text"] for each in texts if each["left"] < 0 or each["right"] > width]


async def keep(page, name):
    if folder := os.environ.get("PACELINE_SCREENSHOTS"):
        await page.screenshot(path=f"{folder}/{name}-{page.viewport_size['width']}.png", full_page=True)


async def sees(page, name, *patterns):
    """On the first screen at both sizes, with nothing cut off."""

    async def has_all():
        seen = await first_screen(page)
        return all(re.search(pattern, seen) for pattern in patterns)

    for size in SIZES:
        await page.set_viewport_size(size)
        try:
            await until(has_all)
        finally:
            print(await first_screen(page))
        await page.wait_for_function("() => document.querySelector('#chart line')?.x2.baseVal.value < innerWidth")
        await keep(page, name)
        assert await cut_off(page) == []


async def row(page, text, table="backends"):
    cells = page.locator(f"#{table} tbody tr", has_text=text).locator("td")
    return dict(await cells.evaluate_all("cells => cells.map(cell => [cell.dataset.label, cell.innerText])"))


async def is_an_emergency(page):
    colour = await page.evaluate("getComputedStyle(document.querySelector('#banner')).backgroundColor")
    red, green, _ = map(int, re.findall(r"\d+", colour))
    return red > 3 * green and (await page.title()).startswith("🔴")
