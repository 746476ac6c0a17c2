"""A prompt's text as its length and the checksums of its prefixes. The text itself is not kept."""

from collections import deque
from zlib import crc32

Mark = tuple[int, int]  # a prefix's length and checksum

_STEP = 256  # bytes between marks, about 64 tokens
_RECENT = 64  # marks kept from the end, where the next turn of a conversation will join on
_LANDMARK_BITS = 3  # of the earlier marks, four are kept for each doubling of the length


class Prompt:
    __slots__ = ("_checksum", "_landmarks", "_recent", "length")

    def __init__(self) -> None:
        self.length = 0
        self._checksum = 0
        self._landmarks: list[Mark] = []
        self._recent: deque[Mark] = deque(maxlen=_RECENT)

    @property
    def whole(self) -> Mark:
        return self.length, self._checksum

    def add(self, text: bytes) -> None:
        at = 0
        while at < len(text):
            piece = text[at : at + _STEP - self.length % _STEP]
            at += len(piece)
            self.length += len(piece)
            self._checksum = crc32(piece, self._checksum)
            steps, rest = divmod(self.length, _STEP)
            if not rest:
                self.mark()
                if steps % (1 << max(0, steps.bit_length() - _LANDMARK_BITS)) == 0:
                    self._landmarks.append(self.whole)

    def mark(self) -> None:
        self._recent.append(self.whole)

    def marks(self) -> list[Mark]:
        """Shortest first."""
        return sorted({*self._landmarks, *self._recent, self.whole})
