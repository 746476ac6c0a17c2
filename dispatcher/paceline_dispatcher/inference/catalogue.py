"""Which backend has which model, from what the configuration and the servers say. No I/O."""

from collections.abc import Iterable
from typing import NamedTuple

from paceline_dispatcher.inference.shelf import MODELS, RUNNING, Entries, Shelf, as_ollama_reads, in_ollamas_cloud
from paceline_dispatcher.routing.fleet.backend import Backend


class Holders(NamedTuple):
    """The backends for a request."""

    every: frozenset[Backend]
    loaded: frozenset[Backend] = frozenset()
    model: str | None = None  # by its common name

    def within(self, allowed: frozenset[Backend]) -> "Holders":
        return Holders(self.every & allowed, self.loaded & allowed, self.model)


class Catalogue:
    """Built anew when anything changes. A backend that has never answered, and has no `models`, is not in it."""

    def __init__(self, shelves: dict[Backend, Shelf]) -> None:
        self.shelves = shelves
        others = (model for shelf in shelves.values() if not shelf.ollama for model in shelf.models)
        ollamas = (model for shelf in shelves.values() if shelf.ollama for model in shelf.models)
        self._common: dict[str, str] = {}
        for model in (*others, *ollamas):
            self._common.setdefault(as_ollama_reads(model), model)

    def common_name(self, backend: Backend, model: str) -> str:
        """Ollama takes many spellings, so its model goes by the one that another server needs."""
        return self._common[as_ollama_reads(model)] if self.shelves[backend].ollama else model

    def with_route(self, backends: Iterable[Backend], path: str) -> frozenset[Backend]:
        """Of Ollama's."""
        return frozenset(b for b in backends if self.shelves[b].has_route(path))

    def holders(self, name: str, path: str = "") -> Holders | None:
        """Those that have Ollama's route `path`, if any of them does."""
        shelves = self.shelves.items()
        models = {b: model for b, shelf in shelves if (model := shelf.find(name))}
        models = models or {b: model for b, shelf in shelves if (model := shelf.base_of(name))}
        if not models:
            ollamas = frozenset(self.ollamas() if in_ollamas_cloud(name) else ())
            return Holders(ollamas, ollamas) if ollamas else None
        every = (path.startswith("/api/") and self.with_route(models, path)) or frozenset(models)
        loaded = frozenset(b for b in every if self.shelves[b].loaded(models[b]))
        return Holders(every, loaded, self.common_name(*next(iter(models.items()))))

    def unlisted(self) -> frozenset[Backend]:
        """Those that answer but do not tell their models, and so may have any."""
        return frozenset(b for b, shelf in self.shelves.items() if not shelf.listed)

    def finding_adapters(self) -> frozenset[Backend]:
        return frozenset(b for b, shelf in self.shelves.items() if shelf.finds_adapters and b.place.tier)

    def asleep(self) -> frozenset[Backend]:
        return frozenset(b for b, shelf in self.shelves.items() if shelf.asleep)

    def ollamas(self) -> list[Backend]:
        return [b for b, shelf in self.shelves.items() if shelf.ollama and not b.settings.draining]

    def single(self) -> list[Backend]:
        """Those that need no model named: they have only one, or may have."""
        return [b for b, shelf in self.shelves.items() if len(shelf.models) <= 1 and not shelf.ollama]

    def model_at(self, backend: Backend, name: str | None) -> str | None:
        """The known model that serves a request there."""
        shelf = self.shelves.get(backend)
        if shelf and name is None and len(shelf.models) == 1:
            return shelf.models[0]
        return (shelf.find(name) or shelf.base_of(name)) if shelf and name else None

    def merged(self, path: str) -> Entries:
        """Each model once, as its first backend describes it. Ollama's lists have what its routes can reach."""
        merged: Entries = {}
        serving = [backend for backend in self.shelves if not backend.settings.draining]
        speaking = [backend for backend in serving if path != MODELS and self.shelves[backend].has_route(path)]
        for backend in speaking or serving:
            shelf = self.shelves[backend]
            if path == RUNNING:
                found = shelf.running() if backend.healthy else {}
            else:
                found = {model: shelf.entry(path, model) for model in shelf.models}
            for model, entry in found.items():
                name = self.common_name(backend, model)
                merged.setdefault(name, entry | {"id": name} if path == MODELS else entry)
        return merged
