"""What Envoy's and gRPC's words for an ending mean for a backend."""

import ssl

from paceline_dispatcher.http import grpc
from paceline_dispatcher.http.blame import blame
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import ABANDONED, Outcome

_NOT_CONNECTED = {"TLS_error": ssl.SSLError, "connection_timeout": TimeoutError, "connection_failure": ConnectionError}


def grpc_status(trailers: dict[bytes, bytes]) -> int:
    """As an HTTP status."""
    return grpc.http_status(trailers.get(b"grpc-status", b""))


def of_own_reply(details: str, lease: Lease) -> Outcome:
    """For a reply that Envoy made itself, with these `response.code_details`."""
    if not details.startswith("upstream_") or "overflow" in details:
        return ABANDONED
    error = next((error for words, error in _NOT_CONNECTED.items() if words in details), None)
    return blame((error or ConnectionError)(details), lease, connected=error is None)
