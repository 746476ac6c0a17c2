"""The commands that compute: `plan`, `simulate` and `reproduce`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from paceline.flags import FleetFlags, Json, PolicyFlags, RunFlags
from paceline.output import err, out, print_json, print_table
from paceline.working import working
from paceline_planner import progress
from paceline_planner.errors import counted
from paceline_planner.units import show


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
    as_json: Json = False,
) -> None:
    """Give the best policy settings and the predicted latency for a fleet."""
    from paceline import answers, scenarios

    sweep = sweep or plot is not None
    if (target or sweep) and fleet.load is None and fleet.rate is None and scenarios.lacks_traffic(fleet):
        fleet.load = 0.5
    with working(), progress.task("planning"):
        questions = answers.Answers(scenarios.build(fleet, policy), heuristic)
        questions.best_plan()
        if target is not None:
            questions.target(target)
        if without_slow:
            questions.without_slow()
        if sweep:
            questions.sweep(plot)
    if as_json:
        return print_json(questions.result)
    for part in questions.parts:
        if isinstance(part, str):
            out.print(part)
        else:
            print_table(*part)


def simulate(fleet: FleetFlags, policy: PolicyFlags, run: RunFlags, as_json: Json = False) -> None:
    """Run a fleet in simulated time."""
    from paceline import scenarios

    with working():
        scenario = scenarios.build(fleet, policy, run)
        from paceline_testbed.results import simulation

        results, notes = simulation.run(scenario, run.requests or 2_000_000)
    for note in notes:
        err.print(note)
    if as_json:
        described = [result.describe() for result in results]
        return print_json(described[0] | {"seed": scenario.seed, "notes": notes, "results": described})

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
