"""Which server has stored what under an id, such as a response that a later one goes on from. No I/O."""

import hashlib
import re
from collections import OrderedDict
from collections.abc import Callable

from paceline_dispatcher.routing.fleet.backend import Backend

FIRST_KEY = 1 << 48  # above those of prompts, with which they travel to other dispatchers
START_BYTES = 4096  # of a reply, which has its id
_STORING = re.compile(r"/v1/(?:responses|files|batches|conversations|uploads|videos)(?:/([^/]+).*)?")
_ACTIONS = ("input_tokens", "compact")  # these stand where an id would
_ID = re.compile(rb'"id":\s*"((?:resp|file|batch|conv|upload|video)[\w-]{1,200})"')
_REMEMBERED = 100_000


def stores(path: str) -> bool:
    return _STORING.fullmatch(path) is not None


def id_in_path(path: str) -> str | None:
    found = _STORING.fullmatch(path)
    return found[1] if found and found[1] not in _ACTIONS else None


def id_in_reply(start: bytes) -> str | None:
    return found[1].decode() if (found := _ID.search(start)) else None


def _key(name: str) -> int:
    return FIRST_KEY + int.from_bytes(hashlib.blake2b(name.encode(errors="replace"), digest_size=7).digest())


class Stored:
    def __init__(self, tell: Callable[[Backend, list[int]], None]) -> None:
        self._tell = tell
        self._owners: OrderedDict[int, Backend] = OrderedDict()

    def owner(self, name: str) -> Backend | None:
        return self._owners.get(_key(name))

    def add(self, name: str, backend: Backend) -> None:
        self.note(backend, _key(name))
        self._tell(backend, [_key(name)])

    def note(self, backend: Backend, key: int) -> None:
        self._owners[key] = backend
        self._owners.move_to_end(key)
        if len(self._owners) > _REMEMBERED:
            self._owners.popitem(last=False)
