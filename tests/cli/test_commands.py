import os
import re
import socket
import subprocess
import sys

import pytest
from pytest import approx

from paceline_testbed.running.processes import free_port
from support import paceline, result_of

PAPER = "--k-fast 4 --k-slow 16 --ratio 5"
REAL = "--k-fast 4 --k-slow 16 --fast-time 20ms --slow-time 100ms"


def test_plan_in_the_papers_units_and_in_real_ones():
    paper = result_of(f"plan {PAPER} --load 0.54 --model mean-field")
    assert [paper[key] for key in ("policy", "d_fast", "d_slow", "p_fast", "stable")] == ["jsq", 2, 2, 1, True]
    assert (paper["p_slow"], paper["mean_response_s"]) == approx((0.405, 0.832), abs=0.001)
    real = result_of(f"plan {REAL} --rate 194.4 --model mean-field --heuristic")
    assert (real["p_slow"], real["mean_response_s"] * 18) == approx((0.444, 0.833), abs=0.001)


def test_an_overloaded_fleet_says_how_much_it_can_carry():
    result = result_of(f"plan {REAL} --rate 400")
    assert (result["stable"], result["mean_response_s"], result["capacity_per_s"]) == (False, None, approx(360))
    assert "less than 360 requests a second" in result["message"]


@pytest.mark.slow
def test_operators_questions(tmp_path):
    result = result_of(
        f"plan {REAL} --load 0.9 --model mean-field --target 57.75ms --without-slow --plot", tmp_path / "p.png"
    )
    assert result["target"]["highest_rate_per_s"] == approx(0.74 * 360, rel=0.01)
    assert result["target"]["more_backends"] == {"fast": approx(2, abs=1), "slow": None}
    assert result["without_slow"]["slow_worth_keeping"]
    assert result["sweep"][8]["mean_response_s"] == approx(result["mean_response_s"])
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert "not worth keeping" in paceline(f"plan {REAL} --load 0.1 --policy jsq --without-slow").stdout


def test_a_file_of_only_workers_takes_its_traffic_from_flags_and_keeps_its_names(tmp_path):
    kinds = {"new": "135ms", "old": "3s"}
    file = tmp_path / "fleet.toml"
    file.write_text("".join(f'[[workers]]\nname = "{n}"\ncount = 6\nservice_time = "{s}"\n' for n, s in kinds.items()))
    done = paceline("plan", file, "--rate 90 --target 800ms --model mean-field")
    assert re.search(r"At 90 requests a second it needs \d+ more new backends\.", done.stdout), done.stderr
    assert "No number of old backends would be enough." in done.stdout
    assert "give either [[stages]] or a [trace]" in paceline("plan", file).stderr


def test_simulate_flags_and_a_trace(tmp_path):
    result = result_of(f"simulate {PAPER} --load 0.74 --policy jiq --p-fast 1 --p-slow 1 --seed 4")
    assert (result["requests"], result["mean_response_s"]) == (2_000_000, approx(1.197, rel=0.01))
    (tmp_path / "t.csv").write_text("At,Tokens\n" + "".join(f"{n},7\n" for n in range(500)))
    result = result_of(
        "simulate --k-fast 1 --fast-time 1s --load 0.5 --time-column at --size-column tokens --trace",
        tmp_path / "t.csv",
    )
    assert (result["requests"], result["mean_response_s"]) == (500, approx(1))


@pytest.mark.slow
def test_the_demo_shows_the_plan_and_ends_with_a_report(tmp_path):
    done = paceline("demo --duration 4", cwd=tmp_path)
    assert (done.returncode, "p_slow" in done.stderr, "Measured mean" in done.stdout) == (0, True, True)
    assert (tmp_path / done.stdout.rpartition("Report: ")[2].strip()).exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"plan {PAPER}", "give the traffic"),
        (f"plan {PAPER} --load nan", "--load must be a number above 0"),
        (f"plan {PAPER} --load 0.5 --p-slow 2", "p_slow"),
        (f"plan {REAL} --ratio 5 --load 0.5", "not both"),
        ("plan --k-fast 1 --fast-time soon --load 0.5", "--fast-time: 'soon' is not a duration"),
        (f"simulate {PAPER} --load 0.5 --policy jsk", "did you mean 'jsq'"),
        (f"simulate {PAPER} --trace none.csv", "cannot read none.csv"),
        ("emulate nothing", "no scenario file"),
        ("serve", "there are no backends"),
        ("serve --backend a:b", "not a backend URL"),
        ("check none.toml", "cannot read none.toml"),
        ("worker --sizes lognormal", "need a cv2"),
    ],
)
def test_mistakes_get_a_message_and_status_2(arguments, message):
    done = paceline(arguments)
    assert (done.returncode, done.stdout, "Traceback" in done.stderr) == (2, "", False)
    assert message in done.stderr


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = paceline(
            f"serve --backend 127.0.0.1:{taken.getsockname()[1]} --listen 0 --admin {taken.getsockname()[1]}"
        )
    assert (done.returncode, "choose another with --admin" in done.stderr) == (2, True)


def test_a_port_alone_is_not_taken_for_a_backends_host(tmp_path):
    (tmp_path / "c.toml").write_text('[[backends]]\nurl = "9001"')
    done = paceline("check", tmp_path / "c.toml")
    assert (done.returncode, "write it like 127.0.0.1:9001" in done.stderr) == (2, True)


@pytest.mark.parametrize(("host", "warned"), [("127.0.0.1", True), ("localhost", True), ("127.0.0.2", False)])
async def test_a_backend_at_our_own_address_is_named(rig, caplog, host, warned):
    port = free_port()
    await rig.dispatcher(f"{host}:{port}", listen=port)
    assert (f"{host}:{port} is Paceline's own address" in caplog.text) == warned


def test_the_list_of_commands_has_whole_sentences():
    assert "show what Paceline would do for it." in " ".join(paceline("--help").stdout.split())


def test_check(tmp_path):
    (tmp_path / "c.toml").write_text('version = 1\n[[backends]]\nurl = "a:1"')
    assert result_of("check", tmp_path / "c.toml")["backends"][0]["url"] == "http://a:1"


def test_the_relaying_process_loads_nothing_heavy():
    check = (
        "import sys, paceline.main, paceline_dispatcher.serve; assert not {'numpy', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_a_table_is_printed_in_an_ascii_locale():
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = paceline("simulate --k-fast 1 --load 0.5 --policy jsq --requests 20000", env=ascii_only)
    assert (done.returncode, "20,000 requests" in done.stdout) == (0, True)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["plan", "simulate --requests 100000"])
def test_request_classes_get_their_own_figures(command):
    words = f"{command} unequal --load 0.3 --policy sed"
    result = result_of(words)
    cheap, costly = (kind["mean_response_s"] for kind in result["request_classes"])
    assert 0.85 * cheap + 0.15 * costly == approx(result["mean_response_s"], rel=0.05)
    assert cheap < costly
    assert "  costly " in paceline(words).stdout
