"""Holds streamed chats with an OpenAI-compatible server. A conversation starts when it is due, and then takes turns."""

import asyncio
import itertools
import json
import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from time import monotonic

import aiohttp

from paceline_benchmarks.rigs.conversations import Conversation, Turn

MODEL = "m"
# What a request says of its answer's length. Dynamo's mocker refuses one that says nothing.
LIMITS: dict[str, Callable[[int], int | None]] = {"true": int, "absent": lambda _: None, "4096": lambda _: 4096}
_TIMEOUT_S = 120.0


@dataclass
class Answer:
    asked_s: float = 0.0  # after the start of the run
    response_s: float = math.nan
    first_token_s: float = math.nan  # to the first content, which comes after the headers and the role
    prompt_tokens: int = 0  # these three as the server counts them
    cached_tokens: int = 0
    answer_tokens: int = 0
    error: str = "the stream ended early"

    def hear(self, line: bytes, after_s: float) -> None:
        if not line.startswith(b"data:"):
            return
        data = line.removeprefix(b"data:").strip()
        if data == b"[DONE]":
            self.error = "no content" if math.isnan(self.first_token_s) else ""
            self.response_s = after_s
            return
        chunk = json.loads(data)
        if "error" in chunk:
            raise ValueError(chunk["error"])
        if math.isnan(self.first_token_s) and any(choice["delta"].get("content") for choice in chunk["choices"]):
            self.first_token_s = after_s
        if usage := chunk.get("usage"):
            self.prompt_tokens = usage["prompt_tokens"]
            self.cached_tokens = (usage.get("prompt_tokens_details") or {}).get("cached_tokens") or 0
            self.answer_tokens = usage["completion_tokens"]


def body(turn: Turn, limit: str) -> bytes:
    roles = itertools.chain(["system"], itertools.cycle(("user", "assistant")))
    fields = {
        "model": MODEL,
        "messages": [{"role": role, "content": text} for role, text in zip(roles, turn.history, strict=False)],
        "max_tokens": LIMITS[limit](turn.tokens),
        "stream": True,
        "stream_options": {"include_usage": True},
        "nvext": {"annotations": [f"output_replay_id:{turn.tokens}"]},  # tells Dynamo's mocker what to answer
    }
    return json.dumps({name: value for name, value in fields.items() if value is not None}).encode()


async def ask(url: str, conversation: Conversation, turn: Turn, limit: str = "true") -> Answer:
    answer = Answer()
    url += "/v1/chat/completions"
    headers = {"Content-Type": "application/json", "X-Session-ID": conversation.key}  # for a router that needs it
    timeout = aiohttp.ClientTimeout(_TIMEOUT_S)
    began_at = monotonic()
    try:
        async with aiohttp.request("POST", url, data=body(turn, limit), headers=headers, timeout=timeout) as reply:
            if reply.status != 200:
                return Answer(error=f"status {reply.status}: {(await reply.text())[:200]}")
            async for line in reply.content:
                answer.hear(line, monotonic() - began_at)
    except (aiohttp.ClientError, OSError, ValueError) as failure:
        answer.error = repr(failure)
    if not answer.error and answer.answer_tokens != turn.tokens:
        answer.error = f"{answer.answer_tokens} tokens came, not {turn.tokens}"
    return answer


async def hold(
    conversations: Sequence[Conversation], length_s: float, asking: Callable[[Conversation, Turn], Awaitable[Answer]]
) -> list[Answer]:
    """No question is asked after `length_s`."""
    clock = asyncio.get_running_loop().time
    began_at = clock()
    answers = []

    async def talk(conversation: Conversation) -> None:
        await asyncio.sleep(conversation.start_s)
        for turn in conversation.turns:
            asked_s = clock() - began_at + turn.pause_s
            if asked_s > length_s:
                return
            await asyncio.sleep(turn.pause_s)
            answer = await asking(conversation, turn)
            answer.asked_s = asked_s
            answers.append(answer)

    await asyncio.gather(*map(talk, conversations))
    return answers
