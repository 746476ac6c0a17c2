"""The example shop, with real gunicorn and Socket.IO, through a rolling deploy and three upgrades in an overload."""

import asyncio
import http.client
import json
import os
import re
import shutil
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import requests
import socketio

from paceline_testbed.running.processes import free_port, python
from support import ROOT, example, need, status_when, until
from support.operating import run

NAMES = [f"{kind}-{number}" for kind in ("web", "api", "chat") for number in (1, 2)]

SHOPPERS, CHATTERS, CROWD, IDLERS = range(8), range(8, 20), range(20, 50), range(50, 54)


class Visitors:
    """Each notes the backend that had its session whenever that is lost. Any other failure ends it."""

    def __init__(self, url):
        self.url, self.leaving = url, threading.Event()
        self.lost, self.done, self.homes = [], Counter(), {}

    def shopper(self, number):
        with requests.Session() as session:
            home = None
            while not self.leaving.wait(0.05):
                if home is None:
                    self.homes[number] = home = self.ok(session.post(f"{self.url}/login"))["server"]
                reply = session.post(f"{self.url}/cart")
                if reply.status_code == 401:
                    self.lost.append(home)
                    home = None
                else:
                    assert self.ok(reply)["server"] == home
                assert self.ok(requests.get(f"{self.url}/api/products"))["server"].startswith("api")

    def crowd(self, number):
        """Adds to a cart without pause, on one connection for as long as that is offered. It never tries again."""
        connection, cookies = http.client.HTTPConnection(self.url.removeprefix("http://"), timeout=60), {}
        pause_s = 2.5 if number in IDLERS else 0
        while not self.leaving.wait(pause_s):
            path = "/cart" if "session" in cookies else "/login"
            connection.request("POST", path, headers={"Cookie": "; ".join(map("=".join, cookies.items()))})
            reply = connection.getresponse()
            server = json.loads(reply.read())["server"]
            cookies |= dict(each.split(";")[0].split("=") for each in reply.headers.get_all("Set-Cookie", ()))
            assert reply.status in (200, 401)  # the shop's own answer, once the backend with the cart has restarted
            if reply.status == 401:
                del cookies["session"]
            self.done[number] += 1
            self.done[server] += 1
        connection.close()

    def ok(self, reply):
        assert reply.status_code == 200, reply.text
        self.done[reply.json()["server"]] += 1
        return reply.json()

    def chatter(self, number):
        client = socketio.Client()
        client.on("disconnect", lambda *_: self.leaving.is_set() or self.lost.append(self.homes[number]))
        client.connect(self.url, wait_timeout=10)
        try:
            while not self.leaving.wait(0.1):
                if client.connected:
                    client.emit("say", "hello", callback=lambda answer: self.heard(number, answer))
        finally:
            client.shutdown()

    def heard(self, number, answer):
        self.homes[number] = answer["server"]
        self.done[number] += 1


@pytest.mark.slow
async def test_the_shop_loses_only_the_sessions_of_a_backend_that_restarts(processes, monkeypatch):
    need("gunicorn")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    shop = shutil.copytree(ROOT / "examples/shop", processes.folder / "shop", ignore=shutil.ignore_patterns("run"))
    file = shop / "paceline.toml"
    file.write_text(
        "slots = 1\n" + re.sub(r"(?<=127.0.0.1:)\d+", lambda _: str(free_port()), file.read_text()) + "slots = 99\n"
    )

    async def script(*command):
        child = processes.start(command)
        await until(lambda: child.poll() is not None, 120)
        assert child.returncode == 0, processes.log(child)

    async def goes_on():
        """Until every visitor has been served again."""
        before = visitors.done.copy()
        await until(
            lambda: (
                all(visitors.done[n] > before[n] + 3 * (n in CHATTERS) for n in (*CHATTERS, *CROWD, *IDLERS))
                or any(v.done() for v in visits)
            ),
            60,
        )
        assert not [visit.result() for visit in visits if visit.done()]

    async def upgrade():
        lost = len(visitors.lost)
        await status_when(urls["admin"], lambda status: status["waiting"] > 10)
        done = await run("paceline", "ctl", "upgrade", "--control", shop / "run/control")
        assert done.status == 0, done.err
        await goes_on()
        assert len(visitors.lost) == lost

    await script(shop / "server", "start", *NAMES)
    urls = await processes.announcement(processes.start(python("paceline", "serve", "--config", file, "--json")))
    await status_when(urls["admin"], lambda status: all(b["healthy"] for p in status["pools"] for b in p["backends"]))
    visitors = Visitors(urls["listen"])
    roles = {SHOPPERS: visitors.shopper, CHATTERS: visitors.chatter, CROWD: visitors.crowd, IDLERS: visitors.crowd}
    with ThreadPoolExecutor(IDLERS.stop) as threads:
        visits = [threads.submit(role, number) for numbers, role in roles.items() for number in numbers]
        try:
            await goes_on()
            for name in NAMES:
                if name.endswith("1"):
                    await upgrade()
                there = Counter(visitors.homes.values())[name]
                visitors.lost.clear()
                await script(shop / "deploy", name)
                await goes_on()
                assert visitors.lost == [name] * there
        finally:
            visitors.leaving.set()
        await asyncio.gather(*map(asyncio.wrap_future, visits))
    assert all(visitors.done[name] for name in NAMES[:4])
    lines = list(map(json.loads, (shop / "run/access.jsonl").read_text().splitlines()))
    assert {line["status"] for line in lines if line["pool"] != "chat"} == {200, 401}


def test_the_manual_has_the_shops_deploy_script():
    assert example("docs/nginx.md", "paceline ctl drain") in (ROOT / "examples/shop/deploy").read_text()
