"""Whose fault a failure was. The relay and the Python clients both ask here."""

import errno
import os
import ssl
from collections.abc import Iterator

from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import ABANDONED, FAILED, UNREACHABLE, UNTRUSTED, Outcome

_OUR_OWN = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Client libraries wrap the error that matters in their own."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def our_fault(error: BaseException) -> bool:
    """This machine ran out of something, which says nothing about the backend."""
    return any(isinstance(cause, OSError) and cause.errno in _OUR_OWN for cause in causes(error))


def in_words(error: BaseException) -> str:
    """The cause of an error of the network, without the numbers and codes that Python adds."""
    for cause in causes(error):
        if isinstance(cause, ssl.SSLError):
            reasons = filter(None, (getattr(cause, name, None) for name in ("reason", "verify_message")))
            return ": ".join(("TLS failed", *(reason.lower().replace("_", " ") for reason in reasons)))
        if isinstance(cause, OSError) and cause.errno:
            return (os.strerror(cause.errno) if cause.errno > 0 else str(cause.strerror)).lower()
    return str(error)


def blame(error: BaseException, lease: Lease, connected: bool) -> Outcome:
    """For an error of the network or of the protocol. Unless `connected`, the request was not sent."""
    if our_fault(error):
        return ABANDONED
    if connected:
        return FAILED
    found = list(causes(error))
    if any(isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError) for cause in found):
        return UNTRUSTED
    # A full accept queue also makes connecting time out, and busy is not dead.
    timed_out = any(isinstance(cause, TimeoutError) for cause in found)
    busy = timed_out and lease.backend.health.succeeded_at > lease.sent_at
    return ABANDONED if busy else UNREACHABLE
