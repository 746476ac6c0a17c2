"""Feeds a body to its reader in turns, so that one which is slow to scan holds up only its own client."""

import asyncio
from collections.abc import Callable
from time import monotonic

from paceline_dispatcher.http.bodies import Chunked, Sized
from paceline_dispatcher.http.heads import CHUNKED, Request
from paceline_dispatcher.inference.reading import reader_for

_PIECE = 4096  # a few milliseconds of scanning, if it is all brackets
_TURN_S = 0.002
_LARGE = 64 * 1024  # a read after which others get a turn. The event loop would go on for megabytes from one client


class Intake:
    def __init__(self, request: Request, header_bytes: int, caught_up: Callable[[], None]) -> None:
        self.reader = reader_for(request.head)
        self._framing = Chunked(header_bytes, False) if request.length == CHUNKED else Sized(request.length)
        self._unread = bytearray()
        self._caught_up = caught_up
        self._turn: asyncio.Handle | None = None

    @property
    def behind(self) -> bool:
        return self._turn is not None

    def feed(self, data: bytes) -> None:
        self.add(self._framing.feed(data)[0])

    def add(self, content: bytes) -> None:
        """More of the body, without its framing."""
        self._unread += content
        if not self.behind:
            self._scan(give_way=len(content) > _LARGE)

    def _scan(self, give_way: bool = False) -> None:
        deadline = monotonic() + _TURN_S
        while self._unread and monotonic() < deadline:
            self.reader.feed(bytes(self._unread[:_PIECE]))
            del self._unread[:_PIECE]
        self._turn = asyncio.get_running_loop().call_soon(self._resume) if self._unread or give_way else None

    def _resume(self) -> None:
        self._scan()
        if not self.behind:
            self._caught_up()

    def close(self) -> None:
        if self._turn:
            self._turn.cancel()
