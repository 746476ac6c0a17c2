"""What a command has done holds for every request and in every process, through reloads and upgrades."""

import asyncio
import json
import os
import signal
import ssl
from collections import Counter

import pytest
import websockets

from paceline_testbed.running.processes import python
from support import alone, command_line, get, need, status_when, until
from support.operating import Counting, Operated
from support.sockets import HOLD, Gate, request

USER = b"User: 1"


def posts(count, *headers):
    return [request(b"POST", b"/hold", *headers, body=b"%d" % number) for number in range(count)]


async def send_all(rig, site, messages):
    clients = [await rig.client(site) for _ in messages]
    for client, message in zip(clients, messages, strict=True):
        client.send(message)
    return clients


async def waiting(site, count):
    await status_when(site.admin, lambda status: status["waiting"] == count)


@pytest.mark.parametrize("upgrades", [0, 2])
async def test_a_sessions_waiting_posts_move_together_when_its_backend_is_removed(rig, processes, upgrades):
    backends = {name: await Counting().start(rig) for name in "abc"}
    site = await Operated(processes).configure('sticky = "header:user"\nslots = 1', **backends).start()
    clients = await send_all(rig, site, posts(11, USER))
    await waiting(site, 10)
    (name,) = await until(lambda: [name for name, backend in backends.items() if backend.bodies])
    home = backends.pop(name)
    for _ in range(upgrades):
        await site.ctl("upgrade")
        await waiting(site, 10)
    removing = asyncio.create_task(site.ctl("remove", name, "--wait"))
    await until(lambda: any(backend.bodies for backend in backends.values()))
    assert not removing.done()
    home.opened.set()
    await removing
    await home.origin.stop()
    for backend in backends.values():
        backend.opened.set()
    assert [(await client.read()).status for client in clients] == [200] * 11
    assert sorted(len(backend.bodies) for backend in (home, *backends.values())) == [0, 1, 10]
    assert max(backend.most for backend in (home, *backends.values())) == 1


async def test_slots_and_a_drain_hold_for_the_queue_of_a_process_that_was_replaced(rig, processes):
    a, b = await Counting().start(rig), await Counting().start(rig)
    log = processes.folder / "access.log"
    site = await Operated(processes).configure(f'slots = 2\naccess_log = "{log}"', a=a, b=b).start()
    large = request(b"POST", b"/hold", body=b"x" * 3_000_000)
    clients = await send_all(rig, site, posts(9))
    await waiting(site, 5)
    clients += await send_all(rig, site, [large])
    await waiting(site, 6)
    await site.ctl("upgrade")
    clients += await send_all(rig, site, posts(4))
    await waiting(site, 10)
    draining = asyncio.create_task(site.ctl("drain", "a", "--wait"))
    await until(lambda: "ctl: drain" in site.log)
    assert not draining.done()
    a.opened.set()
    await draining
    b.opened.set()
    assert [(await client.read()).status for client in clients] == [200] * 14
    assert (len(a.bodies), len(b.bodies), a.most, b.most) == (2, 12, 2, 2)
    assert b"x" * 3_000_000 in b.bodies
    await until(lambda: log.read_text().count("\n") >= 14)
    assert Counter(json.loads(line)["client"] for line in log.read_text().splitlines()) == {"127.0.0.1": 14}


async def test_a_drain_waits_for_what_a_session_has_waiting(rig, processes):
    backend = await Counting(pause_s=0.03).start(rig)
    site = await Operated(processes).configure('sticky = "header:user"\nslots = 1', a=backend).start()
    await send_all(rig, site, posts(5, USER))
    await waiting(site, 4)
    draining = asyncio.create_task(site.ctl("drain", "a", "--wait"))
    await until(lambda: "ctl: drain" in site.log)
    backend.opened.set()
    await draining
    assert (len(backend.bodies), backend.now) == (5, 0)


@pytest.mark.slow
@pytest.mark.parametrize("secured", [False, True])
async def test_an_idle_connection_gets_one_more_reply(rig, processes, certificates, secured):
    ours, origin = certificates[0], await rig.origin()
    tls = f'[tls]\ncertificate = "{ours.certificate}"\nkey = "{ours.key}"' * secured
    options = {"ssl": ssl.create_default_context(cafile=ours.certificate), "server_hostname": "localhost"}
    site = await Operated(processes).configure(f'timeouts.request_header = "1s"\n{tls}', a=origin).start()
    clients = [await rig.client(site, **options if secured else {}) for _ in range(2)]
    for client in clients:
        await client.ask()
    old = (await site.ctl("upgrade"))["old_pid"]
    await site.ctl("upgrade")
    await asyncio.sleep(2.5)  # longer than a process once kept them
    for client in clients:
        await client.ask(request(b"POST", b"/", body=b"order"))
        assert (client.status, client.body, client.header(b"connection")) == (200, b"ok", [b"close"])
        assert await client.reader.read() == b""
        client.writer.close()
    assert b"X-Forwarded-Proto: http%b\r\nX-Forwarded-Host" % (b"s" * secured) in origin.heads[-1]
    assert b"X-Forwarded-For: 127.0.0.1\r\n" in origin.heads[-1]
    await until(lambda: not command_line(old))


async def test_an_unused_connection_ends_with_keep_alive_and_one_that_is_passed_may_be_a_websocket(rig, processes):
    async def echo(connection):
        await connection.send(await connection.recv())

    async with websockets.serve(echo, "127.0.0.1", 0) as server:
        site = Operated(processes).configure('load_source = "local"\ntimeouts.keep_alive = "3s"')
        await site.start(f"--backend=127.0.0.1:{server.sockets[0].getsockname()[1]}")
        idle, early = await rig.client(site), await asyncio.open_connection(*site.address)
        await idle.ask(request(b"GET", b"/", b"Connection: keep-alive"))
        old = (await site.ctl("upgrade"))["old_pid"]
        connected = early[1].get_extra_info("socket").dup()
        early[1].transport.abort()
        async with websockets.connect(site.url.replace("http", "ws"), sock=connected, proxy=None) as socket:
            await socket.send("hello")
            assert await socket.recv() == "hello"
        await until(lambda: not command_line(old))


@pytest.mark.parametrize("command", ["reload", "upgrade"])
async def test_changes_hold_when_a_pool_is_renamed_and_when_a_backend_moves(rig, processes, command):
    a, b, c, added = [await rig.origin() for _ in range(4)]

    def pools(**members):
        listed = {name: ", ".join(f'{{ url = "{each.url}" }}' for each in them) for name, them in members.items()}
        return "".join(
            f'[[pools]]\nname = "{n}"\npaths = ["/{n}"]\nbackends = [{urls}]\n' for n, urls in listed.items()
        )

    site = await Operated(processes).configure(pools(web=[a, b], api=[c])).start()
    await site.ctl("drain", a.url)
    await site.ctl("add", added.url, "--pool=web")
    for members in ({"site": [a, b], "api": [c]}, {"site": [b], "api": [c, a]}):
        site.configure(pools(**members))
        await site.ctl(command)
        for target in (b"/site", b"/api"):
            assert await rig.statuses(12, request(target=target), site) == [200] * 12
    assert not a.heads and added.heads


async def test_a_renamed_pool_keeps_its_queue_and_its_slots(rig):
    backend = await Counting().start(rig)

    def named(name):
        return {"slots": 1, "pools": [{"name": name, "backends": [{"url": backend.url}]}]}

    dispatcher = await rig.dispatcher(**named("old"))
    clients = await send_all(rig, dispatcher, posts(3))
    await until(lambda: dispatcher.status()["waiting"] == 2)
    await dispatcher.reload(rig.config(**named("new")))
    clients += await send_all(rig, dispatcher, posts(1))
    await until(lambda: dispatcher.status()["pools"][0]["waiting"] == 3)
    backend.opened.set()
    assert ([(await client.read()).status for client in clients], backend.most) == ([200] * 4, 1)


@pytest.mark.parametrize("parent_is_late", [False, True])
async def test_a_signal_to_the_whole_group_counts_once_and_a_second_stops_at_once(rig, processes, parent_is_late):
    gate = Gate()
    site = await Operated(processes).configure(a=await rig.origin(gate)).start()
    (old := await rig.client(site)).send(HOLD)
    await until(lambda: gate.held)
    pids = await site.ctl("upgrade")
    (new := await rig.client(site)).send(HOLD)
    await until(lambda: gate.held == 2)
    for pid in (*([] if parent_is_late else [site.child.pid]), pids["pid"], pids["old_pid"]):  # as a terminal does
        os.kill(pid, signal.SIGINT)
    await until(lambda: site.log.count("draining") == 2)
    if parent_is_late:  # it has heard from a dispatcher before it comes to its own signal
        await asyncio.sleep(0.2)
        site.child.send_signal(signal.SIGINT)
    await asyncio.sleep(0.3)
    assert await get(f"{site.admin}/healthz") == "draining\n"
    site.child.terminate()
    assert [(await client.read()).status for client in (old, new)] == [503, 503]
    assert await asyncio.to_thread(site.child.wait) == 0


@pytest.mark.parametrize("victim", ["dispatcher", "parent"])
async def test_if_either_is_killed_all_end_even_while_an_old_process_lingers(rig, processes, victim):
    gate = Gate()
    site = await Operated(processes).configure(a=await rig.origin(gate)).start()
    (await rig.client(site)).send(HOLD)
    await until(lambda: gate.held)
    pids = await site.ctl("upgrade")
    os.kill(pids["pid"] if victim == "dispatcher" else site.child.pid, signal.SIGKILL)
    assert await asyncio.to_thread(site.child.wait) == {"dispatcher": 128 + 9, "parent": -9}[victim]
    await until(lambda: not any(map(command_line, pids.values())))


@pytest.mark.slow
@pytest.mark.parametrize("init", ["tini", None])
async def test_a_container_lives_through_upgrades(processes, init):
    """The namespace ends with its first process, as a container does."""
    site = Operated(processes).configure('[[backends]]\nurl = "127.0.0.1:9"')
    serve = " ".join(python("paceline", "serve", "--config", site.file, "--control", site.control))
    container = processes.start(alone(f"exec {need(init) + ' --' if init else ''} {serve}"))
    await until(site.control.exists)
    for _ in range(2):
        pid = (await site.ctl("upgrade"))["pid"]
    await until(lambda: processes.log(container).count("draining") == 2)
    await asyncio.sleep(0.5)  # for the old ones to end
    assert ((await site.ctl("status"))["pid"], container.poll()) == (pid, None)
