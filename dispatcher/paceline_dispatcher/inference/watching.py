"""What one reply shows of its server: its speeds, and that it has read the prompt. No I/O."""

import re

from paceline_dispatcher.inference.conversations import Prefix
from paceline_dispatcher.inference.placing import Placing
from paceline_dispatcher.inference.tokens import Speed, Stream
from paceline_dispatcher.routing.lease import Lease

_STREAMED = re.compile(rb"\r\ncontent-type:[^\r]*(?:event-stream|ndjson)", re.I)


def is_streamed(head: bytes) -> bool:
    return _STREAMED.search(head) is not None


class Watch:
    def __init__(self, placing: Placing, lease: Lease, speed: Speed, prefixes: list[Prefix], text_bytes: int) -> None:
        self.prompt_read = False
        self._placing = placing
        self._lease = lease
        self._speed = speed
        self._prefixes = prefixes
        self._text_bytes = text_bytes
        self._stream: Stream | None = None
        self._began_at = 0.0
        self._had_to_load = self._paced = False

    def begin(self, began_at: float, stream: Stream | None, had_to_load: bool) -> None:
        self._began_at, self._stream, self._had_to_load = began_at, stream, had_to_load
        if not stream:
            self._note_prompt(self._placing.clock(), streamed=False)

    def received(self, data: bytes) -> None:
        if not self._stream:
            return
        now = self._placing.clock()
        self._stream.feed(data, now)
        if self._stream.first_at and not self.prompt_read:
            self.prompt_read = True
            self._placing.streams.first_token(self._lease, now)
            self._speed.began(now - self._began_at)
            self._note_prompt(now, streamed=True)
        if not self._paced and (token_s := self._stream.token_s):
            self._paced = True
            self._placing.streams.paced(self._lease.backend, token_s)

    def _note_prompt(self, now: float, streamed: bool) -> None:
        """The backend has read the prompt. If that was most of what it did meanwhile, it shows its speed."""
        lease, conversations = self._lease, self._placing.conversations
        uncached = self._text_bytes - conversations.cached(self._prefixes, lease.backend)
        mostly_new = bool(self._prefixes) and 2 * uncached >= self._text_bytes
        if self._had_to_load:
            if streamed or now - lease.sent_at < (self._speed.loading_s.value or 0.0):
                self._speed.loading_s.add(now - lease.sent_at, 1)
        elif mostly_new and lease.started_at is not None:
            self._speed.read(uncached, now - lease.started_at, at_most=not streamed)
        elif streamed and self._prefixes and lease.started_at is not None:
            self._speed.cached_s.add(now - lease.started_at, 1)
        conversations.read(self._prefixes, lease.backend)

    def close(self) -> None:
        if self._stream:
            self._speed.ended(self._stream)
