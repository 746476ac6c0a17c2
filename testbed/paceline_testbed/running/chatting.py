"""Holds streamed chats with an OpenAI-compatible server. A conversation starts when it is due, and then takes turns."""

import asyncio
import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from time import monotonic

import aiohttp

from paceline_testbed.scenarios.conversations import Conversation, Turn, system_prompt

MODEL = "distilgpt2"
_TIMEOUT_S = 30.0


@dataclass
class Answer:
    response_s: float = math.nan
    first_token_s: float = math.nan  # to the first content, which comes after the headers and the role
    prompt_tokens: int = 0  # these three as llama.cpp counts them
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
        has_content = any(choice["delta"].get("content") for choice in chunk["choices"])
        if has_content and math.isnan(self.first_token_s):
            self.first_token_s = after_s
        if timings := chunk.get("timings"):
            self.cached_tokens = timings["cache_n"]
            self.prompt_tokens = timings["cache_n"] + timings["prompt_n"]
            self.answer_tokens = timings["predicted_n"]


def _body(turn: Turn, edition: int) -> dict[str, object]:
    roles = itertools.chain(["system"], itertools.cycle(("user", "assistant")))
    texts = (system_prompt(edition), *turn.history)
    return {
        "model": MODEL,
        "messages": [{"role": role, "content": text} for role, text in zip(roles, texts, strict=False)],
        "max_tokens": turn.tokens,
        "ignore_eos": True,
        "temperature": 0,
        "stream": True,
    }


async def ask(url: str, conversation: Conversation, turn: Turn, edition: int) -> Answer:
    """On a connection of its own, since llama.cpp closes one that it has offered to keep."""
    answer = Answer()
    url += "/v1/chat/completions"
    headers = {"X-Session-ID": f"{edition}-{conversation.key}"}  # for a router that needs it
    timeout = aiohttp.ClientTimeout(_TIMEOUT_S)
    began_at = monotonic()
    try:
        async with aiohttp.request("POST", url, json=_body(turn, edition), headers=headers, timeout=timeout) as reply:
            if reply.status != 200:
                return Answer(error=f"status {reply.status}: {(await reply.text())[:200]}")
            async for line in reply.content:
                answer.hear(line, monotonic() - began_at)
    except (aiohttp.ClientError, OSError, ValueError) as failure:
        answer.error = repr(failure)
    return answer


async def hold(url: str, conversations: Sequence[Conversation], edition: int) -> list[Answer]:
    async def talk(conversation: Conversation) -> list[Answer]:
        answers = []
        await asyncio.sleep(conversation.start_s)
        for turn in conversation.turns:
            await asyncio.sleep(turn.pause_s)
            answers.append(await ask(url, conversation, turn, edition))
        return answers

    return [answer for answers in await asyncio.gather(*map(talk, conversations)) for answer in answers]
