"""The size distributions that come from scipy."""

import random

import pytest
from pytest import approx
from scipy import stats

from paceline_planner import Fleet, Group, InputError, Plan, Sizes, System
from paceline_planner.simulator import simulate
from paceline_testbed.running.processes import python
from support import get

CASES = [("erlang", 0.25), ("gamma", 3), ("weibull", 0.3), ("weibull", 5), ("pareto", 4)]


@pytest.mark.parametrize(("kind", "cv2"), CASES)
def test_one_server_waits_as_pollaczek_and_khinchine_say(kind, cv2):
    system = System.at_load(Fleet((Group(1, 1.0),)), 0.5, Sizes.of(kind, cv2))
    assert simulate(system, Plan("random"), 3_000_000).mean_s == approx(1 + (1 + cv2) / 2, rel=0.02)


@pytest.mark.parametrize(
    ("kind", "cv2", "known"),
    [("erlang", 0.33, stats.erlang(3, scale=1 / 3)), ("gamma", 2, stats.chi2(1)), ("weibull", 1, stats.expon())],
)
def test_drawn_sizes_have_the_distribution(kind, cv2, known):
    draw = Sizes.of(kind, cv2).sampler(random.Random(1))
    assert stats.kstest([draw() for _ in range(20_000)], known.cdf).pvalue > 0.01


def test_pareto_sizes_are_bounded_and_have_a_power_tail():
    draw = Sizes.of("Pareto", 4).sampler(random.Random(1))
    sizes = [draw() for _ in range(100_000)]
    low, ratio = min(sizes), Sizes.of("pareto", 4).quantiles[-1] / min(sizes)
    assert 50 < ratio < 500
    assert stats.kstest(sizes, stats.truncpareto(1.1, ratio, scale=low).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("kind", "cv2", "message"), [("erlang", 0.4, "use gamma"), ("gamma", 0, "at least 0.001"), ("pareto", None, "need")]
)
def test_mistakes_are_named(kind, cv2, message):
    with pytest.raises(InputError, match=message):
        Sizes.of(kind, cv2)


async def test_a_worker_draws_them_without_loading_scipy(processes):
    flags = "worker --listen 0 --service-time 2ms --sizes erlang --cv2 0.001 --json"
    child = processes.start(python("paceline", *flags.split()))
    (url,) = (await processes.announcement(child)).values()
    assert (await get(url))["size"] == approx(1, abs=0.2)
    with open(f"/proc/{child.pid}/maps") as maps:
        assert "scipy" not in maps.read()
