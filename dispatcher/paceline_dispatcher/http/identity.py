"""Whose request it is, so that clients can take turns and the heaviest can be named."""

import hashlib
import ipaddress
import re
import secrets
from collections.abc import Iterable
from functools import lru_cache

KEY_HEADERS = ("authorization", "x-api-key", "api-key", "x-goog-api-key")  # as the vendors' clients send a key
_FORWARDED_FOR = b"\r\nX-Forwarded-For: "  # as `heads.Request` writes it, last of all
_PORT = re.compile(r"^\[(.*)\](?::\d+)?$|^([\d.]+):\d+$")  # which some proxies add
_MOST_HOPS = 16  # that are followed back
_LONGEST_ADDRESS = 64  # characters. A trusted proxy may pass on any text as one
_SECRET = secrets.token_bytes(16)


def _lines_named(names: Iterable[bytes]) -> re.Pattern[bytes]:
    """Finds the name and the value of each that is not empty. Without names it finds none."""
    return re.compile(rb"\r\n(%b):[ \t]*([^\r]*[^\s])" % b"|".join(map(re.escape, names)), re.I)


_KEYS = _lines_named(map(str.encode, KEY_HEADERS))


def key_lines(head: bytes) -> bytes:
    """The headers that say whose request it is."""
    return b"".join(sorted(b"%b: %b\r\n" % (name.lower(), value) for name, value in _KEYS.findall(head)))


def _shown(key: bytes) -> str:
    """Whoever has the key can work out its name. That would help to guess a password, so there a secret is added."""
    scheme, _, rest = key.partition(b" ")
    if scheme.lower() == b"bearer":
        key = rest.lstrip()
    elif scheme.lower() == b"basic":
        key += _SECRET
    return f"key {hashlib.sha256(key).hexdigest()[:8]}"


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

    def address_of(self, head: bytes) -> str:
        """The last that is not a trusted proxy's."""
        address = ""
        for hop in reversed(head.rpartition(_FORWARDED_FOR)[2].decode("latin-1").split(",")[-_MOST_HOPS:]):
            address = hop.strip()
            if with_port := _PORT.fullmatch(address):
                address = with_port[1] or with_port[2] or ""
            if not self.trusts(address):
                break
        return address


class Clients:
    """Names the client of a request, in words that can be shown."""

    def __init__(self, client_key: str | None, proxies: Proxies) -> None:
        source, _, name = (client_key or "").partition(":")
        self.headers = {"": KEY_HEADERS, "header": (name.lower(),), "address": ()}[source]  # the first that is there
        self._names = [each.encode() for each in self.headers]
        self._lines = _lines_named(self._names)
        self._proxies = proxies

    def of(self, head: bytes) -> str:
        if keys := {name.lower(): value for name, value in reversed(self._lines.findall(head))}:
            return _shown(next(keys[name] for name in self._names if name in keys))
        return self._proxies.address_of(head)[:_LONGEST_ADDRESS]
