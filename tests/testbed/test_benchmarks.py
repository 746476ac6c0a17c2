"""The parts of benchmarks that decide whether their figures mean anything."""

import asyncio
import json
import subprocess
from itertools import pairwise

import pytest

from paceline_dispatcher.routing.classes import name_of
from paceline_testbed.benchmarks.resources import ask_distinct_paths
from paceline_testbed.running import chatting, routers
from paceline_testbed.running.processes import StartError
from paceline_testbed.scenarios.conversations import conversations
from support import need
from support.sockets import reply

ROLE = b'data: {"choices": [{"delta": {"role": "assistant", "content": null}}]}\n'
WORD = b'data: {"choices": [{"delta": {"content": "a"}}]}\n'
TIMINGS = b'data: {"choices": [{"delta": {}}], "timings": {"cache_n": 7, "prompt_n": 3, "predicted_n": 2}}\n'
DONE = b"data: [DONE]\n"


def test_the_first_token_is_the_first_content():
    answer = chatting.Answer()
    for after_s, line in enumerate((ROLE, b"\n", WORD, WORD, TIMINGS, DONE)):
        answer.hear(line, after_s)
    assert answer == chatting.Answer(5, 2, prompt_tokens=10, cached_tokens=7, answer_tokens=2, error="")


@pytest.mark.parametrize(
    ("script", "error"),
    [
        (reply(200, ROLE + WORD), "ended early"),
        (reply(200, ROLE + DONE), "no content"),
        (reply(200, WORD + b'data: {"error": "full"}\n' + DONE), "full"),
        (reply(503), "status 503"),
    ],
)
async def test_a_broken_answer_is_a_failure(rig, script, error):
    (conversation,) = conversations(1, 0.0, 1)
    answer = await chatting.ask((await rig.origin(script)).url, conversation, conversation.turns[0], 1)
    assert error in answer.error


async def test_a_chat_grows_and_its_editions_differ_in_the_first_word(rig):
    origin = await rig.origin(reply(200, WORD + DONE))
    for edition in (1, 2):
        (conversation,) = conversations(1, 0.0, 1)
        for turn in conversation.turns:
            await chatting.ask(origin.url, conversation, turn, edition)
    prompts = [" ".join(message["content"] for message in json.loads(body)["messages"]) for body in origin.bodies]
    assert all(later.startswith(earlier + " ") for earlier, later in pairwise(prompts[:5]))
    assert ["2" + prompt[1:] for prompt in prompts[:5]] == prompts[5:] != prompts[:5]


async def test_a_missing_router_is_named(processes, monkeypatch):
    monkeypatch.setattr(routers, "program", lambda name: None)
    with pytest.raises(StartError, match="vllm-router is not on PATH"):
        await routers.start(processes, "vllm-router/cache_aware", [])


async def test_distinct_paths_do_not_fold(rig, processes):
    need("wrk")
    origin = await rig.origin(reply(200))
    await asyncio.to_thread(ask_distinct_paths, processes, origin.port, 1000, 1200)
    names = {name_of(*head.split()[:2]) for head in origin.heads}
    assert 200 <= len(names) == len(origin.heads) <= 200 + 32


async def test_distinct_paths_must_be_served(rig, processes):
    need("wrk")
    origin = await rig.origin(reply(503))
    with pytest.raises(subprocess.CalledProcessError):
        await asyncio.to_thread(ask_distinct_paths, processes, origin.port, 0, 200)
