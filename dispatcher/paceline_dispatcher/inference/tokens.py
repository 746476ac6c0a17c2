"""The tokens in a streamed reply, as server-sent events or as Ollama's JSON lines, and the speeds they show. No I/O."""

import re
from dataclasses import dataclass

from paceline_dispatcher.http.bodies import Body, Chunked

_CONTENT = re.compile(
    rb'"(?:content|text|response|delta|reasoning|reasoning_content|thinking|refusal|arguments|partial_json)":\s*"[^"]'
    rb'|"tool_calls":\s*\[\s*\{'
)
_COUNT = re.compile(rb'"(?:completion_tokens|output_tokens|eval_count|predicted_n)":\s*(\d{1,9})')
_LONGEST_LINE = 64 * 1024
_KEPT = 0.9  # of the recent figures, at each new one
# Until measured, a server reads 1,000 tokens a second: slow for a graphics card, and quick for a processor.
_GUESSED_S_PER_BYTE = 0.00025
_TELLING_BYTES = 200  # the time for less text than this is mostly overhead
_LEAST_READING = 0.2  # of the time to the first token of a new prompt, however long cached ones take
_TELLING_EVENTS = 8  # fewer may have been read in one go


class Stream:
    """One event with content counts as one token, unless the server states the number."""

    def __init__(self, chunked: bool) -> None:
        self._framing = Chunked(1 << 30, chunked=False) if chunked else Body()  # the relay has checked it
        self._partial = b""
        self._events = self._stated = 0
        self.first_at: float | None = None
        self.last_at = 0.0

    @property
    def tokens(self) -> int:
        return self._stated or self._events

    @property
    def token_s(self) -> float | None:
        """Between two events, once there have been enough."""
        if self.first_at is None or self._events < _TELLING_EVENTS:
            return None
        return (self.last_at - self.first_at) / (self._events - 1)

    def feed(self, data: bytes, now: float) -> None:
        *lines, partial = (self._partial + self._framing.feed(data)[0]).split(b"\n")
        self._partial = partial[-_LONGEST_LINE:]
        for line in lines:
            if not line.startswith((b"data:", b"{")):
                continue
            if _CONTENT.search(line):
                self._events += 1
                self.first_at = self.first_at or now
                self.last_at = now
            if stated := _COUNT.search(line):
                self._stated = int(stated[1])


@dataclass(slots=True)
class _Ratio:
    """Of two sums in which older terms fade."""

    above: float = 0.0
    below: float = 0.0

    def add(self, above: float, below: float) -> None:
        self.above = _KEPT * self.above + above
        self.below = _KEPT * self.below + below

    @property
    def value(self) -> float | None:
        return self.above / self.below if self.below else None


class Speed:
    """Of one model at one backend."""

    def __init__(self) -> None:
        self.streams = self.tokens = 0
        self.first_token_total_s = 0.0
        self.first_token_s = _Ratio()
        self.tokens_per_s = _Ratio()
        self.loading_s = _Ratio()  # until the first token, when the model was not loaded
        self.cached_s = _Ratio()  # the same, when most of the prompt was cached
        self._reading = _Ratio()

    @property
    def reading_s_per_byte(self) -> float:
        return self._reading.value or _GUESSED_S_PER_BYTE

    def read(self, uncached_bytes: int, took_s: float, at_most: bool) -> None:
        """A reply in one piece shows only what reading took `at_most`."""
        no_news = at_most and took_s > uncached_bytes * self.reading_s_per_byte
        if uncached_bytes >= _TELLING_BYTES and not no_news:
            self._reading.add(max(took_s - (self.cached_s.value or 0.0), _LEAST_READING * took_s), uncached_bytes)

    def began(self, first_token_s: float) -> None:
        self.streams += 1
        self.first_token_total_s += first_token_s
        self.first_token_s.add(first_token_s, 1)

    def ended(self, stream: Stream) -> None:
        self.tokens += stream.tokens
        if stream.first_at and stream.last_at > stream.first_at:
            self.tokens_per_s.add(stream.tokens - 1, stream.last_at - stream.first_at)
