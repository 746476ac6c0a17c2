"""`paceline ctl`, and upgrades, against real processes."""

import asyncio
import os
import signal
import socket
import stat

import pytest

from paceline_testbed.running.processes import python
from support import command_line, descendants, until
from support.operating import Operated, run
from support.sockets import HOLD, Gate, reply, request


async def answers(rig, site, count=6, *headers):
    client = await rig.client(site)
    return {(await client.ask(request(b"GET", b"/", *headers))).body for _ in range(count)}


async def test_backends_are_drained_resumed_added_and_removed(rig, processes):
    a, b, c = [await rig.origin(reply(200, name)) for name in (b"a", b"b", b"c")]
    site = await Operated(processes).configure('policy = "random"\nload_source = "local"', a=a, b=b).start()
    assert stat.S_IMODE(site.control.stat().st_mode) == 0o600
    steps = [
        (["drain", "a"], {b"b"}),
        (["add", c.url, "--name=c", "--wait"], {b"b", b"c"}),
        (["remove", f"127.0.0.1:{b.port}"], {b"c"}),
        (["reload"], {b"c"}),
        (["resume", "a"], {b"a", b"c"}),
        (["add", "b"], {b"a", b"b", b"c"}),
    ]
    for words, expected in steps:
        await site.ctl(*words)
        await until(lambda expected=expected: seen_exactly(rig, site, expected))
    status = await site.ctl("status")
    assert status["changes"] == [{"pool": "default", "change": f"add {c.url}"}]
    assert status["pid"] in descendants(site.child.pid)
    assert f"127.0.0.1:{c.port}" in (await site.attempt("status")).out
    site.configure(a=a, c=c)
    assert (await site.ctl("reload"))["changes"] == []
    site.child.terminate()
    await until(lambda: site.child.poll() == 0)
    assert not site.control.exists()


async def seen_exactly(rig, site, expected):
    seen = await answers(rig, site, 30)
    assert seen <= expected
    return seen == expected


async def test_a_command_that_cannot_take_effect_fails_with_the_reason(rig, processes):
    origin = await rig.origin()
    site = Operated(processes).configure(web=origin)
    assert "no dispatcher can be reached" in (await site.attempt("status")).err
    with socket.socket(socket.AF_UNIX) as left_behind:
        left_behind.bind(str(site.control))
    await site.start()
    second = await run(*python("paceline", "serve", "--config", site.file, "--control", site.control))
    assert (second.status, "another process listens" in second.err) == (2, True)
    site.file.write_text("polcy = 1")
    mistakes = {
        ("drain", "wbe"): "did you mean 'web'",
        ("drain", "web", "--pool=x"): "there is no pool 'x'",
        ("add", origin.url): "is listed twice",
        ("add", "ftp://x"): "must start with http",
        ("reload",): "line 1: polcy: unknown key",
    }
    for words, message in mistakes.items():
        done = await site.attempt(*words)
        assert (done.status, message in done.err) == (2, True), done.err
    reader, writer = await asyncio.open_unix_connection(site.control)
    writer.write(b"GET / HTTP/1.1\r\n")
    assert b"only commands from paceline ctl" in await reader.read()
    assert await answers(rig, site) == {b"ok"}


async def test_a_drain_waits_for_the_last_request_even_at_a_process_that_was_replaced(rig, processes):
    gate = Gate()
    site = await Operated(processes).configure(a=await rig.origin(gate)).start()
    client = await rig.client(site)
    client.send(HOLD)
    await until(lambda: gate.held)
    for _ in range(2):
        done = await site.attempt("drain", "a", "--wait", "--timeout=50ms")
        assert (done.status, "1 request had not ended" in done.err) == (1, True)
        await site.ctl("upgrade")
    waiting = asyncio.create_task(site.ctl("drain", "a", "--wait"))
    await until(lambda: site.log.count("ctl: drain") == 3)
    assert not waiting.done()
    gate.opened.set()
    assert (await client.read()).status == 200
    assert (await waiting)["backends"][0]["draining"]


def unhurried(answer):
    """So slow that a busy machine's delays do not look like a change of speed."""

    async def script(wire):
        await asyncio.sleep(0.05)
        await answer(wire)

    return script


def saying(body):
    async def script(wire):
        await wire.read_body()
        wire.send(reply(200, body))

    return script


async def test_an_upgrade_refuses_nothing_and_keeps_what_was_learned_and_changed(rig, processes):
    gate = Gate()
    a, b, c = [await rig.origin(unhurried(answer)) for answer in (gate, saying(b"b"), saying(b"c"))]
    site = await Operated(processes).configure('sticky = "header:user"', a=a).start()
    long = await rig.client(site)
    long.send(HOLD)
    await until(lambda: gate.held)
    await site.ctl("add", b.url)
    users = [b"User: %d" % number for number in range(20)]
    homes = [await answers(rig, site, 1, user) for user in users]
    await site.ctl("add", c.url)
    await site.ctl("drain", b.url)
    statuses = []

    async def keep_asking():
        while True:
            statuses.extend(await rig.statuses(1, request(b"POST", b"/", body=b"x"), site))
            await asyncio.sleep(0.01)

    async def known():
        status = await site.ctl("status")
        return status["backends"][2]["curve"] and status

    asking = asyncio.create_task(keep_asking())
    before = await until(known)
    new_pid = (await site.ctl("upgrade"))["pid"]
    after = await site.ctl("status")
    assert not asking.done()
    asking.cancel()
    assert set(statuses) == {200}
    assert (after["pid"], after["changes"]) == (new_pid, before["changes"])
    assert after["backends"][2]["curve"]["requests"] >= 0.9 * before["backends"][2]["curve"]["requests"]
    assert [await answers(rig, site, 1, user) for user in users] == homes
    assert command_line(before["pid"])
    gate.opened.set()
    assert (await long.read()).status == 200
    assert (await site.ctl("status"))["pid"] == new_pid
    os.kill(new_pid, signal.SIGTERM)
    await until(lambda: site.child.poll() == 0)


@pytest.mark.parametrize("fault", ["configuration", "code"])
async def test_the_old_process_serves_on_if_the_new_one_does_not_start(rig, processes, monkeypatch, tmp_path, fault):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    site = await Operated(processes).configure(a=await rig.origin()).start()
    broken = site.file if fault == "configuration" else tmp_path / "httptools.py"
    before = site.file.read_text()
    broken.write_text("nonsense")
    done = await site.attempt("upgrade")
    assert (done.status, "the old process serves on" in done.err) == (1, True)
    assert ("not valid TOML" if fault == "configuration" else "it exited") in done.err
    assert await answers(rig, site) == {b"ok"}
    broken.unlink()
    site.file.write_text(before)
    pid = (await site.ctl("status"))["pid"]
    assert (await site.ctl("upgrade"))["old_pid"] == pid
