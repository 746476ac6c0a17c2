"""The parts of benchmarks that decide whether their figures mean anything."""

import asyncio
import subprocess

import pytest

from paceline_benchmarks import conditions, overload
from paceline_benchmarks.resources import ask_distinct_paths
from paceline_dispatcher.routing.traffic.classes import name_of
from paceline_testbed.running import peers
from paceline_testbed.scenarios.contenders import LEAST_TIME
from support import missing, need
from support.sockets import reply


async def test_distinct_paths_do_not_fold(rig, processes):
    need("wrk")
    origin = await rig.origin(reply(200))
    await asyncio.to_thread(ask_distinct_paths, processes, origin.port, 1000, 1200)
    names = {name_of(*head.split()[:2]) for head in origin.heads}
    assert 200 <= len(names) == len(origin.heads) <= 200 + 32


async def test_distinct_paths_must_be_served(rig, processes):
    need("wrk")
    origin = await rig.origin(reply(503))
    with pytest.raises(subprocess.CalledProcessError):
        await asyncio.to_thread(ask_distinct_paths, processes, origin.port, 0, 200)


def test_words_choose_overload_cases_contenders_and_seeds():
    cases, contenders, seeds = overload.chosen(["pools/retry", "1s", "auto", "2", "13"])
    assert [case.name for case in cases] == ["pools/1.5x/retry", "pools/3x/retry", "pools/2x/1s"]
    assert (contenders, seeds) == (["auto"], [2, 13])
    assert overload.chosen([]) == (list(overload.CASES), list(overload.CONTENDERS), [1])
    with pytest.raises(SystemExit, match="'pool' is no seed"):
        overload.chosen(["pool"])


def test_every_overload_case_has_its_peak_where_goodput_is_read():
    for case in overload.CASES:
        stages = case.scenario().stages
        assert (stages[-3].load, stages[-2].duration, len(stages)) == (case.load, 10, 3 if case.cold else 4)


def test_an_overload_case_runs(capsys):
    need("haproxy")
    (case,), _, _ = overload.chosen(["pools/3x/once"])
    outcome = overload.measure(case, "haproxy-first", 1, shortened=0.04)
    assert outcome.refused > 0 < outcome.goodput < 1.5  # three times the capacity came
    overload.print_outcomes({case.name: {"haproxy-first": [outcome]}})
    assert f"| pools/3x/once | {outcome.goodput:.2f} |" in capsys.readouterr().out


@pytest.mark.slow
def test_a_condition_runs_and_leaves_out_the_polls():
    need("haproxy")
    assert peers.binary(LEAST_TIME) or missing(LEAST_TIME)
    outcome = conditions.measure("polls", conditions.CONDITIONS["polls"], 1, length_s=3)
    assert outcome.failed == dict.fromkeys(("auto", *conditions.PEERS), 0)
    assert all(0.05 < mean_s < 2 for mean_s in outcome.means_s.values())  # a poll takes 2 to 8 s
