"""An exchange that reads the whole body before it asks for a backend, and watches the reply for tokens."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from time import monotonic

from paceline_dispatcher.http.bodies import BadMessage, Body
from paceline_dispatcher.http.exchange import Downstream, Exchange
from paceline_dispatcher.http.heads import Reply, Request
from paceline_dispatcher.http.phases import GATHERING, REPLYING
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.inference import replies
from paceline_dispatcher.inference.catalogue import MODELS, Holders
from paceline_dispatcher.inference.conversations import Prefix, prefixes_of
from paceline_dispatcher.inference.intake import Intake
from paceline_dispatcher.inference.listing import Listing
from paceline_dispatcher.inference.placing import Placing, class_name
from paceline_dispatcher.inference.reading import Asked
from paceline_dispatcher.inference.tokens import Speed, Stream
from paceline_dispatcher.routing.classes import UNKNOWN, name_of
from paceline_dispatcher.routing.queue import LASTING, need_of

_EXPECT = re.compile(rb"\r\nexpect:[ \t]*100-continue[ \t]*(?=\r)", re.I)
_STREAMED = re.compile(rb"\r\ncontent-type:[^\r]*(?:event-stream|ndjson)", re.I)
_NO_PROMPT_CACHE = re.compile(r"embed|rerank|tokenize")


class ModelExchange(Exchange):
    def __init__(
        self, client: Downstream, shared: Shared, request: Request, now: float, listing: Listing, placing: Placing
    ) -> None:
        super().__init__(client, shared, request, now, UNKNOWN)
        self._listing = listing
        self._placing = placing
        self._path = request.target.partition(b"?")[0].rstrip(b"/").decode("latin-1")
        self._ollama = replies.for_ollama(request.head)
        self._reads_only = request.method in (b"GET", b"HEAD")
        self._intake = Intake(request, shared.limits, self._caught_up)
        self._asked = Asked()
        self._lookup: asyncio.Task[None] | None = None
        self._holders = Holders(frozenset())
        self._prefixes: list[Prefix] = []
        self._stream: Stream | None = None
        self._prompt_read = False

    # The body.

    def feed(self, upload: Body, data: bytes) -> bytes:
        self._intake.feed(data)
        rest = super().feed(upload, data)
        if self.upload and self._body and self._body.full:
            raise BadMessage("there is no room for more request bodies at present", 503)
        return rest

    @property
    def congested(self) -> bool:
        return self._intake.behind or super().congested

    def _caught_up(self) -> None:
        self._client.regulate()
        self.begin()

    def begin(self) -> None:
        request = self._request
        self._intake.check_size()
        if request.expects and self.upload and not request.old:  # no backend can be asked before the model is known
            self._shared.outbox.put(self._client.transport, b"HTTP/1.1 100 Continue\r\n\r\n")
        request.expects = False
        if self.upload or self._intake.behind:
            return
        request.head = _EXPECT.sub(b"", request.head)
        self._asked = Asked(replies.described(self._path)) if self._reads_only else self._intake.reader.result()
        if self._listing.current():
            self._look_up()
        else:
            self._after(self._listing.settled, self._look_up)

    def check_time(self, now: float, quiet_s: float) -> None:
        if self.phase is GATHERING:
            if self.upload and quiet_s > self._shared.timeouts.idle:
                self.abandon(408, "the client was silent for too long")
            return
        if self.phase is REPLYING and not (self._prompt_read or self._reads_only):
            self._worked_at = now  # silence before the first token is work on the prompt
        super().check_time(now, quiet_s)

    # The backend.

    def _after(self, waiting: Callable[[], Awaitable[None]], then: Callable[[], None]) -> None:
        async def wait() -> None:
            await waiting()
            self._lookup = None
            self._client.active_at = monotonic()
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

    def _look_up(self) -> None:
        if self._find() or self._listing.catalogue.unlisted():
            self._route()
        else:
            self._after(lambda: self._listing.search(self._find), self._route)

    def _route(self) -> None:
        catalogue = self._listing.catalogue
        holders = self._find()
        has_lists = len(catalogue.unlisted()) < len(catalogue.shelves)
        if self._reads_only and replies.is_list(self._path) and has_lists:
            self._answer(200, replies.model_list(catalogue, self._path))
        elif self._reads_only and holders and holders.model:
            first = next(shelf for shelf in catalogue.shelves.values() if holders.model in shelf.models)
            self._answer(200, first.entry(MODELS, holders.model))
        elif holders or catalogue.unlisted():
            self._place(holders or Holders(catalogue.unlisted()))
        elif self._listing.complete:
            reason = replies.not_found(self._asked.model or "", catalogue.merged(MODELS))
            self._answer(404, replies.error(404, reason, self._request.head, about_model=True), reason)
        else:
            self._give_up(503, f"model '{self._asked.model}' is on none of the servers that can be reached")

    def _answer(self, status: int, document: object, problem: str | None = None) -> None:
        keep_alive = self._keep_alive and not (self._request.old or self._shared.draining)
        data = replies.reply(status, document, self._request.head, close=not keep_alive)
        self._status = status
        self._sent_bytes = len(data)
        self._client.active_at = monotonic()
        self._shared.outbox.put(self._client.transport, data)
        self._shared.outbox.flush()  # so that a client which asks without reading meets backpressure
        self._end(problem)
        self._client.finished(keep_alive)

    def _place(self, holders: Holders) -> None:
        request, asked, placing = self._request, self._asked, self._placing
        self._holders = holders
        name = class_name(name_of(request.method, request.target), holders.model, asked)
        likely_free = self._reads_only or request.method == b"OPTIONS" or self._path == "/api/show"
        self.kind = self._shared.classes.of(name, likely_free)
        need = (LASTING if request.lasting else need_of(self.kind))._replace(among=holders.every or None)
        need = placing.narrowed(need, holders, self.kind.cost)
        if not _NO_PROMPT_CACHE.search(self._path):
            self._prefixes = prefixes_of(holders.model, asked.prefixes)
        prefer, self.saves_s = placing.preferred(need, self._prefixes, self._listing.catalogue, asked.model)
        self.need = need._replace(prefer=prefer)
        self._submit()

    def _widen(self) -> bool:
        """Also allow the backends that would have to load the model. Returns whether there are any."""
        before = self.need.among
        self.need = self.need._replace(among=self._holders.every or None)
        return self.need.among != before

    def _submit(self) -> None:
        if self._tried:
            self._widen()
        super()._submit()

    def refused(self, reason: str, tried_all: bool = False) -> None:
        if self._widen():
            self._shared.submit(self)
        else:
            super().refused(reason, tried_all)

    # The reply.

    @property
    def _speed(self) -> Speed:
        return self._placing.speed(self._listing.catalogue, self._lease.backend, self._asked.model)

    def replied(self, reply: Reply, data: bytes, done: bool) -> None:
        if reply.status == 200 and not self._reads_only:
            if _STREAMED.search(reply.head):
                self._stream = Stream(chunked=reply.length < 0 and not self._request.old)
                self._watch(self._stream, data)
            else:
                self._note_prompt(monotonic(), streamed=False)
        super().replied(reply, data, done)

    def received(self, data: bytes, done: bool) -> None:
        if self._stream:
            self._watch(self._stream, data)
        super().received(data, done)

    def _watch(self, stream: Stream, data: bytes) -> None:
        now = monotonic()
        stream.feed(data, now)
        if stream.first_at and not self._prompt_read:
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

    def _end(self, problem: str | None) -> None:
        self._intake.close()
        if self._lookup:
            self._lookup.cancel()
        if self._stream:
            self._speed.ended(self._stream)
        super()._end(problem)
