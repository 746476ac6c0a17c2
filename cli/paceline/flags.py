"""Flags that several commands share. A command takes a group of them as one dataclass argument."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Json = Annotated[bool, Option("--json", help="Print one JSON object, with times in seconds.")]
Slots = Annotated[int | None, Option(min=1, help="Requests that a backend serves at once.")]
Cores = Annotated[
    int | None, Option(min=1, help="Requests beyond this many share the processor. Without --slots, none waits.")
]
Drag = Annotated[float | None, Option(help="From 0 to 1: how much each running request slows the others.")]
NoReport = Annotated[bool, Option("--no-report", help="Workers give no load report, like most real servers.")]
SizeKind = Annotated[
    str | None,
    Option(help="exponential (default), constant, lognormal, hyperexponential, erlang, gamma, weibull, pareto."),
]
Compare = Annotated[
    list[str] | None,
    Option(help="Contenders, separated by commas: policies and, for emulate, haproxy, nginx, envoy, or peers for all."),
]
Results = Annotated[Path | None, Option("--out", help="A folder for a report, figures, CSV files and run.json.")]
Cv2 = Annotated[float | None, Option(help="Variability of sizes: variance over squared mean.")]
LogFormat = Annotated[str | None, Option(help="The log_format string of an nginx log that is not recognised.")]
Admin = Annotated[
    str | None, Option(metavar="HOST:PORT", help="Status, metrics, dashboard.  [default: 127.0.0.1:8081]")
]
Target = Annotated[
    str | None, Option(metavar="DURATION", help="Publish how many backends would keep the objective below this.")
]


def given(**values: object) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass argument as if they were the command's own."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)}

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {name: group(**{f.name: values.pop(f.name) for f in fields(group)}) for name, group in groups.items()}
        command(**built, **values)

    flat = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name in own
        for parameter in (inspect.signature(groups[name]).parameters.values() if name in groups else [own[name]])
    ]
    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


@dataclass
class PolicyFlags:
    policy: Annotated[
        str | None,
        Option(
            help="auto (default), jiq, jsq, hold, sed; a baseline: jsq-d, sed-d, wjsq-d, jiq-plain, random; "
            "or your own: FILE.py, FILE.py:Class or module:Class."
        ),
    ] = None
    objective: Annotated[str | None, Option(help="What to minimise: mean (default) or p99.")] = None
    d_fast: Annotated[int | None, Option(help="Fast backends sampled for each request.")] = None
    d_slow: Annotated[int | None, Option(help="Slow backends sampled for each request.")] = None
    d: Annotated[int | None, Option("--d", help="Probes for each request, for the planner to split.")] = None
    p_fast: Annotated[float | None, Option(help="Pin the chance of queueing at a fast backend when none is idle.")] = (
        None
    )
    p_slow: Annotated[float | None, Option(help="Pin the chance of taking an idle slow backend.")] = None
    query: Annotated[
        str | None, Option(metavar="N,N,...", help="Backends sampled from each speed class, quickest first.")
    ] = None
    safe: Annotated[
        bool, Option("--safe", help="For jiq and jsq: take the quickest idle backend, or else a class by capacity.")
    ] = False
    model: Annotated[str | None, Option(help="Plan by finite (default) or mean-field.")] = None
    load_source: Annotated[
        str | None, Option(help="auto (default), local, probe; or gauges: vllm, llama.cpp, sglang, tgi.")
    ] = None

    def settings(self) -> dict[str, Any]:
        return given(**asdict(self) | {"safe": self.safe or None})


@dataclass
class ServeFlags:
    fast: Annotated[list[str] | None, Option(metavar="URL", help="A fast backend. Repeat for more.")] = None
    slow: Annotated[list[str] | None, Option(metavar="URL", help="A slow backend.")] = None
    backend: Annotated[list[str] | None, Option(metavar="URL", help="A backend whose speed is to be learned.")] = None
    listen: Annotated[str | None, Option(metavar="HOST:PORT", help="For clients.  [default: 127.0.0.1:8080]")] = None
    admin: Admin = None
    slots: Slots = None
    api: Annotated[str | None, Option(help="openai: route by model, for llama.cpp, vLLM, SGLang and Ollama.")] = None
    target: Target = None
    config: Annotated[Path | None, Option(help="A TOML file. Flags override it.")] = None
    access_log: Annotated[Path | None, Option(help="Write a JSON line for each request; - is standard output.")] = None
    control: Annotated[Path | None, Option(help="A Unix socket to make, for paceline ctl.")] = None
    state: Annotated[Path | None, Option(help="A file that keeps what is learned across restarts.")] = None
    share: Annotated[
        str | None, Option(metavar="URL", help="A Redis or Valkey, through which several dispatchers act as one.")
    ] = None


@dataclass
class PickerFlags(ServeFlags):
    listen: Annotated[str | None, Option(metavar="HOST:PORT", help="For Envoy.  [default: 127.0.0.1:9002]")] = None


@dataclass
class FleetFlags:
    file: Annotated[
        str | None, Argument(metavar="[SCENARIO]", help="A scenario file, or the name of one that comes with Paceline.")
    ] = None
    k_fast: Annotated[int | None, Option(min=0, help="Number of fast backends.")] = None
    k_slow: Annotated[int | None, Option(min=0, help="Number of slow backends.")] = None
    ratio: Annotated[float | None, Option(help="Fast over slow speed; the average slot does 1 request a second.")] = (
        None
    )
    fast_time: Annotated[str | None, Option(help="Mean service time of a fast backend, such as 20ms.")] = None
    slow_time: Annotated[str | None, Option(help="Mean service time of a slow backend.")] = None
    slots: Slots = None
    cores: Cores = None
    drag: Drag = None
    load: Annotated[
        str | None, Option(metavar="SHARE,...", help="Share of the fleet's capacity in use, or several to sweep.")
    ] = None
    rate: Annotated[float | None, Option(help="Requests a second.")] = None
    sizes: SizeKind = None
    cv2: Cv2 = None
    dispatchers: Annotated[int | None, Option(help="How many dispatchers share the requests.")] = None
    delay: Annotated[str | None, Option(help="Round trip to a backend, for plan and simulate.")] = None


@dataclass
class RunFlags:
    seed: Annotated[int | None, Option(help="The same seed gives the same arrivals and sizes.")] = None
    requests: Annotated[int | None, Option(min=1, help="How many requests, warm-up included.")] = None
    compare: Compare = None
    trace: Annotated[Path | None, Option(help="A CSV or JSON file, or an access log; - is standard input.")] = None
    time_column: Annotated[str | None, Option(help="The trace's column of arrival times.")] = None
    size_column: Annotated[str | None, Option(help="The trace's column of request sizes.")] = None
    time_unit: Annotated[str | None, Option(help="Of times that are plain numbers: ns, us, ms, s, min, h or d.")] = None
    log_format: LogFormat = None
