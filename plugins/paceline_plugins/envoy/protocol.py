"""The messages of Envoy's external processing and access log services, as far as the picker uses them.

They are declared in messages.proto, of which messages.binpb is the compiled form.
"""

from functools import lru_cache
from importlib.resources import files
from typing import Any, Final, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, duration_pb2, message_factory, struct_pb2

from paceline_dispatcher.settings.addresses import Address

BALANCING, SUBSET_HINT = "envoy.lb", "envoy.lb.subset_hint"  # namespaces of metadata
DESTINATION: Final = "x-gateway-destination-endpoint"
SERVED_BY, SUBSET = f"{DESTINATION}-served", f"{DESTINATION}-subset"
FILTER: Final = "envoy.filters.http.ext_proc"
CLIENT, ATTEMPTS, DETAILS = "source.address", "upstream.request_attempt_count", "response.code_details"  # attributes
SERVICE, LIVENESS = "envoy.service.ext_proc.v3.ExternalProcessor", "liveness"
LONGEST_HOLD_S: Final = 3600  # that Envoy allows

REQUEST_HEADERS, REQUEST_BODY, REQUEST_TRAILERS = "request_headers", "request_body", "request_trailers"
RESPONSE_HEADERS, RESPONSE_BODY, RESPONSE_TRAILERS = "response_headers", "response_body", "response_trailers"
UNSEEN, STREAMED, BUFFERED, DUPLEX = 0, 1, 2, 4  # how a body is shown. In duplex, only what we send back goes on
_SEND: Final = 1  # trailers
_OVERWRITE: Final = 2  # a header
_PIECE_BYTES: Final = 60 * 1024  # of a body that we send back. Some gateways take no message over 64 KB

_POOL: Final = descriptor_pool.Default()
_POOL.Add(descriptor_pb2.FileDescriptorSet.FromString((files(__package__) / "messages.binpb").read_bytes()).file[0])
_Request, _Response, _Log, _Check, _Health = (
    message_factory.GetMessageClass(_POOL.FindMessageTypeByName(f"paceline.{name}"))
    for name in ("Request", "Response", "Log", "Check", "Health")
)


class Modes(NamedTuple):
    request: int
    response: int


def _lookup(namespaces: Any, namespace: str, key: str) -> Any:
    """A text, a number, a list or None."""
    for each in namespaces[:]:  # a list is quicker to go through than protobuf's own container
        if each.name == namespace and (value := each.values.fields.get(key)) is not None:
            kind = value.WhichOneof("kind")
            return getattr(value, kind) if kind and kind != "null_value" else None
    return None


class Event:
    """One step of a request's way through Envoy."""

    def __init__(self, data: bytes) -> None:
        self._message = _Request.FromString(data)
        self.step: str | None = self._message.WhichOneof("step")
        self._part: Any = getattr(self._message, self.step or REQUEST_BODY)
        self.ends: bool = self._part.end or self.step in (
            REQUEST_TRAILERS,
            RESPONSE_TRAILERS,
        )  # the request, or the reply

    @property
    def body(self) -> bytes:
        return self._part.body if self.step in (REQUEST_BODY, RESPONSE_BODY) else b""

    def headers(self) -> dict[bytes, bytes]:
        return {header.key.lower(): header.raw_value or header.value for header in self._part.map.headers[:]}

    def metadata(self, namespace: str, key: str) -> Any:
        return _lookup(self._message.metadata.namespaces, namespace, key)

    def attribute(self, name: str) -> Any:
        return _lookup(self._message.attributes, FILTER, name)

    def modes(self) -> Modes:
        """Of the first event. A gateway that does not say is taken to be in duplex, as the Inference Extension is."""
        if not self._message.HasField("protocol_config"):
            return Modes(DUPLEX, DUPLEX)
        return Modes(self._message.protocol_config.request_body, self._message.protocol_config.response_body)

    def subset(self) -> list[str] | None:
        """The endpoints that the gateway allows, or None for any."""
        hint = self.metadata(SUBSET_HINT, SUBSET)
        if hint is None:
            return None
        listed = hint if isinstance(hint, struct_pb2.ListValue) else str(hint).split(",")
        return [str(endpoint).strip().lower() for endpoint in listed]

    def passed(self, modes: Modes) -> list[bytes]:
        """The answers that let it go on as it is."""
        mode = modes.request if self.step == REQUEST_BODY else modes.response if self.step == RESPONSE_BODY else UNSEEN
        if self.step and mode != DUPLEX:
            return [_UNCHANGED[self.step]]
        body = self._part.body
        pieces = [self._part]
        if len(body) > _PIECE_BYTES:
            pieces = [{"body": body[at : at + _PIECE_BYTES]} for at in range(0, len(body), _PIECE_BYTES)]
            pieces[-1]["end"] = self._part.end
        return [_response(**{str(self.step): {"changes": {"body": {"streamed": piece}}}}) for piece in pieces]


def _response(**fields: object) -> bytes:
    return bytes(_Response(**fields).SerializeToString())


def _setting(headers: dict[bytes, bytes]) -> dict[str, object]:
    return {"set": [{"header": {"key": k, "raw_value": v}, "action": _OVERWRITE} for k, v in headers.items()]}


_UNCHANGED: Final = {
    step: _response(**{step: {}})
    for step in (REQUEST_HEADERS, REQUEST_BODY, REQUEST_TRAILERS, RESPONSE_HEADERS, RESPONSE_BODY, RESPONSE_TRAILERS)
}


@lru_cache(4096)
def destination(step: str, endpoints: str) -> bytes:
    changes = {"changes": {"headers": _setting({DESTINATION.encode(): endpoints.encode()})}}
    return _response(**{step: changes}, metadata={BALANCING: {DESTINATION: endpoints}})


def whole_body_first(modes: Modes) -> bytes:
    mode = {"request_body": BUFFERED, "response_body": modes.response}
    return _response(request_headers={}, mode_override=mode | {"request_trailers": _SEND, "response_trailers": _SEND})


def hold(seconds: float) -> bytes:
    """Asks for more time to answer. Envoy grants that once for each event."""
    return _response(override_message_timeout=duration_pb2.Duration(seconds=min(int(seconds) + 2, LONGEST_HOLD_S)))


def immediate(reply: bytes) -> bytes:
    """From a whole HTTP/1.1 reply of our own, whose framing is left to Envoy."""
    head, _, body = reply.partition(b"\r\n\r\n")
    status_line, *lines = head.split(b"\r\n")
    fields = (line.partition(b": ") for line in lines)
    headers = {name.lower(): value for name, _, value in fields if name not in (b"Content-Length", b"Connection")}
    status = {"code": int(status_line.split()[1])}
    return _response(immediate={"status": status, "headers": _setting(headers), "body": body})


def health(question: bytes, ready: bool) -> bytes:
    """The answer to a gRPC health check, for the names that the Inference Extension uses."""
    service = _Check.FromString(question).service
    is_known = service in (LIVENESS, "", "readiness", SERVICE, "inference-extension")
    status = "SERVING" if ready or service == LIVENESS else "NOT_SERVING"
    return bytes(_Health(status=status if is_known else "SERVICE_UNKNOWN").SerializeToString())


def broken_off(log: bytes) -> list[tuple[str, bytes]]:
    """The endpoints that, by this piece of Envoy's access log, did not finish a reply, each with the request's id."""
    return [
        (str(Address(entry.common.upstream.socket.host, entry.common.upstream.socket.port)), entry.request.id)
        for entry in _Log.FromString(log).http.entries
        if entry.response.details.startswith("upstream_reset_after_response_started")
    ]
