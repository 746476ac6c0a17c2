"""`paceline ctl`: commands for a dispatcher that is running."""

import json
import os
import socket
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option, Typer

from paceline.flags import Json, given
from paceline.output import print_json, print_table
from paceline_planner import InputError

_UNDER_SYSTEMD = "/run/paceline/control"
_ANSWERS_S = 90.0  # longer than an upgrade may take

Control = Annotated[
    Path | None, Option(help=f"The dispatcher's control socket.  [default: $PACELINE_CONTROL, or {_UNDER_SYSTEMD}]")
]
Backend = Annotated[str, Argument(help="Its name, URL or address.")]
InPool = Annotated[str | None, Option(help="Only in this pool, instead of in every pool that has it.")]
Ended = Annotated[bool, Option("--wait", help="Return only when the requests that it has now have ended.")]
InService = Annotated[bool, Option("--wait", help="Return only when it is in service.")]
Timeout = Annotated[str | None, Option(metavar="DURATION", help="Fail if --wait takes longer.")]

ctl = Typer(no_args_is_help=True, rich_markup_mode=None)


@ctl.callback()
def _about(context: Context, control: Control = None) -> None:
    """Change a running dispatcher, through its control socket."""
    context.obj = control


def _ask(context: Context, control: Path | None, **asked: Any) -> dict[str, Any]:
    path = control or context.obj or os.environ.get("PACELINE_CONTROL") or _UNDER_SYSTEMD
    if asked.get("timeout") and not asked["wait"]:
        raise InputError("--timeout needs --wait")
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(None if asked.get("wait") else _ANSWERS_S)
        try:
            connection.connect(str(path))
        except OSError as error:
            advice = (
                "run this as the dispatcher's user" if isinstance(error, PermissionError) else "see serve --control"
            )
            raise InputError(f"no dispatcher can be reached at {path} ({error.strerror or error}); {advice}") from None
        try:
            connection.sendall(json.dumps({"command": context.info_name, **given(**asked)}).encode() + b"\n")
            answer = json.loads(connection.makefile("rb").readline())
        except (OSError, ValueError):
            raise ChildProcessError(f"the dispatcher at {path} gave no answer; it may have stopped") from None
    if "error" in answer:
        raise (InputError if answer["mistake"] else ChildProcessError)(answer["error"])
    return dict(answer["result"])


def _text(value: object) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in str(value))


def _state(backend: dict[str, Any]) -> str:
    if backend["draining"]:
        return "draining"
    if not backend["healthy"]:
        return f"out of service: {_text(backend['problem'])}"
    share = backend.get("traffic")
    return "in service" if share is None else f"in service with {100 * share:g}% of the traffic"


def _print_backends(result: dict[str, Any], as_json: bool, state: str | None = None) -> None:
    if as_json:
        return print_json(result)
    if not result["backends"]:
        print("The change is in force, though the backend has no address at present.")
    for each in result["backends"]:
        name = f"{_text(each['name'])} ({each['address']})" if each["name"] else each["address"]
        counts = f"requests: {each['in_flight']}, open sockets: {each['open_sockets']}"
        print(f"{name} in the pool {each['pool']} is {state or _state(each)}; {counts}")


def _print_changes(result: dict[str, Any]) -> None:
    for each in result["changes"]:
        print(f"In force beside the configuration: {each['change']}, in the pool {each['pool']}")


@ctl.command()
def status(context: Context, control: Control = None, as_json: Json = False) -> None:
    """Show the process, its backends, and the changes that were made with ctl."""
    result = _ask(context, control)
    if as_json:
        return print_json(result)
    print(f"Paceline {_text(result.get('version', 'of an earlier version'))} runs as process {result['pid']}.")
    rows = [
        [pool["name"], _text(b["name"] or "–"), b["address"], _state(b), str(b["in_flight"]), str(b["open_sockets"])]
        for pool in result.get("pools") or [result | {"name": "–"}]
        for b in pool["backends"]
    ]
    print_table(["Pool", "Backend", "Address", "State", "Requests", "Open sockets"], rows)
    _print_changes(result)


@ctl.command()
def drain(
    context: Context,
    backend: Backend,
    pool: InPool = None,
    wait: Ended = False,
    timeout: Timeout = None,
    control: Control = None,
    as_json: Json = False,
) -> None:
    """Send a backend nothing new. It keeps its sessions."""
    _print_backends(_ask(context, control, backend=backend, pool=pool, wait=wait, timeout=timeout), as_json)


@ctl.command()
def resume(
    context: Context,
    backend: Backend,
    pool: InPool = None,
    wait: InService = False,
    timeout: Timeout = None,
    control: Control = None,
    as_json: Json = False,
) -> None:
    """End a drain."""
    _print_backends(_ask(context, control, backend=backend, pool=pool, wait=wait, timeout=timeout), as_json)


@ctl.command()
def add(
    context: Context,
    backend: Annotated[str, Argument(help="Its URL, or the name of one that was removed.")],
    pool: Annotated[str | None, Option(help="Needed if there are several.")] = None,
    name: Annotated[str | None, Option(help="For the dashboard and for these commands.")] = None,
    label: Annotated[str | None, Option("--class", help="fast or slow. Without it, the speed is learned.")] = None,
    slots: Annotated[int | None, Option(help="The most requests that it may have at once.")] = None,
    backup: Annotated[bool, Option("--backup", help="Use it only while no other can serve.")] = False,
    traffic: Annotated[str | None, Option(metavar="SHARE", help="Make it a canary, as with 5%.")] = None,
    http2: Annotated[bool, Option("--http2", help="Speak HTTP/2 to it.")] = False,
    wait: InService = False,
    timeout: Timeout = None,
    control: Control = None,
    as_json: Json = False,
) -> None:
    """Add a backend."""
    entry = given(
        name=name, slots=slots, backup=backup or None, traffic=traffic, http2=http2 or None, **{"class": label}
    )
    _print_backends(
        _ask(context, control, backend=backend, pool=pool, entry=entry, wait=wait, timeout=timeout), as_json
    )


@ctl.command()
def remove(
    context: Context,
    backend: Backend,
    pool: InPool = None,
    wait: Ended = False,
    timeout: Timeout = None,
    control: Control = None,
    as_json: Json = False,
) -> None:
    """Remove a backend. Its requests finish, and its sessions move."""
    _print_backends(_ask(context, control, backend=backend, pool=pool, wait=wait, timeout=timeout), as_json, "removed")


@ctl.command()
def traffic(
    context: Context,
    backend: Backend,
    share: Annotated[str, Argument(help="Such as 5%. With auto, the policy decides again.")],
    pool: InPool = None,
    control: Control = None,
    as_json: Json = False,
) -> None:
    """Give a backend a fixed share of new requests and sessions, as a canary."""
    _print_backends(_ask(context, control, backend=backend, pool=pool, traffic=share), as_json)


@ctl.command()
def reload(context: Context, control: Control = None, as_json: Json = False) -> None:
    """Read the configuration again, and fail if it has a mistake."""
    result = _ask(context, control)
    if as_json:
        return print_json(result)
    print("The configuration is reloaded.")
    _print_changes(result)


@ctl.command()
def upgrade(context: Context, control: Control = None, as_json: Json = False) -> None:
    """Start the code that is now installed, and hand over to it without dropping a request."""
    result = _ask(context, control)
    if as_json:
        return print_json(result)
    print(f"Process {result['pid']} has taken over. Process {result['old_pid']} ends once its requests have.")
