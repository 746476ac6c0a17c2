"""One pool's part in sharing: when it speaks, and when it goes by what it hears. It is handed its messages.

Nobody is elected, and nothing is agreed. A peer is whoever has lately been heard, and the store is known to work for
as long as our own messages come back from it.
"""

import asyncio
import logging
import math
import statistics
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import islice

from paceline_dispatcher.planning.live import LivePlanner
from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.evidence import CountHistory, EvidenceBatch
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import Outcome
from paceline_dispatcher.routing.snapshot import Snapshot
from paceline_dispatcher.sharing import messages, pace
from paceline_dispatcher.sharing.contact import Contact, State
from paceline_dispatcher.sharing.hearing import HEARTBEAT_S, Hearing
from paceline_dispatcher.sharing.messages import Heartbeat, Message
from paceline_dispatcher.sharing.telling import Journal
from paceline_planner import InputError, limits

log = logging.getLogger("paceline")

_FORGOTTEN_S = 2.0  # of silence, from a peer or from the store
_LATE_S, _LATE_TRIPS = 0.1, 4  # a message that is not back after both of these shows that what we have heard is stale
_KEPT_S = 60.0  # without the store, for which the curves stay as they were learned together
_BURST = 4  # messages that may follow each other without a gap


class Member:
    def __init__(self, live: LivePlanner, key: str, name: str, publish: Callable[[bytes], None]) -> None:
        self.contact = Contact()
        self._live = live
        self._router = router = live.router
        self._key = key
        self._name = name[: messages.LONGEST_NAME]
        self._publish = publish
        self._journal = Journal(router)
        self._hearing = Hearing(router, key)
        self._number = 0
        self._unheard: deque[tuple[int, float]] = deque(maxlen=1000)  # our messages, and when they were sent
        self._trips_s: deque[float] = deque(maxlen=5)  # the latest at each tick
        self._trip_s = 0.0
        self._heard_at = self._free_at = self._kept_until = -math.inf
        self._ticked_at = router.clock()
        self._backs_off = self._heartbeat_due = self._snapshot_due = False
        self._sending: asyncio.Handle | None = None
        self._checking: asyncio.Handle | None = None
        live.amend = self._amend
        router.peers.tell_read = self._read

    async def run(self) -> None:
        try:
            while True:
                self.tick()
                await asyncio.sleep(HEARTBEAT_S)
        finally:
            self._router.peers.on_lease = self._router.waiting.on_change = None
            for timer in filter(None, (self._sending, self._checking)):
                timer.cancel()

    def tick(self) -> None:
        now, hearing = self._router.clock(), self._hearing
        hearing.follow_fleet()
        hearing.history.settle(now - HEARTBEAT_S)
        if now < self._heard_at + _FORGOTTEN_S:
            hearing.update(now - self._ticked_at, self.contact.trip_s, now)
            for key, sender in hearing.others.items():
                if self._heard_at > sender.peer.heard_at + _FORGOTTEN_S - HEARTBEAT_S:
                    log.warning("the peer %r has fallen silent, and is forgotten", sender.peer.name)
                    hearing.forget(key, now)
        self._ticked_at = now
        self._trips_s.append(self._trip_s)
        self.contact.trip_s = statistics.median_low(self._trips_s)
        if self._router.estimates.measured:
            unit_s, rate_per_s = self._router.pool.unit_s, self._router.traffic.rate_per_s
            self._backs_off = pace.backs_off(unit_s, self._delay_s, rate_per_s, self._backs_off)
        self._review()
        self.greet()

    def greet(self) -> None:
        self._heartbeat_due = True
        self._news()

    @property
    def _delay_s(self) -> float:
        """After which a peer knows of a change, at worst."""
        return self.contact.trip_s + pace.gap_s(len(self._hearing.senders))

    # Speaking.

    def _lease_changed(self, lease: Lease, outcome: Outcome | None) -> None:
        if self._journal.note(lease, outcome):
            self._news()

    def _read(self, backend: Backend, prefixes: list[int]) -> None:
        self._journal.read(backend, prefixes)
        if self._router.peers.on_lease:
            self._news()

    def _news(self) -> None:
        if not self._sending:
            loop, wait_s = asyncio.get_running_loop(), self._free_at - self._router.clock()
            self._sending = loop.call_later(wait_s, self._send) if wait_s > 0 else loop.call_soon(self._send)

    def _send(self) -> None:
        router, journal, now = self._router, self._journal, self._router.clock()
        self._hearing.follow_fleet()
        names, gap_s = self._hearing.names, pace.gap_s(len(self._hearing.senders))
        self._sending = None
        self._free_at = max(self._free_at, now - _BURST * gap_s) + gap_s
        self._number += 1
        heartbeat = None
        if self._heartbeat_due or journal.overflowed:
            heartbeat = Heartbeat(
                name=self._name,
                fleet=names.sample,
                measured=router.estimates.measured,
                backs_off=self._backs_off,
            )
        message = Message.model_construct(
            version=messages.VERSION,
            sender=self._key,
            number=self._number,
            at=now,
            requests=router.traffic.worked,
            changes=tuple(journal.take_changes(names)),
            counts=journal.counts(names, recount=heartbeat is not None),
            waiting=tuple(journal.waiting()) if router.waiting.jobs else (),
            read=tuple(journal.take_reads(names)),
            heartbeat=heartbeat,
            snapshot=self._snapshot().encode() if self._snapshot_due else None,
        )
        self._heartbeat_due = self._snapshot_due = False
        self._unheard.append((self._number, now))
        self.contact.sent += 1
        self._publish(message.encode())
        self._await_echo()

    def _snapshot(self) -> Snapshot:
        snapshot = self._live.estimator.snapshot()
        known = ((name, snapshot.backends.get(b.estimate.key)) for b, name in self._hearing.names.of.items())
        return snapshot._replace(backends={name: each for name, each in islice(known, messages.MOST_BACKENDS) if each})

    # Listening.

    def receive(self, data: bytes) -> None:
        now, hearing = self._router.clock(), self._hearing
        hearing.follow_fleet()
        try:
            message = Message.decode(data)
        except ValueError:
            self.contact.ignore("it is not a message of format version 1")
            return
        if message.sender == self._key and message.number > self._number:
            self.contact.ignore("it only claims to be ours")
            return
        is_new = message.sender not in hearing.senders
        if is_new and not self._meet(message, now):
            return
        if not is_new and message.number <= hearing.senders[message.sender].last.number:
            self.contact.ignore("it has come before")
            return
        self.contact.received += 1
        hearing.take(message, now)
        if message.sender == self._key:
            self._echoed(message.number, now)
        elif message.snapshot:
            self._restore(message)
        if message.heartbeat or self.contact.state is not State.IN_STEP:
            self._review()
        if self._router.waiting.jobs:
            self._router.pump()

    def _meet(self, message: Message, now: float) -> bool:
        hearing, heartbeat = self._hearing, message.heartbeat
        if heartbeat is None:
            return False
        if message.sender != self._key:
            if hearing.names.named.keys().isdisjoint(heartbeat.fleet):
                self.contact.ignore(f"its sender {heartbeat.name!r} has other backends")
                return False
            if len(hearing.senders) >= limits.DISPATCHERS:
                self.contact.ignore(f"there are {limits.DISPATCHERS} dispatchers already")
                return False
            log.info("the peer %r has joined", heartbeat.name)
            wiser = [key for key, sender in hearing.others.items() if sender.measured > 2 * heartbeat.measured]
            is_wiser = self._router.estimates.measured > 2 * heartbeat.measured
            self._snapshot_due |= is_wiser and all(self._key < key for key in wiser)
            self.greet()
        hearing.meet(message, now)
        return True

    def _restore(self, message: Message) -> None:
        if self._hearing.senders[message.sender].measured <= 2 * self._router.estimates.measured:
            return
        try:
            snapshot = Snapshot.decode(message.snapshot or {})
        except InputError as error:
            self.contact.ignore(str(error))
            return
        named = self._hearing.names.named
        ours = {named[name].estimate.key: each for name, each in snapshot.backends.items() if name in named}
        self._live.restore(snapshot._replace(backends=ours))

    def _echoed(self, number: int, now: float) -> None:
        while self._unheard and self._unheard[0][0] <= number:
            _, sent_at = self._unheard.popleft()
            self._heard_at = max(self._heard_at, sent_at)
            self._trip_s = now - sent_at

    @property
    def _stale_at(self) -> float:
        late_s = max(_LATE_S, _LATE_TRIPS * self.contact.trip_s)
        return self._unheard[0][1] + late_s if self._unheard else math.inf

    def _await_echo(self) -> None:
        if self._unheard and not self._checking and self.contact.state is State.IN_STEP:
            wait_s = max(self._stale_at - self._router.clock(), 0.001)
            self._checking = asyncio.get_running_loop().call_later(wait_s, self._check_echo)

    def _check_echo(self) -> None:
        self._checking = None
        if self._router.clock() >= self._stale_at:
            self._review()
        self._await_echo()

    # What routing and learning go by.

    def _state(self, now: float) -> State:
        others = self._hearing.others.values()
        if now >= self._heard_at + _FORGOTTEN_S:
            return State.LOST
        if not others:
            return State.ALONE
        if self._backs_off or any(sender.backs_off for sender in others):
            return State.BACKED_OFF
        return State.LATE if now >= self._stale_at else State.IN_STEP

    def _review(self) -> None:
        router, peers, senders, now = self._router, self._router.peers, self._hearing.senders, self._router.clock()
        state, others = self._state(now), [sender.peer for sender in self._hearing.others.values()]
        before = peers.in_step, peers.position, peers.share, peers.unseen
        for rank, key in enumerate(sorted({*senders, self._key})):
            (peers if key == self._key else senders[key].peer).position = rank / (len(others) + 1)
        peers.offer_s = pace.offer_s(router.pool.unit_s, self._delay_s)
        peers.in_step = others if state is State.IN_STEP else []
        if peers.in_step:
            self._kept_until = now + _KEPT_S
        elif state is not State.LATE and router.admission.overload.since is not None:  # peers may have died unseen
            self._kept_until = -math.inf
        own_per_s = senders[self._key].peer.rate_per_s if self._key in senders else 0.0
        share = 1.0 if peers.in_step else pace.share(own_per_s, [peer.rate_per_s for peer in others])
        kept = state in (State.LATE, State.LOST) and now < self._kept_until
        peers.unseen, peers.share = (1 / share - 1, 1.0) if kept else (0.0, share)
        speaks = state in (State.IN_STEP, State.LATE)
        if speaks and not peers.on_lease:
            self.greet()
        peers.on_lease = self._lease_changed if speaks else None
        router.waiting.on_change = self._news if speaks else None
        self.contact.change(state, others, share)
        if before != (peers.in_step, peers.position, peers.share, peers.unseen):
            self._hearing.apply_counts()
            router.arrange()

    def _amend(self, batch: EvidenceBatch) -> EvidenceBatch:
        """Our own requests alone would show only our share of each backend. Counters of its own show all of it."""
        router, history = self._router, self._hearing.history
        self._hearing.follow_fleet()
        names = self._hearing.names
        history.settle(router.clock() - 2 * self._delay_s)
        pairs = list(zip(batch.evidence, router.backends, strict=True))
        joint = [history.in_place_of(own, names.of[backend]) for own, backend in pairs]
        if router.peers.on_lease:
            counted = [router.traffic.shared and backend.reporting.reports for _, backend in pairs]
            both = zip(batch.evidence, joint, counted, strict=True)
            return batch._replace(evidence=[own if counts else whole for own, whole, counts in both])
        if router.peers.unseen:
            nothing = CountHistory(0, [], [], ())
            return batch._replace(evidence=[replace(own, history=nothing, spans=[], timed=[]) for own, _ in pairs])
        return batch
