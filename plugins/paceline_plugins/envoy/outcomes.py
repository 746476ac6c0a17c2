"""What Envoy's and gRPC's words for an ending mean for a backend."""

import ssl

from paceline_dispatcher.http.blame import blame
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import ABANDONED, Outcome

# The HTTP status that stands for each gRPC status, from OK to UNAUTHENTICATED.
_STATUSES = (200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401)
_OF_GRPC = {b"%d" % code: status for code, status in enumerate(_STATUSES)}
_NOT_CONNECTED = {"TLS_error": ssl.SSLError, "connection_timeout": TimeoutError, "connection_failure": ConnectionError}


def is_grpc(headers: dict[bytes, bytes]) -> bool:
    """gRPC-Web is not: it has its status in the body."""
    return headers.get(b"content-type", b"").partition(b"+")[0] == b"application/grpc"


def grpc_status(trailers: dict[bytes, bytes]) -> int:
    """As an HTTP status. A call that ends without one has failed."""
    return _OF_GRPC.get(trailers.get(b"grpc-status", b""), 500)


def of_own_reply(details: str, lease: Lease) -> Outcome:
    """For a reply that Envoy made itself, with these `response.code_details`."""
    if not details.startswith("upstream_") or "overflow" in details:
        return ABANDONED
    error = next((error for words, error in _NOT_CONNECTED.items() if words in details), None)
    return blame((error or ConnectionError)(details), lease, connected=error is None)
