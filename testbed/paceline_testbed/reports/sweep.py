"""What the reports of `plan`, `simulate` and `emulate` share: contenders across loads, and the paper's quantities."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from paceline_planner import progress
from paceline_planner.units import show, show_share
from paceline_testbed.reports import page, point_figures, tidy
from paceline_testbed.results.points import MEASURED, THEORY, Point, contests
from paceline_testbed.running.folder import Folder
from paceline_testbed.scenarios.scenario import Scenario

_COLUMNS = ("Contender", "Load", "Method", "Served", "Mean", "p50", "p99", "Utilisation")
_MOST_QUEUE_FIGURES = 12  # queues.csv has all
_PAIRED = (
    "Contenders got the same requests, so ± is the 95% interval of the difference between their means, from batches "
    "compared in pairs. A difference that is inside it is a tie."
)
_METHODS = (
    "± is the 95% interval by batch means. Unstable means that queues keep growing. Theory is the mean-field model of "
    "a very large fleet or, for a policy of your own, its own formula. Utilisation is by speed class, quickest first."
)


def _row(point: Point) -> list[str]:
    found = point.found
    interval_s = found.intervals_s.get("mean")
    mean = show(found.mean_s) + (f" ± {interval_s / found.mean_s:.1%}" if interval_s and found.mean_s else "")
    times = [mean, show(found.p50_s), show(found.p99_s)] if found.stable else ["unstable", "–", "–"]
    used = ", ".join(f"{name} {share:.0%}" for name, share in found.utilisation.items()) or "–"
    served = show_share(point.served_share) if point.source == MEASURED else "–"
    return [point.contender, f"{point.load:.3g}" if point.load else "–", point.source, served, *times, used]


def winners(points: Sequence[Point]) -> str:
    verdicts = [page.paragraph(contest.verdict) for contest in contests(points)]
    sampled = any(point.source != THEORY for point in points)
    return page.section("Who wins?", *verdicts, page.paragraph(_PAIRED * sampled, soft=True)) if verdicts else ""


def table(title: str, points: Sequence[Point]) -> str:
    return page.section(title, page.table(_COLUMNS, list(map(_row, points))), page.paragraph(_METHODS, soft=True))


def figures(points: Sequence[Point]) -> Iterator[tuple[str, str, Figure | None]]:
    """Each one's file name, description and figure. Queue lengths are drawn from the highest load down."""
    yield "latency", "Mean response time against load", point_figures.against_load(points)
    cases = defaultdict(list)
    for point in sorted(points, key=lambda point: -(point.load or 0)):
        if point.found.queue_lengths and point.found.stable:
            cases[point.contender, point.load, point.start_s].append(point)
    for (name, load, start_s), alike in progress.track("drawing", list(cases.items())[:_MOST_QUEUE_FIGURES]):
        words = re.findall(r"[A-Za-z0-9]+", name)[-6:]
        file = "-".join(["queues", *words, f"{load or 0:g}", *[f"from-{start_s:g}s"] * bool(start_s)])
        yield file, f"Queue lengths under {name}", point_figures.queue_lengths(alike)


def write(
    folder: Folder, scenario: Scenario, points: Sequence[Point], notes: Sequence[str], *parts: str, **about: Any
) -> Path:
    """Fills the folder, and returns its report. `parts` are further sections, and `about` goes into run.json."""
    folder.describe(**{"complete": True, "notes": list(notes)} | about)
    tidy.write(folder.path, points)
    sizes = scenario.size_distribution()
    sized = f"trace: {scenario.trace.file.name}" if scenario.trace else f"sizes: {sizes.kind}, cv² {sizes.cv2:.2g}"
    text = page.whole(
        scenario.name,
        page.paragraph(scenario.description),
        page.paragraph(" · ".join([scenario.summary(), sized, f"seed {scenario.seed}"]), soft=True),
        *(page.paragraph(note, soft=True) for note in notes),
        winners(points),
        *parts,
        page.saved_figures(folder.path, figures(points)),
        table("Results", points),
    )
    path = folder.path / "report.html"
    path.write_text(text, "utf-8")
    return path
