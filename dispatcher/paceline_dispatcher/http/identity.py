"""Whose request it is, so that clients can take turns."""

import ipaddress
import re
from collections.abc import Iterable

_AUTHORIZATION = re.compile(rb"\r\nauthorization:[ \t]*([^\r]*)", re.I)
_FORWARDED_FOR = b"\r\nX-Forwarded-For: "  # as `heads.Request` writes it, last of all
_PORT = re.compile(r"^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$")  # which some proxies add
_MOST_HOPS = 16  # that are followed back


def client_of(authorization: str | bytes) -> int:
    """Python's hash has a secret key in each process, so the number does not give the value away."""
    return hash(authorization)


class Proxies:
    """Those that are trusted to say whom they forward for."""

    def __init__(self, networks: Iterable[str]) -> None:
        self._networks = [ipaddress.ip_network(network) for network in networks]

    def trusts(self, host: str) -> bool:
        try:
            return any(ipaddress.ip_address(host) in network for network in self._networks)
        except ValueError:
            return False

    def client_of(self, head: bytes) -> int:
        """By its Authorization value, or else its address."""
        if (found := _AUTHORIZATION.search(head)) and found[1]:
            return client_of(found[1].rstrip())
        return hash((self.address_of(head),))

    def address_of(self, head: bytes) -> str:
        """The last that is not a trusted proxy's."""
        address = ""
        for hop in reversed(head.rpartition(_FORWARDED_FOR)[2].decode("latin-1").split(",")[-_MOST_HOPS:]):
            address = _PORT.sub(r"\1\2", hop.strip())
            if not self.trusts(address):
                break
        return address
