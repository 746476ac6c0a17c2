"""One pool's part in sharing: whom it listens to, and when it goes by what it hears. It is handed its messages.

Nobody is elected, and nothing is agreed. A peer is whoever has lately been heard, and the store is known to work for
as long as our own messages come back from it.
"""

import asyncio
import logging
import math
from collections.abc import Callable
from dataclasses import replace

from paceline_dispatcher.overview.problems import store_lost
from paceline_dispatcher.planning.live import LivePlanner
from paceline_dispatcher.routing.evidence.batches import EvidenceBatch
from paceline_dispatcher.routing.evidence.snapshot import Snapshot
from paceline_dispatcher.routing.fleet.recorder import CountHistory
from paceline_dispatcher.sharing import pace
from paceline_dispatcher.sharing.contact import Contact, State
from paceline_dispatcher.sharing.hearing import HEARTBEAT_S, Hearing
from paceline_dispatcher.sharing.messages import Message
from paceline_dispatcher.sharing.voice import Voice
from paceline_planner import InputError, limits

log = logging.getLogger("paceline")

_FORGOTTEN_S = 2.0  # of silence, from a peer or from the store
_KEPT_S = 60.0  # without the store, for which the curves stay as they were learned together


class Member:
    def __init__(self, live: LivePlanner, key: str, name: str, publish: Callable[[bytes], None]) -> None:
        self.contact = Contact()
        self._live = live
        self._router = router = live.router
        self._key = key
        self._publish = publish
        self._hearing = Hearing(router, key)
        self._voice = Voice(live, self._hearing, name, self._send)
        self._echo = self._voice.echo
        self._kept_until = -math.inf
        self._ticked_at = router.clock()
        self._checking: asyncio.Handle | None = None
        self.greet = self._voice.greet
        live.amend = self._amend

    async def run(self) -> None:
        try:
            while True:
                self.tick()
                await asyncio.sleep(HEARTBEAT_S)
        finally:
            self._voice.stop()
            self._live.board.whole.tell(self, None)
            if self._checking:
                self._checking.cancel()

    def tick(self) -> None:
        now, hearing = self._router.clock(), self._hearing
        hearing.history.settle(now - HEARTBEAT_S)
        if now < self._echo.heard_at + _FORGOTTEN_S:
            hearing.update(now - self._ticked_at, self.contact.trip_s, now)
            for key, sender in hearing.others.items():
                if self._echo.heard_at > sender.peer.heard_at + _FORGOTTEN_S - HEARTBEAT_S:
                    log.warning("the peer %r has fallen silent, and is forgotten", sender.peer.name)
                    self._live.board.whole.note_once(f"The dispatcher {sender.peer.name} has fallen silent", bad=True)
                    hearing.forget(key, now)
        self._ticked_at = now
        self._echo.tick()
        self.contact.trip_s = self._echo.trip_s
        if self._router.estimates.measured:
            unit_s, rate_per_s = self._router.pool.unit_s, self._router.traffic.rate_per_s
            self._voice.backs_off = pace.backs_off(unit_s, self._delay_s, rate_per_s, self._voice.backs_off)
        self._review()
        self.greet()

    @property
    def _delay_s(self) -> float:
        """After which a peer knows of a change, at worst."""
        return self.contact.trip_s + pace.gap_s(len(self._hearing.senders))

    def _send(self, message: bytes) -> None:
        self.contact.sent += 1
        self._publish(message)
        self._await_echo()

    def _await_echo(self) -> None:
        if self._echo.late_at < math.inf and not self._checking and self.contact.state is State.IN_STEP:
            wait_s = max(self._echo.late_at - self._router.clock(), 0.001)
            self._checking = asyncio.get_running_loop().call_later(wait_s, self._check_echo)

    def _check_echo(self) -> None:
        self._checking = None
        if self._router.clock() >= self._echo.late_at:
            self._review()
        self._await_echo()

    # Listening.

    def receive(self, data: bytes) -> None:
        now, hearing = self._router.clock(), self._hearing
        try:
            message = Message.decode(data)
        except ValueError:
            self.contact.ignore("it is not a message of format version 1")
            return
        if message.sender == self._key and message.number > self._echo.number:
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
            self._echo.heard(message.number, now)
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
            self._live.board.whole.note_once(f"The dispatcher {heartbeat.name} has joined")
            wiser = [key for key, sender in hearing.others.items() if sender.measured > 2 * heartbeat.measured]
            is_wiser = self._router.estimates.measured > 2 * heartbeat.measured
            self._voice.snapshot_due |= is_wiser and all(self._key < key for key in wiser)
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

    # What routing and learning go by.

    def _state(self, now: float) -> State:
        others = self._hearing.others.values()
        if now >= self._echo.heard_at + _FORGOTTEN_S:
            return State.LOST
        if not others:
            return State.ALONE
        if self._voice.backs_off or any(sender.backs_off for sender in others):
            return State.BACKED_OFF
        return State.LATE if now >= self._echo.late_at else State.IN_STEP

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
        self._voice.set_detailed(state in (State.IN_STEP, State.LATE))
        self.contact.change(state, others, share)
        self._live.board.whole.tell(self, store_lost(self.contact.reason) if state is State.LOST else None)
        if before != (peers.in_step, peers.position, peers.share, peers.unseen):
            self._hearing.apply_counts()
            router.arrange()

    def _amend(self, batch: EvidenceBatch) -> EvidenceBatch:
        """Our own requests alone would show only our share of each backend. Counters of its own show all of it."""
        router, history, names = self._router, self._hearing.history, self._hearing.names
        history.settle(router.clock() - 2 * self._delay_s)
        pairs = list(zip(batch.evidence, router.backends, strict=True))
        joint = [history.in_place_of(own, names.of[backend]) for own, backend in pairs]
        if self._voice.detailed:
            counted = [router.traffic.shared and backend.reporting.reports for _, backend in pairs]
            both = zip(batch.evidence, joint, counted, strict=True)
            return batch._replace(evidence=[own if counts else whole for own, whole, counts in both])
        if router.peers.unseen:
            nothing = CountHistory(0, [], [], ())
            return batch._replace(evidence=[replace(own, history=nothing, spans=[]) for own, _ in pairs])
        return batch
