"""Chats of several turns that share a system prompt. Earlier answers are scripted, so every run sends the same text."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

# Each is one token to common tokenizers, so lengths below are in tokens.
_WORDS = (
    "time year people way day man thing woman life child world school state family student group country problem hand "
    "part place case week company system program question work number night point home water room mother area money"
)
_SYSTEM = 600
_FOLLOW_UP = (20, 100)  # the least and the most
_TURNS = (3, 7)
_ANSWER, _ANSWER_SPREAD = 65, 0.8  # the mean, and the deviation of the log
LONGEST_ANSWER = 500
_THINKING_S = 1.0  # the mean

Stage = tuple[float, float]  # requests a second, and for how long


@dataclass(frozen=True)
class Turn:
    pause_s: float  # after the previous answer
    history: tuple[str, ...]  # the system's message, then the user's and the assistant's in turn, up to this question
    tokens: int  # in the answer


@dataclass(frozen=True)
class Conversation:
    key: str
    start_s: float
    turns: tuple[Turn, ...]


def _text(rng: random.Random, words: int) -> str:
    return " ".join(rng.choices(_WORDS.split(), k=words))


def _conversation(rng: random.Random, start_s: float, system: str, opening: int) -> Conversation:
    turns = []
    history: tuple[str, ...] = (system, _text(rng, rng.randint(opening // 2, opening * 3 // 2)))
    for number in range(rng.randint(*_TURNS)):
        length = rng.lognormvariate(math.log(_ANSWER) - _ANSWER_SPREAD**2 / 2, _ANSWER_SPREAD)
        tokens = min(math.ceil(length), LONGEST_ANSWER)
        turns.append(Turn(rng.expovariate(1 / _THINKING_S) if number else 0.0, history, tokens))
        history += (_text(rng, tokens), _text(rng, rng.randint(*_FOLLOW_UP)))
    return Conversation(rng.randbytes(8).hex(), start_s, tuple(turns))


def _starts_s(rng: random.Random, stages: Sequence[Stage]) -> Iterator[float]:
    """Poisson arrivals, given their number."""
    began_s = 0.0
    for rate_per_s, length_s in stages:
        count = round(rate_per_s * length_s / (sum(_TURNS) / 2))
        yield from sorted(began_s + rng.uniform(0, length_s) for _ in range(count))
        began_s += length_s


def conversations(stages: Sequence[Stage], opening: int, seed: int) -> list[Conversation]:
    """`opening` is the mean length of the first question, as of a pasted document."""
    rng = random.Random(seed)
    system = _text(rng, _SYSTEM)
    return [_conversation(rng, start_s, system, opening) for start_s in _starts_s(rng, stages)]
