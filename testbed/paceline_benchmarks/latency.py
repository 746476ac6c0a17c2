"""Live latency against predictions. Times are in units of the fleet's mean service time."""

import itertools
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

from paceline_benchmarks.common import print_table, run, workers
from paceline_planner import Fleet, Goal, System, finite, optimise
from paceline_testbed.results.figures import Figures

FIRST = ((4, 5.0, 1), (16, 1.0, 1))


def _stages(fields: dict[str, Any]) -> dict[str, list[Figures]]:
    return {result.name: result.stages for result in run(**fields).results}


def _together(scenarios: Sequence[dict[str, Any]], at_once: int) -> list[dict[str, list[Figures]]]:
    """Each leaves the cores mostly idle, so a few can run at a time."""
    with ProcessPoolExecutor(at_once, get_context("spawn")) as pool:
        return list(pool.map(_stages, scenarios))


def _steady(
    unit_s: float, load: float, duration_s: float, groups: Sequence[tuple[int, float, int]] = FIRST, **more: Any
) -> dict[str, Any]:
    """A scenario whose clock makes the unit 1."""
    stages = [{"duration": duration_s / unit_s, "load": load}]
    return {"workers": workers(1, *groups), "speedup": 1 / unit_s, "stages": stages, **more}


def _mean(figures: Figures) -> str:
    return f"{figures.mean_response_s:.3f} ± {figures.interval_s:.3f}"


def _gap(a: float | None, b: float | None) -> str:
    return f"{a / b - 1:+.0%}" if a and b else "–"


def reference() -> None:
    """JSQ-(2,2) with one process for each worker, against the paper's plan simulated with no overhead at all."""
    cases = list(itertools.product((0.54, 0.74), (1, 3)))
    rows = []
    scenarios = [_steady(0.4, load, 110, policy="jsq", dispatchers=count, warm_up=25) for load, count in cases]
    for (load, count), result in zip(cases, _together(scenarios, 4), strict=True):
        system = System.at_load(Fleet.from_ratio(4, 16, 5), load)
        figures = result["jsq"][0]
        ideal = finite.predict(system, optimise.best_plan(system, Goal("jsq")), effort=10).cost()
        rows.append([load, count, _mean(figures), f"{ideal:.3f}", _gap(figures.mean_response_s, ideal)])
    print_table(("Load", "Dispatchers", "Measured", "Simulated without overhead", "Gap"), rows)


def accuracy() -> None:
    cases = list(itertools.product((2, 4), (1, 4), (1, 4), (0.3, 0.6, 0.85)))
    rows = []
    scenarios = []
    for k, slots, cv2, load in cases:
        unit_s = max(0.15, 5 * k * slots * load / 70)
        scenarios.append(_steady(unit_s, load, 60, ((k, 5, slots), (4 * k, 1, slots)), cv2=cv2, processes=1))
    for (k, slots, cv2, load), result in zip(cases, _together(scenarios, 6), strict=True):
        f = result["auto"][0]
        measured, predicted = f.mean_response_s or 0.0, f.predicted_mean_s or 0.0
        missed = abs(predicted - measured) > max(0.1 * measured, f.interval_s or 0.0)
        gap = _gap(predicted, measured) + " miss" * missed
        rows.append([5 * k, slots, cv2, load, _mean(f), f"{predicted:.3f}", gap])
    print_table(("Workers", "Slots", "cv²", "Load", "Measured", "Predicted", "Gap"), rows)


def large() -> None:
    f = _stages(_steady(0.8, 0.74, 35, ((40, 5, 1), (160, 1, 1)), policy="jsq", warm_up=15))["jsq"][0]
    row = [_mean(f), f"{f.mean_field_mean_s:.3f}", _gap(f.mean_response_s, f.mean_field_mean_s)]
    print_table(("Measured on 200 workers", "Mean-field", "Gap"), [row])
