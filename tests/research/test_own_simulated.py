"""A policy of the user's own: how it is found, how it simulates, and how its mistakes are told."""

import os
import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from paceline_dispatcher.settings import config
from paceline_planner import Fleet, Goal, Group, InputError, Plan, Policy, System, theory
from paceline_planner.kernel import arrays
from paceline_planner.simulator import Phase, simulate
from paceline_testbed.scenarios import scenario
from support import example, paceline, result_of
from support.policies import THREE_SPEEDS, three_speeds, written

EQUAL = System.at_load(Fleet((Group(50, 1.0),)), 0.7)
SMALL = "--k-fast 2 --k-slow 2 --ratio 2 --load 0.5"
CURVED = Fleet((Group(3, 0.5, 4, drag=0.1), Group(5, 1.0, 2, threads=8)))


def own(name, **settings):
    return Plan(f"support.policies:{name}", **settings)


@pytest.mark.parametrize(
    ("load", "queue", "requests"),
    [(0.7, 1.1471, 300_000), pytest.param(0.9, 2.4350, 3_000_000, marks=pytest.mark.slow)],
)
def test_the_shorter_of_two_has_the_queue_of_the_refined_mean_field(load, queue, requests):
    """The figures are those of Gast's rmf_tool, for 50 servers."""
    assert load * simulate(EQUAL.with_load(load), own("WithReplacement"), requests).mean_s == approx(queue, rel=0.02)


@pytest.mark.parametrize(
    ("name", "built_in", "system"),
    [
        ("ProbesThree", Plan("jsq-d", d=3), System.at_load(CURVED, 0.6)),
        ("ProbesThree", Plan("jsq-d", d=3), replace(EQUAL, dispatchers=4, delay_s=0.2)),
        ("CountsThree", Plan("jsq-d", d=3), replace(EQUAL, dispatchers=4, delay_s=0.2, probing=False)),
        ("SafeJiq", Goal("jiq", query=(1, 1, 1)).first_plan(three_speeds(9)), System.at_load(three_speeds(9), 0.5)),
    ],
)
def test_python_and_the_compiled_kernel_agree(name, built_in, system):
    ours, compiled = (simulate(system, plan, 150_000) for plan in (own(name, query=built_in.query), built_in))
    assert ours.mean_s == approx(compiled.mean_s, rel=0.02)
    assert ours.utilisation == approx(compiled.utilisation, abs=0.01)


def test_one_that_holds_agrees_with_hold_request_by_request():
    system = System.at_load(Fleet((Group(1, 0.2, 2), Group(1, 0.7), Group(1, 1.5, 3))), 0.85)
    ours, compiled = np.zeros((2, 20_000))
    simulate(system, own("QuickestFree"), 20_000, responses_s=ours)
    simulate(system, Plan("hold"), 20_000, responses_s=compiled)
    assert ours == approx(compiled)


def test_it_keeps_its_state_through_a_change_of_fleet_and_starts_afresh_in_each_run():
    two, three = Fleet((Group(2, 0.1),)), Fleet((Group(3, 0.1),))
    phases = [Phase(0, two, own("InTurn"), range(2)), Phase(3.5, three, own("InTurn"), range(3))]
    for _ in range(2):
        sends = np.zeros(8, arrays.SEND)
        simulate(System(two, 1.0), phases, arrivals_s=range(8), sends=sends)
        assert sends["backend"].tolist() == [0, 1, 0, 1, 2, 2, 0, 1]


def test_it_can_wait_for_a_time_and_no_wait_is_endless():
    system, responses_s = System(Fleet((Group(1, 1.0),)), 0.1), np.zeros(3)
    simulate(system, own("Dawdles"), arrivals_s=[0, 10, 20], sizes=[1, 1, 1], responses_s=responses_s)
    assert responses_s == approx([1.25] * 3)
    assert simulate(system, own("InPairs"), 1000).stable  # though the last request has no partner
    assert not simulate(system, own("Never"), 1000).stable


@pytest.mark.parametrize("containing", ["class SoonestOfThree", "class Threshold"])
def test_the_manuals_examples_beat_random(tmp_path, containing):
    (tmp_path / "it.py").write_text(example("docs/own-policy.md", containing))
    system = System.at_load(Fleet.from_ratio(4, 8, 3), 0.6)
    ours, random = (simulate(system, Plan(name), 30_000).mean_s for name in (str(tmp_path / "it.py"), "random"))
    assert ours < 0.6 * random


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("x = 1\nreturn pool.memebrs[0]", "line 9: AttributeError: .*memebrs"),
        ("return rng.choice([])", "line 8: IndexError"),
        ("return (", "line 8: SyntaxError"),
        ("raise SystemExit", "line 8: SystemExit"),
        ("self.calls += 1\nreturn pool.members[int(self.calls > 500) * 99]", "line 9: IndexError"),
        ("pool.members[0].requests += 1", "line 8: .*keep state in the policy"),
        ("pool.members.sort()", "line 8: AttributeError"),
        ("return 0", "line 7: pick returned 0, and not a backend"),
        ("pass", "line 7: pick returned None"),
        ("return Wait()", "line 7: .*holds = True"),
        ("return Sample([])", "line 7: .*without a list"),
        ("return Sample([1])", "line 7: .*not in pool.members"),
    ],
)
def test_a_mistake_is_told_with_its_line(tmp_path, body, message):
    file = written(tmp_path, body)
    with pytest.raises(InputError, match=f"{re.escape(file)}, {message}"):
        simulate(EQUAL, Plan(file), 10**9)


HEAD = "from paceline_planner import Policy\n"
PICKS = "    def pick(self, plan, pool, rng):\n        return pool.members[0]\n"


@pytest.mark.parametrize(
    ("text", "member", "message"),
    [
        ("\nimport nowhere", "", "line 2: ModuleNotFoundError"),
        (HEAD, "", "no subclass"),
        (f"{HEAD}class A(Policy):\n{PICKS}class B(A): pass", "", "has the policies A, B; name one"),
        (f"{HEAD}class Mine(Policy):\n{PICKS}", ":Mien", "no policy 'Mien'"),
        (f"{HEAD}class A(Policy): pass", "", "no method pick"),
        (f"{HEAD}class A(Policy):\n    def pick(self, pool): pass", "", r"line 3: pick must take \(self, plan, pool"),
        (f"{HEAD}class A(Policy):\n    def __init__(self): 1 / 0\n{PICKS}", "", "line 3: ZeroDivisionError"),
        ("#" * 2**21, "", "too many bytes"),
    ],
    ids=range(8),
)
def test_a_file_that_cannot_be_used_is_refused_when_it_is_named(tmp_path, text, member, message):
    (tmp_path / "it.py").write_text(text)
    with pytest.raises(InputError, match=message):
        Goal(f"{tmp_path}/it.py{member}")


def test_a_name_in_a_file_replaces_no_built_in_policy(tmp_path):
    (tmp_path / "Random.py").write_text(f'{HEAD}class A(Policy):\n    name = "jsq"\n{PICKS}', "utf-8-sig")
    assert not Plan(str(tmp_path / "Random.py")).rule.compiled and Plan("jsq").rule.compiled
    with pytest.raises(InputError, match="built-in"):
        type("Mine", (Policy,), {"name": "jsq"})


def test_its_theory_is_used_and_checked(tmp_path):
    for number, (value, mean_s) in enumerate([("2 * system.load", 1.5), ("float('inf')", None)]):
        file = tmp_path / f"{number}.py"
        file.write_text(f"{HEAD}class A(Policy):\n{PICKS}    def theory(self, system): return {value}")
        found = theory.predict(replace(EQUAL, delay_s=0.1), Plan(str(file)))
        assert (found.stable, found.mean_s) == (bool(mean_s), approx(mean_s))
    (tmp_path / "bad.py").write_text(f"{HEAD}class A(Policy):\n{PICKS}    def theory(self, system): return 'x'")
    with pytest.raises(InputError, match="line 5: theory returned 'x'"):
        theory.predict(EQUAL, Plan(str(tmp_path / "bad.py")))


def test_a_path_starts_from_the_file_that_has_it_or_else_from_here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Sub").mkdir()
    written(tmp_path / "Sub", "return pool.members[0]", "In File.py")
    written(tmp_path, "return pool.members[0]", "typed.py")
    (tmp_path / "Sub/s.toml").write_text(
        f'compare = ["In File.py:Mine/local"]\n{THREE_SPEEDS}[[stages]]\nload = 0.1\nduration = 9'
    )
    (contender,) = scenario.load("Sub/s.toml").contenders()
    assert (contender.settings.policy, contender.settings.load_source) == ("Sub/In File.py:Mine", "local")
    assert scenario.load("Sub/s.toml", {"compare": ["typed.py"]}).compare == ("typed.py",)
    file = tmp_path / "Sub/c.toml"
    file.write_text('policy = "In File.py"\n[[backends]]\nurl = "127.0.0.1:1"')
    assert config.load(file).policy == str(tmp_path / "Sub/In File.py")
    assert config.load(file, {"policy": "typed.py"}).policy == "typed.py"


def test_an_installed_package_offers_one_by_its_entry_point_and_its_prints_spoil_no_json(tmp_path):
    written(tmp_path, "print('hello')\nreturn rng.choice(pool.members)", "offered.py")
    (info := tmp_path / "offered-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: offered\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[paceline.policies]\nLottery = offered:Mine\n")
    installed = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{os.environ['PYTHONPATH']}"}
    result = result_of(f"simulate {SMALL} --compare lottery,offered:Mine --requests 5000", env=installed)
    first, second = result["results"]
    assert (first["name"], first["mean_response_s"]) == ("lottery", second["mean_response_s"])


@pytest.mark.parametrize("command", ["simulate --compare jsq", "emulate --duration 1000s"])
def test_a_command_stops_at_a_mistake_and_leaves_its_folder_free(tmp_path, command):
    written(tmp_path, "return pool.members[7]")
    done = paceline(f"{command} {SMALL} --policy mine.py --out out", cwd=tmp_path)
    assert done.returncode == 2
    assert "paceline: mine.py, line 8: IndexError" in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.glob("out/*"))
