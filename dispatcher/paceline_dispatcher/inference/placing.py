"""From what a request asks for to the terms that the router knows: a class, and which backends suit it. No I/O."""

import math
from typing import Any

from paceline_dispatcher.inference.catalogue import Catalogue, Holders
from paceline_dispatcher.inference.conversations import Conversations, Prefix
from paceline_dispatcher.inference.reading import Asked
from paceline_dispatcher.inference.refusals import Refusals, Rest, Wish
from paceline_dispatcher.inference.stored import FIRST_KEY, Stored
from paceline_dispatcher.inference.streams import Streams
from paceline_dispatcher.inference.tokens import Speed
from paceline_dispatcher.routing.choosing.sessions import Sessions
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import Need
from paceline_dispatcher.routing.router import Router

_PROMPT_BYTES = (250, 1000, 4000, 16_000, 64_000)
_TOKEN_LIMITS = (16, 64, 256, 1024)  # a higher limit is seldom reached, and so is like none
_LOADING_S = 10.0  # to load a model, until that has been measured: some gigabytes from a disk
_WAITS_KEPT_S = 60.0


def class_name(route: str, model: str | None, asked: Asked, cached_bytes: int = 0) -> str:
    """`model` must be a known one. Of the prompt, only the part that no backend has cached counts."""
    words = [route, model]
    if asked.text_bytes:
        most = next((size for size in _PROMPT_BYTES if asked.text_bytes - cached_bytes <= size), None)
        words.append(f"prompt<={most / 1000:g}KB" if most else f"prompt>{_PROMPT_BYTES[-1] // 1000}KB")
    if asked.token_limit is not None:
        words.append(next((f"tokens<={limit}" for limit in _TOKEN_LIMITS if asked.token_limit <= limit), None))
    return " ".join(filter(None, words))


class Placing:
    def __init__(self, router: Router, sessions: Sessions) -> None:
        self._router = router
        self.clock = router.clock
        self.conversations = Conversations(self._tell_peers)
        self.stored = Stored(sessions, self._tell_peers)
        self.refusals = Refusals()
        self.streams = Streams()
        self._speeds: dict[tuple[Backend, str], Speed] = {}
        self._waited: dict[str | None, tuple[float, float]] = {}  # by model: how long in all, as of when
        router.peers.on_read = self._hear_peer
        router.estimates.hints_s = self.streams.service_times_s

    def _tell_peers(self, backend: Backend, keys: list[int]) -> None:
        self._router.peers.tell_read(backend, keys)

    def _hear_peer(self, backend: Backend, keys: list[int]) -> None:
        if keys and keys[0] >= FIRST_KEY:
            self.stored.note(backend, keys)
        else:
            self.conversations.note(backend, keys)

    def willing(self, holders: Holders, wish: Wish, asleep: frozenset[Backend]) -> Holders | Rest:
        """If none is, the rest that ends first."""
        now = self.clock()
        suited = holders.every or frozenset(self._router.backends)
        awake = suited - asleep
        willing = self.refusals.willing(awake, wish, now)
        if willing == suited:
            return holders
        if willing:
            return Holders(willing, holders.loaded & willing, holders.model)
        return min((self.refusals.rest(backend, wish) for backend in awake), default=Rest(now, 503))

    def has_another(self, need: Need, backend: Backend) -> bool:
        return bool(self._router.chooser.within(need.after(backend, again=True)).members)

    def narrowed(self, need: Need, holders: Holders, cost: float, catalogue: Catalogue) -> Need:
        """Keep to those that have the model loaded, until the waits for them add up to the time for loading it."""
        serving = [backend for backend in holders.loaded if backend.place.tier]
        if not serving or holders.loaded == holders.every:
            return need
        narrow, now = need._replace(among=holders.loaded), self.clock()
        ahead = round(self._router.waiting.rivals(narrow) / len(serving))
        wait_s = min(b.place.curve.cost_s(b.load.total + ahead) - b.place.curve.service_s for b in serving)
        waited_s, as_of = self._waited.pop(holders.model, (0.0, now))
        waited_s = waited_s * math.exp((as_of - now) / _WAITS_KEPT_S) + wait_s * cost
        cold = holders.every - holders.loaded
        if waited_s > min(self.speed(catalogue, b, holders.model).loading_s.value or _LOADING_S for b in cold):
            return need
        self._waited[holders.model] = waited_s, now
        return narrow

    def streamed(self, need: Need) -> Need:
        """A policy that sends at once keeps to its own rule."""
        return self.streams.need(need) if self._router.auto or self._router.holding else need

    def preferred(
        self, need: Need, prefixes: list[Prefix], catalogue: Catalogue, model: str | None
    ) -> tuple[Backend | None, float]:
        """The backend that has most of the prompt cached, and the seconds that this saves."""
        found = self.conversations.advantage(prefixes, set(self._router.chooser.within(need).members))
        if found is None:
            return None, 0.0
        backend, lead_bytes = found
        return backend, lead_bytes * self.speed(catalogue, backend, model).reading_s_per_byte

    def speed(self, catalogue: Catalogue, backend: Backend, name: str | None) -> Speed:
        """Kept only for a model that the backend is known to have."""
        model = catalogue.model_at(backend, name)
        if model is None:
            return Speed()
        if (backend, model) not in self._speeds:
            self._speeds = {(b, m): speed for (b, m), speed in self._speeds.items() if catalogue.model_at(b, m)}
            self._speeds[backend, model] = Speed()
        return self._speeds[backend, model]

    def report(self, catalogue: Catalogue) -> list[dict[str, Any]]:
        """`models` in `/status`."""
        return [
            {
                "model": catalogue.common_name(backend, model),
                "url": backend.endpoint.url,
                "address": backend.endpoint.address,
                "name": backend.settings.name,
                "loaded": shelf.loaded(model),
                "first_token_s": speed.first_token_s.value,
                "tokens_per_s": speed.tokens_per_s.value,
                "streams": speed.streams,
                "first_token_total_s": speed.first_token_total_s,
                "tokens": speed.tokens,
            }
            for backend, shelf in catalogue.shelves.items()
            for model in shelf.models
            for speed in [self._speeds.get((backend, model)) or Speed()]
        ]
