"""A run's report: one HTML file that needs nothing else."""

import base64
import io
import warnings
from html import escape
from pathlib import Path

from paceline_dispatcher.admin.server import page_file
from paceline_planner.units import show
from paceline_testbed.emulate import Run
from paceline_testbed.reports.figures import FIGURES
from paceline_testbed.results.analysis import Figures
from paceline_testbed.results.classes import ClassFigures
from paceline_testbed.scenarios.scenario import Workers

COLUMNS = ("Contender", "Load", "Measured mean", "Predicted", "Simulated", "Mean-field", "p99", "Failed", "Plan")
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


def _figures(run: Run) -> str:
    drawn = []
    for text, draw in FIGURES.items() if run.results and len(run.results[0].responses_s) else ():
        if figure := draw(run):
            picture = io.BytesIO()
            with warnings.catch_warnings(action="ignore"):  # a name may use letters that the font lacks
                figure.savefig(picture, format="svg")
            source = base64.b64encode(picture.getvalue()).decode()
            drawn.append(f'<figure><img alt="{text}" src="data:image/svg+xml;base64,{source}"></figure>')
    return "\n".join(drawn)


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
        f"{len(run.work.due_s):,} requests",
        f"seed {scenario.seed}",
    ]
    facts.append(f"sizes: {run.work.distribution.kind}, cv² {run.work.distribution.cv2:.2g}")
    facts += [f"{kind.name}: {kind.share:.1%} at cost {kind.cost:.3g}" for kind in run.work.mix]
    facts += [f"run at {scenario.speedup:.3g} times the speed shown"] if scenario.speedup != 1 else []
    remarks = ["The run was interrupted; this covers what was measured."] * run.interrupted
    remarks += [*(warning for result in run.results for warning in result.warnings), *run.notes]
    verdicts = "".join(f"<p><b>{escape(result.name)}.</b> {escape(result.verdict)}</p>" for result in run.judged)
    verdicts += "".join(f'<p class="soft">{escape(text)}</p>' for text in remarks)
    table = "\n".join("<tr>" + "".join(f"<td>{escape(cell)}" for cell in row) for row in rows(run))
    path = run.recorder.folder / "report.html"
    path.write_text(
        f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">
<title>{escape(scenario.name)}</title>
<style>{page_file("style.css")}</style>
<main>
<h1>{escape(scenario.name)}</h1>
<p>{escape(scenario.description)}</p>
<p class="soft">{escape(" · ".join(filter(None, facts)))}</p>
<section><h2>Did theory hold?</h2>{verdicts}</section>
<section><h2>Theory, simulation and measurement</h2>
<div class="scroll"><table class="results"><thead><tr>{"".join(f"<th>{name}" for name in COLUMNS)}</thead>
<tbody>{table}</tbody></table></div>
<p class="soft">{_METHOD}</p></section>
<section class="figures">{_figures(run)}</section>
</main>
</html>
""",
        "utf-8",
    )
    return path
