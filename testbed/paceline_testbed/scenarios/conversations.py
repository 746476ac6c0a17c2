"""Chats of several turns that share a system prompt. Earlier answers are scripted, so every run sends the same text."""

import random
from dataclasses import dataclass

# Each is one token to GPT-2, so lengths below are in tokens.
_WORDS = (
    "time year people way day man thing woman life child world school state family student group country problem hand "
    "part place case week company system program question work number night point home water room mother area money"
)
# llama.cpp swaps a slot's prompt for a cached one only if it would lose half, so the shared part is less than that.
_SYSTEM = 64
_OPENING = (120, 200)  # the least and the most, as of a pasted document
_FOLLOW_UP = (6, 14)
_ANSWER = (3, 8)
_TURNS = 5
_THINKING_S = 0.4  # the mean


@dataclass(frozen=True)
class Turn:
    pause_s: float  # after the previous answer
    history: tuple[str, ...]  # the user's and the assistant's messages in turn, up to this question
    tokens: int  # in the answer


@dataclass(frozen=True)
class Conversation:
    key: str
    start_s: float
    turns: tuple[Turn, ...]


def _text(rng: random.Random, words: int) -> str:
    return " ".join(rng.choices(_WORDS.split(), k=words))


def system_prompt(edition: int) -> str:
    """A cache matches from the first token on, so a new edition finds every cache cold, a router's too."""
    return f"{edition} {_text(random.Random(0), _SYSTEM)}"


def _conversation(rng: random.Random, start_s: float) -> Conversation:
    turns = []
    history: tuple[str, ...] = ()
    for number in range(_TURNS):
        history += (_text(rng, rng.randint(*(_FOLLOW_UP if number else _OPENING))),)
        tokens = rng.randint(*_ANSWER)
        turns.append(Turn(_THINKING_S * rng.uniform(0.5, 1.5) if number else 0.0, history, tokens))
        history += (_text(rng, tokens),)
    return Conversation(rng.randbytes(8).hex(), start_s, tuple(turns))


def conversations(count: int, within_s: float, seed: int) -> list[Conversation]:
    """They start as Poisson arrivals, given their number."""
    rng = random.Random(seed)
    starts_s = sorted(rng.uniform(0, within_s) for _ in range(count))
    return [_conversation(rng, start_s) for start_s in starts_s]
