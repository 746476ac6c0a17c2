"""The command that reads another balancer's log: `replay`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from paceline.flags import Json, LogFormat
from paceline.output import out, print_json, print_table
from paceline.working import working
from paceline_planner import progress


def replay(
    files: Annotated[
        list[Path], Argument(metavar="LOG...", help="Access logs, plain or .gz, in any order; - is standard input.")
    ],
    log_format: LogFormat = None,
    pool: Annotated[
        str | None, Option(help="If the log has several pools: the name of one, or of one of its backends.")
    ] = None,
    folder: Annotated[
        Path | None, Option("--out", help="The folder for the report.  [default: in paceline-runs/]")
    ] = None,
    as_json: Json = False,
) -> None:
    """Learn a fleet from its present balancer's access log, and show what Paceline would do for it."""
    with working():
        from paceline_testbed.replaying import replay as replaying
        from paceline_testbed.replaying.verdict import verdict
        from paceline_testbed.reports import replayed
        from paceline_testbed.running.folder import new_folder
        from paceline_testbed.traces import logs, nginx

        folder = folder and new_folder(folder)
        log = logs.read(files, None if log_format is None else nginx.given(log_format))
        result = replaying.replay(log, pool)
        with progress.task("drawing the report"):
            page = replayed.write(result, folder or new_folder(None))
    if as_json:
        return print_json(replayed.describe(result) | {"report": str(page)})
    out.print("\n".join(log.summary.lines()))
    for section in map(replayed.shortened, replayed.sections(result)):
        out.print(f"\n{section.title}\n")
        print_table(section.columns, section.rows)
        for remark in section.remarks:
            out.print(remark)
    out.print(f"\n{verdict(result).text}\nReport: {page}")
