"""What a person who chats waits for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paceline_benchmarks.rigs.chatting import Answer


class Figures(NamedTuple):
    total_s: float  # the mean
    first_token_s: float
    first_token_p99_s: float

    def over(self, other: "Figures") -> "Figures":
        return Figures(*(ours / theirs for ours, theirs in zip(self, other, strict=True)))


def figures(answers: Sequence[Answer], from_s: float, until_s: float) -> Figures:
    """Of the questions that were asked between those times, and answered."""
    served = [answer for answer in answers if from_s <= answer.asked_s < until_s and not answer.error]
    total_s, first_token_s = np.array([(answer.response_s, answer.first_token_s) for answer in served]).T
    return Figures(float(total_s.mean()), float(first_token_s.mean()), float(np.percentile(first_token_s, 99)))
