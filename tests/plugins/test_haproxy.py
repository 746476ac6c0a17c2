import asyncio
import contextlib
import csv
import os
import random
import shutil
import signal
from collections import Counter
from importlib.resources import files

import pytest
from pytest import approx

from paceline_dispatcher.routing.ejection import mirror_health
from paceline_planner import Fleet, Plan
from paceline_plugins.haproxy.sidecar import command
from paceline_testbed.running.processes import free_port, python
from support import example, get, need, paceline, serve, status_when, until
from support.simulated import World

MODULE = files("paceline_plugins.haproxy") / "paceline.lua"
# try POLICY D_FAST D_SLOW P_FAST P_SLOW SLOTS LOADS: the first four servers are fast, and a load of x is down.
HARNESS = """
core.register_cli({"try"}, "", function(applet, _, policy, d_fast, d_slow, p_fast, p_slow, slots, loads)
  local plan = {jsq = policy == "jsq", d_fast = d_fast + 0, d_slow = d_slow + 0}
  plan.p_fast, plan.p_slow = p_fast + 0, p_slow + 0
  local fast, slow, picks = {}, {}, {}
  math.randomseed(1)
  for i = 1, #loads do
    table.insert(i <= 4 and fast or slow, {n = i - 1, slots = slots + 0, load = tonumber(loads:sub(i, i))})
  end
  local load, up = function(_, s) return s.load or 0 end, function(_, s) return s.load end
  for i = 1, 4000 do picks[i] = Paceline.choose(plan, fast, slow, load, up).n end
  applet:send(table.concat(picks))
end)
"""


async def start_haproxy(processes, text, socket):
    socket.unlink(missing_ok=True)
    child = processes.start([need("haproxy"), "-db", "-f", processes.file(text)])

    async def answers():
        assert child.poll() is None, processes.log(child)
        with contextlib.suppress(OSError):  # the socket exists before it listens
            return await command(str(socket), "show info")

    await until(answers)
    return child


async def test_the_lua_rule_is_the_python_rule(processes):
    socket, rng = processes.folder / "socket", random.Random(1)
    lines = f"lua-load {MODULE}\nlua-load {processes.file(HARNESS)}\nstats socket {socket} level admin"
    await start_haproxy(processes, f"global\n{lines}\nlisten unused\nbind {processes.folder}/unused\n", socket)
    for case in range(60):
        d = [(2, 2), (1, 3), (3, 1), (0, 0), (2, 0), (0, 2)][case % 6]
        plan, slots = Plan(rng.choice(["jiq", "jsq"]), *d, *rng.choices([0, 0.3, 0.8, 1], k=2)), rng.choice([1, 2])
        loads = "".join(rng.choices("x01234", k=9))
        loads = "xxxx" + loads[4:] if case == 0 else loads[:4] + "x" * 5 if case == 1 else loads
        world = World(Fleet.from_times(4, 5, 1, 5, slots), plan)
        for backend, load in zip(world.backends, loads, strict=True):
            mirror_health(backend, up=load != "x")
            backend.load.set_others(int(load.replace("x", "0")))
        world.router.arrange()
        expected = Counter(plan.rule.choose(plan, plan.rule.pick(plan, world.router.pool, rng)) for _ in range(4000))
        picks = await command(
            str(socket), f"try {plan.policy} {d[0]} {d[1]} {plan.p_fast} {plan.p_slow} {slots} {loads}"
        )
        # The difference of two such counts has a standard error of at most 45.
        assert [picks.count(str(n)) for n in range(9)] == approx([expected[b] for b in world.backends], abs=180)


async def names(url, count, size=0):
    return Counter([(await get(f"{url}/?size={size}"))["worker"] for _ in range(count)])


async def names_when_idle(url, socket, count, size=0):
    """HAProxy may count a request for a moment after its reply, so each waits until it counts none."""

    async def idle():
        rows = csv.DictReader((await command(str(socket), "show stat -1 4 -1")).strip().splitlines())
        return all(row["scur"] == "0" for row in rows)

    served = Counter()
    for _ in range(count):
        await until(idle)
        served += await names(url, 1, size)
    return served


async def test_run_routes_plans_reloads_and_stops(rig, processes):
    need("haproxy")
    fast, slow = await rig.worker(0.02, name="fast"), await rig.worker(0.1, name="slow")
    file = processes.file(
        f'[[backends]]\nurl = "{fast.url}"\nclass = "fast"\n[[backends]]\nurl = "{slow.url}"\nclass = "slow"'
    )
    child, url, admin = await serve(processes, "--config", file, "--model=mean-field", command=("haproxy", "run"))
    socket = next(processes.folder.glob("*/runtime.sock"))
    assert await names_when_idle(url, socket, 20, size=1) == {"fast": 20}
    await asyncio.gather(*(names(url, 15, size=1) for _ in range(4)))
    status = await status_when(
        admin, lambda status: status["plan_source"] == "analytic" and status["measured_requests"] == 80
    )
    assert status["predicted_mean_s"] > 0.02
    assert (status["policy"], sum(status["decisions"].values())) == ("jsq", 80)
    assert "paceline_response_seconds_count 80" in await get(f"{admin}/metrics")

    async def knows_the_slow_speed():
        """The first timings include this machine's delays. The worker's own counters come to outweigh them."""
        await names(slow.url, 1, size=1)
        return (await get(f"{admin}/status"))["classes"]["slow"]["service_s"] == approx(0.1, rel=0.3)

    await until(knows_the_slow_speed)
    file.write_text(f'[[backends]]\nurl = "{slow.url}"')
    child.send_signal(signal.SIGHUP)
    await status_when(admin, lambda status: len(status["backends"]) == 1)
    assert await names(url, 3) == {"slow": 3}
    child.terminate()
    assert await asyncio.to_thread(child.wait) == 0
    assert "ALERT" not in processes.log(child)


@pytest.fixture
def patient_lua(monkeypatch, tmp_path):
    """Children get a copy of the plugin that waits for its probes, since a late answer counts as a busy server."""
    copy = shutil.copytree(files("paceline_plugins"), tmp_path / "paceline_plugins")
    lua, start = copy / "haproxy/paceline.lua", "local fleets, staged"
    assert start in lua.read_text()
    lua.write_text(lua.read_text().replace(start, f"PROBE_S = 30\n{start}"))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)


@pytest.mark.usefixtures("patient_lua")
async def test_probes_see_other_senders_and_a_stopped_server_is_skipped(rig, processes):
    need("haproxy")
    busy, idle = await rig.worker(name="busy"), await rig.worker(name="idle")
    long = asyncio.create_task(get(f"{busy.url}/?size=100000", "POST"))
    _, url, admin = await serve(processes, "--fast", busy.url, "--fast", idle.url, command=("haproxy", "run"))
    seen = await status_when(admin, lambda status: all(backend["probed"] for backend in status["backends"]))
    # The sidecar tells HAProxy what it has seen before it reads the next reports.
    await status_when(admin, lambda status: status["probes"]["answered"] > seen["probes"]["answered"])
    assert await names(url, 30) == {"idle": 30}
    await idle.stop(crash=True)
    await status_when(admin, lambda status: not status["backends"][1]["healthy"])
    refused = asyncio.create_task(get(url, "POST"))
    await until(lambda: busy.report().in_flight == 2)
    for task in (long, refused):
        task.cancel()


def documented(processes, fast, slow):
    """The configuration in the docs, with its socket and URL."""
    socket, port = processes.folder / "socket", free_port()
    text, url = example("docs/integrations.md", "lua-load"), f"http://127.0.0.1:{port}"
    for old, new in {"/path/to/paceline.lua": MODULE, "/run/haproxy/admin.sock": socket, "8080": port}.items():
        text = text.replace(old, str(new))
    text = text.replace("127.0.0.1:9001", fast.url[7:]).replace("127.0.0.1:9002", slow.url[7:])
    return text, socket, url


async def test_decisions_made_ahead_at_a_high_rate_follow_the_rule_and_count_once(rig, processes):
    fast, slow = await rig.worker(0.01, name="fast"), await rig.worker(0.01, name="slow")
    text, socket, url = documented(processes, fast, slow)
    haproxy = await start_haproxy(processes, text, socket)
    await command(str(socket), "paceline servers app 0 fast1/fast/1/0/0//1,slow1/slow/1/0/0//1")
    plan = "paceline plan app jsq 2 2 1 0 1 10"  # p_slow 0, and ten decisions at a time
    await command(str(socket), plan)
    served = sum(await asyncio.gather(*(names(url, 2) for _ in range(30))), Counter())
    lines = [line.split() for line in (await command(str(socket), plan)).splitlines()]
    decisions = {line[1]: int(line[2]) for line in lines if line[:1] == ["decisions"]}
    assert (sum(decisions.values()), served["slow"]) == (60, decisions.get("idle_slow", 0))
    assert "ALERT" not in processes.log(haproxy)


async def test_attach_survives_a_reload_and_haproxy_survives_the_sidecar(rig, processes):
    fast, slow = await rig.worker(0.05, name="fast"), await rig.worker(0.05, name="slow")
    text, socket, url = documented(processes, fast, slow)
    printed = paceline("haproxy attach --backend app --print --socket", socket).stdout.replace("'", "")
    assert {line for line in printed.strip().splitlines() if not line.startswith("#")} <= set(text.splitlines())
    haproxy = await start_haproxy(processes, text, socket)
    assert set(await names(url, 10)) == {"fast", "slow"}
    flags = ("--socket", socket, "--p-slow=0", "--p-fast=1", "--admin=0", "--json")
    sidecar = processes.start(python("paceline", "haproxy", "attach", *flags))
    await processes.announcement(sidecar)

    async def uses_slow():
        return "slow" in sum(await asyncio.gather(*(names(url, 1, size=1) for _ in range(4))), Counter())

    async def has_plan():
        return not await uses_slow()

    await until(has_plan)
    haproxy.kill()
    haproxy.wait()
    await start_haproxy(processes, text, socket)
    await until(has_plan)
    sidecar.kill()
    await until(uses_slow)
    assert await names_when_idle(url, socket, 10) == {"fast": 10}


@pytest.mark.parametrize("arguments", ["run --backend a:1 --policy hold", "attach --backend a;b --print"])
def test_what_haproxy_cannot_do_is_refused(arguments):
    assert paceline("haproxy", arguments).returncode == 2
