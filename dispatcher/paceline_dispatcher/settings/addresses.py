"""Addresses to listen on, and backends' URLs."""

import re
from typing import NamedTuple
from urllib.parse import urlsplit

from paceline_planner import InputError, limits

_HOST = re.compile(r"[a-z0-9_.-]+|[0-9a-f:.]+(%\w+)?")
_PREFIX = re.compile(r"(/(?!\.\.?(/|$))[\w.~%!$&'()*+,;=:@-]+)*", re.ASCII)
_LABEL = r"([a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?)"
_SERVICE = re.compile(rf"k8s://{_LABEL}(?:\.{_LABEL}(?:\.svc(?:\.cluster\.local)?)?)?:{_LABEL}(/.*)?", re.I | re.A)
SOCKET_PATH_BYTES = 107  # Linux's limit


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(value: object) -> Address:
    """`host:port`, `[::1]:port`, or a bare port on loopback. Port 0 picks a free one."""
    if isinstance(value, Address):
        return value
    host, _, port = str(value).strip().lower().removeprefix("http://").rstrip("/").rpartition(":")
    bare = host.strip("[]") or "127.0.0.1"
    is_port = port.isdecimal() and float(port) < 65536
    if not (is_port and _HOST.fullmatch(bare)) or (":" in bare and host[0] != "["):
        raise InputError(f"{value!r} is not an address; write it like 127.0.0.1:8080 or [::1]:8080")
    return Address(bare, int(float(port)))


class Listener(NamedTuple):
    address: Address
    tls: bool | None = None  # None takes TLS if there is a certificate

    def __str__(self) -> str:
        return f"{'https' if self.tls else 'http'}://{self.address}"


def parse_listeners(value: object) -> tuple[Listener, ...]:
    """One address or a list of them, each of which may begin with `http://` or `https://`."""
    found = []
    for each in value if isinstance(value, list) or type(value) is tuple else [value]:
        scheme, _, rest = str(each).strip().lower().partition("://")
        if isinstance(each, Listener):
            found.append(each)
        elif scheme in ("http", "https") and rest:
            found.append(Listener(parse_address(rest), scheme == "https"))
        else:
            found.append(Listener(parse_address(each)))
    if not found:
        raise InputError("give at least one address")
    limits.at_most("addresses to listen on", len(found), limits.LISTENERS)
    return tuple(found)


class ServiceName(NamedTuple):
    """What a `k8s://` URL names."""

    service: str
    namespace: str  # empty for the dispatcher's own
    port: str  # a name or a number
    prefix: str

    def __str__(self) -> str:
        return f"{self.service}.{self.namespace}".rstrip(".")


def service_in(url: str) -> ServiceName | None:
    found = _SERVICE.fullmatch(url)
    return ServiceName(found[1].lower(), (found[2] or "").lower(), found[3].lower(), found[4] or "") if found else None


def _service_url(text: str) -> str:
    name = service_in(text)
    if name is None or (name.port.isdecimal() and not 0 < int(name.port) < 65536):
        raise InputError(f"{text!r} does not name a Service and its port; write it like k8s://web.default:http")
    port = int(name.port) if name.port.isdecimal() else name.port
    return f"k8s://{name}:{port}{_prefix(text, name.prefix)}"


def _prefix(url: str, path: str) -> str:
    if not _PREFIX.fullmatch(prefix := path.rstrip("/")):
        raise InputError(f"the path of {url!r} must be plain, like /api/v2; percent-encode other characters")
    return prefix


def is_unix(url: str) -> bool:
    return bool(re.match(r"\s*unix:(?!\d+(/|$))", url, re.I))  # unix:80 is a host and port


def leads_to(url: str, listener: Address) -> bool:
    """Whether a canonical URL names that listener of this machine's, as far as can be told without a lookup."""
    if is_unix(url) or service_in(url):
        return False
    parts = urlsplit(url)
    loopback = {"0.0.0.0": "127.0.0.1", "::": "::1", "localhost": "127.0.0.1"}
    host = parts.hostname or ""
    return parts.port == listener.port and loopback.get(host, host) == loopback.get(listener.host, listener.host)


def _unix_url(text: str) -> str:
    path = re.sub(r"^/+", "/", text[len("unix:") :])
    if not path.startswith("/") or path.endswith("/") or not path.isprintable():
        raise InputError(f"{text!r} needs the socket's whole path; write it like unix:/run/app.sock")
    if len(path.encode()) > SOCKET_PATH_BYTES:
        raise InputError(f"{text!r} is too long: a socket's path may have {SOCKET_PATH_BYTES} bytes")
    return f"unix:{path}"


def parse_url(value: str) -> str:
    """The canonical `scheme://host:port`, with any path prefix, or `unix:/path`."""
    text = value.strip()
    if is_unix(text):
        return _unix_url(text)
    if re.match(r"(\w+://)?[^/]*@", text) or "?" in text:  # not repeated, as it may hold a secret
        raise InputError("a backend's URL cannot have credentials or a query; put a key in that backend's headers")
    if text.lower().startswith("k8s://"):
        return _service_url(text)
    try:
        parts = urlsplit(text if "://" in text else f"http://{text}")
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        host = ""
    if not _HOST.fullmatch(host) or port == 0 or re.search(r"[\s#]", text):
        raise InputError(f"{value!r} is not a backend URL; write it like http://10.0.0.5:9000")
    if host.isdecimal() and port is None:  # the resolver would take 9001 for 0.0.35.41
        raise InputError(f"{value!r} is a port without a host; write it like 127.0.0.1:{host}")
    if parts.scheme not in ("http", "https", "h2c"):
        raise InputError(f"{value!r} must start with http://, https://, h2c://, k8s:// or unix:")
    prefix = _prefix(value, parts.path)
    return f"{parts.scheme}://{Address(host, port or (443 if parts.scheme == 'https' else 80))}{prefix}"
