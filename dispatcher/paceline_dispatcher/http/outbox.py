"""Writes that wait for the end of the event loop's turn.

Each write may have to wake the receiving process. Sent back to back, most find it already awake.
"""

import asyncio
from typing import Final

_LARGE: Final = 16 * 1024  # goes at once, so that backpressure stops the source before it is read again


class Outbox:
    __slots__ = ("_is_due", "_writes")

    def __init__(self) -> None:
        self._writes: list[tuple[asyncio.Transport, bytes]] = []
        self._is_due = False  # whether a flush has been asked of the event loop

    def put(self, transport: asyncio.Transport, data: bytes) -> None:
        if not self._is_due:
            self._is_due = True
            asyncio.get_running_loop().call_soon(self._flush_due)
        self._writes.append((transport, data))
        if len(data) > _LARGE:
            self.flush()

    def _flush_due(self) -> None:
        self._is_due = False
        self.flush()

    def withdraw(self, transport: asyncio.Transport) -> int:
        """Drop what has yet to be written there, and return its length."""
        length = sum(len(data) for to, data in self._writes if to is transport)
        if length:
            self._writes = [(to, data) for to, data in self._writes if to is not transport]
        return length

    def flush(self) -> None:
        """Must also be called before a transport is closed with something still to say."""
        writes, self._writes = self._writes, []
        for transport, data in writes:
            if not transport.is_closing():
                transport.write(data)
