"""The read-only admin server."""

from collections.abc import Callable
from importlib.resources import files

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from paceline_dispatcher.admin.metrics import Metrics
from paceline_dispatcher.admin.status import Models, status
from paceline_dispatcher.planning.live import LivePlanner
from paceline_dispatcher.settings.addresses import Address

_PAGES = {
    "/": ("index.html", "text/html"),
    "/dashboard.js": ("dashboard.js", "text/javascript"),
    "/style.css": ("style.css", "text/css"),
}
_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'self'"


def page_file(name: str) -> str:
    return files("paceline_dispatcher.admin").joinpath("dashboard", name).read_text("utf-8")


class Admin:
    def __init__(self, live: LivePlanner, draining: Callable[[], bool] = lambda: False, models: Models = list) -> None:
        self._live, self._draining, self._registry = live, draining, CollectorRegistry(auto_describe=False)
        self._models = models
        self._registry.register(Metrics(live, models))
        self._pages = {path: (page_file(name), kind) for path, (name, kind) in _PAGES.items()}
        app = web.Application()
        app.add_routes(web.get(path, self._page) for path in _PAGES)
        app.add_routes(
            [web.get("/healthz", self._healthz), web.get("/status", self._status), web.get("/metrics", self._metrics)]
        )
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)

    async def start(self, address: Address) -> Address:
        await self._runner.setup()
        await web.TCPSite(self._runner, *address).start()
        return Address(address.host, self._runner.addresses[0][1])

    async def close(self) -> None:
        await self._runner.cleanup()

    async def _page(self, request: web.Request) -> web.Response:
        text, kind = self._pages[request.path]
        return web.Response(text=text, content_type=kind, headers={"Content-Security-Policy": _POLICY})

    async def _healthz(self, request: web.Request) -> web.Response:
        return web.Response(status=503, text="draining\n") if self._draining() else web.Response(text="ok\n")

    async def _status(self, request: web.Request) -> web.Response:
        return web.json_response(status(self._live, self._models))

    async def _metrics(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_LATEST})
