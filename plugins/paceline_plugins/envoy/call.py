"""One request as Envoy shows it: hold it until the router grants a lease, and keep the lease until its reply ends.

This file must not know of gRPC or of sockets.
"""

from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from paceline_dispatcher.http import heads
from paceline_dispatcher.http.bodies import BadMessage
from paceline_dispatcher.http.exchange import HEARTBEAT, UPLOAD_S
from paceline_dispatcher.http.phases import ENDED, GATHERING, REPLYING, SENT, TUNNEL, WAITING
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.inference import replies
from paceline_dispatcher.inference.api import Api
from paceline_dispatcher.inference.inquiry import Answer, Inquiry, Placement, Verdict
from paceline_dispatcher.inference.intake import Intake
from paceline_dispatcher.inference.reading import Asked
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.classes import name_of
from paceline_dispatcher.routing.job import ORDINARY, Refusal, need_of
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import ABANDONED, FAILED, SERVED, Outcome, of_status
from paceline_plugins.envoy import outcomes, protocol
from paceline_plugins.envoy.endpoints import Endpoints
from paceline_plugins.envoy.protocol import DUPLEX, REQUEST_BODY, REQUEST_HEADERS, Event

_ENVOYS_OWN = (b"x-request-id", b"x-envoy-")  # headers that differ when a client sends the same request again
_HELD_BYTES = 1 << 20  # of answers, which in duplex carry the body, while a request is in the queue. Then it pauses
_NO_PEER = b"unknown"
_TELLING = (b"accept", b"connection", b"content-length", b"content-type", b"upgrade")  # for choosing a backend


class Picking(NamedTuple):
    """What all calls share."""

    shared: Shared
    endpoints: Endpoints
    api: Api | None
    calls: set["Call"]  # that Envoy has not closed


def _head(first_line: bytes, headers: dict[bytes, bytes]) -> bytes:
    """As HTTP/1.1, which is what the dispatcher reads."""
    lines = b"".join(b"%b: %b\r\n" % (name, headers[name]) for name in _TELLING if name in headers)
    return b"%b\r\nHost: envoy\r\n%b\r\n" % (first_line, lines)


def _identifying(headers: dict[bytes, bytes], peer: bytes) -> bytes:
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
    return b"\r\nAuthorization: %b\r\nX-Forwarded-For: %b" % (headers.get(b"authorization", b""), b",".join(hops))


class Call:
    _request: heads.Request  # unless it ended at its first event
    _modes: protocol.Modes  # from the first event on

    def __init__(self, picking: Picking, send: Callable[[bytes], None]) -> None:
        self._shared, self._endpoints, self._api, self._calls = picking
        self._calls.add(self)
        self._send = send
        self.phase = GATHERING
        self.kind = self._shared.classes.other
        self.need = ORDINARY
        self.saves_s = 0.0
        self._began_at = self._worked_at = monotonic()
        self._peer = _NO_PEER
        self.client = self.fingerprint = 0
        self.request_id = b""
        self._within: frozenset[Backend] | None = None
        self._inquiry: Inquiry | None = None
        self._intake: Intake | None = None  # while the body is being read for its model
        self._uploading = True
        self._deciding_step = REQUEST_HEADERS  # whose answer names the backend
        self._held: list[bytes] = []  # answers that must come after that one
        self._held_bytes = 0
        self._lease: Lease | None = None
        self._retries = self._status = self._sent_bytes = 0
        self._grpc = self._begun = False

    @property
    def congested(self) -> bool:
        return self.phase is WAITING and self._held_bytes > _HELD_BYTES

    def receive(self, message: bytes) -> None:
        event = Event(message)
        if not self._begun:
            self._begun = True
            self._modes = event.modes()
            if event.step != REQUEST_HEADERS:  # Envoy, or an earlier filter, has answered it already
                self.phase = ENDED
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
            self._refuse(error.status, str(error))

    # The request.

    def _begin(self, event: Event) -> None:
        headers = event.headers()
        self._uploading = not event.ends and self._modes.request != protocol.UNSEEN
        if source := event.attribute(protocol.CLIENT):
            self._peer = str(source).rpartition(":")[0].strip("[]").encode()
        self.request_id = headers.get(b"x-request-id", b"")
        head = _head(b"%b %b HTTP/1.1" % (headers.get(b":method", b""), headers.get(b":path", b"/")), headers)
        try:
            self._request = request = heads.Request(head, self._peer, b"http", trusted=False)
        except BadMessage as error:
            self.phase = ENDED
            self._shared.rejected(self._peer, error.status, str(error))
            return self._send(self._refusal(error.status, str(error), head))
        self.client = self._shared.client_of(_identifying(headers, self._peer))
        self.fingerprint = hash(tuple(line for line in headers.items() if not line[0].startswith(_ENVOYS_OWN)))
        if (subset := event.subset()) is not None:
            self._within = self._endpoints.among(subset)
        self._inquiry = self._api.inquiry(request, self._began_at) if self._api else None
        if self._inquiry and not (event.ends or request.lasting or outcomes.is_grpc(headers)):
            return self._gather()
        self._ask(Asked())
        self._hold()

    def _gather(self) -> None:
        self._intake = Intake(self._request, self._shared.limits, self._gathered)
        self._intake.check_size()
        self._uploading = True
        if self._modes.request != DUPLEX:
            self._deciding_step = REQUEST_BODY
            self._send(protocol.whole_body_first(self._modes))

    def _upload(self, event: Event) -> None:
        decides = self._intake is not None and self._uploading and self._deciding_step == event.step
        self._uploading &= not (event.ends or decides)
        if self.phase > WAITING:
            self._send(event.passed(self._modes))
        elif not decides:
            self._held.append(event.passed(self._modes))
            self._held_bytes += len(self._held[-1])
            self._hold()  # each piece sets Envoy's timer back to the short limit
        if self._intake:
            self._intake.add(event.body)
            self._gathered()
            if decides:
                self._hold()
        elif self._lease and self.phase is SENT and event.ends:
            self._worked_at = now = monotonic()
            self._lease.sent(now)
            self._lease.resume()

    def _gathered(self) -> None:
        intake = self._intake
        if intake and not (self._uploading or intake.behind):
            self._intake = None
            self._ask(intake.reader.result())

    def _hold(self) -> None:
        """Envoy soon gives up on a silent picker, except in duplex."""
        if self.phase <= WAITING and self._modes.request != DUPLEX:
            self._send(protocol.hold(self._shared.timeouts.waiting))

    # The backend.

    def _ask(self, asked: Asked) -> None:
        request = self._request
        if self._within is not None and not self._within:
            return self._refuse(503, "none of the endpoints that the gateway allows is in service")
        if self._inquiry:
            return self._inquiry.decide(asked, self._follow, self._within)
        kind = self._shared.classes.of(name_of(request.method, request.target))
        among = self._within
        if self._api and (manager := self._api.manager()) and (among is None or manager <= among):
            among = manager
        self._follow(Placement(kind, need_of(kind, request.lasting)._replace(among=among), 0.0))

    def _follow(self, verdict: Verdict) -> None:
        if isinstance(verdict, Placement):
            self.kind, self.need, self.saves_s = verdict
            self.phase = WAITING
            self._worked_at = monotonic()
            self._shared.submit(self)
        elif isinstance(verdict, Answer):
            self._send(protocol.immediate(replies.reply(verdict.status, verdict.document, self._request.head, False)))
            self._status = verdict.status
            self._end(ABANDONED, verdict.problem)
        else:
            self._refuse(503, verdict.reason)

    def granted(self, lease: Lease) -> None:
        self.phase = SENT
        self._lease = lease
        self._worked_at = monotonic()
        need = self._inquiry.widened(self.need) if self._inquiry else self.need
        endpoints = self._endpoints.to_try(lease.backend, need, self._shared.limits.retries)
        for answer in (protocol.destination(self._deciding_step, endpoints), *self._held):
            self._send(answer)
        self._held.clear()

    def refused(self, reason: Refusal) -> None:
        if reason.stranded and self._inquiry and (wider := self._inquiry.widened(self.need)) != self.need:
            self.need = wider
            self._shared.submit(self)
        else:
            self._refuse(503, reason.value)

    def _refusal(self, status: int, reason: str, head: bytes) -> bytes:
        return protocol.immediate((replies.refusal if self._api else heads.refusal)(status, reason, head))

    def _refuse(self, status: int, reason: str) -> None:
        self._send(self._refusal(status, reason, self._request.head))
        self._status = status
        self._end(ABANDONED, reason)

    # The reply.

    def _replied(self, event: Event) -> None:
        self._send(event.passed(self._modes))
        headers = event.headers()
        self._status = int(headers[b":status"])
        self._grpc = self._status == 200 and outcomes.is_grpc(headers)
        if self._grpc and event.ends:
            self._status = outcomes.grpc_status(headers)
        details = event.attribute(protocol.DETAILS) or "via_upstream"
        lease = self._lease = self._lease and self._served(self._lease, event)
        if lease is None:
            return self._end(ABANDONED, None if details == "via_upstream" else details)
        if details != "via_upstream":
            return self._end(outcomes.of_own_reply(details, lease), details, cut_off="per_try_timeout" in details)
        self.phase = REPLYING
        self._worked_at = now = monotonic()
        lease.answered(self._status, now, self._request.lasting and heads.has_events(_head(b"", headers)))
        if self._inquiry:
            self._inquiry.replied(lease, self._status, _head(b"", headers), chunked=False)
        if self._status == 101:
            self.phase = TUNNEL
        elif event.ends or self._modes.response == protocol.UNSEEN:
            self._end(of_status(self._status), None)

    def _served(self, lease: Lease, event: Event) -> Lease | None:
        """The lease on the backend that Envoy really used, if that is one of ours."""
        chosen = lease.backend.endpoint.address
        served = event.metadata(protocol.BALANCING, protocol.SERVED_BY) or chosen
        self._retries = int(event.attribute(protocol.ATTEMPTS) or 1 + (served != chosen)) - 1
        for _ in range(self._retries):
            self._shared.retried()
        if served == chosen:
            return lease
        moved = self._endpoints.moved(lease, served)
        lease.release(FAILED if self._retries else ABANDONED)
        return moved

    def _received(self, event: Event) -> None:
        self._send(event.passed(self._modes))
        data = event.body
        self._sent_bytes += len(data)
        if not (self._lease and self.phase is REPLYING):
            return
        if self._inquiry:
            self._inquiry.received(data)
        if event.ends:
            if self._grpc:
                self._status = outcomes.grpc_status(event.headers() if event.step == protocol.RESPONSE_TRAILERS else {})
            self._end(of_status(self._status), None)
        elif not HEARTBEAT.fullmatch(data):
            now = monotonic()
            if now - self._worked_at < self._lease.silent_s:  # one event alone is not work
                self._lease.resume()
            self._worked_at = now

    # Endings.

    def check_time(self, now: float) -> None:
        if self._lease and self._at_rest(self._lease, now - self._worked_at):
            self._lease.park()

    def _at_rest(self, lease: Lease, quiet_s: float) -> bool:
        """Whether the backend is taken to have no work on it."""
        if self.phase is SENT:
            return self._uploading and quiet_s > UPLOAD_S
        reading_prompt = self._inquiry is not None and self._inquiry.reading_prompt
        return self.phase is REPLYING and quiet_s > lease.silent_s and not reading_prompt

    def close(self) -> None:
        """Envoy has no more to say of it."""
        self._calls.discard(self)
        if self.phase is TUNNEL:
            self._end(SERVED, None)
        elif self._lease and self.phase is REPLYING:
            self._endpoints.cut_off(self._lease)
            self._end(ABANDONED, "the reply did not reach its end", cut_off=True)
        elif self._begun and self.phase is not ENDED:
            self._status = 499
            unanswered = self._lease is not None and not self._uploading
            if self._lease and unanswered:
                self._lease.orphan()
            self._end(ABANDONED, "the client left", cut_off=unanswered)

    def _end(self, outcome: Outcome, problem: str | None, cut_off: bool = False) -> None:
        if self.phase is ENDED:
            return
        self.phase = ENDED
        self._shared.cancel(self, client_left=self._status == 499)
        if self._intake:
            self._intake.close()
            self._intake = None
        if self._inquiry:
            self._inquiry.close()
        if self._lease:
            self._lease.release(outcome, cut_off)
        self._shared.record(
            self._peer, self._request, self._began_at, self._status, self._sent_bytes, self._lease, self._retries,
            problem,
        )  # fmt: skip
