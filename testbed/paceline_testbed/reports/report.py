"""A run's report: one HTML file that needs nothing else."""

from html import escape
from pathlib import Path

from paceline_planner.units import show
from paceline_testbed.emulate import Run
from paceline_testbed.reports import page
from paceline_testbed.reports.figures import FIGURES
from paceline_testbed.results.analysis import Figures
from paceline_testbed.results.classes import ClassFigures
from paceline_testbed.results.goodput import Goodput
from paceline_testbed.scenarios.clients import Clients
from paceline_testbed.scenarios.scenario import Workers

COLUMNS = ("Contender", "Load", "Measured mean", "Predicted", "Simulated", "Mean-field", "p99", "Failed", "Plan")
GOODPUT_COLUMNS = ("Contender", "Stage", "Goodput/s", "Over capacity", "Served", "Left", "Refused", "Retries")
_GOODPUT = (
    "Goodput counts the replies that reached a waiting client during the stage. The other columns concern the requests "
    "that began in it. Left and Refused say how the last attempt ended: the client hung up, or got a 5xx or 429."
)
_METHOD = (
    "Measured times run from when a request was due, without the warm-up; ± is the 95% interval by batch means. "
    "Predicted is the long-run mean for this fleet and plan. Simulated replays this run's own requests. "
    "Mean-field is the formula of Gardner et al. (2020) for very large fleets. All three count the measured overhead."
)


def _with_interval(mean_s: float | None, interval_s: float | None) -> str:
    return show(mean_s) + (f" ± {interval_s / mean_s:.0%}" if mean_s and interval_s else "")


def _class_row(name: str, kind: ClassFigures) -> list[str]:
    means = [show(kind[key]) for key in ("mean_response_s", "predicted_mean_s", "simulated_mean_s")]
    return [f"{name}: {kind['name']}", "–", *means, "–", show(kind["p99_response_s"]), str(kind["failures"]), "–"]


def rows(run: Run) -> list[list[str]]:
    """The table of results, for the report and the terminal: a row for each contender, stage and request class."""

    def row(name: str, f: Figures) -> list[str]:
        return [
            name,
            f"{f.load:.2f}" if f.load else "–",
            _with_interval(f.mean_response_s, f.interval_s),
            show(f.predicted_mean_s),
            _with_interval(f.simulated_mean_s, f.simulated_interval_s),
            show(f.mean_field_mean_s),
            show(f.p99_response_s),
            str(f.failures),
            f.plan or "–",
        ]

    table = []
    for result in run.results:
        for stage in result.stages if len(result.stages) > 1 else [result.whole]:
            table.append(row(result.name, stage))
            table += [_class_row(result.name, kind) for kind in stage.request_classes]
    return table


def _goodput_row(name: str, stage: str, found: Goodput) -> list[str]:
    shares = (found.goodput_per_s, ".1f"), (found.goodput_over_capacity, ".2f"), (found.served_share, ".1%")
    counts = found.left, found.refused, found.retries
    shown = ["–" if value is None else format(value, form) for value, form in shares]
    return [name, stage, *shown, *(f"{count:,}" for count in counts)]


def goodput_rows(run: Run) -> list[list[str]]:
    """What the clients got, for the report and the terminal: a row for each stage, and one for the whole run."""
    table = []
    for result in run.results:
        for stage, span in zip(result.stages, run.work.spans, strict=False):
            level = f"{span.users:,} users" if span.users else f"{span.rate_per_s:.4g}/s"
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


def _describe(workers: Workers) -> str:
    parts = [
        f"{workers.count} × {workers.name or workers.label or 'worker'} at {show(workers.service_time)}",
        f"{workers.slots} slots" if (workers.slots or 0) > 1 else "",
        f"{workers.cores} core" + "s" * (workers.cores > 1) if workers.cores else "",
        f"drag {workers.drag:g}" if workers.drag else "",
        "" if workers.report else "no load report",
    ]
    return ", ".join(filter(None, parts))


def write(run: Run) -> Path:
    scenario = run.scenario
    fleet = "; ".join(map(_describe, scenario.workers))
    facts = [
        fleet,
        f"{scenario.dispatchers} dispatcher" + "s" * (scenario.dispatchers > 1),
        "" if scenario.has_users else f"{len(run.work.due_s):,} requests",
        *_about_clients(scenario.clients),
        f"seed {scenario.seed}",
    ]
    facts.append(f"sizes: {run.work.distribution.kind}, cv² {run.work.distribution.cv2:.2g}")
    facts += [f"{kind.name}: {kind.share:.1%} at cost {kind.cost:.3g}" for kind in run.work.mix]
    facts += [f"run at {scenario.speedup:.3g} times the speed shown"] if scenario.speedup != 1 else []
    remarks = ["The run was interrupted; this covers what was measured."] * run.interrupted
    remarks += [*(warning for result in run.results for warning in result.warnings), *run.notes]
    verdicts = "".join(f"<p><b>{escape(result.name)}.</b> {escape(result.verdict)}</p>" for result in run.judged)
    figures = FIGURES.items() if run.results and len(run.results[0].responses_s) else ()
    text = page.whole(
        scenario.name,
        page.paragraph(scenario.description),
        page.paragraph(" · ".join(filter(None, facts)), soft=True),
        page.section("Did theory hold?", verdicts, *(page.paragraph(remark, soft=True) for remark in remarks)),
        _goodput_section(run) if scenario.clients_react else "",
        page.section(
            "Theory, simulation and measurement",
            page.table(COLUMNS, rows(run), ends_in_text=True),
            page.paragraph(_METHOD, soft=True),
        ),
        page.figures((about, draw(run)) for about, draw in figures),
    )
    path = run.recorder.folder / "report.html"
    path.write_text(text, "utf-8")
    return path
