"""A simulated language model server: it batches, reads prompts between its steps, and caches them, as vLLM does.

Its times were fitted to those of NVIDIA Dynamo's mocker.
"""

import asyncio
from collections import OrderedDict, deque
from dataclasses import dataclass

from weather.clock import OUTSIDE

_READING_S, _READING_TOKEN_S = 0.0165, 16e-6
_STEP_S, _FULL_STEP_S = 0.0058, 0.05  # a step takes longer as the cache fills
_BLOCK = 64


@dataclass
class _Running:
    history: tuple[str, ...]
    tokens: int  # yet to be written
    wrote: object  # called for each, with whether it is the last
    length: int = 0


class GpuServer:
    frozen = stopped = reports = False
    answers_checks = True

    def __init__(self, gpu):
        self.gpu = gpu
        self.read_tokens = self.cached_tokens = 0
        self._waiting, self._running = deque(), []
        self._cache, self._held = OrderedDict(), 0
        self._stepping = False

    @property
    def count(self):
        return len(self._waiting) + len(self._running)

    def serve(self, turn, wrote):
        self._waiting.append(_Running(turn.history, turn.tokens, wrote))
        if not self._stepping:
            self._step()

    def _read(self, request):
        """Returns how many of its tokens were not cached."""
        new = 0
        for end, text in enumerate(request.history, 1):
            key, length = request.history[:end], text.count(" ") + 1
            request.length += length
            new += length * (key not in self._cache)
            self._held += length * (key not in self._cache)
            self._cache[key] = length
            self._cache.move_to_end(key)
        while self._held > self.gpu.blocks * _BLOCK:
            self._held -= self._cache.popitem(last=False)[1]
        self.read_tokens += request.length
        self.cached_tokens += request.length - new
        return new + _BLOCK // 2

    def _step(self):
        new = 0
        while self._waiting and len(self._running) < self.gpu.batch:
            self._running.append(self._waiting.popleft())
            new += self._read(self._running[-1])
        self._stepping = bool(self._running)
        if self._running:
            full = sum(request.length for request in self._running) / (self.gpu.blocks * _BLOCK)
            step_s = (_STEP_S + _FULL_STEP_S * full) / self.gpu.writing + (new and _READING_S + _READING_TOKEN_S * new)
            asyncio.get_running_loop().call_later(step_s / self.gpu.speed, self._write, context=OUTSIDE)

    def _write(self):
        writing, self._running = self._running, [request for request in self._running if request.tokens > 1]
        self._step()
        for request in writing:
            request.tokens -= 1
            request.length += 1
            request.wrote(not request.tokens)
