"""The read-only admin server."""

from collections.abc import Callable, Sequence
from importlib.resources import files

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from paceline_dispatcher.admin.metrics import Metrics
from paceline_dispatcher.admin.status import Reported, whole_status
from paceline_dispatcher.http.listeners import Listeners
from paceline_dispatcher.settings.addresses import Address
from paceline_dispatcher.settings.pools import DEFAULT

_SCRIPTS = ("dashboard.js", "details.js", "drawing.js", "glance.js", "words.js")
_PAGES = {
    "/": ("index.html", "text/html"),
    **{f"/{name}": (name, "text/css") for name in ("style.css", "dashboard.css")},
    **{f"/{name}": (name, "text/javascript") for name in _SCRIPTS},
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'self'",
    "Cache-Control": "no-cache",  # after an upgrade, the scripts must all be new
}


def page_file(name: str) -> str:
    return files("paceline_dispatcher.admin").joinpath("dashboard", name).read_text("utf-8")


class Admin:
    def __init__(
        self,
        pools: Callable[[], Sequence[Reported]],
        why_unready: Callable[[], str] = str,
        listeners: Listeners | None = None,
    ) -> None:
        self._pools = pools
        self._why_unready = why_unready
        self._listeners = listeners or Listeners()
        self._registry = CollectorRegistry(auto_describe=False)
        self._registry.register(Metrics(pools))
        self._pages = {path: (page_file(name), kind) for path, (name, kind) in _PAGES.items()}
        app = web.Application()
        app.add_routes(web.get(path, self._page) for path in _PAGES)
        app.add_routes([web.get("/healthz", self._healthz), web.get("/readyz", self._readyz)])
        app.add_routes([web.get("/status", self._status), web.get("/metrics", self._metrics)])
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)

    async def start(self, address: Address) -> Address:
        await self._runner.setup()
        sockets, address = self._listeners.open("admin", address)
        for each in sockets:
            await web.SockSite(self._runner, each).start()
        return address

    async def close(self) -> None:
        if self._runner.server:
            await self._runner.cleanup()

    async def _page(self, request: web.Request) -> web.Response:
        text, kind = self._pages[request.path]
        return web.Response(text=text, content_type=kind, headers=_HEADERS)

    async def _healthz(self, request: web.Request) -> web.Response:
        reason = self._why_unready()
        return web.Response(status=503 if reason else 200, text=f"{reason or 'ok'}\n")

    async def _readyz(self, request: web.Request) -> web.Response:
        """Whether some pool has a backend in service, or with `?pool=` that one."""
        name = request.query.get("pool")
        pools = [pool for pool in self._pools() if name in (None, pool.name or DEFAULT)]
        if not pools:
            return web.Response(status=404, text="there is no such pool\n")
        if not any(backend.healthy for pool in pools for backend in pool.live.router.pool.wanted):
            return web.Response(status=503, text="no backend is in service\n")
        return await self._healthz(request)

    async def _status(self, request: web.Request) -> web.Response:
        return web.json_response(whole_status(self._pools()))

    async def _metrics(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_LATEST})
