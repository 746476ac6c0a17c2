"""No output can stop the relay."""

import asyncio
import os
import signal
import subprocess

import pytest

from paceline_testbed.running.processes import free_port, python
from support import get, need, serve, status_when, until
from support.sockets import Wire, request


def full_pipe():
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with pytest.raises(BlockingIOError):
        while True:
            os.write(writing, b"x" * 4096)
    os.set_blocking(writing, True)
    return reading, writing


@pytest.mark.parametrize("command", ["serve", "haproxy run"])
async def test_it_serves_on_while_nobody_reads_either_stream_and_counts_what_it_drops(rig, processes, command):
    own = command == "serve"
    own or need("haproxy")
    origin, dead, port, admin = await rig.origin(), await rig.origin(), free_port(), free_port()
    flags = f"--listen={port} --admin={admin} --json --backend={origin.url} --backend={dead.url}".split()
    flags += ["--access-log=-", f"--control={processes.folder}/control"] * own
    reading, writing = full_pipe()
    arguments = python("paceline", *command.split(), *flags)
    child = subprocess.Popen(arguments, stdout=writing, stderr=writing, process_group=processes._guard.pid)
    await processes.listening(child, admin)
    await dead.stop()
    await status_when(f"http://127.0.0.1:{admin}", lambda status: not status["backends"][1]["healthy"])
    child.send_signal(signal.SIGHUP)
    await processes.listening(child, port)
    client = Wire(*await asyncio.open_connection("127.0.0.1", port))
    for _ in range(700 if own else 5):
        assert (await client.ask(request(target=b"/" + b"a" * (60_000 if own else 1)))).status == 200
    assert ((await get(f"http://127.0.0.1:{admin}/status"))["counts"]["log_lines_lost"] > 0) == own
    client.writer.close()
    child.terminate()
    assert await asyncio.to_thread(child.wait, 30) == 0
    for end in (reading, writing):
        os.close(end)


async def test_the_access_log_may_be_a_named_pipe_that_has_no_reader_yet(rig, processes):
    os.mkfifo(pipe := processes.folder / "log")
    child, url, _ = await serve(processes, f"--backend={(await rig.origin()).url}", f"--access-log={pipe}")
    child.send_signal(signal.SIGHUP)
    await until(lambda: "reloaded" in processes.log(child))
    assert await get(f"{url}/late") == "ok"
    with pipe.open() as lines:
        assert '"/late"' in await asyncio.to_thread(lines.readline)
