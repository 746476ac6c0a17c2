"""From configured URLs to the addresses behind them."""

import asyncio
import ipaddress
import logging
import socket
from urllib.parse import urlsplit

from paceline_dispatcher.routing.fleet.backend import Endpoint

log = logging.getLogger("paceline")

# The name server's word that there is no address, as for a headless Service with no ready pod. Not a failed lookup.
_NO_ADDRESS = (socket.EAI_NONAME, getattr(socket, "EAI_NODATA", socket.EAI_NONAME))


async def _accepts(host: str, port: int) -> bool:
    try:
        async with asyncio.timeout(1):
            (await asyncio.get_running_loop().create_connection(asyncio.Protocol, host, port))[0].close()
    except OSError:
        return False
    return True


class Discovery:
    def __init__(self) -> None:
        self._hosts: dict[str, list[str]] = {}
        self._failing: set[str] = set()

    async def endpoints(self, url: str, working: bool = False) -> list[Endpoint]:
        """`working` says that the addresses last returned for this URL are in use and healthy."""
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
