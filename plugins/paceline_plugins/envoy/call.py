"""Envoy as a request's host: holds the request until it has a lease, and turns Envoy's messages into its events.

This file must not know of gRPC or of sockets.
"""

import math
from collections.abc import Callable, Iterable
from time import monotonic
from typing import Final, NamedTuple

from paceline_dispatcher.http import grpc, heads
from paceline_dispatcher.http.bodies import BadMessage, check_size
from paceline_dispatcher.http.identity import KEY_HEADERS
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.inference import replies
from paceline_dispatcher.inference.api import Api
from paceline_dispatcher.inference.inquiry import Inquiry
from paceline_dispatcher.inference.intake import Intake
from paceline_dispatcher.inference.managing import INSTALLING
from paceline_dispatcher.inference.reading import Asked
from paceline_dispatcher.inference.verdicts import Answer, Placement, Verdict
from paceline_dispatcher.lifecycle.ledger import Entry
from paceline_dispatcher.lifecycle.request import ENDED, REPLYING, SENT, TUNNEL, WAITING, Lifecycle
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.job import ORDINARY, Level, need_of
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import ABANDONED
from paceline_dispatcher.routing.traffic.classes import name_of
from paceline_plugins.envoy import outcomes, protocol
from paceline_plugins.envoy.endpoints import Endpoints
from paceline_plugins.envoy.protocol import DUPLEX, REQUEST_BODY, REQUEST_HEADERS, Event

_ENVOYS_OWN: Final = (b"x-request-id", b"x-envoy-")  # headers that differ when a client sends the same request again
_HELD_BYTES: Final = (
    1 << 20
)  # of answers, which in duplex carry the body, while a request is in the queue. Then it pauses
_NO_PEER: Final = b"unknown"
# For choosing a backend.
_TELLING: Final = (
    b"accept",
    b"connection",
    b"content-length",
    b"content-type",
    b"upgrade",
    *map(str.encode, KEY_HEADERS),
)


class Picking(NamedTuple):
    """What all calls share."""

    shared: Shared
    endpoints: Endpoints
    api: Api | None
    calls: set["Call"]  # that Envoy has not closed
    takes_lists: bool = True  # whether an Envoy with the printed configuration can be given backends for its retries


def _head(first_line: bytes, headers: dict[bytes, bytes], names: Iterable[bytes] = _TELLING) -> bytes:
    """As HTTP/1.1, which is what the dispatcher reads."""
    lines = b"".join([b"%b: %b\r\n" % (name, headers[name]) for name in names if name in headers])
    return b"%b\r\nHost: envoy\r\n%b\r\n" % (first_line, lines)


def _identifying(headers: dict[bytes, bytes], peer: bytes, keys: Iterable[str]) -> bytes:
    """The lines that say whose request it is, as the relay would have written them.

    Envoy may have taken `peer` from the list, and what follows it there is then proxies that Envoy trusts.
    A gateway names no peer, but has added it to the list.
    """
    hops = [hop.strip() for hop in headers.get(b"x-forwarded-for", b"").split(b",")]
    if peer in hops:
        while hops[-1] != peer:
            hops.pop()
    elif peer != _NO_PEER:
        hops.append(peer)
    return b"%bX-Forwarded-For: %b" % (_head(b"", headers, map(str.encode, keys))[:-2], b",".join(hops))


class Call:
    _request: heads.Request  # unless it ended at its first event
    _modes: protocol.Modes  # from the first event on

    def __init__(self, picking: Picking, send: Callable[[bytes], None]) -> None:
        self._shared, self._endpoints, self._api, self._calls, self._takes_lists = picking
        self._calls.add(self)
        self._send = send
        self._began_at = monotonic()
        shared = self._shared
        self.life = Lifecycle(self, shared.driver, shared.ledger, shared.classes.other, ORDINARY, self._began_at)
        self._peer = _NO_PEER
        self._headers: dict[bytes, bytes] = {}
        self.request_id = b""
        self._within: frozenset[Backend] | None = None
        self._inquiry: Inquiry | None = None
        self._intake: Intake | None = None  # while the body is being read for its model
        self._uploading = True
        self._deciding_step = REQUEST_HEADERS  # whose answer names the backend
        self._held: list[bytes] = []  # answers that must come after that one
        self._held_bytes = 0
        self._sent_bytes = self._body_bytes = 0
        self._grpc = self._begun = False
        self._only_asks = False  # as NGINX Gateway Fabric does, which shows no method, path or reply
        self._presumed_until = math.inf  # for such a request, when it is taken to have ended

    @property
    def congested(self) -> bool:
        return self.life.phase is WAITING and self._held_bytes > _HELD_BYTES

    @property
    def has_more(self) -> bool:
        return self._only_asks and self.life.phase <= WAITING

    def receive(self, message: bytes) -> None:
        event = Event(message)
        if not self._begun:
            self._begun = True
            self._modes = event.modes()
            if event.step != REQUEST_HEADERS:  # Envoy, or an earlier filter, has answered it already
                self.life.forget()
        try:
            match event.step:
                case protocol.REQUEST_HEADERS:
                    self._begin(event)
                case protocol.REQUEST_BODY | protocol.REQUEST_TRAILERS:
                    self._upload(event)
                case protocol.RESPONSE_HEADERS:
                    self._replied(event)
                case protocol.RESPONSE_BODY | protocol.RESPONSE_TRAILERS:
                    self._received(event)
        except BadMessage as error:
            self.life.give_up(error.status, str(error))

    def _pass(self, event: Event) -> None:
        for answer in event.passed(self._modes):
            self._send(answer)

    # The request.

    def _begin(self, event: Event) -> None:
        headers = self._headers = event.headers()
        self._uploading = not event.ends and self._modes.request != protocol.UNSEEN
        if source := event.attribute(protocol.CLIENT):
            self._peer = str(source).rpartition(":")[0].strip("[]").encode()
        self.request_id = headers.get(b"x-request-id", b"")
        self._only_asks = b":method" not in headers
        head = _head(b"%b %b HTTP/1.1" % (headers.get(b":method", b"POST"), headers.get(b":path", b"/")), headers)
        try:
            self._request = request = heads.Request(head, self._peer, b"http", trusted=False)
        except BadMessage as error:
            self.life.forget()
            self._shared.ledger.rejected(Entry(self._peer, request_id=self.request_id), error.status, str(error))
            return self._send(self._refusal(error.status, str(error), head))
        check_size(request.length, self._shared.most_body_bytes)
        if (subset := event.subset()) is not None:
            self._within = self._endpoints.among(subset)
        self._inquiry = self.life.inquiry = self._api.inquiry(request, self._began_at) if self._api else None
        if self._inquiry and not (event.ends or request.lasting or request.grpc):
            return self._gather()
        self._ask(Asked())
        self._hold()

    @property
    def client(self) -> str:
        clients = self._shared.clients
        return clients.of(_identifying(self._headers, self._peer, clients.headers))

    @property
    def fingerprint(self) -> int:
        return hash(tuple(line for line in self._headers.items() if not line[0].startswith(_ENVOYS_OWN)))

    @property
    def level(self) -> Level:
        """Envoy does not say which proxy passed the request on, so no header can raise it."""
        headers = self._headers

        def values(name: bytes) -> list[bytes]:
            return [headers[name]] if name in headers else []

        host = headers.get(b":authority", b"").decode(errors="replace").encode()
        return self._shared.site.priorities.level_of(host, headers.get(b":path", b"/"), values, trusted=False)

    def _gather(self) -> None:
        self._intake = Intake(self._request, self._shared.limits.header_bytes, self._gathered)
        self._uploading = True
        if self._modes.request != DUPLEX:
            self._deciding_step = REQUEST_BODY
            self._send(protocol.whole_body_first(self._modes))

    def _upload(self, event: Event) -> None:
        self._body_bytes += len(event.body)
        if self.life.phase <= SENT:
            check_size(self._body_bytes, self._shared.most_body_bytes)
        decides = self._intake is not None and self._uploading and self._deciding_step == event.step
        self._uploading &= not (event.ends or decides)
        if self._only_asks:
            pass  # it keeps the body itself
        elif self.life.phase > WAITING:
            self._pass(event)
        elif not decides:
            answers = event.passed(self._modes)
            self._held += answers
            self._held_bytes += sum(map(len, answers))
            self._hold()  # each piece sets Envoy's timer back to the short limit
        if self._intake:
            self._intake.add(event.body)
            self._gathered()
            if decides:
                self._hold()
        elif self.life.phase is SENT and event.ends:
            self.life.uploaded(monotonic())

    def _gathered(self) -> None:
        intake = self._intake
        if intake and not (self._uploading or intake.behind):
            self._intake = None
            self._ask(intake.reader.result())

    def _hold(self) -> None:
        """Envoy soon gives up on a silent picker, except in duplex."""
        if self.life.phase <= WAITING and self._modes.request != DUPLEX:
            self._send(protocol.hold(self._shared.timeouts.waiting))

    # The backend.

    def _ask(self, asked: Asked) -> None:
        request = self._request
        if self._within is not None and not self._within:
            return self.life.give_up(503, "none of the endpoints that the gateway allows is in service")
        if self._inquiry:
            return self._inquiry.decide(asked, self._follow, self._within)
        name = grpc.class_name(request.target) if request.grpc else name_of(request.method, request.target)
        kind = self._shared.classes.of(name)
        among = self._within
        if self._api and INSTALLING.match(request.target) and (only := self._api.installer()):
            among = only if among is None or only <= among else among
        need = need_of(kind, request.lasting)
        self._follow(Placement(kind, need if among is None else need._replace(among=among), 0.0))

    def _follow(self, verdict: Verdict) -> None:
        life = self.life
        if isinstance(verdict, Placement):
            life.kind, life.need, life.saves_s = verdict
            life.submit()
        elif isinstance(verdict, Answer):
            reply = replies.reply(verdict.status, verdict.document, self._request.head, False, verdict.wait_s)
            self._send(protocol.immediate(reply))
            life.end(verdict.status, verdict.problem)
        else:
            life.give_up(503, verdict.reason)

    # For the lifecycle.

    @property
    def entry(self) -> Entry:
        return Entry(self._peer, self._request.method, self._request.target, self._sent_bytes, self.request_id)

    def connect(self, lease: Lease) -> None:
        self.life.sent(monotonic())
        # Several gateways take only one address. Those that name the peer, as ours does, or give a subset take a list.
        takes_list = (self._takes_lists and self._peer != _NO_PEER) or self._within is not None
        retries = self._shared.limits.retries * takes_list
        endpoints = self._endpoints.to_try(lease.backend, self.life.widest_need, retries)
        for answer in (protocol.destination(self._deciding_step, endpoints), *self._held):
            self._send(answer)
        self._held.clear()

    def let_go(self) -> None:
        if self._intake:
            self._intake.close()
            self._intake = None

    def refuse(self, status: int, reason: str) -> None:
        self._send(self._refusal(status, reason, self._request.head))

    def _refusal(self, status: int, reason: str, head: bytes) -> bytes:
        return protocol.immediate((replies.refusal if self._api else heads.refusal)(status, reason, head))

    def cut(self, status: int) -> None:
        """Envoy has done so."""

    # The reply.

    def _replied(self, event: Event) -> None:
        self._pass(event)
        life = self.life
        headers = event.headers()
        head = _head(b"", headers)
        status = int(headers[b":status"])
        self._grpc = status == 200 and grpc.is_grpc(head)
        if self._grpc and event.ends:
            status = outcomes.grpc_status(headers)
        details = event.attribute(protocol.DETAILS) or "via_upstream"
        lease = self._served(event)
        if lease is None:
            return life.end(status, None if details == "via_upstream" else details)
        if details != "via_upstream":
            return life.end(status, details, outcomes.of_own_reply(details, lease), "per_try_timeout" in details)
        ends = event.ends or self._modes.response == protocol.UNSEEN
        only_head = self._inquiry is not None and not ends and self._inquiry.awaits_tokens(status, head)
        life.replied(status, monotonic(), self._request.lasting and heads.has_events(head), only_head)
        if self._inquiry:
            head += b"Retry-After: %b\r\n" % headers.get(b"retry-after", b"0")
            self._inquiry.refuses(lease.backend, status, head, life.need)  # too late to pass it on, but not the next
            self._inquiry.replied(lease, status, head, chunked=False)
        if life.phase is REPLYING and ends:
            life.finish(status)

    def _served(self, event: Event) -> Lease | None:
        """The lease on the backend that Envoy really used, if that is one of ours."""
        lease = self.life.lease
        if lease is None or self.life.phase is ENDED:
            return None
        chosen = lease.backend.endpoint.address
        served = event.metadata(protocol.BALANCING, protocol.SERVED_BY) or chosen
        attempts = int(event.attribute(protocol.ATTEMPTS) or 1 + (served != chosen))
        self.life.rerouted(attempts - 1, lease if served == chosen else self._endpoints.moved(lease, served))
        return self.life.lease

    def _received(self, event: Event) -> None:
        self._pass(event)
        life = self.life
        data = event.body
        self._sent_bytes += len(data)
        if life.phase is not REPLYING:
            return
        if self._inquiry:
            self._inquiry.received(data)
        if not event.ends:
            life.received(data, monotonic())
        elif self._grpc:
            life.finish(outcomes.grpc_status(event.headers() if event.step == protocol.RESPONSE_TRAILERS else {}))
        else:
            life.finish(life.status)

    def check_time(self, now: float) -> None:
        """An upload that goes on beside the reply is taken for one side of a conversation, which holds nothing up."""
        if now >= self._presumed_until and self.life.lease:
            self._calls.discard(self)
            self.life.forget()
            return self.life.lease.release(ABANDONED)
        self.life.check_silence(now, held_up=self._uploading and self.life.phase is SENT)

    def close(self) -> None:
        """Envoy has no more to say of it."""
        life = self.life
        if self._only_asks and life.lease and life.phase is SENT:
            self._presumed_until = monotonic() + life.kind.cost * life.lease.backend.estimate.service_s
            return
        self._calls.discard(self)
        if life.phase is TUNNEL:
            life.finish(life.status)
        elif life.lease and life.phase is REPLYING:
            self._endpoints.cut_off(life.lease)
            life.left(not self._uploading, "the reply did not reach its end")
        elif self._begun:
            life.left(not self._uploading)
