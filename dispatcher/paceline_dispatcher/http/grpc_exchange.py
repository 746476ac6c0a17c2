"""An exchange that is a gRPC call: it may be a conversation, may have a deadline, and has its status at its end.

Nothing in a call says whether it is a job with an end or a stream that stays open. So a call counts as a job until its
reply has gone on for far longer than the jobs of its method do.
"""

import asyncio
from time import monotonic

from paceline_dispatcher.http import grpc
from paceline_dispatcher.http.bodies import last_chunk, trailers_in
from paceline_dispatcher.http.connections import Channel
from paceline_dispatcher.http.exchange import Downstream, Exchange
from paceline_dispatcher.http.heads import Reply, Request
from paceline_dispatcher.http.shared import Shared
from paceline_dispatcher.lifecycle.request import GATHERING, REPLYING, SENT, Break
from paceline_dispatcher.overview.results import CLIENT_LEFT
from paceline_dispatcher.routing.job import need_of

# A reply is long-lived after this multiple of the longest that a job of its method has had, within these two bounds.
_OUTLASTS_FACTOR = 4
_SHORTEST_STREAM_S, _LONGEST_JOB_S = 1.0, 60.0
_HEALTH_CLASS = grpc.class_name(grpc.HEALTH_PATH.encode())
_LATE = "the call's deadline passed"
_CUT_OFF = {408: "the stream was silent for too long", 503: "the dispatcher is shutting down", 504: "the reply stalled"}


class GrpcExchange(Exchange):
    __slots__ = ("_converses", "_deadline", "_has_message", "_is_late", "_replied_at", "_timer")

    def __init__(self, client: Downstream, shared: Shared, request: Request, now: float) -> None:
        name = grpc.class_name(request.target)
        kind = shared.classes.of(name, likely_free=name == _HEALTH_CLASS)
        super().__init__(client, shared, request, now, kind)
        request.lasting = bool(kind.streams)
        self.life.need = need_of(kind, request.lasting)
        self._converses = False  # whether the client has gone on sending for long, which no job does
        self._has_message = self._is_late = False
        self._replied_at = self._deadline = 0.0
        self._timer: asyncio.TimerHandle | None = None
        if (timeout_s := grpc.timeout_s(request.head)) is not None:
            self._deadline = now + timeout_s
            self._timer = asyncio.get_running_loop().call_later(self._deadline - monotonic(), self._expire)

    def begin(self) -> None:
        """The client may be waiting for the server to speak first."""
        if self.life.phase is GATHERING:
            self._submit()

    def _send(self, upstream: Channel) -> None:
        if self._timer:
            self._request.head = grpc.with_timeout(self._request.head, self._deadline - monotonic())
        super()._send(upstream)
        if self._request.lasting and self.life.phase is SENT:
            self.life.lasts()

    # Time.

    def check_time(self, now: float, quiet_s: float) -> None:
        life, lease = self.life, self.life.lease
        if lease is None or life.phase not in (SENT, REPLYING):
            return
        if self.upload and now > lease.granted_at + _SHORTEST_STREAM_S:
            self._converses = True
        if life.phase is REPLYING and not lease.lasting and now > self._replied_at + self._longest_job_s():
            life.lasts()
        if self._client.congested:
            super().check_time(now, quiet_s)
        elif lease.lasting or self.upload:
            if quiet_s > self._shared.timeouts.websocket_idle:
                life.give_up(408, _CUT_OFF[408])
            else:
                life.check_silence(now, held_up=not self.congested)
        elif life.phase is SENT or self._has_message:  # a server may send its headers before it begins the work
            super().check_time(now, quiet_s)

    def _longest_job_s(self) -> float:
        if self._converses:
            return 0.0
        return min(max(_OUTLASTS_FACTOR * self.life.kind.longest_job_s, _SHORTEST_STREAM_S), _LONGEST_JOB_S)

    @property
    def _is_overdue(self) -> bool:
        """The backend has the same deadline, and its word of that may come before our own timer."""
        return self._timer is not None and monotonic() >= self._deadline

    def _expire(self) -> None:
        """For routing this is a client that has run out of patience, and no fault of the backend's."""
        self._is_late = True
        self.life.left(self._all_sent(), _LATE, self._watch)

    def _drop_body(self) -> None:
        if self._timer:
            self._timer.cancel()
        super()._drop_body()

    # The reply.

    def replied(self, reply: Reply, data: bytes, done: bool, only_head: bool = False) -> None:
        if self._is_overdue:
            return self._expire()
        self._replied_at = monotonic()
        self._has_message = bool(data)
        super().replied(reply, data, done, only_head)

    def received(self, data: bytes, done: bool) -> None:
        if self._is_overdue:
            return self._expire()
        self._has_message = True
        super().received(data, done)

    def broke(self, reason: str, how: Break) -> None:
        self._expire() if self._is_overdue else super().broke(reason, how)

    def _pass_on(self, data: bytes, done: bool, now: float) -> None:
        if done:
            self._note_ending(data, now)
        super()._pass_on(data, done, now)

    def _note_ending(self, last_piece: bytes, now: float) -> None:
        assert self._reply
        life = self.life
        if self._timer:
            self._timer.cancel()
        if life.status == 200 and not self._request.old:  # an HTTP/1.0 client's reply comes without its trailers
            life.status = grpc.status_in(trailers_in(last_piece) if self._reply.length < 0 else self._reply.head)
        lasted_s = now - self._replied_at
        if life.status == 200 and lasted_s < _LONGEST_JOB_S and not self._converses:
            life.kind.finished_job(lasted_s)

    # Endings of our own.

    def refuse(self, status: int, reason: str) -> None:
        lease = self.life.lease
        if status == 502 and lease and not lease.backend.settings.http2:
            reason += "; if it is a gRPC server, write its URL with h2c://"
        super().refuse(status, reason)

    def cut(self, status: int) -> None:
        """A call can be told why it ends even in the middle of its reply."""
        reply = self._reply
        has_left = status == CLIENT_LEFT and not self._is_late
        can_have_trailers = reply is None or (reply.length < 0 and not self._until_close and self._backlog is None)
        if has_left or not can_have_trailers or self._client.congested:
            return super().cut(status)
        status, reason = (504, _LATE) if self._is_late else (status, _CUT_OFF.get(status, "the call broke off"))
        if reply is None:
            return self.refuse(status, reason)
        self._drop_body()
        self._shared.outbox.put(self._client.transport, last_chunk(grpc.ending(status, reason)))
        self._client.finished(keep_alive=False)
