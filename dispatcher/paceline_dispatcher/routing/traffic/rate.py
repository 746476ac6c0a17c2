"""The whole fleet's arrival rate, and whether this dispatcher is the only one sending."""

import math
from collections import deque

from paceline_dispatcher.routing.traffic.arrivals import Arrivals, Seen
from paceline_dispatcher.routing.traffic.classes import RequestClass
from paceline_dispatcher.routing.traffic.window import Window

# Other senders are looked for over this long, and are taken to be there for this long after they were seen.
_MEMORY_S = 10.0
# Foreign requests below this share of ours are scrapes and health checks.
_STRAY_SHARE = 0.02
# Peers do not tell of their errors, checks and retries, so this share of their requests may seem foreign too.
_STRAY_AT_PEERS = 0.1
# At each update, this much is kept of the peers' requests that no load report has shown yet.
_UNREPORTED_KEPT = 0.95
# After this many of our requests without a foreign one, we act as the only sender.
_PROOF = 50


class Traffic:
    def __init__(self, now: float) -> None:
        self.window = Window()
        self.requests = 0
        self.shared = False  # others have been sending lately
        self.with_peers = False  # their requests are in the load reports too, and are not foreign
        self.senders = 1.0  # all requests over ours
        self.active_at = now  # the last arrival, or the start
        self._updated_at = now
        self._shared_at = -math.inf
        self._counted = self._foreign = self._requests_when_shared = 0
        self._unworked = self._ever_unworked = 0.0
        self._at_peers = 0  # since the last update
        self._unreported = 0.0  # of the peers' requests
        self._arrivals = Arrivals()
        self._by_proxy = False
        self._ours = 1.0  # as a share of all requests
        self._recent: deque[tuple[float, int, int, int]] = deque()

    @property
    def rate_per_s(self) -> float:
        return self.window.events / self.window.seconds if self.window.events else 0.0

    @property
    def worked(self) -> int:
        """Our requests that were load."""
        return max(0, self.requests - int(self._ever_unworked))

    @property
    def alone(self) -> bool:
        """Whether no other sender than our peers has been seen for a while."""
        return not self.shared and self.requests - self._requests_when_shared >= _PROOF

    def seen(self, now: float, span_s: float) -> Seen:
        ours = 0.0 if self._by_proxy else self._ours
        return self._arrivals.seen(now, span_s, (1 - ours) * self.rate_per_s)

    def arrived(self, now: float, kind: RequestClass, takes_slot: bool) -> None:
        self.requests += 1
        self.active_at = now
        if takes_slot:
            self._arrivals.times.append(now)
            self._arrivals.kinds.append(kind)

    def unworked(self, share: float) -> None:
        """This share of a request that has arrived turned out to be no load."""
        self._unworked += share
        self._ever_unworked += share

    def at_peers(self, requests: int, now: float) -> None:
        """Requests have arrived at another dispatcher, which has told us."""
        if requests:
            self._at_peers += requests
            self.active_at = now

    def counted(self, requests: int, now: float) -> None:
        """Arrivals that another proxy saw one by one."""
        self.requests += requests
        self._by_proxy = True
        if requests:
            self.active_at = now

    def foreign(self, requests: int) -> None:
        """A load report has shown requests that were not ours."""
        self._foreign += requests

    def mark_shared(self, now: float) -> None:
        self.shared = True
        self._shared_at = now
        self._requests_when_shared = self.requests

    def _set_aside(self, at_peers: int) -> None:
        """The load reports show our peers' requests some time after we have heard of them."""
        unreported = _UNREPORTED_KEPT * self._unreported + at_peers * self.with_peers
        explained = min(self._foreign, round(unreported))
        self._foreign -= explained
        self._unreported = max(0.0, unreported - explained)
        if not self.with_peers and self.shared:  # they are counted already
            self._foreign = max(0, self._foreign - at_peers)

    def update(self, now: float) -> None:
        own, elapsed_s = self.requests - self._counted, now - self._updated_at
        peers, self._at_peers = self._at_peers, 0
        self._set_aside(peers)
        self._recent.append((now, own, peers, self._foreign))
        while self._recent[0][0] < now - _MEMORY_S:
            self._recent.popleft()
        _, ours, at_peers, foreign = (sum(column) for column in zip(*self._recent, strict=True))
        self.senders = (ours + at_peers + foreign) / ours if ours else 1.0
        self._ours = ours / (ours + at_peers + foreign) if at_peers + foreign else 1.0
        if self._foreign and foreign > _STRAY_SHARE * ours + _STRAY_AT_PEERS * at_peers:
            self.mark_shared(now)
        self.shared = now < self._shared_at + _MEMORY_S
        unworked = min(int(self._unworked), own)
        self._unworked -= unworked
        self.window.add(elapsed_s, own - unworked + peers + self._foreign)
        self._counted, self._updated_at = self.requests, now
        self._foreign = 0
        self._arrivals.forget(now)
