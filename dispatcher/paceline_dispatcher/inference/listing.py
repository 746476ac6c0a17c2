"""Asking the servers for their models. Only requests set this off, so a fleet without traffic is left alone."""

import asyncio
import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from time import monotonic

from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.fetch import fetch
from paceline_dispatcher.inference.catalogue import Catalogue
from paceline_dispatcher.inference.shelf import MODELS, RUNNING, SLEEPING, TAGS, Entries, Pages, Shelf, entries, made_by
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.router import Router

log = logging.getLogger("paceline")

_FRESH_S = 2.0  # older lists are asked for again, in the background
_STALE_S, _PATIENCE_S = 5.0, 0.25  # after a lull this long, requests wait a moment for the answers
_GAP_S = 0.5  # between two questions to one server, however many unknown models are named
_BRISK_S = 0.05
_ANSWER_S = 3.0
_PAGE_BYTES = 4 << 20


@dataclass(slots=True)
class _Source:
    pages: Pages | None = None  # None until it has answered
    asked_at: float = -math.inf
    as_of: float = -math.inf  # when the last question that has ended was asked
    failing: bool = False
    asking: asyncio.Task[None] | None = None


class Listing:
    def __init__(self, router: Router, connections: Connections, resolved: Callable[[], bool]) -> None:
        """`resolved` says whether every backend's name has an address."""
        self._resolved = resolved
        self.catalogue = Catalogue({})
        self._router = router
        self._connections = connections
        self._fleet: list[Backend] = []
        self._sources: dict[Backend, _Source] = {}
        self._asked_at = self._patient_until = -math.inf

    async def start(self) -> None:
        """Returns when all have answered or failed, so that the first request has the lists to go by."""
        self.current()
        if expected := self._expected():
            await asyncio.wait(expected, timeout=_ANSWER_S)

    def follow(self) -> None:
        """Take on the router's backends and their settings, if those have been replaced."""
        if self._fleet is self._router.backends:
            return
        self._fleet = self._router.backends
        before = self._sources
        self._sources = {backend: before.get(backend) or _Source() for backend in self._fleet}
        for task in self._questions(source for backend, source in before.items() if backend not in self._sources):
            task.cancel()
        if any(source.asked_at == -math.inf for source in self._sources.values()):
            self._asked_at = -math.inf
        self._compile()

    def _compile(self) -> None:
        known = ((b, s.pages) for b, s in self._sources.items() if s.pages is not None or b.settings.models)
        self.catalogue = Catalogue({b: Shelf(b.settings.models, pages or {}) for b, pages in known})

    @property
    def complete(self) -> bool:
        """Whether every backend that could take requests has been heard from."""
        return self._resolved() and all(b in self.catalogue.shelves or b.settings.draining for b in self._sources)

    def current(self) -> bool:
        """Called for each request. Unless the lists are good to go by, it should await `settled`."""
        self.follow()
        now = monotonic()
        if now > self._asked_at + _STALE_S:
            self._patient_until = now + _PATIENCE_S
        if now > self._asked_at + _FRESH_S:
            self._asked_at = now
            self._ask(self._sources, thorough=False)
        return now > self._patient_until or not self._expected()

    def _expected(self) -> list[asyncio.Task[None]]:
        return self._questions(source for source in self._sources.values() if not source.failing)

    async def settled(self) -> None:
        if expected := self._expected():
            await asyncio.wait(expected, timeout=self._patient_until - monotonic())

    async def anew(self) -> None:
        """For a command that shows or has changed what Ollama has. A server that is slow to say is passed over."""
        began_at = monotonic()
        while owing := [b for b in self.catalogue.ollamas() if b.healthy and self._sources[b].as_of < began_at]:
            self._ask(owing, thorough=False, gap_s=_BRISK_S)
            left_s = began_at + _GAP_S + _PATIENCE_S - monotonic()
            if left_s <= 0:
                return
            await asyncio.wait(self._questions(self._sources[backend] for backend in owing), timeout=left_s)

    async def search(self, found: Callable[[], object]) -> None:
        """Ask until `found`, or until all have answered anew. One never heard from gets as long as `no_backend`."""
        began_at = monotonic()
        while not found():
            left_s = began_at + max(self._router.admission.no_backend_s, _GAP_S + _PATIENCE_S) - monotonic()
            owing = [b for b, source in self._sources.items() if self._owes(b, source, began_at)]
            if left_s <= 0 or not owing:
                return
            self._ask(owing, thorough=True)
            questions = self._questions(self._sources[backend] for backend in owing)
            await asyncio.wait(questions, timeout=left_s, return_when=asyncio.FIRST_COMPLETED)

    def _owes(self, backend: Backend, source: _Source, since: float) -> bool:
        if backend.settings.draining or backend.settings.models:
            return False
        return source.pages is None or (source.as_of < since and backend.healthy)

    @staticmethod
    def _questions(sources: Iterable[_Source]) -> list[asyncio.Task[None]]:
        return [source.asking for source in sources if source.asking]

    def _ask(self, backends: Iterable[Backend], thorough: bool, gap_s: float | None = None) -> None:
        for backend in backends:
            source = self._sources[backend]
            if source.asking is None:
                source.asking = asyncio.create_task(self._refresh(backend, source, thorough, gap_s or _GAP_S))

    async def _refresh(self, backend: Backend, source: _Source, thorough: bool, gap_s: float) -> None:
        try:
            await asyncio.sleep(max(0.0, source.asked_at + gap_s - monotonic()))
            source.asked_at = monotonic()
            pages = await self._read(backend, None if thorough or source.failing else source.pages)
        except OSError:  # it keeps its list
            source.failing = True
        else:
            source.failing = False
            self._take(backend, source, pages)
        finally:
            source.as_of = source.asked_at
            source.asking = None

    def _take(self, backend: Backend, source: _Source, pages: Pages) -> None:
        if pages == source.pages:
            return
        if not (pages or backend.settings.models):
            advice = "give it `models`, or its key in `headers`"
            if backend.endpoint.prefix.endswith("/v1"):
                advice = "leave /v1 off its URL, since requests bring their own"
            log.warning("%s does not list its models; %s", backend.endpoint.address, advice)
        source.pages = pages
        self._compile()

    async def _read(self, backend: Backend, before: Pages | None) -> Pages:
        """A server is spared the routes that it did not have `before`."""
        paths = [] if backend.settings.models else [MODELS]
        if before is None or TAGS in before or RUNNING in before:
            paths += [RUNNING, TAGS]
        pages: dict[str, Entries] = {}
        for path in (*paths, SLEEPING):
            if path == SLEEPING and not (made_by(pages, "vllm") and (before is None or path in before)):
                break
            try:
                if (page := await self._page(backend, path)) is not None:
                    pages[path] = page
            except OSError:
                if path == paths[0] or path in (before or ()):  # others may choke on routes that they do not have
                    raise
        return pages

    async def _page(self, backend: Backend, path: str) -> Entries | None:
        backend.reporting.check(True)  # the backend may count this as a request, and it is not another sender's
        try:
            status, body = await fetch(self._connections, backend, path, _PAGE_BYTES, _ANSWER_S)
        finally:
            backend.reporting.check(False)
        if status == 429 or (status >= 500 and status != 501):  # llama.cpp says 503 while it loads
            raise OSError(f"{path} answered {status}")
        return entries(path, body) if status == 200 else None

    async def close(self) -> None:
        questions = self._questions(self._sources.values())
        for task in questions:
            task.cancel()
        await asyncio.gather(*questions, return_exceptions=True)
