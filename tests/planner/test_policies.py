"""The registry: what it takes to add a policy, and that nothing else knows policies by name."""

import ast
import os
import shutil
import subprocess
import sys

import pytest
from pytest import approx

from paceline_planner import Fleet, Plan, System
from paceline_planner.kernel.rules import BRANCHES
from paceline_planner.plan import AUTO, POLICIES
from paceline_planner.simulator import simulate
from support import ROOT, result_of, sources


def test_the_kernel_has_a_branch_for_each_built_in_policy():
    assert {name for name, rule in POLICIES.items() if rule.compiled} == set(BRANCHES)


def test_no_code_outside_the_registry_compares_a_policys_name():
    names, found = {AUTO, *POLICIES} - {"random"}, []  # HAProxy has a `random` of its own
    for path, tree in sources():
        if path.name == "plan.py" or path.parent.name in ("policies", "kernel"):
            continue
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare | ast.MatchValue):
                words = {getattr(part, "value", None) for part in ast.walk(node) if isinstance(part, ast.Constant)}
                found += [f"{path.name}:{node.lineno}"] * bool(words & names)
    assert not found


@pytest.mark.slow
def test_a_simulation_changes_policy_with_the_stage(tmp_path):
    fleet = "".join(f'[[workers]]\ncount = {n}\nservice_time = "{ms}ms"\n' for n, ms in ((4, 20), (16, 100)))
    stages = "".join(f"[[stages]]\nduration = 60\nload = {load}\n" for load in (0.1, 0.85))
    (tmp_path / "s.toml").write_text(fleet + stages)
    planned, simulated = (result_of(c, tmp_path / "s.toml", "--delay 10ms") for c in ("plan", "simulate"))
    assert planned["stages"][0]["policy"] != planned["stages"][1]["policy"]
    for plan, run in zip(planned["stages"], simulated["stages"], strict=True):
        assert run["mean_response_s"] == approx(plan["mean_response_s"], rel=0.1)


@pytest.mark.slow
def test_the_compiled_kernel_follows_a_change_in_a_module_that_it_uses(tmp_path):
    script = (
        "from paceline_planner import *; from paceline_planner.simulator import simulate;"
        "print(simulate(System(Fleet((Group(99, 1.0),)), 1.0, Sizes.of('constant')), Plan('hold'), 100).mean_s)"
    )
    simulate(System.at_load(Fleet.from_ratio(1, 1, 2), 0.5), Plan(), 100)  # so that there is a cache to copy
    copy = shutil.copytree(ROOT / "planner/paceline_planner", tmp_path / "paceline_planner")

    def mean_s():
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return float(subprocess.check_output([sys.executable, "-c", script], env=environment))

    assert mean_s() == approx(1)
    (copy / "sizes.py").write_text((copy / "sizes.py").read_text().replace("    return 1.0\n", "    return 2.0\n"))
    assert mean_s() == approx(2)
