"""Response times for each request class."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from paceline_planner import Plan, Prediction, System
from paceline_planner.simulator import simulate
from paceline_testbed.scenarios.mix import RequestClass
from paceline_testbed.scenarios.workload import Indices, drawn
from paceline_testbed.traces.cells import Floats

ClassFigures = dict[str, Any]


def by_class(mix: Sequence[RequestClass], classes: Indices, responses_s: Floats) -> list[ClassFigures]:
    """`classes` has an index into `mix` for each response. A class with no responses has no times."""
    figures = []
    for index, kind in enumerate(mix):
        times = responses_s[classes == index]
        mean_s = float(times.mean()) if len(times) else None
        p99_s = float(np.quantile(times, 0.99)) if len(times) else None
        figures.append(kind._asdict() | {"mean_response_s": mean_s, "p99_response_s": p99_s})
    return figures


def long_run(
    mix: Sequence[RequestClass], system: System, plan: Plan, requests: int = 1_000_000, seed: int = 0
) -> tuple[Prediction, list[ClassFigures]]:
    """A steady system's figures, for all requests and for each class, from one simulation."""
    if not mix:
        return simulate(system, plan, requests, seed), []
    rng = np.random.default_rng(seed)
    classes = rng.choice(len(mix), requests, p=[kind.share for kind in mix])
    sizes = drawn(system.sizes, requests, seed) * np.array([kind.cost for kind in mix])[classes]
    responses_s = np.zeros(requests)
    warm_up = requests // 10
    result = simulate(system, plan, seed=seed, sizes=sizes, classes=classes, warm_up=warm_up, responses_s=responses_s)
    measured = slice(warm_up if result.stable else requests, None)
    return result, by_class(mix, classes[measured], responses_s[measured])


def entry(figures: list[ClassFigures]) -> dict[str, list[ClassFigures]]:
    """For a result's JSON, which has the key only if the scenario has request classes."""
    return {"request_classes": figures} if figures else {}
