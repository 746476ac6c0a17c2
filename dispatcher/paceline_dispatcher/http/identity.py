"""Whose request it is, so that clients can take turns."""

import ipaddress
import re
from collections.abc import Iterable
from functools import lru_cache

KEY_HEADERS = ("authorization", "x-api-key", "api-key", "x-goog-api-key")  # as the vendors' clients send a key
_KEYS = re.compile(rb"\r\n(%b):[ \t]*([^\r]*[^\s])" % "|".join(KEY_HEADERS).encode(), re.I)
_FORWARDED_FOR = b"\r\nX-Forwarded-For: "  # as `heads.Request` writes it, last of all
_PORT = re.compile(r"^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$")  # which some proxies add
_MOST_HOPS = 16  # that are followed back


def key_lines(head: bytes) -> bytes:
    """The headers that say whose request it is."""
    return b"".join(sorted(b"%b: %b\r\n" % (name.lower(), value) for name, value in _KEYS.findall(head)))


def client_of(key: str | bytes) -> int:
    """Python's hash has a secret key in each process, so the number does not give the value away."""
    return hash(key)


class Proxies:
    """Those that are trusted to say whom they forward for."""

    def __init__(self, networks: Iterable[str]) -> None:
        self._networks = [ipaddress.ip_network(network) for network in networks]
        self.trusts = lru_cache(1024)(self._trusts)

    def _trusts(self, host: str) -> bool:
        try:
            return any(ipaddress.ip_address(host) in network for network in self._networks)
        except ValueError:
            return False

    def client_of(self, head: bytes) -> int:
        """By its key, or else its address."""
        if key := key_lines(head):
            return client_of(key)
        return hash((self.address_of(head),))

    def address_of(self, head: bytes) -> str:
        """The last that is not a trusted proxy's."""
        address = ""
        for hop in reversed(head.rpartition(_FORWARDED_FOR)[2].decode("latin-1").split(",")[-_MOST_HOPS:]):
            address = _PORT.sub(r"\1\2", hop.strip())
            if not self.trusts(address):
                break
        return address
