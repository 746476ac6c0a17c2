"""The commands that start a local cluster: `emulate` and `demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

from typer import Exit, Option

from paceline.flags import FleetFlags, Json, NoReport, PolicyFlags, RunFlags
from paceline.output import err, out, print_json, print_table, table
from paceline.working import INTERRUPTED, working
from paceline_planner import InputError, progress
from paceline_planner.units import show

if TYPE_CHECKING:
    from paceline_testbed.emulate import Run
    from paceline_testbed.running.cluster import Cluster
    from paceline_testbed.scenarios.scenario import Scenario

Duration = Annotated[str | None, Option(help="How long to measure, on the wall clock.")]
Out = Annotated[Path | None, Option("--out", help="The folder for records and report.  [default: in paceline-runs/]")]
_COLUMNS = ("Contender", "Requests/s", "Measured", "Predicted", "Plan")


def _now(run: "Run") -> list[list[str]]:
    """One row for each dispatcher that is being watched."""
    rows = []
    speedup = run.scenario.speedup
    for cluster in run.clusters:
        for status in run.recorder.statuses[cluster.name][-1:]:
            plan = status["plan"]
            text = status["policy"] + (f", thresholds {plan['thresholds']}" if "thresholds" in plan else "")
            if plan["p_slow"] is not None:
                bar = "█" * round(10 * plan["p_slow"])
                text += f", p_fast {plan['p_fast']:.2f}, p_slow {plan['p_slow']:.2f} {bar:░<10}"
            predicted_s = None if run.scenario.clients_react else status["predicted_mean_s"]
            times = [show(t and t * speedup) for t in (status["measured_mean_s"], predicted_s)]
            rows.append([cluster.name, f"{status['arrival_rate'] / speedup:.1f}", *times, text])
    return rows


def _watched(scenario: "Scenario", folder: Path | None, target: "Cluster | None", title: str) -> tuple["Run", Path]:
    """One run, shown as it goes, and its report."""
    from rich.console import Group
    from rich.live import Live

    from paceline_testbed import emulate as testbed
    from paceline_testbed.reports import report

    ticks = 0

    def display(run: "Run") -> None:
        nonlocal ticks
        if run.ended:
            live.stop()
            if run.interrupted:
                err.print("Stopped. Writing the report on what was measured; Ctrl-C again skips that.")
            return None
        if run.now_s is None:
            return live.update("Starting processes…", refresh=True)
        ticks += 1
        length_s = run.work.spans[-1].end_s / scenario.speedup
        when = "warming up" if run.now_s < 0 else f"{run.now_s / scenario.speedup:.0f} of {length_s:.0f} s"
        if ticks == 1 and run.clusters[0].admin_url:
            err.print(f"Dashboard: {run.clusters[0].admin_url}")
        if err.is_terminal:
            live.update(Group(f"{title}: {when}", table(_COLUMNS, _now(run))), refresh=True)
        elif ticks % 4 == 0:
            for name, rate, measured, predicted, plan in _now(run):
                err.print(f"{when}: {name} at {rate}/s, measured {measured}, predicted {predicted}; {plan}")

    live = Live(console=err, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False)
    with live:
        run = testbed.emulate(scenario, folder, target, display)
    with progress.task("writing the report"):
        return run, report.write(run)


def _sweep(scenarios: list["Scenario"], folder: Path | None, target: "Cluster | None") -> tuple[list["Run"], Path]:
    """Each load has a run of its own, with fresh processes and a warm-up, so that no backlog carries over."""
    from paceline_testbed.reports import report
    from paceline_testbed.running.folder import Folder

    made = Folder(scenarios[0], folder)
    runs: list[Run] = []
    for number, scenario in enumerate(scenarios, 1):
        load = (scenario.trace or scenario.stages[0]).load
        title = f"Load {load}, {number} of {len(scenarios)}"
        err.print(title)
        runs.append(_watched(scenario, made.path / f"load-{load}", target, title)[0])
        if runs[-1].interrupted:
            break
    with progress.task("writing the report"):
        return runs, report.write_sweep(made, runs)


def _run(scenarios: list["Scenario"], folder: Path | None, as_json: bool, target: "Cluster | None" = None) -> None:
    from paceline_testbed.reports import report

    scenario, several = scenarios[0], len(scenarios) > 1
    with working():
        if several:
            runs, page = _sweep(scenarios, folder, target)
        else:
            run, page = _watched(scenario, folder, target, scenario.name)
            runs = [run]
    described = report.describe(runs)
    described.update(folder=str(page.parent), report=str(page))
    warnings = dict.fromkeys(warning for run in runs for result in run.results for warning in result.warnings)
    for text in (*described["notes"], *(f"Warning: {warning}" for warning in warnings)):
        err.print(text)
    if as_json:
        print_json(described)
    else:
        if scenario.clients_react:
            print_table(report.GOODPUT_COLUMNS, [row for run in runs for row in report.goodput_rows(run)])
            out.print()
        print_table(report.COLUMNS, [row for run in runs for row in report.rows(run)])
        if scenario.speedup != 1:
            out.print(f"Times are the scenario's; the run's clock went at {scenario.speedup:.3g} times that speed.")
        for run in runs:
            for whose, verdict in report.run_verdicts(run, several):
                out.print(f"{whose}: {verdict}")
        for winner in described["winners"]:
            out.print(winner["verdict"])
        out.print(f"Report: {page}")
    if runs[-1].interrupted:
        err.print(f"Interrupted. What was measured is in {page.parent}.")
        raise Exit(INTERRUPTED)


def _target(urls: list[str], admin: str | None) -> "Cluster":
    from paceline_dispatcher.settings.addresses import is_unix, parse_url
    from paceline_testbed.running.cluster import Cluster

    for flag, given in (("--url", urls), ("--admin", [admin or ""])):
        if any(map(is_unix, given)):
            raise InputError(f"{flag} cannot be a Unix socket; give the dispatcher's address, like http://host:port")

    def checked(url: str) -> str:
        try:
            parts = urlsplit(url if "://" in url else f"http://{url}")
        except ValueError:
            raise InputError(f"{url!r} is not a URL") from None
        return parse_url(f"{parts.scheme}://{parts.netloc}") + parts._replace(scheme="", netloc="").geturl()

    return Cluster("target", [checked(url) for url in urls], admin and parse_url(admin))


def emulate(
    fleet: FleetFlags,
    policy: PolicyFlags,
    run: RunFlags,
    duration: Duration = None,
    warm_up: Annotated[str | None, Option(help="How long to run before measuring, on the wall clock.")] = None,
    processes: Annotated[int | None, Option(help="How many processes the workers share.")] = None,
    no_report: NoReport = False,
    url: Annotated[
        list[str] | None, Option(help="Only send load, to this running dispatcher. Repeat for more.")
    ] = None,
    admin: Annotated[
        str | None, Option(metavar="URL", help="That dispatcher's admin server, for its predictions.")
    ] = None,
    folder: Out = None,
    as_json: Json = False,
) -> None:
    """Run a fleet as real processes, and show measured beside predicted latency."""
    from paceline import scenarios

    if admin and not url:
        raise InputError("--admin needs --url")
    built = scenarios.each_load(
        fleet, policy, run, faster_clock=not url, duration=duration, warm_up=warm_up, processes=processes
    )
    if no_report:
        if url:
            raise InputError("--no-report concerns workers of our own, so it cannot be used with --url")
        silent = tuple(group.model_copy(update={"report": False}) for group in built[0].workers)
        built = [scenario.model_copy(update={"workers": silent}) for scenario in built]
    _run(built, folder, as_json, _target(url, admin) if url else None)


def demo(policy: PolicyFlags, duration: Duration = None, folder: Out = None, as_json: Json = False) -> None:
    """Watch the plan follow rising load on 4 fast and 16 slow workers, for about a minute."""
    from paceline import scenarios
    from paceline_testbed.scenarios.scenario import shipped

    _run(scenarios.each_load(FleetFlags(str(shipped()["demo"])), policy, duration=duration), folder, as_json)
