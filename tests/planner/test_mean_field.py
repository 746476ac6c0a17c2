import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from paceline_planner import Fleet, Goal, InputError, Plan, Sizes, System, mean_field, optimise
from support.reference import PAPER_TABLE


def system(load, k_fast=4, k_slow=16, ratio=5, slots=1, sizes=None):
    return System.at_load(Fleet.from_ratio(k_fast, k_slow, ratio, slots), load, sizes)


@pytest.mark.parametrize("row", PAPER_TABLE, ids=lambda row: f"{row[0]}-{row[1]}")
def test_the_papers_table(row):
    policy, load = row[:2]
    for choose, (p_fast, p_slow, mean) in ((optimise.best_plan, row[2:5]), (optimise.heuristic_plan, row[5:])):
        plan = choose(system(load), Goal(policy))
        assert mean_field.solve(system(load), plan).mean_s == approx(mean, abs=0.001)
        assert plan.p_slow == approx(p_slow, abs=0.001)
        assert round(abs(plan.p_fast - (1 if p_fast is None else p_fast)), 9) <= 0.001


@pytest.mark.parametrize(
    ("policy", "fleet", "splits"),
    [
        ("jiq", (1, 1, 1.1), [(1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (3, 4), (3, 5)]),
        ("jsq", (1, 1, 1.1), [(1, 1), (2, 1), (2, 2), (2, 3), (3, 3), (3, 4), (3, 5)]),
        ("jiq", (1, 4, 10), [(d, 1) for d in range(1, 8)]),
        ("jsq", (1, 4, 10), [(d, 1) for d in range(1, 8)]),
    ],
)
def test_the_papers_best_splits(policy, fleet, splits):
    plans = [optimise.best_plan(system(0.8, *fleet), Goal(policy, d=d)) for d in range(2, 9)]
    assert [(plan.d_fast, plan.d_slow) for plan in plans] == splits


def test_one_probe_is_a_random_split_with_the_square_root_rule():
    it = system(0.8)
    fast, slow = (1 / group.service_s for group in it.fleet.groups)
    optimum = ((0.2 * math.sqrt(fast) + 0.8 * math.sqrt(slow)) ** 2 / (1 - 0.8) - 1) / 0.8
    assert mean_field.cost(it, optimise.best_plan(it, Goal("jiq", d=1))) == approx(optimum, rel=1e-6)


systems = st.builds(
    system, st.floats(0.01, 0.999), st.integers(1, 20), st.integers(1, 20), st.floats(1, 20), st.integers(1, 4)
)
samples, chances = st.integers(1, 6), st.floats(0, 1)
seeded = settings(derandomize=True, deadline=None, max_examples=150)


@seeded
@given(systems, samples, samples, chances, chances)
def test_work_is_conserved_and_jsq_is_never_worse(it, d_fast, d_slow, p_fast, p_slow):
    jiq, jsq = (mean_field.solve(it, Plan(policy, d_fast, d_slow, p_fast, p_slow)) for policy in ("jiq", "jsq"))
    assert jsq.cost() <= jiq.cost() * (1 + 1e-9)
    if jsq.stable:
        assert sum(g.capacity_per_s * jsq.utilisation[g.label] for g in it.fleet.groups) == approx(it.rate_per_s)


@seeded
@given(systems, samples, samples, st.sampled_from(["jiq", "jsq"]))
def test_theorem_1_is_stable_and_the_optimum_no_worse(it, d_fast, d_slow, policy):
    safe = mean_field.cost(it, Plan(policy, d_fast, d_slow, it.fleet.fast_share(), 1.0))
    assert mean_field.cost(it, optimise.best_plan(it, Goal(policy, d_fast, d_slow))) <= safe * (1 + 1e-9) < math.inf


@pytest.mark.parametrize("load", [0.3, 0.6, 0.9])
@pytest.mark.parametrize("policy", ["jiq", "jsq"])
def test_no_point_off_the_searched_path_is_better(policy, load):
    it = system(load, 3, 7, 3)
    grid = min(mean_field.cost(it, Plan(policy, 2, 3, f / 12, s / 12)) for f in range(13) for s in range(13))
    assert mean_field.cost(it, optimise.best_plan(it, Goal(policy, 2, 3))) <= grid + 1e-9


def test_variability_changes_the_best_plan():
    uneven = system(0.34, sizes=Sizes.of(cv2=4))
    assert mean_field.cost(uneven, optimise.best_plan(system(0.34), Goal("jiq"))) == approx(0.884, abs=0.002)
    plan = optimise.best_plan(uneven, Goal("jiq"))
    assert (plan.p_slow, mean_field.cost(uneven, plan)) == approx((1, 0.684), abs=0.001)


def test_a_second_equilibrium_is_flagged():
    prediction = mean_field.solve(system(0.5, 1, 1, 10), Plan("jsq", 2, 4, 0, 0.2))
    assert (prediction.utilisation["slow"], prediction.other_rho_slow) == approx((0.307, 0.938), abs=0.001)


@pytest.mark.parametrize("counts", [(5, 0), (0, 5)])
def test_one_class_with_one_probe_is_mm1(counts):
    prediction = mean_field.solve(system(0.75, *counts), Plan("jiq", 1, 1))
    assert (prediction.mean_s, prediction.p99_s) == approx((4, 4 * math.log(100)))
    assert next(iter(prediction.queue_lengths.values()))[:2] == approx([0.25, 0.1875])


def test_overload_has_no_response_time():
    assert mean_field.solve(system(1.0), optimise.best_plan(system(1.0))).describe()["mean_response_s"] is None


@pytest.mark.parametrize(
    "build",
    [lambda: system(math.nan), lambda: system(0.5, 0, 0), lambda: Plan(p_slow=2), lambda: Goal("hold", p_slow=1)],
)
def test_nonsense_is_refused(build):
    with pytest.raises(InputError):
        build()
