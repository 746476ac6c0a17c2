"""The API as the relay, Envoy's picker and the admin server see it."""

import re
from typing import Any

from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.exchange import Downstream, Exchange
from paceline_dispatcher.http.heads import Request
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.inference.exchange import ModelExchange
from paceline_dispatcher.inference.inquiry import Inquiry
from paceline_dispatcher.inference.listing import Listing
from paceline_dispatcher.inference.placing import Placing
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.router import Router

# These name a model that is yet to be, or upload gigabytes of one, and each step builds on the last.
_MANAGING = re.compile(rb"/api/(?:pull|push|create|copy|blobs)\b")


class Api:
    def __init__(self, router: Router, connections: Connections) -> None:
        self._listing = Listing(router, connections)
        self._placing = Placing(router)
        self._classes = router.classes

    async def start(self) -> None:
        await self._listing.start()

    async def close(self) -> None:
        await self._listing.close()

    def inquiry(self, request: Request, now: float) -> Inquiry | None:
        """None for a request that manages models, which goes unread to the `manager`."""
        if _MANAGING.match(request.target):
            return None
        return Inquiry(request, now, self._listing, self._placing, self._classes)

    def manager(self) -> frozenset[Backend] | None:
        self._listing.follow()
        return frozenset(self._listing.catalogue.ollamas()[:1]) or None

    def exchange(self, client: Downstream, shared: Shared, request: Request, now: float) -> Exchange:
        if inquiry := self.inquiry(request, now):
            return ModelExchange(client, shared, request, now, inquiry)
        exchange = Exchange(client, shared, request, now)
        exchange.life.need = exchange.life.need._replace(among=self.manager())
        return exchange

    def models(self) -> list[dict[str, Any]]:
        self._listing.follow()
        return self._placing.report(self._listing.catalogue)
