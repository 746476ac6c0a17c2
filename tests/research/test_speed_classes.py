"""JIQ and JSQ on any number of speed classes."""

import asyncio
import itertools
import math
import random
from dataclasses import replace

import pytest
from pytest import approx

from paceline_dispatcher.settings import config
from paceline_planner import Fleet, Goal, Group, InputError, Plan, System, mean_field, optimise
from paceline_planner.simulator import simulate
from paceline_plugins.haproxy.configuration import for_plugin
from support import paceline, result_of, until
from support.policies import THREE_SPEEDS, three_speeds


@pytest.fixture
def three(tmp_path):
    (tmp_path / "three.toml").write_text(THREE_SPEEDS)
    return tmp_path / "three.toml"


def test_three_classes_have_the_published_response_times(three):
    result = result_of("plan", three, "--policy jiq --query 1,1,1 --safe --model mean-field --load 0.5,0.8")
    unit_s = 12 / result["capacity_per_s"]
    assert [each["mean_response_s"] / unit_s for each in result["results"]] == approx([1.1872, 2.3476], rel=1e-3)
    assert (result["p_idle"], result["p_queue"]) == ([1, 1, 1], approx([5 / 8, 2 / 8, 1 / 8]))


def test_three_groups_are_three_classes_and_an_average_is_never_silent(three):
    apart = result_of("plan", three, "--model mean-field --load 0.7")
    assert (apart["query"], list(apart["utilisation"])) == ([2, 2, 2], ["class1", "class2", "class3"])
    assert "notes" not in apart
    for command in ("plan --model mean-field", "simulate --model mean-field --requests 9000"):
        merged = result_of(command, three, "--load 0.7 --query 2,2")
        assert "(150.0 ms, 300.0 ms) of the class slow as their average" in merged["notes"][0]


def test_two_classes_give_the_papers_results_by_either_set_of_equations():
    rng = random.Random(1)
    stable = 0
    for _ in range(150):
        fleet = Fleet.from_ratio(rng.randint(1, 9), rng.randint(1, 9), rng.uniform(1.1, 10), rng.choice([1, 1, 3]))
        system = System.at_load(fleet, rng.uniform(0.05, 0.95))
        policy, d = rng.choice(["jiq", "jsq"]), (rng.randint(1, 5), rng.randint(1, 5))
        p_fast = rng.random()
        p_slow = rng.uniform(1 - p_fast, 1)  # below that there can be two equilibria
        paper = mean_field.solve(system, Plan(policy, *d, p_fast, p_slow))
        general = mean_field.solve(system, Plan(policy, query=d, p_idle=(1, p_slow), p_queue=(p_fast, 1 - p_fast)))
        assert (general.cost(), general.cost("p99")) == approx((paper.cost(), paper.cost("p99")), rel=1e-6)
        stable += paper.stable
    assert 50 < stable < 150
    assert Goal("jsq", query=(3, 1)) == Goal("jsq", 3, 1)


FOUR = Fleet((Group(200, 0.3, 2), Group(300, 0.7), Group(200, 1.5, 3), Group(400, 4.0)))


@pytest.mark.parametrize("policy", ["jiq", "jsq"])
@pytest.mark.parametrize("query", [(2, 1, 3, 1), (2, 0, 2, 1)])
def test_a_large_simulated_fleet_follows_the_mean_field(policy, query):
    plan = Plan(policy, query=query, p_idle=(1, 0.7, 0.9, 0.4), p_queue=(0.5, 0.2, 0.25, 0.05))
    system = System.at_load(FOUR, 0.6)
    formula, simulated = mean_field.solve(system, plan), simulate(system, plan, 1_500_000)
    assert (simulated.mean_s, simulated.p99_s) == approx((formula.mean_s, formula.p99_s), rel=0.02)
    for name, lengths in formula.queue_lengths.items():
        assert simulated.queue_lengths[name][:2] == approx(lengths[:2], abs=0.01)


@pytest.mark.parametrize("load", [0.3, 0.7, 0.95])
def test_no_plan_on_a_grid_beats_the_optimiser(load):
    system = System.at_load(three_speeds(5), load)
    best = optimise.best_plan(system, Goal("jiq", query=(2, 1, 2)))
    steps = [0, 0.25, 0.5, 0.75, 1]
    grid = (
        replace(best, p_idle=(1, a, b), p_queue=(c, (1 - c) * d, (1 - c) * (1 - d)))
        for a, b, c, d in itertools.product(steps, repeat=4)
    )
    assert mean_field.cost(system, best) <= min(mean_field.cost(system, plan) for plan in grid) * (1 + 1e-6)


def test_the_safe_plan_is_stable_on_any_fleet_and_the_best_is_no_worse():
    rng = random.Random(2)
    for _ in range(12):
        count = rng.randint(3, 5)
        fleet = Fleet(tuple(Group(rng.randint(1, 50), rng.uniform(0.1, 3), rng.choice([1, 4])) for _ in range(count)))
        system = System.at_load(fleet, rng.choice([0.01, 0.5, 0.9, 0.995]))
        goal = Goal(rng.choice(["jiq", "jsq"]), query=tuple(rng.choice([1, 2, 3, 20]) for _ in range(count)))
        safe, best = (mean_field.cost(system, optimise.best_plan(system, replace(goal, safe=s))) for s in (True, False))
        assert best <= safe * (1 + 1e-9) < math.inf


def test_a_query_of_every_backend_finds_an_idle_one():
    system = System.at_load(three_speeds(5), 0.9)
    plan = optimise.best_plan(system, Goal("jiq", query=(10**9,) * 3, safe=True))
    # The two quicker classes are full, and the slowest takes the rest. Nothing waits.
    assert mean_field.cost(system, plan) == approx((1 + 1 + 0.2) / 3 / 0.9, rel=1e-3)


def test_classes_part_at_the_widest_gaps():
    fleet = Fleet(tuple(Group(1, time_s) for time_s in (1.0, 1.1, 2.4, 2.6, 2.7, 5.0)))
    assert fleet.class_of(3) == [0, 0, 1, 1, 1, 2]
    assert Fleet((Group(3, 1.0),)).by_class(3)[1:] == [[], []]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--query 1,1,1,1", "has 4 classes, and the fleet has only 3"),
        ("--query 0,0,0", "samples no backend"),
        ("--query 1,x,1", "query"),
        ("--query 1,1,1 --policy hold", "not to hold"),
        ("--query 1,1,1 --p-fast 1", "for two speed classes"),
        ("--query 1,1,1 --d 3", "give query, or else"),
        ("--safe --policy sed", "safe sets the probabilities"),
        ("--query 1,1,1 --compare hold,random", "query would do nothing"),
    ],
)
def test_mistakes_are_named(three, flags, message):
    done = paceline("simulate", three, "--load 0.5", flags)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr


def test_haproxy_refuses_what_its_module_cannot_do():
    with pytest.raises(InputError, match="two speed classes"):
        for_plugin(config.load(None, {"query": "2, 1, 1", "backends": [{"url": "127.0.0.1:1"}]}))


async def test_a_dispatcher_learns_three_classes_and_plans_for_them(rig):
    workers = [await rig.worker(service_s, draw_size=lambda: 1.0) for service_s in (0.04, 0.005, 0.015) for _ in "ab"]
    dispatcher = await rig.dispatcher(*workers, query=[2, 1, 1], safe=True, model="mean-field", planning=True)

    async def learned():
        await asyncio.gather(*(rig.statuses(2) for _ in range(6)))
        status = dispatcher.status()
        classes = [backend["class"] for backend in status["backends"]]
        return classes == [f"class{n}" for n in (3, 3, 1, 1, 2, 2)] and status["plan_source"] == "analytic" and status

    status = await until(learned, 90)
    assert (status["policy"], status["plan"]["query"]) == ("jsq", [2, 1, 1])
    assert status["plan"]["p_queue"] == sorted(status["plan"]["p_queue"], reverse=True)
    assert [each["backends"] for each in status["classes"].values()] == [2, 2, 2]
