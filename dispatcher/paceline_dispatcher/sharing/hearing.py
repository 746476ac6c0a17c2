"""What the messages say of each dispatcher. Our own come back through the store, and are heard like the others."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import chain, repeat

from paceline_dispatcher.routing.admission.peers import Peer, Waiting
from paceline_dispatcher.routing.evidence import gathering
from paceline_dispatcher.routing.job import Level
from paceline_dispatcher.routing.router import Router
from paceline_dispatcher.sharing.freed import Freed
from paceline_dispatcher.sharing.history import JointHistory
from paceline_dispatcher.sharing.journal import Names
from paceline_dispatcher.sharing.messages import Change, Message

HEARTBEAT_S = 0.5
_DRIFT = 0.0005  # of one clock against another, at most
_JUMP_S = 10.0  # a message that seems so old shows that a clock has jumped
_SMOOTHED_S = 5.0
_MOST_ARRIVALS = 100_000  # between two messages. With more, it has been out of touch


@dataclass(slots=True)
class Sender:
    peer: Peer
    last: Message
    offset_s: float = math.inf  # from its clock to ours, with the quickest trip through the store
    requests: int = 0
    uncounted: int = 0  # of those, in its rate
    measured: int = 0
    backs_off: bool = False

    def follow_clock(self, at: float, now: float) -> float:
        """Returns the offset."""
        least_s = min(self.offset_s + _DRIFT * (now - self.peer.heard_at), now - at)
        self.offset_s = least_s if now - at < least_s + _JUMP_S else now - at
        return self.offset_s

    def follow_requests(self, total: int) -> int:
        """Returns how many are new. The total falls for each that turns out to be no load."""
        if abs(total - self.requests) > _MOST_ARRIVALS:
            self.requests = total
        arrived = max(0, total - self.requests)
        self.requests += arrived
        self.uncounted += arrived
        return arrived


class Hearing:
    def __init__(self, router: Router, own: str) -> None:
        self._names = Names([])
        self.senders: dict[str, Sender] = {}
        self.history = JointHistory()
        self._freed = Freed(router.rng)
        self._router = router
        self.own = own
        self._totals: Counter[str] = Counter()  # of the peers' requests, by backend

    @property
    def others(self) -> dict[str, Sender]:
        return {key: sender for key, sender in self.senders.items() if key != self.own}

    @property
    def names(self) -> Names:
        """Of the fleet as it now is."""
        if self._names.backends is not self._router.backends:
            self._names = Names(self._router.backends)
            self.history.keep(set(self._names.named))
            self.apply_counts()
        return self._names

    def apply_counts(self) -> None:
        """After the dispatcher has fallen in or out of step."""
        now, peers = self._router.clock(), self._router.peers
        for backend, name in self.names.of.items():
            backend.load.set_peers(self._totals[name] * bool(peers.in_step), now, peers.unseen)

    def meet(self, message: Message, now: float) -> None:
        self.senders[message.sender] = Sender(Peer("", now), message, requests=message.requests)

    def forget(self, key: str, now: float) -> None:
        self.history.add(now, key, None)
        self._correct(key, {}, now, now)
        del self.senders[key]

    def take(self, message: Message, now: float) -> None:
        key = message.sender
        sender = self.senders[key]
        peer, offset_s = sender.peer, sender.follow_clock(message.at, now)
        if message.at > sender.last.at + 2 * HEARTBEAT_S:  # it has stood still, or been cut off
            self.history.add(min(sender.last.at + offset_s, now), key, None)
        for change in message.changes:
            self._count(key, change, min(change.at + offset_s, now), now)
        if message.counts is not None and message.counts != peer.counts:
            self._correct(key, message.counts, message.at + offset_s, now)
        if heartbeat := message.heartbeat:
            peer.name, sender.measured, sender.backs_off = heartbeat.name, heartbeat.measured, heartbeat.backs_off
        arrived = sender.follow_requests(message.requests)
        if key != self.own:
            self._router.traffic.at_peers(arrived, now)
            self._take_waiting(sender, message)
            peer.patience_s = message.patience_s
            for name, prefixes in message.read:
                if name in self.names.named:
                    self._router.peers.on_read(self.names.named[name], prefixes)
        sender.last, peer.heard_at = message, now
        if self._freed.until:
            self._show_freed(now)

    def _show_freed(self, now: float) -> None:
        """While any requests wait, their order says who takes a slot."""
        peers = self._router.peers
        for name in self._freed.lapsed(math.inf if self._router.waiting.jobs or peers.waiting else now):
            if peers.in_step and name in self.names.named:
                self.names.named[name].load.set_peers(self._totals[name], now)

    @staticmethod
    def _take_waiting(sender: Sender, message: Message) -> None:
        if [lane.since[:1] for lane in message.waiting] != [lane.since[:1] for lane in sender.last.waiting]:
            sender.peer.offered_at = math.inf
        levels = chain(message.levels, repeat(Level.NORMAL))
        sender.peer.waiting = [
            Waiting(*lane[:-1], [since + sender.offset_s for since in lane.since], level)
            for lane, level in zip(message.waiting, levels, strict=False)
        ]

    def _correct(self, key: str, counts: dict[str, int], at: float, now: float) -> None:
        """For changes that were missed. Requests that are gone are taken to have been finished."""
        known = self.senders[key].peer.counts
        for name in sorted(known.keys() | counts.keys()):
            if step := counts.get(name, 0) - known.get(name, 0):
                self._count(key, Change(name, at, counts.get(name, 0), work=max(0, -step)), at, now)

    def _count(self, key: str, change: Change, at: float, now: float) -> None:
        name, counts = change.backend, self.senders[key].peer.counts
        backend = self.names.named.get(name)
        if backend is None and name not in counts:
            return
        step = change.after - counts.pop(name, 0)
        if change.after:
            counts[name] = change.after
        self.history.add(at, key, change)
        if key == self.own:
            return
        self._totals[name] += step
        if backend and self._router.peers.in_step:
            self._freed.heard(name, step, now - at, now)
            backend.load.set_peers(self._totals[name] + (name in self._freed.until), now)
            backend.replies.finish(change.work, answered=change.what != "failed")  # its client may have left
            self._router.waiting.wake(backend)
            if change.limit:
                self.senders[key].peer.limits[backend] = now, change.limit
            if change.what == "served":
                gathering.told(backend, served=1)

    def update(self, elapsed_s: float, trip_s: float, now: float) -> None:
        others = self.others.values()
        self._freed.update(sum(sender.peer.rate_per_s for sender in others), trip_s, len(others))
        for sender in self.senders.values():
            peer = sender.peer
            peer.rate_per_s = (peer.rate_per_s * _SMOOTHED_S + sender.uncounted) / (_SMOOTHED_S + elapsed_s)
            sender.uncounted = 0
            peer.limits = {backend: told for backend, told in peer.limits.items() if told[0] > now - _SMOOTHED_S}
