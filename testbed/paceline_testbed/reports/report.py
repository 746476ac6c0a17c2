"""A run's report: one HTML file that needs nothing else."""

from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from paceline_planner.errors import counted
from paceline_planner.units import show, show_share
from paceline_testbed.emulate import Run
from paceline_testbed.reports import page, sweep, tidy
from paceline_testbed.reports.figures import FIGURES
from paceline_testbed.results.classes import ClassFigures
from paceline_testbed.results.figures import Figures
from paceline_testbed.results.goodput import Goodput
from paceline_testbed.running.folder import Folder
from paceline_testbed.scenarios.clients import Clients

COLUMNS = ("Contender", "Load", "Served", "Measured mean", "Predicted", "Simulated", "Mean-field", "p99", "Plan")
GOODPUT_COLUMNS = ("Contender", "Stage", "Served", "Replies/s", "Of capacity", "Hung up", "Refused", "Retries")
_GOODPUT = (
    "Replies/s is the goodput: the replies that reached a waiting client during the stage. Of capacity compares that "
    "with what the fleet can finish. The other columns concern the requests that began in the stage. Hung up and "
    "Refused say how the last attempt ended: the client left, or got a 5xx or 429."
)
_MEASURED = (
    "Measured times are of the requests that were served, from when each was due, without the warm-up; "
    "± is the 95% interval by batch means."
)
_MODELLED = (
    "Predicted is the long-run mean for this fleet and plan. Simulated replays this run's own requests. "
    "Mean-field is the formula of Gardner et al. (2020) for very large fleets, or a policy's own. "
    "All three count the measured overhead."
)


def _with_interval(mean_s: float | None, interval_s: float | None) -> str:
    return show(mean_s) + (f" ± {interval_s / mean_s:.0%}" if mean_s and interval_s else "")


def _class_row(name: str, kind: ClassFigures) -> list[str]:
    means = [show(kind[key]) for key in ("mean_response_s", "predicted_mean_s", "simulated_mean_s")]
    served = f"all but {kind['failures']:,}" if kind["failures"] else "100%"
    return [f"{name}: {kind['name']}", "–", served, *means, "–", show(kind["p99_response_s"]), "–"]


def rows(run: Run) -> list[list[str]]:
    """The table of results, for the report and the terminal: a row for each contender, stage and request class."""

    def row(name: str, f: Figures) -> list[str]:
        return [
            name,
            f"{f.load:.2f}" if f.load else "–",
            show_share(f.served_share),
            _with_interval(f.mean_response_s, f.interval_s),
            show(f.predicted_mean_s),
            _with_interval(f.simulated_mean_s, f.simulated_interval_s),
            show(f.mean_field_mean_s),
            show(f.p99_response_s),
            f.plan or "–",
        ]

    table = []
    for result in run.results:
        for stage in result.stages if len(result.stages) > 1 else [result.whole]:
            table.append(row(result.name, stage))
            table += [_class_row(result.name, kind) for kind in stage.request_classes]
    return table


def _goodput_row(name: str, stage: str, found: Goodput) -> list[str]:
    rates = (found.goodput_per_s, ".1f"), (found.goodput_over_capacity, ".0%")
    counts = found.left, found.refused, found.retries
    shown = ["–" if value is None else format(value, form) for value, form in rates]
    return [name, stage, show_share(found.served_share), *shown, *(f"{count:,}" for count in counts)]


def goodput_rows(run: Run) -> list[list[str]]:
    """What the clients got, for the report and the terminal: a row for each stage, and one for the whole run."""
    table = []
    for result in run.results:
        for stage, span in zip(result.stages, run.work.spans, strict=False):
            level = counted(span.users, "user") if span.users else f"{span.rate_per_s:.4g}/s"
            table.append(_goodput_row(result.name, f"{level} from {stage.start_s:g} s", stage.goodput))
        if len(result.stages) > 1:
            table.append(_goodput_row(result.name, "whole run", result.whole.goodput))
    return table


def _goodput_section(run: Run) -> str:
    table = page.table(GOODPUT_COLUMNS, goodput_rows(run))
    return page.section("What the clients got", table, page.paragraph(_GOODPUT, soft=True))


def _about_clients(clients: Clients) -> list[str]:
    facts = ["clients wait " + " to ".join(map(show, sorted(set(clients.timeout))))] if clients.timeout else []
    return facts + ([f"clients try up to {1 + clients.retries} times"] if clients.retries else [])


def write(run: Run) -> Path:
    scenario = run.scenario
    facts = [
        scenario.summary(),
        counted(scenario.dispatchers, "dispatcher"),
        "" if scenario.has_users else counted(len(run.work.due_s), "request"),
        *_about_clients(scenario.clients),
        f"seed {scenario.seed}",
    ]
    facts.append(f"sizes: {run.work.distribution.kind}, cv² {run.work.distribution.cv2:.2g}")
    facts += [f"{kind.name}: {kind.share:.1%} at cost {kind.cost:.3g}" for kind in run.work.mix]
    facts += [f"run at {scenario.speedup:.3g} times the speed shown"] if scenario.speedup != 1 else []
    remarks = ["The run was interrupted; this covers what was measured."] * run.interrupted
    remarks += [*(warning for result in run.results for warning in result.warnings), *run.notes]
    verdicts = [page.paragraph(result.verdict, lead=f"{result.name}.") for result in run.judged]
    modelled = any(
        stage.predicted_mean_s or stage.simulated_mean_s for r in run.results for stage in (r.whole, *r.stages)
    )
    points = run.points()
    tidy.write(run.recorder.folder, points)
    own = ((name, about, draw(run)) for name, (about, draw) in FIGURES.items())
    figures = chain(own, sweep.figures(points)) if run.results and len(run.results[0].responses_s) else ()
    text = page.whole(
        scenario.name,
        page.paragraph(scenario.description),
        page.paragraph(" · ".join(filter(None, facts)), soft=True),
        _goodput_section(run) if scenario.clients_react else "",
        page.section(
            "Did theory hold?" if modelled else "The outcome",
            *verdicts,
            *(page.paragraph(remark, soft=True) for remark in remarks),
        ),
        sweep.winners(points),
        page.section(
            "Theory, simulation and measurement" if modelled else "Response times",
            page.table(COLUMNS, rows(run), ends_in_text=modelled),
            page.paragraph(f"{_MEASURED} {_MODELLED * modelled}", soft=True),
        ),
        page.saved_figures(run.recorder.folder, figures),
        sweep.table("By speed class", points) if any(point.found.utilisation for point in points) else "",
    )
    path = run.recorder.folder / "report.html"
    path.write_text(text, "utf-8")
    return path


def describe(runs: Sequence[Run]) -> dict[str, Any]:
    """Several runs, each at its own load, as one result."""
    described = [run.describe() for run in runs]
    joined = {key: [each for one in described for each in one[key]] for key in ("notes", "results", "winners")}
    return described[0] | joined | {"notes": list(dict.fromkeys(joined["notes"])), "interrupted": runs[-1].interrupted}


def write_sweep(folder: Folder, runs: Sequence[Run]) -> Path:
    """The report across loads. Each run has its own in a folder inside this one."""
    described = describe(runs)
    remarks = ["The last run was interrupted; this covers what was measured."] * runs[-1].interrupted
    remarks += dict.fromkeys(warning for run in runs for result in run.results for warning in result.warnings)
    verdicts = [
        page.paragraph(text, lead=f"{lead}.") for run in runs for lead, text in run_verdicts(run, with_load=True)
    ]
    return sweep.write(
        folder,
        runs[0].scenario,
        [point for run in runs for point in run.points()],
        [*remarks, *described["notes"]],
        page.section("Did theory hold?", *verdicts),
        complete=not runs[-1].interrupted,
        **{key: described[key] for key in ("results", "winners")},
    )


def run_verdicts(run: Run, with_load: bool) -> list[tuple[str, str]]:
    """Each with the words that say whose it is."""
    return [
        (f"{result.name} at load {result.whole.load:.3g}" if with_load and result.whole.load else result.name, line)
        for result in run.judged
        for line in result.verdict.splitlines()
    ]
