"""A script written against a release finds its commands, flags, words and JSON keys. See shown.txt."""

from pathlib import Path

import pytest

from released.pins import assert_keys, sections
from support import result_of

FLAGS = sections("flags")
WORDS = sections("words")
FLEET = "--k-fast 2 --k-slow 4 --ratio 2"
POLICIES = ["auto", "jiq", "jsq", "hold", "sed", "jsq-d", "sed-d", "wjsq-d", "jiq-plain", "random", "jsq-2"]


@pytest.mark.parametrize("name", FLAGS)
def test_flags(command, name):
    """An unknown flag is refused before --help takes effect, and so is a value that is missing or unwanted."""
    for flag in FLAGS[name]:
        given = f"{flag}1" if flag.endswith("=") else flag
        assert name in command(f"{name} --help {given}")


def test_an_unknown_flag_would_be_noticed(command):
    for flag in ("--never-a-flag", "--json=1", "--load"):
        command(f"plan --help {flag}", status=2)


def test_version(command):
    assert command("--version").startswith("paceline ")


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("policy", POLICIES),
        ("objective", ["mean", "p99"]),
        ("model", ["finite", "mean-field"]),
        ("load_source", ["auto", "local", "probe", "vllm", "llama.cpp", "sglang", "tgi"]),
        ("api", ["openai"]),
    ],
)
def test_the_words_of_a_setting(answer, key, words):
    for word in words:
        Path("config.toml").write_text(f'{key} = "{word}"\n[[backends]]\nurl = "127.0.0.1:19001"')
        assert answer("check config.toml")[key] == word


@pytest.mark.parametrize("sizes", ["exponential", "constant", "lognormal --cv2 2", "hyperexponential --cv2 2"])
def test_kinds_of_size(answer, sizes):
    assert answer(f"plan {FLEET} --load 0.5 --model mean-field --sizes {sizes}")["stable"]


@pytest.mark.parametrize("name", ["demo", "race", "unstable", "bursts", "faults", "large"])
def test_shipped_scenarios(answer, name):
    assert answer(f"plan {name} --policy jsq --model mean-field")["capacity_per_s"] > 0


@pytest.mark.parametrize("name", WORDS["scenarios"])
def test_shipped_scenarios_of_curves(answer, name):
    """The mean-field model does not cover them all."""
    assert answer(f"simulate {name} --policy random --load 0.5 --requests 2000")["mean_response_s"] > 0


@pytest.mark.parametrize("unit", WORDS["time units"])
def test_time_units(answer, unit):
    unit_s = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}[unit]
    Path("trace.csv").write_text("time\n" + "".join(f"{at_s / unit_s:.12f}\n" for at_s in (0, 10.5, 21.25, 40)))
    result = answer(f"simulate {FLEET} --policy jsq --model mean-field --trace trace.csv --time-unit {unit}")
    assert (result["trace"]["time_unit"], result["trace"]["span_s"]) == (unit, pytest.approx(40))


def test_contenders(answer):
    ours = ["jiq-(1,1)", "jsq/p99", "jsq/unlabelled", "jsq/local"]
    peers = "haproxy-leastconn,haproxy-random,haproxy-first,haproxy-paceline,haproxy,nginx,envoy,peers"
    peers = ",".join([peers, *WORDS["contenders"]])
    result = answer(
        f"simulate {FLEET} --load 0.5 --requests 2000 --model mean-field --compare {','.join(ours)},{peers}"
    )
    assert set(ours) <= {each["name"] for each in result["results"]}


def test_plan(answer):
    questions = "--target 3 --without-slow --sweep --plot sweep.svg"
    result = answer(f"plan {FLEET} --load 0.8 --model mean-field {questions}")
    assert_keys("plan", result)
    assert_keys("plan", result["sweep"][-2])
    assert_keys("plan's questions", result)


def test_plan_by_the_finite_model(answer):
    result = answer(f"plan {FLEET} --load 0.8 --policy hold")
    assert_keys("plan", result)
    assert_keys("intervals", result)
    assert_keys("settings of hold", result)


def test_plan_for_an_overload(answer):
    result = answer(f"plan {FLEET} --load 1.5 --model mean-field --heuristic")
    assert result["message"]
    assert result["stable"] is False


@pytest.mark.parametrize("policy", ["jsq", "hold", "sed", "jsq-d"])
def test_simulate(answer, policy):
    result = answer(f"simulate {FLEET} --load 0.7 --requests 50000 --model mean-field --policy {policy}")
    assert {"seed", "notes"} <= set(result)
    for each in (result, *result["results"]):
        assert_keys("simulate", each)
        assert_keys("intervals", each)
        assert_keys(f"settings of {policy}", each)


def test_haproxy_lines(answer):
    assert "lua-load" in answer("haproxy attach --socket admin.sock --backend app --print")["configuration"]


def test_envoy_configuration(answer):
    assert "ext_proc" in answer("envoy attach --backend 127.0.0.1:19001 --print")["configuration"]


@pytest.mark.slow
def test_demo(tmp_path):
    """`emulate` is in test_stored.py, where one run also shows that the stored scenario opens."""
    result = result_of("demo --duration 0.2 --model mean-field --out", tmp_path / "run")
    assert_keys("emulate", result)
    for each in (result, *result["results"]):
        assert_keys("a contender's result", each)


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_reproduce(answer):
    result = answer("reproduce --out paper")
    parts = "convergence policies-by-load queue-lengths power-of-two varying-d surfaces heuristic"
    assert result["folder"] == "paper"
    assert {f"paper/{part}.{kind}" for part in parts.split() for kind in ("png", "csv")} <= set(result["files"])
