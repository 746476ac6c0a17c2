"""From configured URLs to the addresses behind them."""

import asyncio
import importlib
import ipaddress
import logging
import socket
from collections.abc import Callable, Iterable, Set
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import urlsplit

from paceline_dispatcher.overview import problems
from paceline_dispatcher.overview.incidents import Problem
from paceline_dispatcher.routing.fleet.backend import Endpoint
from paceline_dispatcher.settings.addresses import ServiceName, service_in
from paceline_planner import InputError

if TYPE_CHECKING:  # it takes time and memory to load
    from paceline_dispatcher.watching.kubernetes.service import Service
    from paceline_dispatcher.watching.kubernetes.slices import Pod

log = logging.getLogger("paceline")

# The name server's word that there is no address, as for a headless Service with no ready pod. Not a failed lookup.
_NO_ADDRESS = (socket.EAI_NONAME, getattr(socket, "EAI_NODATA", socket.EAI_NONAME))
_REMEMBERED_PODS = 8192  # at each change, all but a few of them are as they were


async def _accepts(host: str, port: int) -> bool:
    try:
        async with asyncio.timeout(1):
            (await asyncio.get_running_loop().create_connection(asyncio.Protocol, host, port))[0].close()
    except OSError:
        return False
    return True


class Found(NamedTuple):
    """One address, and what its source says of it."""

    endpoint: Endpoint
    kinds: tuple[str, ...] = ()
    http2: bool = False


@lru_cache(_REMEMBERED_PODS)
def _found(url: str, prefix: str, pod: "Pod", instance_type: str | None) -> Found:
    machines = {"node": pod.node, "type": instance_type}
    kinds = tuple(f"{url} {what} {which}" for what, which in machines.items() if which)
    return Found(Endpoint(url, pod.host, pod.port, prefix=prefix, pod=pod.name), kinds, pod.http2)


async def _follow(name: ServiceName, changed: Callable[[], None]) -> "Service":
    await asyncio.to_thread(importlib.import_module, "paceline_dispatcher.watching.kubernetes.service")
    from paceline_dispatcher.watching.kubernetes.service import Service

    return Service(name, changed)


async def verify(urls: Iterable[str], patient: bool = False) -> None:
    """Raises InputError for a Service that cannot be followed. If `patient`, the API server may be down for now."""
    for name in filter(None, map(service_in, dict.fromkeys(urls))):
        service = await _follow(name, lambda: None)
        try:
            await service.tried.wait()
        finally:
            await asyncio.wait([service.stop()])
        if service.error and not (patient and isinstance(service.error, ConnectionError)):
            raise InputError(str(service.error))


class Discovery:
    def __init__(self) -> None:
        self.changed = asyncio.Event()  # a Service has news
        self._services: dict[str, Service] = {}
        self._hosts: dict[str, list[str]] = {}
        self._failing: set[str] = set()

    async def find(self, url: str, working: bool = False) -> list[Found]:
        """`working` says that the addresses last returned for this URL are in use and healthy."""
        if name := service_in(url):
            return await self._pods(url, name)
        return list(map(Found, await self.endpoints(url, working)))

    async def _pods(self, url: str, name: ServiceName) -> list[Found]:
        if url not in self._services:
            self._services[url] = await _follow(name, self.changed.set)
        service = self._services[url]
        await service.tried.wait()
        return [_found(url, name.prefix, pod, service.nodes.types.get(pod.node)) for pod in service.pods()]

    @property
    def problem(self) -> Problem | None:
        failing = (service for service in self._services.values() if service.error)
        return next((problems.pods_not_followed(str(each.name), str(each.error)) for each in failing), None)

    @property
    def awaits_a_list(self) -> bool:
        """Whether some Service's pods have never been seen."""
        return not all(service.listed for service in self._services.values())

    async def keep_only(self, urls: Set[str]) -> None:
        if stopping := [self._services.pop(url).stop() for url in self._services.keys() - urls]:
            await asyncio.wait(stopping)

    async def endpoints(self, url: str, working: bool = False) -> list[Endpoint]:
        """For any URL but a Service's."""
        if url.startswith("unix:"):
            return [Endpoint(url, url.removeprefix("unix:"), 0)]
        parts = urlsplit(url)
        name, port = parts.hostname or "", parts.port or 0
        try:
            hosts = [str(ipaddress.ip_address(name))]
        except ValueError:
            hosts = self._hosts[url] = await self._resolve(url, name, port, working)
        return [Endpoint(url, host, port, name, parts.scheme == "https", parts.path) for host in hosts]

    async def _resolve(self, url: str, name: str, port: int, working: bool) -> list[str]:
        before = self._hosts.get(url, [])
        try:
            async with asyncio.timeout(5):
                found = await asyncio.to_thread(socket.getaddrinfo, name, port, type=socket.SOCK_STREAM)
        except OSError as error:
            gone = isinstance(error, socket.gaierror) and error.errno in _NO_ADDRESS
            kept = [] if gone else before
            if url not in self._failing or kept != before:
                log.warning(
                    "cannot resolve %s (%s); keeping %d of its %d addresses", name, error, len(kept), len(before)
                )
            self._failing.add(url)
            return kept
        self._failing.discard(url)
        # A machine with an IPv4 and an IPv6 address is one backend, so only one family is used: one that answers.
        hosts = sorted({str(entry[4][0]) for entry in found})
        families = [family for family in ([h for h in hosts if (":" in h) == six] for six in (False, True)) if family]
        if len(families) > 1:
            if working and before:
                return families[":" in before[0]]
            for family in families:
                if any(await asyncio.gather(*(_accepts(host, port) for host in family[:3]))):
                    return family
        return families[0]
