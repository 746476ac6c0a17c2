"""The Lua module's rules, and the two commands."""

import asyncio
import random
import signal
from collections import Counter

import pytest
from pytest import approx

from paceline_dispatcher.routing.fleet.backend import Endpoint
from paceline_dispatcher.routing.health.ejection import told_health
from paceline_dispatcher.settings import config
from paceline_dispatcher.settings.config import Health, Limits, Timeouts
from paceline_planner import Curve, Fleet, InputError, Plan
from paceline_planner.curve import cost_s
from paceline_plugins.haproxy.configuration import for_plugin, whole
from paceline_plugins.haproxy.runtime import command
from paceline_plugins.haproxy.steering import Orders, Server, encode
from support import get, need, paceline, serve, status_when, until
from support.haproxy import MODULE, RUN, HAProxy, names, names_when_idle, start_haproxy
from support.simulated import World
from support.sockets import Gate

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

-- hold SERVICE_S/SLOTS/DRAG/LOAD,...: the server that is named, of some without a known limit, quickest first.
core.register_cli({"hold"}, "", function(applet, _, list)
  local tiers = {}
  for service_s, slots, drag, load in list:gmatch("([^/,]+)/(%d+)/([^/]+)/(%d+)") do
    local server = {n = #tiers, service_s = service_s + 0, slots = slots + 0, drag = drag + 0, load = load + 0}
    server.threshold = 0
    table.insert(tiers, {server, turn = 0})
  end
  applet:send(tostring(Paceline.hold(tiers, function(_, s) return s.load end, function() return true end, {}).n))
end)
"""


@pytest.fixture
async def socket(processes):
    """That of an HAProxy with the harness."""
    socket = processes.folder / "socket"
    lines = f"lua-load {MODULE}\nlua-load {processes.file(HARNESS)}\nstats socket {socket} level admin"
    await start_haproxy(processes, f"global\n{lines}\nlisten unused\nbind {processes.folder}/unused\n", socket)
    return socket


async def test_the_lua_hold_costs_a_request_as_python_does(socket):
    rng = random.Random(1)
    for _ in range(200):
        curves = sorted(Curve(rng.uniform(1, 4), rng.randint(1, 8), rng.choice([0, 0.05, 0.4, 1])) for _ in range(4))
        servers = [(curve.service_s, curve.knee, curve.drag, rng.randint(0, 12)) for curve in curves]
        costs_s = [cost_s(*server, 2.0) for server in servers]
        named = await command(str(socket), "hold " + ",".join(map(encode, servers)))
        assert int(named) == costs_s.index(min(costs_s))


async def test_the_lua_rule_is_the_python_rule(socket):
    rng = random.Random(1)
    for case in range(60):
        d = [(2, 2), (1, 3), (3, 1), (0, 0), (2, 0), (0, 2)][case % 6]
        plan, slots = Plan(rng.choice(["jiq", "jsq"]), *d, *rng.choices([0, 0.3, 0.8, 1], k=2)), rng.choice([1, 2])
        loads = "".join(rng.choices("x01234", k=9))
        loads = "xxxx" + loads[4:] if case == 0 else loads[:4] + "x" * 5 if case == 1 else loads
        world = World(Fleet.from_times(4, 5, 1, 5, slots), plan)
        for backend, load in zip(world.backends, loads, strict=True):
            told_health(backend, up=load != "x")
            backend.load.set_others(int(load.replace("x", "0")))
        world.router.arrange()
        expected = Counter(plan.rule.choose(plan, plan.rule.pick(plan, world.router.pool, rng)) for _ in range(4000))
        picks = await command(
            str(socket), f"try {plan.policy} {d[0]} {d[1]} {plan.p_fast} {plan.p_slow} {slots} {loads}"
        )
        # The difference of two such counts has a standard error of at most 45.
        assert [picks.count(str(n)) for n in range(9)] == approx([expected[b] for b in world.backends], abs=180)


async def test_run_routes_plans_reloads_and_stops(rig, processes):
    need("haproxy")
    fast, slow = await rig.worker(0.02, name="fast"), await rig.worker(0.1, name="slow")
    file = processes.file(
        f'[[backends]]\nurl = "{fast.url}"\nclass = "fast"\n[[backends]]\nurl = "{slow.url}"\nclass = "slow"'
    )
    child, url, admin = await serve(processes, "--config", file, "--model=mean-field", command=RUN)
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


async def test_probes_see_other_senders_and_a_stopped_server_is_skipped(rig, processes):
    need("haproxy")
    busy, idle = await rig.worker(name="busy"), await rig.worker(name="idle")
    long = asyncio.create_task(get(f"{busy.url}/?size=100000", "POST"))
    patient = processes.file("[timeouts]\nprobe = 30")  # a late answer counts as a busy server
    _, url, admin = await serve(processes, "--config", patient, "--fast", busy.url, "--fast", idle.url, command=RUN)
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


async def test_decisions_made_ahead_at_a_high_rate_follow_the_rule_and_count_once(rig, processes):
    fast, slow = await rig.worker(0.01, name="fast"), await rig.worker(0.01, name="slow")
    haproxy = await HAProxy(processes, fast, slow).start()
    await haproxy.ask(f"paceline servers app 0 {encode(Server('fast1'))},{encode(Server('slow1', 'slow', 1))}")
    orders = Orders("jsq", 2, 2, p_fast=1, p_slow=0, safe_p_fast=1, probe_s=1, sticky=0, time_every=10, run=0)
    await haproxy.ask(f"paceline plan app {encode(orders)}")
    served = sum(await asyncio.gather(*(names(haproxy.url, 2) for _ in range(30))), Counter())
    lines = [line.split() for line in (await haproxy.ask(f"paceline plan app {encode(orders)}")).splitlines()]
    decisions = {line[1]: int(line[2]) for line in lines if line[:1] == ["decisions"]}
    assert (sum(decisions.values()), served["slow"]) == (60, decisions.get("idle_slow", 0))
    assert "ALERT" not in processes.log(haproxy.process)


async def test_decisions_made_ahead_by_hold_count_each_other(rig, processes):
    gate = Gate()
    origins = [await rig.origin(gate) for _ in range(2)]
    haproxy = await HAProxy(processes, *origins).start()
    servers = Server("fast1", slots=3, limited=1), Server("slow1", "slow", 1, slots=20, limited=1, service_s=2)
    await haproxy.ask(f"paceline servers app 0 {','.join(map(encode, servers))}")
    orders = Orders("hold", 0, 0, p_fast=1, p_slow=1, safe_p_fast=1, probe_s=1, sticky=0, time_every=10, run=0)
    await haproxy.ask(f"paceline plan app {encode(orders)}")
    held = asyncio.gather(*(get(f"{haproxy.url}/hold") for _ in range(15)))
    await until(lambda: gate.held == 15)
    gate.opened.set()
    await held
    assert [len(origin.heads) for origin in origins] == [3, 12]


@pytest.mark.slow
async def test_attach_survives_a_reload_and_haproxy_survives_the_sidecar(rig, processes):
    fast, slow = await rig.worker(0.05, name="fast"), await rig.worker(0.05, name="slow")
    haproxy = HAProxy(processes, fast, slow)
    printed = paceline("haproxy attach --backend app --print --socket", haproxy.socket).stdout.replace("'", "")
    assert {line for line in printed.strip().splitlines() if not line.startswith("#")} <= set(haproxy.text.splitlines())
    await haproxy.start()
    assert set(await names(haproxy.url, 10)) == {"fast", "slow"}
    await haproxy.attach("--p-slow=0", "--p-fast=1")

    async def uses_slow():
        return "slow" in sum(await asyncio.gather(*(names(haproxy.url, 1, size=1) for _ in range(4))), Counter())

    async def has_plan():
        return not await uses_slow()

    await until(has_plan)
    haproxy.process.kill()
    haproxy.process.wait()
    await haproxy.start()
    await until(has_plan)
    haproxy.sidecar.kill()
    await until(uses_slow)
    assert await names_when_idle(haproxy.url, haproxy.socket, 10) == {"fast": 10}


@pytest.mark.parametrize("arguments", ["run --backend 127.0.0.1:1 --policy sed", "attach --backend a;b --print"])
def test_what_haproxy_cannot_do_is_refused(arguments):
    assert paceline("haproxy", arguments).returncode == 2


# Each key that `run` takes, with a value that differs from the default.
SETTINGS = {
    "timeouts": dict.fromkeys(Timeouts.model_fields, 77),
    "limits": dict.fromkeys(Limits.model_fields, 7777),
    "health": dict.fromkeys(Health.model_fields, 17) | {"path": "/up"},
}
THE_SIDECARS = {"timeouts.probe", "limits.report_bytes", "health.resolve_interval"}


@pytest.mark.parametrize(("table", "key"), [(table, key) for table in SETTINGS for key in SETTINGS[table]])
def test_run_passes_a_setting_on_or_refuses_it(table, key):
    def written(**settings):
        loaded = for_plugin(config.load(None, {"backends": [{"url": "127.0.0.1:1"}], **settings}))
        return whole(loaded, {Endpoint("http://127.0.0.1:1", "127.0.0.1", 1): loaded.backends[0]}, "s", "h", 3)

    try:
        assert written(**{table: {key: SETTINGS[table][key]}}) != written() or f"{table}.{key}" in THE_SIDECARS
    except InputError as error:
        assert f"{table}.{key}" in str(error)
