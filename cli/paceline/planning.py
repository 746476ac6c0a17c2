"""The commands that compute: `plan`, `simulate` and `reproduce`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from paceline.flags import Compare, FleetFlags, Json, PolicyFlags, Results, RunFlags
from paceline.output import err, out, print_json, print_table
from paceline.working import working
from paceline_planner import InputError, progress
from paceline_planner.errors import counted
from paceline_planner.units import show

if TYPE_CHECKING:
    from paceline_testbed.running.folder import Folder
    from paceline_testbed.scenarios.scenario import Scenario


def _folder(scenario: "Scenario", path: Path | None) -> "Folder | None":
    """It is made before the work, so that a folder that cannot be used loses none."""
    from paceline_testbed.running.folder import Folder

    return Folder(scenario, path) if path else None


def plan(
    fleet: FleetFlags,
    policy: PolicyFlags,
    heuristic: Annotated[bool, Option("--heuristic", help="Take the best of the paper's seven candidates.")] = False,
    target: Annotated[
        str | None, Option(help="A latency for --objective: the highest rate that meets it, and the machines it needs.")
    ] = None,
    without_slow: Annotated[bool, Option("--without-slow", help="Are the slow machines worth keeping?")] = False,
    sweep: Annotated[bool, Option("--sweep", help="Latency across a range of loads.")] = False,
    plot: Annotated[Path | None, Option(help="Draw the sweep into this PNG, SVG or PDF file.")] = None,
    compare: Compare = None,
    folder: Results = None,
    as_json: Json = False,
) -> None:
    """Give the best policy settings and the predicted latency for a fleet."""
    from paceline import answers, scenarios

    sweep = sweep or plot is not None
    if (target or sweep) and fleet.load is None and fleet.rate is None and scenarios.lacks_traffic(fleet):
        fleet.load = "0.5"
    if compare and (target or without_slow):
        raise InputError("--target and --without-slow concern one policy, so they cannot be used with --compare")
    with working(), progress.task("planning"):
        built = scenarios.each_load(fleet, policy, RunFlags(compare=compare))
        questions = answers.Answers(built, heuristic, bool(compare))
        made = _folder(built[0], folder)
        questions.best_plan()
        if target is not None:
            questions.target(target)
        if without_slow:
            questions.without_slow()
        if sweep:
            questions.sweep(plot)
        questions.conclude(made)
    if as_json:
        return print_json(questions.result)
    for part in questions.parts:
        if isinstance(part, str):
            out.print(part)
        else:
            print_table(*part)


def simulate(
    fleet: FleetFlags, policy: PolicyFlags, run: RunFlags, folder: Results = None, as_json: Json = False
) -> None:
    """Run a fleet in simulated time, for each policy at each load."""
    from paceline import scenarios

    with working():
        built = scenarios.each_load(fleet, policy, run)
        made = _folder(built[0], folder)
        from paceline_testbed.results import simulation
        from paceline_testbed.results.points import contests

        results, notes = simulation.sweep(built, run.requests or 2_000_000)
        points = [point for result in results for point in result.points()]
        described = [result.describe() for result in results]
        winners = [contest.describe() for contest in contests(points)]
        written = {}
        if made:
            from paceline_testbed.reports import sweep

            page = sweep.write(made, built[0], points, notes, results=described, winners=winners)
            written = {"folder": str(made.path), "report": str(page)}
    for note in notes:
        err.print(note)
    if as_json:
        whole = {"seed": built[0].seed, "notes": notes, "results": described, "winners": winners}
        return print_json(described[0] | whole | written)

    def timed(time_s: float | None, interval_s: float | None) -> str:
        return show(time_s) + (f" ± {interval_s / time_s:.1%}" if time_s and interval_s else "")

    def class_rows(classes: list[dict[str, Any]]) -> list[list[str]]:
        return [
            [f"  {kind['name']}", "–", show(kind["mean_response_s"]), "–", show(kind["p99_response_s"]), "–", "–"]
            for kind in classes
        ]

    rows = []
    for simulated in results:
        result = simulated.result
        for stage in simulated.stages:
            mean = timed(stage["mean_response_s"], stage["intervals_s"].get("mean")) if stage["stable"] else "unstable"
            when = f"{simulated.name}, from {stage['start_s']:g} s"
            rows.append([when, f"{stage['load']:.2f}", mean, "–", show(stage["p99_response_s"]), "–", stage["plan"]])
            rows += class_rows(stage.get("request_classes", []))
        times = [timed(getattr(result, f"{key}_s"), result.intervals_s.get(key)) for key in ("mean", "p50", "p99")]
        used = ", ".join(f"{kind} {share:.0%}" for kind, share in result.utilisation.items()) or "–"
        summary = "–" if simulated.stages else simulated.plan.summary(simulated.system.fleet)
        shown = times if result.stable else ["unstable", "–", "–"]
        rows.append([simulated.name, f"{simulated.system.load:.2f}", *shown, used, summary])
        rows += class_rows(simulated.request_classes)
    print_table(("Policy", "Load", "Mean", "p50", "p99", "Utilisation", "Plan"), rows)
    out.print(f"{counted(results[0].requests, 'request')}, warm-up included; ± is the 95% interval.")
    if not all(simulated.result.stable for simulated in results):
        capacity = results[0].system.fleet.capacity_per_s
        out.print(
            f"Unstable means that queues keep growing. The fleet can carry {capacity:.4g} requests a second at most."
        )
    for winner in winners:
        out.print(winner["verdict"])
    if written:
        out.print(f"Report: {written['report']}")


def reproduce(
    folder: Annotated[Path, Option("--out", help="The folder to write to.")] = Path("paper"), as_json: Json = False
) -> None:
    """Recompute the figures and tables of Gardner et al. (2020)."""
    from paceline_testbed.reports import reproduce as paper

    with working():
        written = [str(path) for paths in paper.reproduce(folder) for path in paths]
    if as_json:
        return print_json({"folder": str(folder), "files": written})
    out.print("\n".join(written))
