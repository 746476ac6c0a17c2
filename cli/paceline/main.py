"""The commands, and how mistakes reach the user."""

import io
import logging
import os
import sys
from typing import Annotated

import typer

from paceline import controlling, emulating, planning, replaying, serving
from paceline.flags import grouped
from paceline_dispatcher.build import COMPILED
from paceline_planner import InputError
from paceline_workers.version import VERSION

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
haproxy = typer.Typer(no_args_is_help=True, help="The policy inside HAProxy.", rich_markup_mode=None)
for command in (
    replaying.replay, emulating.demo, serving.serve, serving.worker, planning.plan, planning.simulate,
    emulating.emulate, planning.reproduce, serving.check,
):  # fmt: skip
    app.command(short_help=command.__doc__)(grouped(command))  # or the list would cut it short
app.add_typer(controlling.ctl, name="ctl")
app.add_typer(haproxy, name="haproxy")
haproxy.command("run")(grouped(serving.haproxy_run))
haproxy.command("attach")(grouped(serving.haproxy_attach))
envoy = typer.Typer(no_args_is_help=True, help="Envoy carries the bytes, and Paceline decides.", rich_markup_mode=None)
app.add_typer(envoy, name="envoy")
envoy.command("run")(grouped(serving.envoy_run))
envoy.command("attach")(grouped(serving.envoy_attach))


def _version(asked: bool) -> None:
    if asked:
        print(f"paceline {VERSION} ({'compiled' if COMPILED else 'uncompiled'})")
        raise typer.Exit


@app.callback()
def _about(_: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False) -> None:
    """An HTTP load balancer for backends of unequal speed that predicts its own latency."""


def main() -> None:
    for library in ("OPENBLAS", "OMP"):  # their idle threads spin, and nothing here multiplies large matrices
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # the locale may lack ± or the letters of a name
        sys.stdout.reconfigure(errors="replace")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("paceline").setLevel(logging.INFO)
    try:
        app(prog_name="paceline")
    except InputError as error:
        print(f"paceline: {error}", file=sys.stderr)
        sys.exit(2)
    except ChildProcessError as error:
        sys.exit(f"paceline: {error}")
    except OSError as error:
        if error.filename is None:
            raise
        print(f"paceline: cannot use {error.filename}: {error.strerror}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        sys.exit("paceline: this machine has too little memory for that; use fewer requests or workers")
