"""One request to the API, whoever carries its bytes: who has its model, and what its reply shows of their speed."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import NamedTuple

from paceline_dispatcher.http.heads import Request
from paceline_dispatcher.inference import replies
from paceline_dispatcher.inference.catalogue import MODELS, Holders
from paceline_dispatcher.inference.conversations import Prefix, prefixes_of
from paceline_dispatcher.inference.listing import Listing
from paceline_dispatcher.inference.placing import Placing, class_name
from paceline_dispatcher.inference.reading import Asked
from paceline_dispatcher.inference.tokens import Speed, Stream
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.classes import Classes, RequestClass, name_of
from paceline_dispatcher.routing.job import Need, need_of
from paceline_dispatcher.routing.lease import Lease

_STREAMED = re.compile(rb"\r\ncontent-type:[^\r]*(?:event-stream|ndjson)", re.I)
_NO_PROMPT_CACHE = re.compile(r"embed|rerank|tokenize")


class Placement(NamedTuple):
    """What the router needs to know of a job."""

    kind: RequestClass
    need: Need
    saves_s: float


class Answer(NamedTuple):
    """A reply that needs no backend."""

    status: int
    document: object
    problem: str | None = None


class Unavailable(NamedTuple):
    reason: str


Verdict = Placement | Answer | Unavailable


class Inquiry:
    _lease: Lease  # once there is a reply to watch

    def __init__(self, request: Request, began_at: float, listing: Listing, placing: Placing, classes: Classes) -> None:
        self._request = request
        self._began_at = began_at
        self._listing = listing
        self._placing = placing
        self._classes = classes
        self._path = request.target.partition(b"?")[0].rstrip(b"/").decode("latin-1")
        self._ollama = replies.for_ollama(request.head)
        self._reads_only = request.method in (b"GET", b"HEAD")
        self._asked = Asked()
        self._lookup: asyncio.Task[None] | None = None
        self._holders = Holders(frozenset())
        self._prefixes: list[Prefix] = []
        self._stream: Stream | None = None
        self._prompt_read = False

    # The backend.

    def decide(self, asked: Asked, then: Callable[[Verdict], None], within: frozenset[Backend] | None = None) -> None:
        """`asked` is what the whole body says. `then` is called at once, unless servers have to be asked first."""
        self._asked = Asked(replies.described(self._path)) if self._reads_only else asked

        def conclude() -> None:
            then(self._verdict(within))

        def look_up() -> None:
            if self._find() or self._listing.catalogue.unlisted():
                conclude()
            else:
                self._after(lambda: self._listing.search(self._find), conclude)

        if self._listing.current():
            look_up()
        else:
            self._after(self._listing.settled, look_up)

    def _after(self, waiting: Callable[[], Awaitable[None]], then: Callable[[], None]) -> None:
        async def wait() -> None:
            await waiting()
            self._lookup = None
            then()

        self._lookup = asyncio.create_task(wait())

    def _find(self) -> Holders | None:
        """The backends that are known to suit. An empty set allows any."""
        catalogue = self._listing.catalogue
        if self._asked.model:
            return catalogue.holders(self._asked.model, self._ollama)
        if self._ollama:
            return Holders(frozenset(catalogue.ollamas()))
        single = [] if self._reads_only else catalogue.single()
        return Holders(frozenset(single if any(backend.place.tier for backend in single) else ()))

    def _verdict(self, within: frozenset[Backend] | None) -> Verdict:
        catalogue = self._listing.catalogue
        holders = self._find()
        has_lists = len(catalogue.unlisted()) < len(catalogue.shelves)
        if self._reads_only and replies.is_list(self._path) and has_lists:
            return Answer(200, replies.model_list(catalogue, self._path))
        if self._reads_only and holders and holders.model:
            first = next(shelf for shelf in catalogue.shelves.values() if holders.model in shelf.models)
            return Answer(200, first.entry(MODELS, holders.model))
        if holders or catalogue.unlisted():
            return self._place(holders or Holders(catalogue.unlisted()), within)
        if self._listing.complete:
            reason = replies.not_found(self._asked.model or "", catalogue.merged(MODELS))
            return Answer(404, replies.error(404, reason, self._request.head, about_model=True), reason)
        return Unavailable(f"model '{self._asked.model}' is on none of the servers that can be reached")

    def _place(self, holders: Holders, within: frozenset[Backend] | None) -> Placement | Unavailable:
        request, asked, placing = self._request, self._asked, self._placing
        if within is not None:
            holders = Holders((holders.every or within) & within, holders.loaded & within, holders.model)
            if not holders.every:
                return Unavailable("none of the servers that this request may use has its model")
        self._holders = holders
        if not _NO_PROMPT_CACHE.search(self._path):
            self._prefixes = prefixes_of(holders.model, asked.prefixes)
        cached_bytes = placing.conversations.cached(self._prefixes)
        name = class_name(name_of(request.method, request.target), holders.model, asked, cached_bytes)
        likely_free = self._reads_only or request.method == b"OPTIONS" or self._path == "/api/show"
        kind = self._classes.of(name, likely_free)
        need = need_of(kind, request.lasting)._replace(among=holders.every or None)
        need = placing.narrowed(need, holders, kind.cost)
        prefer, saves_s = placing.preferred(need, self._prefixes, self._listing.catalogue, asked.model)
        return Placement(kind, need._replace(prefer=prefer), saves_s)

    def widened(self, need: Need) -> Need:
        """Also allows the backends that would have to load the model."""
        return need._replace(among=self._holders.every or None)

    # The reply.

    @property
    def reading_prompt(self) -> bool:
        """Silence before the first token is work."""
        return not (self._prompt_read or self._reads_only)

    @property
    def _speed(self) -> Speed:
        return self._placing.speed(self._listing.catalogue, self._lease.backend, self._asked.model)

    def replied(self, lease: Lease, status: int, head: bytes, chunked: bool) -> None:
        if status != 200 or self._reads_only:
            return
        self._lease = lease
        if _STREAMED.search(head):
            self._stream = Stream(chunked)
        else:
            self._note_prompt(monotonic(), streamed=False)

    def received(self, data: bytes) -> None:
        if not self._stream:
            return
        now = monotonic()
        self._stream.feed(data, now)
        if self._stream.first_at and not self._prompt_read:
            self._prompt_read = True
            self._speed.began(now - self._began_at)
            self._note_prompt(now, streamed=True)

    def _note_prompt(self, now: float, streamed: bool) -> None:
        """The backend has read the prompt. If that was most of what it did meanwhile, it shows its speed."""
        lease, conversations = self._lease, self._placing.conversations
        uncached = self._asked.text_bytes - conversations.cached(self._prefixes, lease.backend)
        had_to_load = self._holders.model is not None and lease.backend not in self._holders.loaded
        mostly_new = bool(self._prefixes) and 2 * uncached >= self._asked.text_bytes
        if mostly_new and lease.started_at is not None and not had_to_load:
            self._speed.read(uncached, now - lease.started_at, at_most=not streamed)
        conversations.read(self._prefixes, lease.backend)

    def close(self) -> None:
        if self._lookup:
            self._lookup.cancel()
        if self._stream:
            self._speed.ended(self._stream)
