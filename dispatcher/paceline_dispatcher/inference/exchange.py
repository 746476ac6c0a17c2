"""An exchange that reads the whole body before it asks for a backend, and watches the reply for tokens."""

import re
from time import monotonic
from typing import Final

from paceline_dispatcher.http.bodies import BadMessage, Body
from paceline_dispatcher.http.exchange import Downstream, Exchange
from paceline_dispatcher.http.heads import Reply, Request, with_id
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.inference import replies
from paceline_dispatcher.inference.inquiry import Inquiry
from paceline_dispatcher.inference.intake import Intake
from paceline_dispatcher.inference.verdicts import Answer, Placement, Verdict
from paceline_dispatcher.lifecycle.request import GATHERING
from paceline_dispatcher.routing.outcome import DECLINED

_EXPECT: Final = re.compile(rb"\r\nexpect:[ \t]*100-continue[ \t]*(?=\r)", re.I)


class ModelExchange(Exchange):
    def __init__(self, client: Downstream, shared: Shared, request: Request, now: float, inquiry: Inquiry) -> None:
        super().__init__(client, shared, request, now, shared.classes.other)
        self._inquiry = self.life.inquiry = inquiry
        self._intake = Intake(request, shared.limits.header_bytes, self._caught_up)

    # The body.

    def feed(self, upload: Body, data: bytes) -> bytes:
        self._intake.feed(data)
        rest = super().feed(upload, data)
        if self.upload and self._body and self._body.full:
            raise BadMessage("there is no room for more request bodies at present", 503)
        return rest

    @property
    def congested(self) -> bool:
        return self._intake.behind or super().congested

    def _caught_up(self) -> None:
        self._client.regulate()
        self.begin()

    def begin(self) -> None:
        request = self._request
        if request.expects and self.upload and not request.old:  # no backend can be asked before the model is known
            self._shared.outbox.put(self._client.transport, b"HTTP/1.1 100 Continue\r\n\r\n")
        request.expects = False
        if self.upload or self._intake.behind:
            return
        request.head = _EXPECT.sub(b"", request.head)
        self._inquiry.decide(self._intake.reader.result(), self._follow)

    def check_time(self, now: float, quiet_s: float) -> None:
        if self.life.phase is not GATHERING:
            super().check_time(now, quiet_s)
        elif self.upload and quiet_s > self._shared.timeouts.idle:
            self.life.give_up(408, "the client was silent for too long")

    @property
    def _kept_bytes(self) -> int:
        """A body of any size may have to go to another server."""
        return self._shared.limits.body_bytes

    def _drop_body(self) -> None:
        self._intake.close()
        super()._drop_body()

    # The backend.

    def _follow(self, verdict: Verdict) -> None:
        self._client.active_at = monotonic()
        life = self.life
        if isinstance(verdict, Placement):
            life.kind, life.need, life.saves_s = verdict
            self._submit()
        elif isinstance(verdict, Answer):
            self._answer(*verdict)
        else:
            life.give_up(503, verdict.reason)

    def _answer(self, status: int, document: object, problem: str | None, wait_s: int) -> None:
        keep_alive = self._keep_alive and not (self._request.old or self._shared.site.draining)
        data = with_id(replies.reply(status, document, self._request.head, not keep_alive, wait_s), self._request.id)
        self._sent_bytes = len(data)
        self._shared.outbox.put(self._client.transport, data)
        self._shared.outbox.flush()  # so that a client which asks without reading meets backpressure
        self.life.end(status, problem)
        self._drop_body()
        self._client.finished(keep_alive)

    # The reply.

    def replied(self, reply: Reply, data: bytes, done: bool, only_head: bool = False) -> None:
        life, inquiry = self.life, self._inquiry
        assert life.lease
        if inquiry.refuses(life.lease.backend, reply.status, reply.head, life.need) and self._repeat.possible:
            return life.pass_on(reply.status, self._repeat)
        if reply.length == 0 and (hint := inquiry.hint(life.lease.backend, reply.status)):
            return life.give_up(reply.status, hint, DECLINED)
        inquiry.replied(life.lease, reply.status, reply.head, chunked=reply.length < 0 and not self._request.old)
        inquiry.received(data)
        only_head = not (data or done) and inquiry.awaits_tokens(reply.status, reply.head)
        super().replied(reply, data, done, only_head)

    def received(self, data: bytes, done: bool) -> None:
        self._inquiry.received(data)
        super().received(data, done)
