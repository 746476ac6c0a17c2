"""One request to the API, whoever carries its bytes: who should get it, and whether to take a refusal for an answer."""

import asyncio
import math
import re
from collections.abc import Awaitable, Callable
from typing import NamedTuple
from urllib.parse import parse_qs

from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.heads import Request
from paceline_dispatcher.http.identity import key_lines
from paceline_dispatcher.inference import managing, replies, stored
from paceline_dispatcher.inference.catalogue import Holders
from paceline_dispatcher.inference.conversations import Prefix, prefixes_of
from paceline_dispatcher.inference.listing import Listing
from paceline_dispatcher.inference.placing import Placing, class_name
from paceline_dispatcher.inference.reading import Asked
from paceline_dispatcher.inference.refusals import BUSY, UNABLE, Rest, Wish
from paceline_dispatcher.inference.shelf import MODELS
from paceline_dispatcher.inference.tokens import Stream
from paceline_dispatcher.inference.verdicts import Answer, Placement, Unavailable, Verdict
from paceline_dispatcher.inference.watching import Watch, is_streamed
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import Need, need_of
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.traffic.classes import Classes, name_of

# Only routes that generate read a prompt into the server's cache. Others embed it, count its tokens or format it.
_GENERATES = re.compile(r"/(?:completions?|responses|compact|messages|chat|generate(?:_stream)?|infill|invocations)$")
_MOST_ASKED = 8  # servers, for one request
_STREAMS_UNASKED = ("/api/chat", "/api/generate")


class Desk(NamedTuple):
    """What all inquiries of a pool share."""

    listing: Listing
    placing: Placing
    classes: Classes
    connections: Connections


class Inquiry:
    def __init__(self, request: Request, began_at: float, desk: Desk) -> None:
        self._request = request
        self._began_at = began_at
        self._listing, self._placing, self._classes, self._connections = desk
        path, _, self._query = request.target.decode("latin-1").partition("?")
        self._path = path.rstrip("/")
        self._ollama = replies.for_ollama(request.head)
        self._reads_only = request.method in (b"GET", b"HEAD")
        self._key = key_lines(request.head)
        self._asked = Asked()
        self._lookup: asyncio.Task[None] | None = None
        self._holders = Holders(frozenset())
        self._owner: Backend | None = None  # of the id that it names
        self._prefixes: list[Prefix] = []
        self._refused: dict[Backend, int] = {}  # with which status
        self._watch: Watch | None = None
        self._giving: stored.Giving | None = None

    # The backend.

    def decide(self, asked: Asked, then: Callable[[Verdict], None], within: frozenset[Backend] | None = None) -> None:
        """`asked` is what the whole body says. `then` is called at once, unless servers have to be asked first."""
        self._asked = asked._replace(model=self._model_of(asked))

        def conclude() -> None:
            if errand := managing.errand_for(self._request.method, self._path, self._asked):
                self._run(errand, then, within)
            else:
                then(self._verdict(within))

        def look_up() -> None:
            if self._find() or self._listing.catalogue.unlisted():
                conclude()
            else:
                self._after(lambda: self._listing.search(self._find), conclude)

        current = self._listing.current()
        if self._ollama and replies.is_list(self._path):
            self._after(self._listing.anew, look_up)
        elif current:
            look_up()
        else:
            self._after(self._listing.settled, look_up)

    def _model_of(self, asked: Asked) -> str | None:
        named = replies.described(self._path) if self._reads_only else asked.model
        if self._ollama:
            named = named or asked.fields.get("source" if self._path == "/api/copy" else "name")
        return named or (parse_qs(self._query).get("model", [""])[0] if self._query else "") or None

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
            return catalogue.holders(self._asked.model, self._path)
        if self._ollama or (self._request.method == b"HEAD" and not self._path):  # Ollama's command begins with that
            return Holders(frozenset(catalogue.ollamas()) or catalogue.with_route(catalogue.shelves, self._path))
        single = [] if self._reads_only or self._stored_id else catalogue.single()
        return Holders(frozenset(single if any(backend.place.tier for backend in single) else ()))

    @property
    def _stored_id(self) -> str | None:
        return stored.id_in_path(self._path) or self._asked.stored_id

    @property
    def _streamed(self) -> bool:
        said = self._asked.fields.get("stream")
        return said == "true" or (said != "false" and self._path in _STREAMS_UNASKED)

    def _error(self, status: int, reason: str, wait_s: int = 1) -> Answer:
        return Answer(status, replies.error(status, reason, self._request.head, status == 404), reason, wait_s)

    def _unknown(self) -> Verdict:
        if self._listing.complete:
            return self._error(404, replies.not_found(self._asked.model or "", self._listing.catalogue.merged(MODELS)))
        return Unavailable(f"model '{self._asked.model}' is on none of the servers that can be reached")

    def _not_ollamas(self) -> Answer:
        """Not a 404, after which Ollama's command would download a model of that name."""
        return self._error(400, f"model '{self._asked.model}' is only on servers that lack {self._path}; use /v1")

    def _run(self, errand: managing.Errand, then: Callable[[Verdict], None], within: frozenset[Backend] | None) -> None:
        catalogue, holders = self._listing.catalogue, self._find() if self._asked.model else None
        backends = [b for b, shelf in catalogue.shelves.items() if shelf.ollama and holders and b in holders.every]
        if not backends:
            unloads = holders and errand.path != "/api/delete" and catalogue.with_route(holders.every, errand.path)
            return then(self._verdict(within) if unloads else self._not_ollamas() if holders else self._unknown())
        results = []

        async def run() -> None:
            results.append(await managing.carry_out(self._connections, errand, backends, self._key))
            await self._listing.anew()

        def answer() -> None:
            status, document, problem = results[0]
            then(self._error(status, problem) if problem else Answer(status, document))

        self._after(run, answer)

    def _verdict(self, within: frozenset[Backend] | None) -> Verdict:
        catalogue = self._listing.catalogue
        holders = self._find()
        has_lists = len(catalogue.unlisted()) < len(catalogue.shelves)
        if self._reads_only and replies.is_list(self._path) and has_lists:
            return Answer(200, replies.model_list(catalogue, self._path))
        described = self._reads_only and replies.described(self._path)
        if described and holders and (entry := catalogue.merged(MODELS).get(holders.model or "")):
            return Answer(200, entry)
        if (
            self._path == "/api/show"
            and holders
            and holders.model
            and not catalogue.with_route(holders.every, self._path)
        ):
            return self._not_ollamas()
        if holders:
            return self._place(holders, within)
        hopeful = catalogue.unlisted() or (not (self._ollama or described) and catalogue.finding_adapters())
        return self._place(Holders(hopeful), within) if hopeful else self._unknown()

    @property
    def _wish(self) -> Wish:
        return Wish(name_of(self._request.method, self._request.target), self._holders.model, hash(self._key))

    def _place(self, holders: Holders, within: frozenset[Backend] | None) -> Verdict:
        if within is not None:
            holders = holders._replace(every=holders.every or within).within(within)
            if not holders.every:
                return Unavailable("none of the servers that this request may use has its model")
        named = [self._stored_id.encode(errors="replace")] if self._stored_id else []
        owner = self._placing.stored.owner((*named, *reversed(self._asked.ids)))
        self._owner = None
        if owner and owner.healthy and owner in (holders.every or self._listing.catalogue.shelves):
            self._owner, holders = owner, Holders(frozenset([owner]), holders.loaded & {owner}, holders.model)
        self._holders = holders
        asleep = self._listing.catalogue.asleep() if holders.every and not self._reads_only else frozenset()
        willing = self._placing.willing(holders, self._wish, asleep)
        if isinstance(willing, Rest):
            wait_s = max(1, math.ceil(willing.until - self._placing.clock()))
            return self._error(willing.status, "every server for this request is asleep, or has asked to wait", wait_s)
        self._holders = willing
        return self._placement()

    def _placement(self) -> Placement:
        request, asked, placing, holders = self._request, self._asked, self._placing, self._holders
        catalogue = self._listing.catalogue
        if _GENERATES.search(self._path):
            self._prefixes = prefixes_of(holders.model, asked.prefixes)
        cached_bytes = placing.conversations.cached(self._prefixes)
        name = class_name(name_of(request.method, request.target), holders.model, asked, cached_bytes)
        likely_free = self._reads_only or request.method == b"OPTIONS" or self._path == "/api/show"
        kind = self._classes.of(name, likely_free)
        need = need_of(kind, request.lasting)._replace(among=holders.every or None, home=self._owner)
        need = need if kind.free else placing.narrowed(need, holders, kind.cost, catalogue)
        if self._streamed and not kind.free:
            need = placing.streamed(need)
        prefer, saves_s = placing.preferred(need, self._prefixes, catalogue, asked.model)
        return Placement(kind, need._replace(prefer=prefer), saves_s)

    def widened(self, need: Need) -> Need:
        """Also allows the backends that would have to load the model."""
        return need._replace(among=self._holders.every or None)

    # The reply.

    def refuses(self, backend: Backend, status: int, head: bytes, need: Need) -> bool:
        """Whether the server has done no work, and another may."""
        if status not in (*BUSY, *UNABLE):
            return False
        if status in BUSY:
            self._placing.refusals.busy(backend, self._wish, status, replies.retry_after_s(head), self._placing.clock())
        self._refused[backend] = status
        return len(self._refused) < _MOST_ASKED and self._placing.has_another(self.widened(need), backend)

    def hint(self, backend: Backend, status: int) -> str | None:
        """For a refusal that has no body."""
        shelf = self._listing.catalogue.shelves.get(backend)
        if status == 403 and shelf and shelf.ollama:
            return (
                "Ollama refuses this Host or Origin. If it listens on loopback, give its backend "
                'headers = { Host = "localhost" }; for a web page, set OLLAMA_ORIGINS'
            )
        return None

    @property
    def reading_prompt(self) -> bool:
        """Silence before the first token is work."""
        return not (self._reads_only or (self._watch and self._watch.prompt_read))

    def awaits_tokens(self, status: int, head: bytes) -> bool:
        """Whether this head shows no more than that the server listens."""
        return status == 200 and not self._request.lasting and is_streamed(head)

    def replied(self, lease: Lease, status: int, head: bytes, chunked: bool) -> None:
        if status >= 300:
            return
        backend, placing, holders = lease.backend, self._placing, self._holders
        for other, refusal in self._refused.items():
            if refusal in UNABLE and not self._stored_id and (holders.model or not self._asked.model):
                placing.refusals.unable(other, self._wish, placing.clock())
        if stored.gives_ids(self._path):
            self._giving = stored.Giving(placing.stored, backend, chunked)
        if status == 200 and not self._reads_only:
            speed = placing.speed(self._listing.catalogue, backend, self._asked.model)
            self._watch = Watch(placing, lease, speed, self._prefixes, self._asked.text_bytes)
            had_to_load = holders.model is not None and backend not in holders.loaded
            stream = Stream(chunked) if is_streamed(head) else None
            self._watch.begin(self._began_at, stream, had_to_load)

    def received(self, data: bytes) -> None:
        if self._giving:
            self._giving.received(data)
        if self._watch:
            self._watch.received(data)

    def close(self) -> None:
        if self._lookup:
            self._lookup.cancel()
        if self._watch:
            self._watch.close()
