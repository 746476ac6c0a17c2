"""Which server has given out which id, such as that of a response, of an item in one, or of a file. No I/O.

An id is remembered as the key of a session, so it lasts through an upgrade and ends when its server is removed.
"""

import hashlib
import re
from collections.abc import Callable, Iterable

from paceline_dispatcher.http.bodies import Body, Chunked
from paceline_dispatcher.routing.choosing.sessions import Sessions
from paceline_dispatcher.routing.fleet.backend import Backend

FIRST_KEY = 1 << 48  # above those of prompts, with which they travel to other dispatchers
ID_BYTES = 200  # that tell one id from another. Encrypted content, which may come back without its id, is much longer
_THINGS = "responses|files|batches|conversations|uploads|videos|vector_stores|containers"
_STORING = re.compile(rf"(?:/[\w-]+)*?/(?:{_THINGS})(?:/([^/]+).*)?")
_ACTIONS = ("input_tokens", "compact")  # these stand where an id would
_GIVEN_OUT = re.compile(rb'"(?:id|encrypted_content|\w{1,20}_file_id)":\s?"([^"\\]{%d}|[^"\\]+(?=["\\]))' % ID_BYTES)
_OVERLAP = ID_BYTES + 40  # bytes of a reply that are searched again with the next piece
_MOST_GIVEN = 1000  # by one reply


def gives_ids(path: str) -> bool:
    """The content of a file is the user's own."""
    return _STORING.fullmatch(path) is not None and not path.endswith("/content")


def id_in_path(path: str) -> str | None:
    found = _STORING.fullmatch(path)
    return found[1] if found and found[1] not in _ACTIONS else None


def _key(name: bytes) -> int:
    return FIRST_KEY + int.from_bytes(hashlib.blake2b(name, digest_size=7).digest())


class Stored:
    def __init__(self, sessions: Sessions, tell: Callable[[Backend, list[int]], None]) -> None:
        self._sessions = sessions
        self._tell = tell

    def owner(self, names: Iterable[bytes]) -> Backend | None:
        """Of the first that is known, and whose server is in service."""
        tokens = (self._sessions.remembered.get(_key(name), 0) for name in names)
        return next(filter(None, map(self._sessions.by_token, tokens)), None)

    def add(self, names: Iterable[bytes], backend: Backend) -> None:
        keys = list(map(_key, names))
        self.note(backend, keys)
        self._tell(backend, keys)

    def note(self, backend: Backend, keys: list[int]) -> None:
        for key in keys:
            self._sessions.remember(key, self._sessions.token(backend))


class Giving:
    """Finds the ids in one reply, before its client can see them."""

    def __init__(self, stored: Stored, backend: Backend, chunked: bool) -> None:
        self._stored = stored
        self._backend = backend
        self._framing = Chunked(1 << 30, chunked=False) if chunked else Body()  # the relay has checked it
        self._tail = b""
        self._given: set[bytes] = set()

    def received(self, data: bytes) -> None:
        if len(self._given) < _MOST_GIVEN:
            text = self._tail + self._framing.feed(data)[0]
            self._tail = text[-_OVERLAP:]
            if new := set(_GIVEN_OUT.findall(text)[:_MOST_GIVEN]) - self._given:
                self._given |= new
                self._stored.add(new, self._backend)
