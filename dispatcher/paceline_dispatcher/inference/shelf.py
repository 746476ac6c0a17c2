"""One server: its models, the names that it takes for them, and which routes it has. No I/O.

Servers are told apart by the lists that they offer.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

MODELS, TAGS, RUNNING, SLEEPING = "/v1/models", "/api/tags", "/api/ps", "/is_sleeping"
LATEST = ":latest"
_BORROWED = ("/api/chat", "/api/generate", "/api/show")  # the routes of Ollama's that others copy, with its `TAGS`
_SHORT_DIGEST = 12  # characters, which `ollama list` cuts off without looking

Entries = dict[str, dict[str, Any]]  # a list's entries as the server gave them, by name
Pages = Mapping[str, Entries]  # the lists that one server has, by path


def entries(path: str, body: bytes) -> Entries | None:
    """None if this is not such a list."""
    try:
        page = json.loads(body)
    except (ValueError, RecursionError):
        return None
    if path == SLEEPING:
        return ({SLEEPING: {}} if page.get("is_sleeping") else {}) if isinstance(page, dict) else None
    key = "data" if path == MODELS else "models"
    if not (isinstance(page, dict) and key in page and isinstance(page[key], list | None)):  # Ollama's null is empty
        return None
    named = ((e.get("id") or e.get("name") or e.get("model"), e) for e in page[key] or () if isinstance(e, dict))
    return {name: entry for name, entry in named if isinstance(name, str) and name.isprintable()}


def made_by(pages: Pages, maker: str) -> bool:
    return any(entry.get("owned_by") == maker for entry in pages.get(MODELS, {}).values())


def in_ollamas_cloud(name: str) -> bool:
    """Any Ollama passes a request for such a name on to its maker's servers, whether or not it lists the model."""
    return re.search(r":(?:[^/:]*-)?cloud$", name, re.I) is not None


def as_ollama_reads(name: str) -> str:
    name = name.lower().removeprefix("registry.ollama.ai/").removeprefix("library/").removesuffix(":local")
    return name if ":" in name.rpartition("/")[2] else name + LATEST


class Shelf:
    def __init__(self, configured: tuple[str, ...], pages: Pages) -> None:
        self.pages = pages
        self.ollama = RUNNING in pages
        self.listed = bool(configured) or MODELS in pages or TAGS in pages
        self.asleep = bool(pages.get(SLEEPING))
        self.finds_adapters = not configured and made_by(pages, "vllm")  # it may load an unlisted one on first use
        self._names_adapters = made_by(pages, "sglang") or (TAGS in pages and not self.ollama)
        self.models = configured or tuple(pages.get(MODELS, {}) | pages.get(TAGS, {}))
        self._names: dict[str, str] = {}
        for model in self.models:
            self._names |= dict.fromkeys(self._other_names(model, bool(configured)), model)
        self._names |= {self._read(model): model for model in self.models}
        self._described = {path: {self._read(name): e for name, e in page.items()} for path, page in pages.items()}

    def _read(self, name: str) -> str:
        return as_ollama_reads(name) if self.ollama else name

    def _other_names(self, model: str, configured: bool) -> list[str]:
        if configured:
            return [model.removesuffix(LATEST)]
        aliases = self.pages.get(MODELS, {}).get(model, {}).get("aliases")
        return [alias for alias in aliases if isinstance(alias, str)] if isinstance(aliases, list) else []

    def find(self, name: str) -> str | None:
        """The model that it serves under this name."""
        return self._names.get(self._read(name))

    def base_of(self, name: str) -> str | None:
        """SGLang names an adapter after its model and a colon. Ollama's default tag is no adapter."""
        is_adapter = self._names_adapters and not name.endswith(LATEST)
        return self._names.get(name.partition(":")[0]) if is_adapter else None

    def has_route(self, path: str) -> bool:
        """Of Ollama's."""
        return self.ollama or (TAGS in self.pages and path in (TAGS, *_BORROWED))

    def running(self) -> Entries:
        return {name: entry for name, entry in self.pages.get(RUNNING, {}).items() if self.find(name)}

    def loaded(self, model: str) -> bool:
        """True unless the server says otherwise, as Ollama does and llama.cpp with several models."""
        if self.ollama:
            return self._read(model) in self._described[RUNNING]
        status = self.pages.get(MODELS, {}).get(model, {}).get("status")
        return not isinstance(status, dict) or status.get("value") in ("loaded", "loading", None)

    def entry(self, path: str, model: str) -> dict[str, Any]:
        """With what clients cannot do without, if the server has not given it."""
        given = self._described.get(path, {}).get(self._read(model), {})
        if path == MODELS:
            return (given or {"object": "model", "created": 0, "owned_by": "paceline"}) | {"id": model}
        entry = {"name": model, "model": model, "size": 0, "modified_at": "1970-01-01T00:00:00Z"} | given
        if len(str(entry.get("digest") or "")) < _SHORT_DIGEST:
            entry["digest"] = hashlib.sha256(model.encode(errors="replace")).hexdigest()
        return entry
