"""What the benchmarks share."""

import math
import os
import re
import statistics
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from subprocess import Popen
from typing import Any

from paceline_dispatcher.settings import tomlfile
from paceline_planner.intervals import half_width
from paceline_testbed.emulate import Run, emulate
from paceline_testbed.running.processes import Processes, python
from paceline_testbed.scenarios.scenario import Scenario

UNCOMPILED = {"PYTHONPATH": ""}  # for a child that is to run the checkout, and not what `make bench` has built
_CORES = sorted(os.sched_getaffinity(0))


def progress(*words: object) -> None:
    print(*words, file=sys.stderr, flush=True)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (columns, ["---"] * len(columns), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def spread(values: Iterable[float], form: str = ".2f") -> str:
    """The median, and the lowest and highest."""
    ordered = sorted(values)
    return f"{statistics.median(ordered):{form}} ({ordered[0]:{form}}–{ordered[-1]:{form}})"


def interval(values: Sequence[float], form: str = ".2f") -> str:
    """The mean, and its 95% interval if there are several values. A value that is missing is NaN."""
    mean = statistics.fmean(values)
    if math.isnan(mean):
        return "–"
    return f"{mean:{form}}" + (f" ± {half_width(values):{form}}" if len(values) > 1 else "")


def peak_mb(pid: int | str) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def tasks(pid: int) -> Iterator[Path]:
    """A process's threads, and those of its descendants."""
    for task in Path(f"/proc/{pid}/task").iterdir():
        yield task
        for child in (task / "children").read_text().split():
            yield from tasks(int(child))


def pin(pid: int, proxy: bool) -> None:
    """Proxies get the last core, and all else the first. 0 stands for this process."""
    for task in tasks(pid or os.getpid()):
        os.sched_setaffinity(int(task.name), {_CORES[-1 if proxy else 0]})


def on_the_proxys_core(command: list[str]) -> list[str]:
    return ["taskset", "-c", str(_CORES[-1]), *command]


def processor_us(pid: int) -> float:
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks(pid)) / 1e3


def own_processor_us(pid: int) -> float:
    """Without its planning processes, which run only when the processor is otherwise idle."""
    return sum(int(file.read_text().split()[0]) for file in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e3


async def start_paceline(
    processes: Processes, *arguments: object, env: Mapping[str, str] | None = None
) -> tuple[int, "Popen[bytes]"]:
    """Its port, and its process."""
    child = processes.start(python("paceline", *arguments, "--listen", "0", "--admin", "0", "--json"), env)
    return int((await processes.announcement(child))["listen"].rpartition(":")[2]), child


def workers(unit_s: float, *groups: tuple[int, float, int]) -> list[dict[str, Any]]:
    """From (count, speed, slots), with the average slot taking `unit_s`. Two groups are labelled fast and slow."""
    mean_speed = sum(n * speed * slots for n, speed, slots in groups) / sum(n * slots for n, _, slots in groups)
    labels = ("fast", "slow") if len(groups) == 2 else [None] * len(groups)
    return [
        {"count": count, "service_time": unit_s * mean_speed / speed, "slots": slots, "class": label}
        for (count, speed, slots), label in zip(groups, labels, strict=True)
    ]


def run(predict: bool = True, at_once: int | None = None, only: str | None = None, **fields: Any) -> Run:
    """Emulate the scenario with these keys, and keep no files."""
    with tempfile.TemporaryDirectory() as folder:
        scenario = tomlfile.validate(Scenario, fields)
        done = emulate(scenario, Path(folder), predict=predict, at_once=at_once, only=only)
    if done.interrupted:
        raise KeyboardInterrupt
    for result in done.results:
        for warning in result.warnings:
            progress(warning)
        if result.whole.failures:
            progress(f"{result.name}: {result.whole.failures} failed")
    return done
