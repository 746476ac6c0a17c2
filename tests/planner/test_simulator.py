import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from paceline_planner import Fleet, Goal, Group, Plan, Sizes, System, finite, mean_field, optimise
from paceline_planner.capacity import Planner
from paceline_planner.curve import UNLIMITED
from paceline_planner.simulator import simulate
from support.reference import FINITE_FLEETS

FLEET = Fleet.from_ratio(4, 16, 5)


def agrees(result, expected, key="mean"):
    """Within four standard errors, of a run long enough for that to mean something."""
    assert result.intervals_s[key] < 0.04 * expected
    assert getattr(result, f"{key}_s") == approx(expected, abs=2 * result.intervals_s[key])


def test_mm1():
    result = simulate(System(Fleet((Group(1, 1.0),)), 0.7), Plan("random"), 2_000_000)
    for key, expected in (("mean", 1), ("p50", math.log(2)), ("p99", math.log(100))):
        agrees(result, expected / 0.3, key)
    assert result.utilisation["fast"] == approx(0.7, abs=0.005)
    assert result.queue_lengths["fast"][:3] == approx([0.3, 0.21, 0.147], abs=0.005)


@pytest.mark.parametrize(("group", "policy"), [(Group(1, 1.0, 4), "random"), (Group(4, 1.0), "hold")])
def test_mmc(group, policy):
    full = 3**4 / 24 / 0.25
    waits = full / (sum(3**n / math.factorial(n) for n in range(4)) + full)
    agrees(simulate(System(Fleet((group,)), 3.0), Plan(policy), 2_000_000), 1 + waits)


@pytest.mark.parametrize(
    "sizes",
    [Sizes.of("constant"), Sizes.of("lognormal", 2), Sizes.of("hyperexponential", 4), Sizes.measured([1, 1, 10])],
)
def test_mg1(sizes):
    agrees(simulate(System(Fleet((Group(1, 1.0),)), 0.6, sizes), Plan("random"), 3_000_000), 1 + 0.75 * (1 + sizes.cv2))


@pytest.mark.parametrize(("policy", "slots"), [("jiq", 1), ("jsq", 1), ("jiq", 4), ("jsq", 4)])
def test_large_fleets_reach_the_mean_field(policy, slots):
    system = System.at_load(Fleet.from_ratio(200, 800, 5, slots), 0.8)
    plan = Plan(policy, 2, 2, 0.8, 0.9)
    simulated, limit = simulate(system, plan, 3_000_000), mean_field.solve(system, plan)
    assert (simulated.mean_s, simulated.p50_s, simulated.p99_s) == approx(
        (limit.mean_s, limit.p50_s, limit.p99_s), rel=0.02
    )
    assert simulated.queue_lengths["slow"][:3] == approx(limit.queue_lengths["slow"][:3], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("row", FINITE_FLEETS, ids=str)
def test_predictions_for_finite_fleets(row):
    policy, k_fast, k_slow, load, p_fast, p_slow, mean, p99 = row
    system = System.at_load(Fleet.from_ratio(k_fast, k_slow, 5), load)
    _, prediction = finite.solve(system, Goal(policy, p_fast=p_fast, p_slow=p_slow))
    assert prediction.mean_s == approx(mean, rel=0.03)
    assert prediction.p99_s == approx(p99, rel=0.06)


@pytest.mark.slow
def test_refining_beats_the_formula_at_high_load():
    system = System.at_load(FLEET, 0.9)
    assert 2.0 < simulate(system, finite.best_plan(system, Goal("jsq")), 20_000_000, seed=7).mean_s <= 2.10


@pytest.mark.parametrize(("load", "mean"), [(0.3, 0.40), (0.54, 0.66), (0.74, 0.90), (0.9, 1.24)])
def test_hold_finds_the_best_threshold(load, mean):
    plan, prediction = finite.solve(System.at_load(FLEET, load), Goal(), effort=0.5)
    assert (plan.policy, prediction.mean_s) == ("hold", approx(mean, rel=0.03))


def test_a_round_trip_is_hidden_when_that_pays():
    system = replace(System.at_load(FLEET, 0.9), delay_s=0.08)
    plan = finite.best_plan(system, Goal("hold"), 0.3)
    assert simulate(system, plan).cost() < 0.9 * simulate(system, replace(plan, ahead=None)).cost()


def test_mean_and_p99_pull_apart():
    system = System.at_load(FLEET, 0.5)
    by_mean, by_p99 = (finite.solve(system, Goal(objective=o), effort=0.5)[1] for o in ("mean", "p99"))
    assert by_mean.mean_s < by_p99.mean_s
    assert by_p99.p99_s < by_mean.p99_s


def test_several_dispatchers_need_probes():
    system = replace(System.at_load(FLEET, 0.74), dispatchers=8)
    assert simulate(system, Plan()).mean_s == approx(1.111, rel=0.02)
    assert simulate(replace(system, probing=False), Plan()).cost() > 1.5 * 1.111
    assert finite.best_plan(system, effort=0.1).policy == "sed"


def test_an_unstable_run_gives_no_number():
    system = System.at_load(FLEET, 0.8)
    assert simulate(system, Plan("jsq-d", d=2)).mean_s is None
    assert simulate(system, optimise.best_plan(system, Goal("jiq", 1, 1))).stable


def test_given_arrivals_and_delay():
    responses = np.zeros(3)
    system = System(Fleet((Group(1, 2.0),)), 0.1, delay_s=0.5)
    simulate(system, Plan("random"), arrivals_s=[0, 1, 10], sizes=[1, 1, 0.5], warm_up=0, responses_s=responses)
    assert responses.tolist() == approx([2.5, 3.5, 1.5])


def test_capacity_questions_against_mm1():
    planner, system = Planner(Goal("jiq", 1, 1), "mean-field"), System(Fleet((Group(10, 1.0),)), 9.0)
    assert planner.highest_rate_per_s(system, 4.0) == approx(7.5, rel=0.005)
    assert planner.highest_rate_per_s(system, 0.9) is None
    assert [planner.backends_needed(system, target, 0) for target in (11, 2.01, 0.9)] == [0, 8, None]
    assert not planner.without_slow(System.at_load(FLEET, 0.6)).stable


@pytest.mark.parametrize(
    ("group", "sizes"),
    [
        (Group(1, 1.0, 3, drag=0.2), Sizes()),
        (Group(1, 1.0, 100), Sizes()),
        (Group(1, 1.0, 2, threads=5), Sizes()),
        (Group(1, 1.0, 2, drag=0.1, threads=UNLIMITED), Sizes.of("constant")),  # sharing makes sizes not matter
    ],
)
def test_a_curve_against_its_birth_and_death_chain(group, sizes):
    rate = 0.7 * group.capacity_per_s
    weights = np.cumprod([1] + [rate / group.curve.rate_per_s(n) for n in range(1, 400)])
    result = simulate(System(Fleet((group,)), rate, sizes), Plan("random"), 2_000_000)
    agrees(result, np.average(range(400), weights=weights) / rate)
    assert result.utilisation["fast"] == approx(0.7, abs=0.005)


def test_an_overloaded_backend_that_shares_gives_no_number():
    fleet = Fleet((Group(1, 1.0, 16, threads=UNLIMITED), Group(1, 1.0, 2, threads=UNLIMITED)))
    assert not simulate(System.at_load(fleet, 0.5), Plan("jsq-d", d=1), 100_000).stable
