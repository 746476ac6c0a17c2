"""Real wrk and locust. Each connection waits for its reply, and then sends the next request of a list."""

import asyncio
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from paceline_testbed.running.processes import Processes, StartError, program
from paceline_workers import SIZE_HEADER

CONNECTIONS = {"wrk": 64, "locust": 75}
_TIMEOUT_S = 30

# Each script reads lines of a path and a size from $REQUESTS, and writes a `Tally` as JSON to $TALLY.
_WRK = """
local listed, sent = {}, 0

function init()
  for line in io.lines(os.getenv("REQUESTS")) do
    local path, size = line:match("(%S+) (%S+)")
    listed[#listed + 1] = wrk.format("GET", path, {[os.getenv("SIZE_HEADER")] = size, Host = wrk.headers.Host})
  end
end

function request()
  sent = sent + 1
  return listed[sent % #listed + 1]
end

function done(summary, latency)
  local errors = summary.errors
  local failures = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  local per_s = (summary.requests - errors.status) / (summary.duration / 1e6)
  local file = io.open(os.getenv("TALLY"), "w")
  file:write(string.format("[%f, %d, %f]", per_s, failures, latency:percentile(99) / 1e6))
  file:close()
end
"""
# locust's own percentiles have two digits, which is too few for a ratio.
_LOCUST = """
import itertools, json, os, time
from pathlib import Path

from locust import FastHttpUser, events, task

listed = itertools.cycle(line.split() for line in Path(os.environ["REQUESTS"]).read_text().splitlines())
replies, failures = [], []


class User(FastHttpUser):
    network_timeout = connection_timeout = float(os.environ["TIMEOUT_S"])

    @task
    def ask(self):
        path, size = next(listed)
        self.client.get(path, headers={os.environ["SIZE_HEADER"]: size})


@events.request.add_listener
def note(response_time, exception, **_):
    (failures if exception else replies).append((time.monotonic(), response_time / 1000))


@events.quitting.add_listener
def tally(environment, **_):
    length_s = environment.parsed_options.run_time
    end_at = min(at - took_s for at, took_s in replies + failures) + length_s
    times_s = sorted(took_s for _, took_s in replies) or [0.0]
    per_s = sum(at <= end_at for at, _ in replies) / length_s
    Path(os.environ["TALLY"]).write_text(json.dumps([per_s, len(failures), times_s[len(times_s) * 99 // 100]]))
"""


class Tally(NamedTuple):
    replies_per_s: float
    failures: int
    p99_s: float


def find(tool: str) -> str:
    if path := program(tool):
        return path
    source = "Paceline's extra `bench`" if tool == "locust" else "your system's package manager"
    raise StartError(f"{tool} is not on PATH; get it with {source}")


def listing(processes: Processes, requests: Sequence[tuple[str, float]]) -> Path:
    """From each request's path and size. A tool that reaches the end starts again."""
    return processes.file("".join(f"{path} {size:.6g}\n" for path, size in requests))


def _arguments(processes: Processes, tool: str, url: str, seconds: int) -> list[object]:
    count = CONNECTIONS[tool]
    if tool == "wrk":
        script = processes.file(_WRK, ".lua")
        return ["-t1", f"-c{count}", f"-d{seconds}s", f"--timeout={_TIMEOUT_S}s", "-s", script, url]
    script = processes.file(_LOCUST, ".py")
    users = f"--users={count}", f"--spawn-rate={count}"
    times = f"--run-time={seconds}s", f"--stop-timeout={_TIMEOUT_S}"  # requests under way at the end are awaited
    return ["--headless", "--only-summary", "--exit-code-on-error=0", *users, *times, "-f", script, f"--host={url}"]


async def run(processes: Processes, tool: str, url: str, requests: Path, length_s: float) -> Tally:
    tally = processes.file("", ".json")
    settings = {"REQUESTS": requests, "TALLY": tally, "SIZE_HEADER": SIZE_HEADER, "TIMEOUT_S": _TIMEOUT_S}
    command = [find(tool), *_arguments(processes, tool, url, math.ceil(length_s))]
    child = processes.start(command, {name: str(value) for name, value in settings.items()})
    while child.poll() is None:
        await asyncio.sleep(0.1)
    if child.returncode or not tally.stat().st_size:
        raise ChildProcessError(f"{tool} failed:\n{processes.log(child)[-2000:]}")
    return Tally(*json.loads(tally.read_text()))
