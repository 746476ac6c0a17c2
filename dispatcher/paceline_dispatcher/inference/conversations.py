"""Which backends have read which prefixes of prompts, and so are likely to have them cached. No I/O."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Collection
from dataclasses import dataclass

from paceline_dispatcher.inference.prompt import Mark
from paceline_dispatcher.routing.fleet.backend import Backend

Prefix = tuple[int, int]  # its length, and a hash of it with its model

_REMEMBERED = 50_000  # prefixes, about 15 MB
_READERS = 4  # kept for each prefix. Two are enough to show that no one backend has an advantage
# A conversation goes on from a prefix once, or twice if an answer is regenerated. One from which more requests go on
# is a system prompt or a document, and reading it elsewhere pays back. That is allowed once its only reader is busy,
# and after the second count in any case, since the others may be faster.
_SHARED, _WIDELY_SHARED = 2, 16


@dataclass(slots=True)
class _Seen:
    readers: tuple[Backend, ...] = ()
    continued: int = 0  # requests that had no longer match


def prefixes_of(model: str | None, marks: tuple[Mark, ...]) -> list[Prefix]:
    """The same in every process."""
    hashes = (hashlib.blake2b(repr((model, *mark)).encode(), digest_size=6) for mark in marks)
    return [(length, int.from_bytes(each.digest())) for (length, _), each in zip(marks, hashes, strict=True)]


class Conversations:
    def __init__(self, tell: Callable[[Backend, list[int]], None] = lambda backend, keys: None) -> None:
        """`tell` passes on to other dispatchers what a backend has read."""
        self._tell = tell
        self._seen: OrderedDict[int, _Seen] = OrderedDict()

    def _matches(self, prefixes: list[Prefix]) -> dict[Backend, tuple[int, _Seen]]:
        """The longest that each backend has read."""
        known = ((length, seen) for length, key in prefixes if (seen := self._seen.get(key)))
        return {backend: (length, seen) for length, seen in known for backend in seen.readers}

    def cached(self, prefixes: list[Prefix], backend: Backend | None = None) -> int:
        """The bytes that it has read; or without one, the most that any has."""
        matches = self._matches(prefixes).items()
        return max((length for reader, (length, _) in matches if backend in (None, reader)), default=0)

    def advantage(self, prefixes: list[Prefix], candidates: Collection[Backend]) -> tuple[Backend, int] | None:
        """The backend with the longest match, and by how many bytes it leads the others. Counts one request."""
        matches = {backend: match for backend, match in self._matches(prefixes).items() if backend in candidates}
        if not matches or len(candidates) < 2:
            return None
        best = max(matches, key=lambda backend: matches[backend][0])
        length, seen = matches.pop(best)
        lead = length - max((other for other, _ in matches.values()), default=0)
        worth_spreading = seen.continued >= (_SHARED if best.load.total else _WIDELY_SHARED)
        seen.continued += 1
        return (best, lead) if lead and not worth_spreading else None

    def read(self, prefixes: list[Prefix], backend: Backend) -> None:
        keys = [key for _, key in prefixes]
        self.note(backend, keys)
        if keys:
            self._tell(backend, keys)

    def note(self, backend: Backend, keys: list[int]) -> None:
        for key in reversed(keys):  # so the longest are forgotten first
            seen = self._seen.setdefault(key, _Seen())
            self._seen.move_to_end(key)
            if backend not in seen.readers:
                seen.readers = (backend, *seen.readers[: _READERS - 1])
        while len(self._seen) > _REMEMBERED:
            self._seen.popitem(last=False)
