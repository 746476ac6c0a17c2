"""Long work shows its progress, and Ctrl-C stops it. Each run here would take hours, so that it ends is the proof."""

import os
import pty
import re
import signal
import subprocess
import sys

import pytest

from paceline_planner import progress
from paceline_testbed.running.processes import python
from support import until

ENDLESS = ("simulate", "--k-fast=5000", "--load=0.9", "--policy=jsq-5000", "--requests=1000000000", "--json")


async def interrupt(processes, child, shown):
    await until(lambda: re.search(shown, processes.log(child)), 200)
    child.send_signal(signal.SIGINT)
    await until(lambda: child.poll() is not None)
    assert (child.returncode, child.stdout.read()) == (130, b"")
    assert processes.log(child).endswith("Interrupted.\n")


@pytest.mark.slow
async def test_ctrl_c_stops_a_simulation_that_shows_its_progress(processes):
    child = processes.start(python("paceline", *ENDLESS))
    await interrupt(processes, child, r"simulating 1,000,000,000 requests \d+%")


async def test_ctrl_c_does_not_wait_for_the_compiler(processes, tmp_path):
    child = processes.start(python("paceline", *ENDLESS), {"NUMBA_CACHE_DIR": str(tmp_path)})
    await interrupt(processes, child, "compiling the simulator")
    assert not list(tmp_path.rglob("*.nbc"))


async def test_ctrl_c_stops_the_kernel_in_a_users_own_program(processes):
    source = """
import signal, threading, time
from paceline_planner import Fleet, Plan, System, progress, simulator

def interrupt_once_running():
    while not (tasks and tasks[0].done):
        time.sleep(0.01)
    signal.raise_signal(signal.SIGINT)

with progress.watching() as tasks:
    threading.Thread(target=interrupt_once_running).start()
    try:
        simulator.simulate(System.at_load(Fleet.from_ratio(5000, 0, 1), 0.9), Plan("jsq-d", d=5000), 10**9)
    except KeyboardInterrupt:
        print("stopped")
"""
    child = processes.start([sys.executable, "-c", source])
    await until(lambda: child.poll() is not None, 200)  # Python waits for the kernel's thread before it exits
    assert (child.returncode, child.stdout.read()) == (0, b"stopped\n")


def test_a_terminal_gets_one_line_that_is_erased_at_the_end():
    ours, theirs = pty.openpty()
    with open(ours, "rb", 0) as screen, subprocess.Popen(python("paceline", *ENDLESS), stderr=theirs) as child:
        os.close(theirs)
        try:
            shown = b""
            while shown.count(b"simulating") < 2:
                shown += screen.read(1000)
            child.send_signal(signal.SIGINT)
            while not shown.endswith(b"\n"):
                shown += screen.read(1000)
        finally:
            child.kill()
    assert shown.count(b"\n") == 1
    assert shown.endswith(b"\r\x1b[KInterrupted.\r\n")


def test_tasks_nest_and_end():
    with progress.watching() as tasks, progress.task("lines") as lines:
        lines.done = 1200
        seen = [list(map(str, tasks)) for _ in progress.track("files", "ab")]
    assert seen == [["lines 1,200", "files 0%"], ["lines 1,200", "files 50%"]]
    assert tasks == []
