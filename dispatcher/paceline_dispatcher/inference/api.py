"""The API as the relay, Envoy's picker and the admin server see it."""

from collections.abc import Callable
from typing import Any

from paceline_dispatcher.http.bodies import BadMessage
from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.exchange import Downstream, Exchange
from paceline_dispatcher.http.heads import Request
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.inference.exchange import ModelExchange
from paceline_dispatcher.inference.inquiry import Desk, Inquiry
from paceline_dispatcher.inference.listing import Listing
from paceline_dispatcher.inference.managing import INSTALLING, WHERE_TO_INSTALL
from paceline_dispatcher.inference.placing import Placing
from paceline_dispatcher.routing.choosing.sessions import Sessions
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.router import Router


class Api:
    def __init__(
        self, router: Router, sessions: Sessions, connections: Connections, resolved: Callable[[], bool]
    ) -> None:
        self._listing = Listing(router, connections, resolved)
        self._placing = Placing(router, sessions)
        self._desk = Desk(self._listing, self._placing, router.classes, connections)

    async def start(self) -> None:
        await self._listing.start()

    async def close(self) -> None:
        await self._listing.close()

    def inquiry(self, request: Request, now: float) -> Inquiry | None:
        """None for a request that installs a model, which goes unread to the `installer`."""
        if INSTALLING.match(request.target):
            return None
        return Inquiry(request, now, self._desk)

    def installer(self) -> frozenset[Backend] | None:
        """The only Ollama, or None if there is none. Raises BadMessage if there are several."""
        self._listing.follow()
        ollamas = self._listing.catalogue.ollamas()
        if len(ollamas) > 1:
            raise BadMessage(WHERE_TO_INSTALL)
        if not self._listing.complete:
            raise BadMessage("some servers have not been heard from, so it is not known where to install this", 503)
        return frozenset(ollamas) or None

    def exchange(self, client: Downstream, shared: Shared, request: Request, now: float) -> Exchange:
        if inquiry := self.inquiry(request, now):
            return ModelExchange(client, shared, request, now, inquiry)
        among = self.installer()
        exchange = Exchange(client, shared, request, now)
        exchange.life.need = exchange.life.need._replace(among=among)
        return exchange

    def models(self) -> list[dict[str, Any]]:
        self._listing.follow()
        return self._placing.report(self._listing.catalogue)
