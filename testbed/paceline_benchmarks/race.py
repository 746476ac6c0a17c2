"""Draws the README's picture."""

from pathlib import Path

from paceline_benchmarks.common import print_table, run
from paceline_testbed.reports import charts, figures
from paceline_testbed.scenarios.scenario import load


def race(file: str = "docs/race.svg") -> None:
    done = run(**load("race").model_dump(by_alias=True, exclude_unset=True))
    figure = figures.comparison(done)
    assert figure
    charts.save(figure, Path(file))
    rows = ([each.name, *(f"{1000 * (s.mean_response_s or 0):.0f}" for s in each.stages)] for each in done.results)
    print_table(["Contender", *(f"Mean at load {stage.load}, ms" for stage in done.scenario.stages)], rows)
