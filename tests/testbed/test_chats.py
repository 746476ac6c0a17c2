"""The parts of the race on simulated GPUs that decide whether its figures mean anything."""

import json
from itertools import pairwise

import pytest

from paceline_benchmarks import chats
from paceline_benchmarks.rigs import chatting, dynamo, routers
from paceline_benchmarks.rigs.chat_figures import Figures
from paceline_benchmarks.rigs.conversations import Turn, conversations
from paceline_benchmarks.rigs.gpus import FLEETS
from paceline_testbed.running.processes import StartError
from support.sockets import reply

ROLE = b'data: {"choices": [{"delta": {"role": "assistant", "content": null}}]}\n'
WORD = b'data: {"choices": [{"delta": {"content": "a"}}]}\n'
USAGE = (
    b'data: {"choices": [], "usage": '
    b'{"prompt_tokens": 10, "completion_tokens": 2, "prompt_tokens_details": {"cached_tokens": 7}}}\n'
)
DONE = b"data: [DONE]\n"
(CHAT,) = conversations([(5, 1)], 100, 1)


def test_the_first_token_is_the_first_content():
    answer = chatting.Answer()
    for after_s, line in enumerate((ROLE, b"\n", WORD, WORD, USAGE, DONE)):
        answer.hear(line, after_s)
    assert answer == chatting.Answer(0, 5, 2, prompt_tokens=10, cached_tokens=7, answer_tokens=2, error="")


@pytest.mark.parametrize(
    ("script", "error"),
    [
        (reply(200, ROLE + WORD), "ended early"),
        (reply(200, ROLE + DONE), "no content"),
        (reply(200, WORD + b'data: {"error": "full"}\n' + DONE), "full"),
        (reply(200, WORD + USAGE + DONE), "2 tokens came, not 3"),
        (reply(503), "status 503"),
    ],
)
async def test_a_broken_answer_is_a_failure(rig, script, error):
    answer = await chatting.ask((await rig.origin(script)).url, CHAT, Turn(0, ("", "time"), 3))
    assert error in answer.error


def test_a_chat_grows_and_says_what_it_is_told_to_of_its_length():
    asked = [json.loads(chatting.body(turn, "true")) for turn in CHAT.turns]
    assert all(later["messages"][:-2] == earlier["messages"] for earlier, later in pairwise(asked))
    assert [each["max_tokens"] for each in asked] == [turn.tokens for turn in CHAT.turns]
    assert [json.loads(chatting.body(CHAT.turns[0], how)).get("max_tokens") for how in ("absent", "4096")] == [
        None,
        4096,
    ]


async def test_a_missing_router_is_named(processes, monkeypatch):
    monkeypatch.setattr(routers, "program", lambda name: None)
    with pytest.raises(StartError, match="vllm-router is not on PATH"):
        await routers.start(processes, "vllm-router/cache_aware", [])


async def test_dynamo_is_not_started_where_others_could_reach_it(processes, monkeypatch):
    monkeypatch.setattr(dynamo.socket, "if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    monkeypatch.setattr(dynamo, "tokenizer", lambda: "")
    with pytest.raises(StartError, match="only loopback"):
        await dynamo.start(processes, FLEETS["mixed"].gpus)


def test_words_choose_fleets_loads_seeds_and_contenders():
    assert chats.chosen(["equal", "0.5", "7", "dynamo/kv"]) == [("equal", 0.5, 7, "dynamo/kv")]
    with pytest.raises(SystemExit, match="give seeds"):
        chats.chosen(["mixd"])


def test_the_total_is_held_against_the_best_router_and_each_figure_against_each_haproxy(capsys):
    times = {
        "paceline/true": (1, 1, 1),
        "dynamo/kv": (4, 4, 4),
        "dynamo/least-loaded": (2, 9, 9),
        "haproxy-first": (1, 4, 5),
        "haproxy-leastconn": (2, 2, 10),
    }
    outcomes = {name: chats.Outcome(Figures(*each), Figures(*each), 0) for name, each in times.items()}
    chats.print_outcomes({chats.Case("mixed", 0.5, 1, name): outcome for name, outcome in outcomes.items()})
    ratios = capsys.readouterr().out.splitlines()[-1].split(" | ")[2:]
    assert [float(cell.split()[0]) for cell in ratios] == [0.5, 0.5, 0.5, 0.1, 0.5, 1, 0.25, 0.2]
