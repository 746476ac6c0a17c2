"""Chats on simulated GPUs: Paceline against the routers of Dynamo, vLLM and SGLang, and an HAProxy told the truth.

Each run has a fresh fleet. Within a seed, all contenders get the same conversations.
"""

import asyncio
import gc
import json
import statistics
import subprocess
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import aiohttp

from paceline_benchmarks.common import print_table, progress, spread
from paceline_benchmarks.rigs import chatting, dynamo, gpu_fleet, routers
from paceline_benchmarks.rigs.chat_figures import Figures, figures
from paceline_benchmarks.rigs.chatting import Answer
from paceline_benchmarks.rigs.conversations import Stage, conversations
from paceline_benchmarks.rigs.gpu_fleet import OURS, TOLD, Front
from paceline_benchmarks.rigs.gpus import FLEETS, FULL_AT_S, LOADS, OVERLOAD, GpuFleet
from paceline_benchmarks.side_by_side import Job, side_by_side
from paceline_testbed.running.processes import Processes, StartError, program

_LENGTH_S, _COLD_S = 45.0, 10.0
_AT_ONCE = 2  # runs. With more, two cores fall behind the tokens
_OURS = (f"{OURS}/true", f"{OURS}/4096")  # and what `max_tokens` is. No rival reads it
_ROUTERS = (*routers.DYNAMO, *routers.ROUTERS)
_CONTENDERS = (_OURS[0], TOLD[0], _OURS[1], TOLD[1], *_ROUTERS)  # neighbours run at the same time
_AIPERF = (
    "--endpoint-type chat --streaming --concurrency 60 --conversation-num 300 --conversation-turn-mean 4 "
    "--isl 300 --osl 65 --osl-stddev 30 --ui-type none --no-gpu-telemetry --no-server-metrics"
)


class Case(NamedTuple):
    fleet: str
    load: float
    seed: int
    contender: str


class Outcome(NamedTuple):
    cold: Figures
    warm: Figures
    failures: int


async def _chat(front: Front, fleet: GpuFleet, loads: Sequence[Stage], seed: int, limit: str) -> list[Answer]:
    due = conversations([(load * fleet.capacity_per_s, length_s) for load, length_s in loads], fleet.opening, seed)
    length_s = sum(length_s for _, length_s in loads)
    gc.freeze()  # a collection of everything loaded so far would delay some first tokens by more than their p99
    return await chatting.hold(due, length_s, partial(chatting.ask, front.url, limit=limit))


async def _race(case: Case, length_s: float) -> list[Answer]:
    contender, limit = case.contender.split("/") if case.contender in _OURS else (case.contender, "true")
    fleet = FLEETS[case.fleet]
    with Processes() as processes:
        front = await gpu_fleet.start(processes, fleet, contender)
        return await _chat(front, fleet, [(case.load, length_s)], case.seed, limit)


def measure(case: Case, length_s: float = _LENGTH_S, cold_s: float = _COLD_S) -> Outcome:
    answers = asyncio.run(_race(case, length_s))
    errors = [answer.error for answer in answers if answer.error]
    outcome = Outcome(figures(answers, 0, cold_s), figures(answers, cold_s, length_s), len(errors))
    shown = {name: [round(1000 * time_s) for time_s in getattr(outcome, name)] for name in ("cold", "warm")}
    progress(json.dumps({**case._asdict(), **shown, "failures": len(errors), "errors": sorted(set(errors))[:3]}))
    return outcome


def chosen(words: Sequence[str]) -> list[Case]:
    seeds = [int(word) for word in words if word.isdecimal()]
    loads = [float(word) for word in words if not word.isdecimal() and word.replace(".", "", 1).isdecimal()]
    fleets, contenders = ([name for name in names if name in words] for names in (FLEETS, _CONTENDERS))
    if len(words) > len(seeds) + len(loads) + len(fleets) + len(contenders):
        raise SystemExit(f"give seeds, loads, and any of these once: {', '.join((*FLEETS, *_CONTENDERS))}")
    return [Case(*each) for each in product(fleets or FLEETS, loads or LOADS, seeds or [1], contenders or _CONTENDERS)]


def _mean(runs: Sequence[Figures]) -> Figures:
    return Figures(*map(statistics.fmean, zip(*runs, strict=True)))


def _over_best(ours: Sequence[Outcome], rivals: Sequence[Sequence[Outcome]], span: str, columns: int) -> list[str]:
    """The best rival is the one with the lowest mean of that figure."""
    cells = []
    for column in range(columns):
        mine, *theirs = ([getattr(outcome, span)[column] for outcome in runs] for runs in (ours, *rivals))
        cells.append(spread(a / b for a, b in zip(mine, min(theirs, key=sum), strict=True)) if theirs else "–")
    return cells


def print_outcomes(outcomes: Mapping[Case, Outcome]) -> None:
    runs: dict[str, dict[str, list[Outcome]]] = {}
    for case, outcome in outcomes.items():
        runs.setdefault(f"{case.fleet} at {case.load}", {}).setdefault(case.contender, []).append(outcome)
    times, ratios = [], []
    for race, by_name in runs.items():
        rivals, told, first = ([by_name[n] for n in names if n in by_name] for names in (_ROUTERS, TOLD[:1], TOLD[1:]))
        for name, own in by_name.items():
            means = (f"{1000 * time_s:.0f}" for time_s in _mean([outcome.warm for outcome in own]))
            times.append([race, name, *means, sum(outcome.failures for outcome in own)])
            if name in _OURS:
                against = (rivals, "warm", 1), (told, "warm", 3), (told, "cold", 1), (first, "warm", 3)
                ratios.append([race, name, *(cell for each in against for cell in _over_best(own, *each))])
    print_table(["Fleet", "Contender", "Total, ms", "First token, ms", "Its p99, ms", "Failed"], times)
    print()
    over = ["Total over the best router", f"Over {TOLD[0]}", "First token", "Its p99", "Total, first 10 s"]
    over += [f"Over {TOLD[1]}", "First token", "Its p99"]
    print_table(["Fleet", "Contender", *over], ratios)


def chats(*words: str) -> None:
    cases = chosen(words)
    outcomes = side_by_side([Job(partial(measure, case), 1.0) for case in cases], _AT_ONCE, _AT_ONCE)
    print_outcomes(dict(zip(cases, outcomes, strict=True)))


async def _watch_limits(front: Front, after_s: float, seen: list[list[int]]) -> None:
    """0 stands for no limit."""
    await asyncio.sleep(after_s)
    while True:
        async with aiohttp.request("GET", f"{front.admin_url}/status") as reply:
            seen.append([0 if each["at_least"] else each["concurrency"] for each in (await reply.json())["backends"]])
        await asyncio.sleep(0.5)


async def _overload(name: str, seed: int) -> list[object]:
    fleet = FLEETS[name]
    seen: list[list[int]] = []
    with Processes() as processes:
        front = await gpu_fleet.start(processes, fleet, OURS)
        watching = asyncio.create_task(_watch_limits(front, FULL_AT_S, seen))
        answers = await _chat(front, fleet, OVERLOAD, seed, "4096")
        watching.cancel()
    learned = (f"{min(limits)}–{max(limits)}" for limits in zip(*seen, strict=True))
    true = (str(gpu.batch) for gpu in fleet.gpus)
    return [name, seed, ", ".join(true), ", ".join(learned), sum(bool(answer.error) for answer in answers)]


def _run_overload(name: str, seed: int) -> list[object]:
    return asyncio.run(_overload(name, seed))


async def chats_aiperf() -> None:
    """NVIDIA's load generator holds streamed chats through Paceline, from a cold start into a full fleet."""
    if not (aiperf := program("aiperf")):
        raise StartError("aiperf is not on PATH; `make bench NAME=chats_aiperf` installs it")
    with Processes() as processes:
        front = await gpu_fleet.start(processes, FLEETS["mixed"], OURS)
        command = [aiperf, "profile", *_AIPERF.split(), "--model", chatting.MODEL, "--url", front.url]
        command += ["--tokenizer", dynamo.tokenizer(), "--artifact-dir", str(processes.folder)]
        await asyncio.to_thread(subprocess.run, command, stdout=sys.stderr, check=True)
        found = json.loads((processes.folder / "profile_export_aiperf.json").read_text())
    means = (f"{found[name]['avg']:.0f}" for name in ("request_count", "request_latency", "time_to_first_token"))
    errors = sum(each["count"] for each in found["error_summary"])
    print_table(["Requests", "Total, ms", "First token, ms", "Errors"], [[*means, errors]])


def chats_overload(*seeds: str) -> None:
    """The learned limits, from when the fleet has been full until well after."""
    cases = product(FLEETS, map(int, seeds or "1"))
    jobs = [Job(partial(_run_overload, *case), 1.0) for case in cases]
    print_table(["Fleet", "Seed", "True limits", "Learned", "Failed"], side_by_side(jobs, _AT_ONCE, _AT_ONCE))
