"""Past each limit there is a refusal that names it, and what is large but within them runs."""

import asyncio
import re
import signal
import socket
import sys

import pytest

from paceline.main import main
from paceline_dispatcher.settings import config
from paceline_planner import Goal, limits
from paceline_testbed.running.processes import python
from paceline_testbed.scenarios import scenario, workload
from support import ROOT, get, http2, result_of, until

FLEET = "--k-fast 4 --k-slow 16 --ratio 5"
BACKEND = '[[backends]]\nurl = "OWN_PORT"\n'
WORKERS = '[[workers]]\nname = "a"\ncount = 4\nservice_time = 0.1\n'
STAGE = "[[stages]]\nduration = 100\nload = 0.5\n"
RAMP = STAGE + "ramp_to = 0.6\n"
JOIN = '[[events]]\nat = 1\nworkers = "a"\naction = "join"\ncount = {}\n'
DIGITS = "9" * 5000


@pytest.fixture
def own_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys, own_port):
    """What the command says. It must leave no result and no run behind."""

    def refusal(arguments, text=""):
        arguments, text = (given.replace("OWN_PORT", own_port) for given in (arguments, text))
        (tmp_path / "f.toml").write_text(text, "utf-8")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["paceline", *arguments.split()])
        monkeypatch.setattr("logging.basicConfig", lambda **_: None)
        monkeypatch.setattr("logging.Logger.setLevel", lambda *_: None)
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        assert (ended.value.code, out) == (2, "")
        assert [path.name for path in tmp_path.iterdir()] == ["f.toml"]
        return err

    return refusal


def short(value):
    return value[:50]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"simulate {FLEET} --load 0.5 --requests {10**12}", "--requests .* 10,000,000,000"),
        (f"emulate {FLEET} --load 0.5 --requests {10**9}", "requests .* 20,000,000"),
        (f"simulate unequal --load 0.5 --requests {10**9}", r"\[\[requests\]\].* 20,000,000"),
        (f"emulate {FLEET} --load 0.5 --warm-up 26280h", "in the warm-up.* 20,000,000"),
        ("emulate --k-fast 1 --fast-time 1s --rate 0.001 --duration 2h --warm-up 26280h", "days.* limit is 7"),
        ("demo --duration 10000h", "in the stages.* 20,000,000"),
        (f"plan {FLEET} --load 0.5 --policy jsq --d {10**9}", "budget d: .* limit is 1,000,000"),
        (f"plan {FLEET} --load 0.5 --policy jsq-{DIGITS}", "d must be between 1 and 10,000,000,000"),
        (f"simulate {FLEET} --load 0.5 --compare jiq-(1,{DIGITS})", "probes.* limit is 10,000,000,000"),
        (f"serve --listen 0 --admin 0 --backend OWN_PORT --d-fast {10**30}", "d_fast: .* limit is 10,000,000,000"),
        (f"haproxy attach --print --slots {10**30}", r"slots: .* limit is 1e\+20"),
        ("plan --k-fast 100000 --k-slow 100000 --ratio 5 --load 0.7", "200,000 workers.* 100,000.*mean-field"),
        ("simulate --k-fast 500 --k-slow 500 --slots 10000 --ratio 5 --load 0.7", "10,000,000 slots.* 2,000,000"),
        (f"simulate --k-fast 9000 --slots 9000 --load 0.5 --policy random --requests {10**9}", "at once.* 20,000,000"),
        (f"plan --k-fast {'9' * 400} --load 0.5", "--k-fast .* 100,000"),
        (f"plan --k-fast 1 --slots {'9' * 400} --load 0.5", "--slots .* 10,000"),
        (f"plan {FLEET} --load 1e-15", "--load must be between 1e-09"),
        (f"plan {FLEET} --rate 1e-15", "the load .* between 1e-09"),
        (f"simulate {FLEET} --load 1e-9 --requests {10**9}", r"service times.* 1e\+15"),
        (f"plan {FLEET} --rate 1e308", r"--rate .* 1e\+20"),
        ("plan --k-fast 1 --k-slow 1 --ratio 1e308 --load 0.5", "ratio .* 1,000,000,000"),
        ("plan --k-fast 1 --k-slow 1 --fast-time 1us --slow-time 1h --load 0.5", "longest .* 1,000,000,000"),
        ("plan --k-fast 1 --fast-time 1e-320 --load 0.5", "--fast-time .* 1e-18"),
        (f"plan {FLEET} --load 0.5 --delay 1e308h", r"delay: .* 1e\+20"),
        (f"plan {FLEET} --load 0.5 --dispatchers 1001", "dispatchers: .* limit is 1,000"),
        (f"simulate {FLEET} --load 0.5 --seed {'9' * 41}", "seed: .* 40 digits"),
        (f"simulate {FLEET} --load 0.5 --compare {','.join(['jsq'] * 101)}", "contenders.* limit is 100"),
        ("emulate --k-fast 2001 --load 0.5", "workers to emulate.* 2,000"),
        ("emulate --k-fast 2 --load 0.5 --dispatchers 33", "dispatchers to emulate.* 32"),
        ("emulate --k-fast 300 --load 0.5 --processes 300", "processes.* 256"),
        ("emulate --k-fast 2 --load 0.5 --processes 257", "processes.* 256"),
        (f"worker --slots {'9' * 400}", "--slots .* 100,000"),
        ("worker --speed 1e-300", r"--speed .* 1e-18"),
        (f"worker --listen {DIGITS}", "not an address"),
        (f"plan {'a' * 300}", "name too long"),
        ("check /dev/zero", "limit is 8 MB"),
    ],
    ids=short,
)
def test_flags(refusal, arguments, message):
    assert re.search(message, refusal(arguments))


@pytest.mark.parametrize("command", ["check", "plan"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("d = " + "[" * 5000 + "]" * 5000, "limit is 32 levels"),
        ("d = " + "{a=" * 5000 + "1" + "}" * 5000, "limit is 32 levels"),
        ("version = " + "[" * 40 + "]" * 40, "line 1: version: .* 32 levels"),
        ("\n" + "a." * 100_000 + "a = 1", "32 levels"),
        ("[" + '"a" . ' * 100_000 + "a]", "32 levels"),
        (f"\nd = {DIGITS}", "40 digits"),
        (f"\nd = 0x{DIGITS}", "line 2: d: .* 40 digits"),
        (f"version = 0x{DIGITS}", "line 1: version: .* 40 digits"),
        ("d = 1e300", "line 1: d: .* limit is 10,000,000,000"),
        ('d = "10000000001"', "line 1: d: .* limit is 10,000,000,000"),
        (f'policy = "{"a" * 100_001}"', "line 1: policy: .* 100,000 characters"),
        (f'policy = "{"a" * 100_000}"', "line 1: policy: unknown policy"),
        (f"d = [{'1,' * 100_001}]", "line 1: d: .* limit is 100,000"),
        ("".join(f"k{n} = 1\n" for n in range(5000)), "4,990 more mistakes"),
        ("```toml\nd = 1\n```", "line 1, .* grave accent"),
        ("# mine\npolicy: jsq", "line 2, .* colon.*write key = value"),
        ('{"policy": "jsq"}', "line 1, .* curly bracket.*write key = value"),
        ("d\N{NO-BREAK SPACE}= 1", r"line 1, column 2.* no-break space \(U\+00A0\)"),
        ("\nd = 1\N{NARROW NO-BREAK SPACE}000", "line 2, .* narrow no-break space"),
        ("\N{ZERO WIDTH SPACE}d = 1", "line 1, .* zero width space"),
        ("policy = \N{LEFT DOUBLE QUOTATION MARK}jsq\N{RIGHT DOUBLE QUOTATION MARK}", "quotation mark.*straight"),
    ],
    ids=short,
)
def test_any_file(refusal, command, text, message):
    said = refusal(f"{command} f.toml", text)
    assert re.search(message, said)
    assert len(said) < 5000


@pytest.mark.parametrize("flags", ["--url unix:{}", "--url UNIX://{}", "--url OWN_PORT --admin unix:{}"])
def test_emulate_sends_nothing_to_a_unix_socket(refusal, tmp_path, flags):
    said = refusal(f"emulate --rate 5 {flags.format(tmp_path / 'a.sock')}")
    assert f"{flags.split()[-2]} cannot be a Unix socket" in said


def test_a_configuration_of_95_mb(refusal):
    assert "limit is 8 MB" in refusal("serve --config f.toml", BACKEND * (95_000_000 // len(BACKEND)))


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("check", BACKEND + '[limits]\nheader_bytes = "1e308GB"', r"line 4: limits.header_bytes: .* 1e\+20"),
        ("check", BACKEND + '[timeouts]\nidle = "1e308h"', r"line 4: timeouts.idle: .* 1e\+20"),
        ("check", BACKEND + "[health]\ninterval = 1e-300", "line 4: health.interval: .* 1e-18"),
        ("check", BACKEND + "slots = 1e21", r"line 3: .*slots: .* 1e\+20"),
        ("check", f'access_log = "{"a" * 300}/b"\n' + BACKEND, "line 1: access_log: .* 255 bytes"),
        ("check", BACKEND + '[tls]\nbackend_ca = "a\\u0000"', "line 4: tls.backend_ca: .* zero byte"),
        ("simulate", 'warm_up = "26280h"\n' + WORKERS + RAMP, "in the warm-up.* 20,000,000"),
        ("plan", WORKERS + STAGE + JOIN.format(10**12), "with those that join.* 100,000"),
        ("emulate", WORKERS + STAGE + JOIN.format(1997), "with those that join: 2,001.* 2,000"),
        ("plan", "[[workers]]\ncount = 100_000\nservice_time = 1\n" * 6 + STAGE, "workers.* 500,000"),
        ("plan", WORKERS + STAGE + JOIN.format(50) * 1000, "workers times events.* 20,000,000"),
        ("plan", WORKERS + RAMP * 2501, "changes of rate.* 100,000"),
        ("plan", WORKERS + STAGE + "burst = {factor = 2, every = 0.01, length = 0.001}", "bursts.* 1,000"),
        ("plan", WORKERS + STAGE + "burst = {factor = 1e300, every = 10, length = 1}", "factor: .* 1,000,000,000"),
        ("simulate", WORKERS.replace("4", "9000") + RAMP.replace("100", "0.001") * 60, "workers times.* 20,000,000"),
        ("emulate", "speedup = 1e-6\n" + WORKERS + STAGE, "days.* limit is 7"),
        (
            "emulate",
            f"compare = {[f'jsq-{d}' for d in range(1, 101)]}\n" + WORKERS + STAGE.replace("100", "11000"),
            "to record.* 20,000,000",
        ),
    ],
    ids=short,
)
def test_keys(refusal, command, text, message):
    assert re.search(message, refusal(f"{command} f.toml", text))


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "plan --k-fast 100000 --k-slow 100000 --ratio 5 --load 0.7 --model mean-field",
        f"plan {FLEET} --load 0.7 --slots 4 --model mean-field --d-fast {limits.PROBES}",
        f"plan {FLEET} --load 1e-9",
        f"simulate {FLEET} --load 0.5 --policy jsq --d-fast {limits.PROBES} --d-slow {limits.PROBES} --requests 20000",
        f"simulate {FLEET} --load 0.5 --policy jsq-{limits.PROBES} --requests 20000 --seed {2**128}",
    ],
    ids=short,
)
def test_large_inputs_within_the_limits_run(arguments):
    assert result_of(arguments)["mean_response_s"] > 0


def test_a_large_probe_budget_has_few_splits_and_a_small_one_has_all():
    assert Goal("jsq", d=128).samples() == [(d, 128 - d) for d in range(1, 128)]
    splits = Goal("jsq", d=limits.PROBE_BUDGET).samples()
    assert len(splits) < 200
    assert {(1, 999_999), (500_000, 500_000), (999_999, 1)} <= set(splits)


def test_a_week_by_the_minute_with_a_thousand_events(tmp_path):
    text = WORKERS + "[[stages]]\nduration = 60\nload = 0.5\n" * 10_080
    text += "".join(f'[[events]]\nat = {60 * n + 1}\nworkers = "a"\naction = "join"\n' for n in range(1000))
    (tmp_path / "s.toml").write_text(text)
    week = scenario.load(tmp_path / "s.toml")
    spans, _ = workload.schedule(week)
    assert (len(spans), week.fleet(spans[-1].start_s).count) == (11_080, 1004)
    assert week.model_copy(update={"events": ()}).fleet(spans[-1].start_s).count == 4


def test_ways_of_saying_no_limit_are_accepted(tmp_path):
    text = f'policy = "jsq-d"\nd = {2**31 - 1}\nslots = {2**63 - 1}\n[[backends]]\nurl = "a:1"\nslots = 99999999\n'
    (tmp_path / "c.toml").write_text(f"{text}[timeouts]\nidle = 1e99\n[limits]\nwaiting = {2**64 - 1}")
    read = config.load(tmp_path / "c.toml", {})
    assert (read.slots, read.backends[0].slots, read.timeouts.idle) == (limits.SLOTS, limits.SLOTS, limits.LARGEST)
    assert (read.d, read.limits.waiting) == (2**31 - 1, 2**64 - 1)


async def test_a_dispatcher_serves_with_every_setting_at_its_limit(rig):
    largest = {
        name: dict.fromkeys(table.model_fields.keys() - {"path", "grpc"}, limits.LARGEST)
        for name, table in (("timeouts", config.Timeouts), ("limits", config.Limits), ("health", config.Health))
    }
    workers = [await rig.worker(), await rig.worker()]
    policy = {"policy": "jsq", "d_fast": limits.PROBES, "load_source": "probe", "slots": limits.LARGEST}
    dispatcher = await rig.dispatcher(*workers, **policy, **largest)
    assert await rig.statuses(3, b"PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\na") == [200] * 3
    assert (await (await http2.connect(rig)).ask()).status == 200
    assert len((await get(f"{dispatcher.admin}/status"))["backends"]) == 2


@pytest.mark.slow
async def test_ctrl_c_ends_a_worker_that_would_compute_for_an_hour(processes):
    child = processes.start(
        python("paceline", "worker", "--listen=0", "--service-time=1h", "--sizes=constant", "--duty=0.01", "--json")
    )
    url = (await processes.announcement(child))["listen"]
    _, writer = await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]))
    writer.write(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")

    async def computing():
        return (await get(f"{url}/paceline/load"))["in_flight"]

    await until(computing)
    child.send_signal(signal.SIGINT)
    await until(lambda: child.poll() is not None, 60)
    writer.close()


def test_the_manual_states_every_limit():
    rows = re.findall(r"^\|.*\|.*\|(.*)\|$", (ROOT / "docs/limits.md").read_text(), re.M)
    stated = {float(number.replace(",", "")) for number in re.findall(r"\d[\d,]*(?:e-?\d+)?", " ".join(rows))}
    values = {name: value for name, value in vars(limits).items() if name.isupper()}
    values["FILE_BYTES"] /= 1024**2
    assert {name for name, value in values.items() if value not in stated} == set()
