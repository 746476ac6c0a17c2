"""Finds a request's session, and notes in a reply where it lives from now on. No I/O."""

import re
from collections.abc import Callable

from paceline_dispatcher.http.heads import Request
from paceline_dispatcher.routing.choosing.sessions import Sessions, digest
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.settings.pools import DEFAULT

_HTTPS = re.compile(rb"\r\nx-forwarded-proto:[ \t]*https", re.I)  # ours, or a trusted proxy's
_CACHING = re.compile(rb"\r\n(?:[\w-]*cache-control|surrogate-control):([^\r]*)", re.I)  # CDNs have their own
_NOT_SHARED = re.compile(rb"\b(?:private|no-store)\b(?![ \t]*=)", re.I)
_MEANT_TO_BE_KEPT = re.compile(rb"\b(?:public|s-maxage|max-age[ \t]*=[ \t\"]*0*[1-9])", re.I)
_SETS_COOKIE = re.compile(rb"\r\nset-cookie:", re.I)


def _kept_from_shared_caches(head: bytes) -> bytes | None:
    """A shared cache would give one cookie to everybody. None if the reply is meant for such a cache.

    A reply that sets a cookie of the backend's begins a session, and is private whatever it says.
    """
    open_to_all = [line for line in _CACHING.findall(head) if not _NOT_SHARED.search(line)]
    if any(map(_MEANT_TO_BE_KEPT.search, open_to_all)):
        return _CACHING.sub(b"", head) + b"Cache-Control: private\r\n" if _SETS_COOKIE.search(head) else None
    is_private = _CACHING.search(head) and not open_to_all
    return head if is_private else head + b"Cache-Control: private\r\n"


def _cookie(name: str, header: bytes, before: bytes) -> re.Pattern[bytes]:
    return re.compile(rb"\r\n(?i:%b):%b[ \t]*%b=([^;\r]*)" % (header, before, re.escape(name.encode())))


def _sent_cookie(name: str) -> re.Pattern[bytes]:
    return _cookie(name, b"cookie", rb"(?:[^\r;]*;)*?")


def _value(pattern: re.Pattern[bytes], head: bytes) -> bytes:
    found = pattern.search(head)
    return found[1].strip(b' \t"') if found else b""


class OwnCookie:
    """A new session goes where the policy sends it, and gets a cookie that stands for that backend."""

    def __init__(self, sessions: Sessions, pool_name: str) -> None:
        self._sessions = sessions
        self._name = "paceline" if pool_name == DEFAULT else f"paceline-{pool_name}"
        self._pattern = _sent_cookie(self._name)

    def home(self, request: Request) -> Backend | None:
        value = _value(self._pattern, request.head)
        return self._sessions.by_token(int(value, 16)) if re.fullmatch(rb"[0-9a-f]{16}", value) else None

    def replied(self, request: Request, reply_head: bytes, backend: Backend) -> bytes:
        """Returns the head for the client. A request that had to be tried elsewhere does not move its session."""
        head = None if self.home(request) else _kept_from_shared_caches(reply_head)
        if head is None:
            return reply_head
        # It is no credential, and a visitor who comes back from another site must keep the session.
        reach = "; Secure; SameSite=None" if _HTTPS.search(request.head) else ""
        cookie = f"{self._name}={self._sessions.token(backend):016x}; Path=/; HttpOnly{reach}"
        return b"%bSet-Cookie: %b\r\n" % (head, cookie.encode())


class Keyed:
    """Requests with the same key stay together. A key that a backend hands out in a cookie stays with that backend."""

    def __init__(self, sessions: Sessions, key_of: Callable[[bytes], bytes], cookie: str | None = None) -> None:
        self._sessions = sessions
        self._key_of = key_of
        self._handed_out = cookie and _cookie(cookie, b"set-cookie", b"")

    def home(self, request: Request) -> Backend | None:
        key = self._key_of(request.head)
        return self._sessions.by_key(digest(key)) if key else None

    def replied(self, request: Request, reply_head: bytes, backend: Backend) -> bytes:
        key = self._handed_out and _value(self._handed_out, reply_head)
        if key and key != self._key_of(request.head):
            self._sessions.remember(digest(key), self._sessions.token(backend))
        return reply_head


def sticky(
    setting: str | None, sessions: Sessions, pool_name: str, address_of: Callable[[bytes], str]
) -> OwnCookie | Keyed | None:
    match setting.split(":") if setting else None:
        case ["cookie"]:
            return OwnCookie(sessions, pool_name)
        case ["cookie", name]:
            cookie = _sent_cookie(name)
            return Keyed(sessions, lambda head: _value(cookie, head), name)
        case ["header", name]:
            header = re.compile(rb"\r\n%b:([^\r]*)" % re.escape(name.encode()), re.I)
            return Keyed(sessions, lambda head: _value(header, head))
        case ["address"]:
            return Keyed(sessions, lambda head: address_of(head).encode())
    return None
