"""Which backend has which model, from what the configuration and the servers say. No I/O."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from paceline_dispatcher.routing.backend import Backend

MODELS, TAGS, RUNNING = "/v1/models", "/api/tags", "/api/ps"
_LATEST = ":latest"

Entries = dict[str, dict[str, Any]]  # a list's entries as the server gave them, by name
Pages = Mapping[str, Entries]  # the lists that one server has, by path


def entries(path: str, body: bytes) -> Entries | None:
    """None if this is not such a list."""
    try:
        page = json.loads(body)
    except (ValueError, RecursionError):
        return None
    key = "data" if path == MODELS else "models"
    if not (isinstance(page, dict) and key in page and isinstance(page[key], list | None)):  # Ollama's null is empty
        return None
    named = ((e.get("id") or e.get("name") or e.get("model"), e) for e in page[key] or () if isinstance(e, dict))
    return {name: entry for name, entry in named if isinstance(name, str) and name.isprintable()}


class Shelf:
    """The models of one backend."""

    def __init__(self, configured: tuple[str, ...], pages: Pages) -> None:
        self.pages = pages
        self.ollama = TAGS in pages or RUNNING in pages
        self.listed = bool(configured) or MODELS in pages or TAGS in pages
        self.models = configured or tuple(pages.get(MODELS, {}) | pages.get(TAGS, {}))
        self.names: dict[str, str] = {}  # by which a request may ask for each model
        for model in self.models:
            self.names |= dict.fromkeys(self._other_names(model, bool(configured)), model)
        self.names |= {model: model for model in self.models}

    def _other_names(self, model: str, configured: bool) -> list[str]:
        if self.ollama and ":" not in model:
            return [model + _LATEST]
        if self.ollama or configured:
            return [model.removesuffix(_LATEST)]
        aliases = self.pages[MODELS][model].get("aliases")
        return [alias for alias in aliases if isinstance(alias, str)] if isinstance(aliases, list) else []

    def loaded(self, model: str) -> bool:
        """True unless the server says otherwise, as Ollama does and llama.cpp with several models."""
        if RUNNING in self.pages:
            return model in self.pages[RUNNING] or model + _LATEST in self.pages[RUNNING]
        status = self.pages.get(MODELS, {}).get(model, {}).get("status")
        return not isinstance(status, dict) or status.get("value") in ("loaded", "loading", None)

    def entry(self, path: str, model: str) -> dict[str, Any]:
        made_up = {"id": model, "object": "model", "created": 0, "owned_by": "paceline"}
        return self.pages.get(path, {}).get(model) or (made_up if path == MODELS else {"name": model, "model": model})


class Holders(NamedTuple):
    """The backends for a request."""

    every: frozenset[Backend]
    loaded: frozenset[Backend] = frozenset()
    model: str | None = None  # as a server or the configuration spells it


@dataclass(frozen=True)
class Catalogue:
    """Built anew when anything changes. A backend that has never answered, and has no `models`, is not in it."""

    shelves: dict[Backend, Shelf]

    def _speaking(self, backends: Iterable[Backend], ollama: bool) -> frozenset[Backend]:
        """Ollama's own routes are for Ollama, if there is one among these."""
        every = frozenset(backends)
        return frozenset(b for b in every if ollama and self.shelves[b].ollama) or every

    def holders(self, name: str, ollama: bool) -> Holders | None:
        models = {b: shelf.names[name] for b, shelf in self.shelves.items() if name in shelf.names}
        if not models:
            return None
        every = self._speaking(models, ollama)
        loaded = frozenset(b for b in every if self.shelves[b].loaded(models[b]))
        return Holders(every, loaded, next(iter(models.values())))

    def unlisted(self) -> frozenset[Backend]:
        """Those that answer but do not tell their models, and so may have any."""
        return frozenset(b for b, shelf in self.shelves.items() if not shelf.listed)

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
        return shelf.names.get(name) if shelf and name else None

    def merged(self, path: str) -> Entries:
        """Each model once, as its first backend describes it. Ollama's lists have what its routes can reach."""
        merged: Entries = {}
        backends = self.ollamas() if path != MODELS and self.ollamas() else self.shelves
        for backend in backends:
            shelf = self.shelves[backend]
            if backend.settings.draining:
                continue
            if path == RUNNING:
                running = shelf.pages.get(RUNNING, {}) if backend.healthy else {}
                found = {name: entry for name, entry in running.items() if name in shelf.names}
            else:
                found = {model: shelf.entry(path, model) for model in shelf.models}
            merged |= {name: entry for name, entry in found.items() if name not in merged}
        return merged
