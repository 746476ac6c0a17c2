"""What `paceline ctl` has changed in one pool, on top of its configuration."""

from collections.abc import Mapping, Set
from typing import TypeVar

from pydantic import BaseModel

from paceline_dispatcher.settings.config import BackendConfig, Config
from paceline_dispatcher.settings.traffic import Traffic, shown

T = TypeVar("T")

_UNDONE = 100  # backends that were added and removed again, and can still be brought back by name


class Changes(BaseModel):
    """A backend is named by its URL, or by one of the addresses behind that."""

    added: dict[str, BackendConfig] = {}
    removed: set[str] = set()
    draining: dict[str, bool] = {}
    traffic: dict[str, Traffic] = {}

    def entries(self, config: Config) -> tuple[BackendConfig, ...]:
        """Those that were removed too."""
        listed = {entry.url for entry in config.backends}
        return (*config.backends, *(entry for url, entry in self.added.items() if url not in listed))

    def applied(self, config: Config) -> Config:
        kept = (entry for entry in self.entries(config) if entry.url not in self.removed)
        return config.model_copy(update={"backends": tuple(self._changed(entry) for entry in kept)})

    def _changed(self, entry: BackendConfig) -> BackendConfig:
        changed: dict[str, Mapping[str, object]] = {"drain": self.draining, "traffic": self.traffic}
        update = {key: by_name[entry.url] for key, by_name in changed.items() if entry.url in by_name}
        return entry.model_copy(update=update) if update else entry

    def remove(self, name: str) -> None:
        self.draining.pop(name, None)
        self.traffic.pop(name, None)
        self.removed.add(name)
        for url in [url for url in self.added if url in self.removed and url != name][:-_UNDONE]:
            del self.added[url]
            self.removed.remove(url)

    def adopt(self, other: "Changes", urls: Set[str]) -> None:
        """Take on what was done to these backends in another pool, and to single addresses, which may be theirs."""
        self.removed |= {name for name in other.removed if name in urls or not _is_url(name)}
        self.draining |= {name: drain for name, drain in other.draining.items() if name in urls or not _is_url(name)}
        self.traffic |= {name: share for name, share in other.traffic.items() if name in urls or not _is_url(name)}

    def forget_agreed(self, config: Config) -> None:
        """A change lasts until the configuration says the same."""
        listed = {entry.url for entry in config.backends}
        self.added = {url: entry for url, entry in self.added.items() if url not in listed}
        entries = {entry.url: entry for entry in self.entries(config)}
        self.removed = {name for name in self.removed if name in entries or not _is_url(name)}
        self.draining = _differing(self.draining, {url: entry.drain for url, entry in entries.items()})
        self.traffic = _differing(self.traffic, {url: entry.traffic for url, entry in entries.items()})

    def describe(self) -> list[str]:
        return [
            *(f"add {url}" for url in self.added if url not in self.removed),
            *(f"remove {name}" for name in sorted(self.removed - self.added.keys())),
            *(f"{'drain' if drain else 'resume'} {name}" for name, drain in self.draining.items()),
            *(f"traffic {name} {shown(share)}" for name, share in self.traffic.items()),
        ]


def _differing(changed: dict[str, T], configured: dict[str, T]) -> dict[str, T]:
    return {name: value for name, value in changed.items() if configured.get(name, value) != value or not _is_url(name)}


def _is_url(name: str) -> bool:
    return "/" in name
