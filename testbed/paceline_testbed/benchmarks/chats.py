"""Chats on two unequal llama.cpp servers: Paceline against HAProxy and the routers of vLLM and SGLang.

The servers compute, so contenders take turns at the same two. Each seed is a round, in which all get the same
conversations at the same times. A new first token in the system prompt makes the caches cold for each turn.
"""

import asyncio
import itertools
import json
import math
import statistics
import time
from collections.abc import Iterator, Sequence

from yarl import URL

from paceline_planner import Curve
from paceline_testbed.benchmarks.cases import TOLD
from paceline_testbed.benchmarks.common import interval, print_table, progress, start_paceline
from paceline_testbed.running import chatting, llama, peers, routers
from paceline_testbed.running.processes import Processes, StartError
from paceline_testbed.scenarios.conversations import conversations

_OURS = "paceline"
_NAMES = (_OURS, *TOLD, *routers.ROUTERS)
_API = ("--api", "openai")
_LOAD = 0.7  # if every conversation stayed on its server. One that moves has its prompt computed again
_TIMING_S = 5.0
_LEARNING_S = 25.0
_TURN_S = 15.0  # in which conversations start; they end a few seconds later
_READY_S = 5.0
_REGISTERING_S = 0.5  # for a router to know both servers
_STARTS = 8

Figures = dict[str, float]
Round = dict[str, Figures]  # by contender


async def _timed(url: str, editions: Iterator[int]) -> peers.Server:
    """Its mean time for a whole conversation, alone and with the system prompt cached."""
    edition = next(editions)
    first, *others = conversations(1000, 0.0, 0)
    await chatting.ask(url, first, first.turns[0], edition)
    times_s: list[float] = []
    for conversation in others:
        answers = [await chatting.ask(url, conversation, turn, edition) for turn in conversation.turns]
        if errors := [answer.error for answer in answers if answer.error]:
            raise RuntimeError(f"llama.cpp failed: {errors[0]}")
        times_s.append(sum(answer.response_s for answer in answers))
        if sum(times_s) > _TIMING_S:
            break
    return peers.Server(URL(url).port or 0, Curve(statistics.fmean(times_s)))


async def _start(processes: Processes, name: str, servers: Sequence[peers.Server]) -> str:
    urls = [f"http://127.0.0.1:{server.port}" for server in servers]
    if name == _OURS:
        port, _ = await start_paceline(processes, "serve", *_API, *(f"--backend={url}" for url in urls))
    elif name in routers.ROUTERS:
        port = await routers.start(processes, name, urls[::-1])  # vllm-router gives a tie to the last
    elif peers.binary(name):
        port, _ = await peers.start(processes, name, servers, reuse=False)  # llama.cpp closes after a stream
    else:
        raise StartError(f"haproxy is not on PATH; get it with {peers.how_to_install(name)}")
    return f"http://127.0.0.1:{port}"


async def _ready(url: str) -> None:
    """Returns once a chat gets through whole."""
    (conversation,) = conversations(1, 0.0, 0)
    turn = conversation.turns[0]
    deadline = time.monotonic() + _READY_S
    while error := (answer := await chatting.ask(url, conversation, turn, 0)).error:
        if time.monotonic() > deadline:
            raise StartError(f"it cannot run in front of llama.cpp: {error}")
        await asyncio.sleep(0.2)
    if answer.answer_tokens != turn.tokens:
        raise StartError(f"it changed the request: {answer.answer_tokens} tokens came, not {turn.tokens}")


async def _at_its_best(processes: Processes, name: str, servers: Sequence[peers.Server]) -> str:
    """Chance at its start decides which server sglang-router gives ties to. We start it until that is the quick one."""
    quick = f"http://127.0.0.1:{servers[0].port}"
    by_chance = name.startswith("sglang-router")
    for _ in range(_STARTS):
        url = await _start(processes, name, servers)
        await asyncio.sleep(_REGISTERING_S)
        before = await llama.tokens_made(quick)
        await _ready(url)
        if not by_chance or await llama.tokens_made(quick) > before:
            return url
    print(f"{name} gives ties to the slow server.\n", flush=True)
    return url


async def _contenders(processes: Processes, servers: Sequence[peers.Server]) -> dict[str, str]:
    """The URLs of those that work."""
    urls = {}
    for name in _NAMES:
        try:
            urls[name] = await _at_its_best(processes, name, servers)
        except StartError as error:
            if name == _OURS:
                raise
            print(f"Left out {name}: {error}\n", flush=True)
    return urls


def _figures(answers: Sequence[chatting.Answer]) -> Figures:
    served = [answer for answer in answers if not answer.error]
    prompt_tokens = sum(answer.prompt_tokens for answer in served)
    return {
        "mean_s": statistics.fmean([answer.response_s for answer in served] or [math.nan]),
        "first_token_s": statistics.fmean([answer.first_token_s for answer in served] or [math.nan]),
        "cached": sum(answer.cached_tokens for answer in served) / (prompt_tokens or math.nan),
        "requests": len(answers),
        "failures": len(answers) - len(served),
    }


def _row(name: str, rounds: Sequence[Round]) -> list[object]:
    keys = ("mean_s", "first_token_s")
    return [
        name,
        *(interval([1000 * each[name][key] for each in rounds], ".0f") for key in keys),
        *(interval([each[_OURS][key] / each[name][key] for each in rounds]) if name != _OURS else "" for key in keys),
        f"{statistics.fmean(each[name]['cached'] for each in rounds):.0%}",
        *(sum(each[name][key] for each in rounds) for key in ("requests", "failures")),
    ]


async def chats(*seeds: str) -> None:
    editions = itertools.count(1)
    rounds = []
    with Processes() as processes:
        started = [await llama.start(processes, llama.Settings(kind, alias=chatting.MODEL)) for kind in ("Q8_0", "F32")]
        servers = await asyncio.gather(*(_timed(server.url, editions) for server in started))  # at once, as they run
        progress(json.dumps({"conversation_s": [server.curve.service_s for server in servers]}))
        rate_per_s = _LOAD * sum(server.curve.capacity_per_s for server in servers)
        urls = await _contenders(processes, servers)

        async def turn(name: str, within_s: float, seed: int) -> Figures:
            due = conversations(math.ceil(rate_per_s * within_s), within_s, seed)
            answers = await chatting.hold(urls[name], due, next(editions))
            figures = _figures(answers)
            errors = sorted({answer.error for answer in answers if answer.error})
            progress(json.dumps({"contender": name, "seed": seed, **figures, "errors": errors}))
            return figures

        await turn(_OURS, _LEARNING_S, 0)
        order = list(urls)
        for seed in seeds or "1234":
            rounds.append({name: await turn(name, _TURN_S, int(seed)) for name in order})
            order.reverse()  # a drift in this machine's speed favours none
    times = ["Mean, ms", "First token, ms", "Paceline's mean over it", "Paceline's first token over it"]
    print_table(["Contender", *times, "Prompt cached", "Requests", "Failed"], (_row(name, rounds) for name in urls))
