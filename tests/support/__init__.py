"""Helpers for the tests."""

import ast
import asyncio
import inspect
import json
import os
import re
import subprocess
import time
from pathlib import Path

import aiohttp
import pytest

from paceline_testbed.running.processes import program, python

ROOT = Path(__file__).parents[2]


def missing(what):
    """CI installs everything, so there a skip would hide a gap."""
    (pytest.fail if os.environ.get("PACELINE_NO_SKIPS") else pytest.skip)(f"{what} is not available")


def need(name):
    return program(name) or missing(name)


def alone(script, *more):
    """The command for a shell script with its own mounts and processes, and a network that has only loopback."""
    unshare = [need("unshare"), "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child", *more]
    if subprocess.run([*unshare, "true"]).returncode:
        missing("a network namespace")
    return [*unshare, "sh", "-c", f"{need('ip')} link set lo up && {script}"]


async def until(condition, limit_s=30):
    """The condition's first true value."""
    deadline = time.monotonic() + limit_s
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.02)


async def get(url, method="GET", **options):
    async with aiohttp.request(method, url, **options) as reply:
        return await reply.json() if reply.content_type == "application/json" else await reply.text()


async def status_when(admin, condition, limit_s=60):
    async def met():
        status = await get(f"{admin}/status")
        return condition(status) and status

    return await until(met, limit_s)


def paceline(*arguments, **options):
    words = [word for a in arguments for word in (a.split() if isinstance(a, str) else [a])]
    return subprocess.run(python("paceline", *words), capture_output=True, text=True, timeout=200, **options)


def result_of(*arguments, **options):
    done = paceline(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


async def serve(processes, *arguments, command=("serve",), own_ports=False):
    """A real process, its URL and its admin URL."""
    ports = () if own_ports else ("--listen=0", "--admin=0")
    child = processes.start(python("paceline", *command, *ports, "--json", *arguments))
    urls = await processes.announcement(child)
    return child, urls["listen"], urls["admin"]


def example(page, containing):
    """The code block in the docs that has this text."""
    blocks = re.findall(r"```\w*\n(.*?)```", (ROOT / page).read_text(), re.S)
    return next(block for block in blocks if containing in block)


def command_line(pid):
    try:
        return Path(f"/proc/{pid}/cmdline").read_bytes().replace(b"\0", b" ").decode()
    except OSError:
        return ""


def descendants(pid):
    children = [int(n) for task in Path(f"/proc/{pid}/task").iterdir() for n in (task / "children").read_text().split()]
    return children + [n for child in children for n in descendants(child)]


def sources(*folders):
    """Each file of the product, parsed."""
    for folder in folders or ("cli", "dispatcher", "planner", "plugins", "testbed", "workers"):
        for path in (ROOT / folder).rglob("*.py"):
            yield path, ast.parse(path.read_text())
