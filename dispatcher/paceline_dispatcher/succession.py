"""What each pool takes over when the pools change, at a reload or an upgrade."""

from collections.abc import Mapping
from typing import NamedTuple

from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.settings.changes import Changes
from paceline_dispatcher.settings.config import Config


class Memory(NamedTuple):
    """What a pool leaves to the one that follows it."""

    snapshot: Snapshot | None = None
    changes: Changes = Changes()  # never changed in place
    sessions: tuple[tuple[int, int], ...] = ()
    urls: frozenset[str] = frozenset()  # in its configuration


def urls_of(config: Config) -> frozenset[str]:
    return frozenset(backend.url for backend in config.backends)


def earlier_names(before: Mapping[str, Memory], wanted: Mapping[str, Config]) -> dict[str, str]:
    """For each pool that goes on. A new name stands for the vanished pool with which it has most backends in common."""
    names = {name: name for name in wanted if name in before}
    vanished = [name for name in before if name not in wanted]
    for name in (name for name in wanted if name not in before):
        urls = urls_of(wanted[name])
        common = {old: len(urls & before[old].urls) for old in vanished}
        if any(common.values()):
            names[name] = max(common, key=common.__getitem__)
            vanished.remove(names[name])
    return names


def inherited(own: Memory | None, before: Mapping[str, Memory], config: Config) -> Memory:
    """The pool's own memory. A backend that is new to the pool stays drained or removed, if it was so in another."""
    own = own or Memory()
    changes = own.changes.model_copy(deep=True)
    newcomers = urls_of(config) - own.urls
    for other in before.values():
        if moved := newcomers & (other.urls | other.changes.added.keys()):
            changes.adopt(other.changes, moved)
    return own._replace(changes=changes)
