"""Puts what is new into messages: at once while there are few, and in batches when the pace would be passed."""

import asyncio
import math
from collections.abc import Callable
from itertools import islice

from paceline_dispatcher.planning.live import LivePlanner
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import Outcome
from paceline_dispatcher.sharing import messages, pace
from paceline_dispatcher.sharing.echo import Echo
from paceline_dispatcher.sharing.hearing import Hearing
from paceline_dispatcher.sharing.journal import Journal
from paceline_dispatcher.sharing.messages import Heartbeat, Message

_BURST = 4  # messages that may follow each other without a gap


class Voice:
    def __init__(self, live: LivePlanner, hearing: Hearing, name: str, publish: Callable[[bytes], None]) -> None:
        self.echo = Echo()
        self.detailed = False  # whether it tells of every request, or only sends heartbeats
        self.backs_off = self.snapshot_due = False
        self._live = live
        self._router = live.router
        self._hearing = hearing
        self._name = name[: messages.LONGEST_NAME]
        self._publish = publish
        self._journal = Journal(live.router)
        self._heartbeat_due = False
        self._free_at = -math.inf
        self._sending: asyncio.Handle | None = None
        live.router.peers.tell_read = self._read

    def set_detailed(self, detailed: bool) -> None:
        if detailed and not self.detailed:
            self.greet()
        self.detailed = detailed
        self._router.peers.on_lease = self._lease_changed if detailed else lambda lease, outcome: None
        self._router.waiting.on_change = self._news if detailed else lambda: None

    def greet(self) -> None:
        self._heartbeat_due = True
        self._news()

    def stop(self) -> None:
        self.set_detailed(False)
        if self._sending:
            self._sending.cancel()
            self._sending = None

    def _lease_changed(self, lease: Lease, outcome: Outcome | None) -> None:
        if self._journal.note(lease, outcome):
            self._news()

    def _read(self, backend: Backend, prefixes: list[int]) -> None:
        self._journal.read(backend, prefixes)
        if self.detailed:
            self._news()

    def _news(self) -> None:
        if not self._sending:
            loop, wait_s = asyncio.get_running_loop(), self._free_at - self._router.clock()
            self._sending = loop.call_later(wait_s, self._send) if wait_s > 0 else loop.call_soon(self._send)

    def _send(self) -> None:
        router, journal, now = self._router, self._journal, self._router.clock()
        names, gap_s = self._hearing.names, pace.gap_s(len(self._hearing.senders))
        self._sending = None
        self._free_at = max(self._free_at, now - _BURST * gap_s) + gap_s
        heartbeat = self._heartbeat() if self._heartbeat_due or journal.overflowed else None
        waiting = journal.waiting() if router.waiting.jobs else []
        message = Message.model_construct(
            version=messages.VERSION,
            sender=self._hearing.own,
            number=self.echo.next_number(now),
            at=now,
            requests=router.traffic.worked,
            changes=tuple(journal.take_changes(names)),
            counts=journal.counts(names, recount=heartbeat is not None),
            waiting=tuple(lane for lane, _ in waiting),
            levels=tuple(level for _, level in waiting),
            patience_s=router.admission.patience_s,
            read=tuple(journal.take_reads(names)),
            heartbeat=heartbeat,
            snapshot=self._snapshot().encode() if self.snapshot_due else None,
        )
        self._heartbeat_due = self.snapshot_due = False
        self._publish(message.encode())

    def _heartbeat(self) -> Heartbeat:
        fleet, measured = self._hearing.names.sample, self._router.estimates.measured
        return Heartbeat(name=self._name, fleet=fleet, measured=measured, backs_off=self.backs_off)

    def _snapshot(self) -> Snapshot:
        snapshot = self._live.estimator.snapshot()
        known = ((name, snapshot.backends.get(b.estimate.key)) for b, name in self._hearing.names.of.items())
        return snapshot._replace(backends={name: each for name, each in islice(known, messages.MOST_BACKENDS) if each})
