"""The notices and sockets of a service under systemd, and its unit files."""

import asyncio
import signal
import socket
import subprocess

from paceline_testbed.running.processes import free_port, python
from support import ROOT, command_line, get, need, until
from support.operating import Operated


def test_the_units_are_sound():
    units = sorted((ROOT / "deploy/systemd").iterdir())
    done = subprocess.run([need("systemd-analyze"), "verify", *units], capture_output=True, text=True)
    assert (len(units), done.returncode, "paceline" in done.stderr) == (2, 0, False), done.stderr


async def test_it_tells_of_its_start_its_pulse_a_reload_an_upgrade_and_its_end(rig, processes, monkeypatch):
    notices = []
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(processes.folder / "notify"))
        asyncio.get_running_loop().add_reader(systemd, lambda: notices.append(systemd.recv(1000).decode()))
        monkeypatch.setenv("NOTIFY_SOCKET", systemd.getsockname())
        monkeypatch.setenv("WATCHDOG_USEC", "300000")
        monkeypatch.setenv("STATE_DIRECTORY", str(processes.folder))
        site = await Operated(processes).configure(a=await rig.origin()).start()
        await until(lambda: notices.count("WATCHDOG=1") > 1)
        site.child.send_signal(signal.SIGHUP)
        await until(lambda: notices.count("READY=1") == 2)
        old = (await site.ctl("upgrade"))["old_pid"]
        await until(lambda: not command_line(old))
        pulses = notices.count("WATCHDOG=1")
        await until(lambda: notices.count("WATCHDOG=1") > pulses)
        site.child.terminate()
        await until(lambda: "STOPPING=1" in notices and not site.control.exists())
        asyncio.get_running_loop().remove_reader(systemd)
    told = [notice.partition("\nMONOTONIC_USEC=")[0] for notice in notices if notice != "WATCHDOG=1"]
    assert told == ["READY=1", "RELOADING=1", "READY=1", "READY=1", "STOPPING=1"]
    assert (processes.folder / "state.json").exists()


async def test_the_connection_that_activates_it_is_served(rig, processes):
    ports, origin = (free_port(), free_port()), await rig.origin()
    sockets = [f"--listen=127.0.0.1:{port}" for port in ports]
    activate = [need("systemd-socket-activate"), *sockets, "--fdname=http:admin", "--setenv=PYTHONPATH"]
    child = processes.start(
        [*activate, *python("paceline", "serve", "--backend", origin.url, "--control", processes.folder / "control")]
    )
    await until(lambda: processes.log(child).count("Listening on") == 2)
    assert await get(f"http://127.0.0.1:{ports[0]}/") == "ok"
    assert await get(f"http://127.0.0.1:{ports[1]}/healthz") == "ok\n"
