"""The API as the relay and the admin server see it."""

import re
from typing import Any

from paceline_dispatcher.http.connections import Connections
from paceline_dispatcher.http.exchange import Downstream, Exchange
from paceline_dispatcher.http.heads import Request
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.inference.exchange import ModelExchange
from paceline_dispatcher.inference.listing import Listing
from paceline_dispatcher.inference.placing import Placing
from paceline_dispatcher.routing.router import Router

# These name a model that is yet to be, or upload gigabytes of one, and each step builds on the last.
_MANAGING = re.compile(rb"/api/(?:pull|push|create|copy|blobs)\b")


class Api:
    def __init__(self, router: Router, connections: Connections) -> None:
        self._listing = Listing(router, connections)
        self._placing = Placing(router)

    async def start(self) -> None:
        await self._listing.start()

    async def close(self) -> None:
        await self._listing.close()

    def exchange(self, client: Downstream, shared: Shared, request: Request, now: float) -> Exchange:
        if not _MANAGING.match(request.target):
            return ModelExchange(client, shared, request, now, self._listing, self._placing)
        self._listing.follow()
        exchange = Exchange(client, shared, request, now)
        exchange.need = exchange.need._replace(among=frozenset(self._listing.catalogue.ollamas()[:1]) or None)
        return exchange

    def models(self) -> list[dict[str, Any]]:
        self._listing.follow()
        return self._placing.report(self._listing.catalogue)
