"""One comparison for bad replies: a backend's share of them, class by class, against the others' at the same time.

A bad reply is an error, or one of a run of replies that come far too soon to be work. Some requests get such replies
everywhere, so only the excess counts: the bad replies beyond twice the odds that the other backends have.

Past a margin for chance, the backend is sidelined. The policy no longer sees it, its excess share goes into its score,
and it gets a few requests by lot, so that the comparison goes on with requests that no client has chosen.
"""

from typing import Final

from paceline_dispatcher.routing.fleet.backend import Backend, Comparison, Standing
from paceline_dispatcher.routing.health import hollow
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import DECLINED, FAILED, SERVED, Outcome
from paceline_dispatcher.routing.traffic.classes import RequestClass

# Chance gives a sound backend an excess of this many bad replies in well under one comparison of a hundred.
_MARGIN: Final = 4
# A sidelined backend is shown as a suspect after so many more in a row, each of which came just after good ones of
# the others. A run of requests that fail everywhere cannot bring that about.
_STRIKES: Final = 3
# This much of a comparison is kept at each of the backend's replies, and twice a second. So it covers about a hundred
# replies, or a minute.
_KEPT: Final = 0.99
# A comparison ends at a run of good replies that the backend, if it were unchanged, would give with this chance.
_MENDED_CHANCE: Final = 0.01
# Even a backend that gives only bad replies may seem to give a good one, when a pause delays it. So in that chance its
# share of bad replies counts as no more than this.
_WORST_SHARE: Final = 0.6


def record(lease: Lease, outcome: Outcome, now: float) -> bool:
    """Take the outcome of a lease. Returns whether the backend's standing has changed."""
    tells = outcome is FAILED or (outcome <= DECLINED and not (lease.free or lease.lasting))
    if not tells:
        return False
    bad = outcome is not SERVED or hollow.is_hollow(lease, now - lease.sent_at)
    kind = lease.kind
    bad_at = kind.bad_run.pop(lease.client, set())
    if bad:
        if lease.pinned:  # its client has chosen the backend, and could so get any backend blamed
            return False
        bad_at.add(id(lease.backend))
        kind.bad_run = {lease.client: bad_at}
    # A backend that fails a request at once is free for the next, and so gets most of one client's bad requests from
    # the queue. They are not held against it if that client has fared no better at another.
    return compare(lease.backend, kind, bad, outcome, lease.sent_at, now, excused=bad & (len(bad_at) > 1))


def compare(
    backend: Backend,
    kind: RequestClass,
    is_bad: bool,
    outcome: Outcome,
    sent_at: float,
    now: float,
    excused: bool = False,
) -> bool:
    """Count one reply. Returns whether the backend's standing has changed.

    An excused reply counts only where another backend is compared with this one.
    """
    standing = backend.standing
    if is_bad and kind not in standing.comparisons:
        standing.comparisons[kind] = _begin(backend, kind)
    kind.replies += 1
    kind.bad_replies += is_bad
    kind.latest.append((id(backend), is_bad))
    if not standing.comparisons:
        return False
    if comparison := standing.comparisons.get(kind):
        comparison.replies += 1 - excused
        comparison.bad += is_bad - excused
        comparison.not_others += 1
        comparison.not_others_bad += is_bad
    standing.replies += 1
    before = standing.sidelined, standing.suspect
    if is_bad:
        standing.fails = outcome is FAILED
        standing.chance_of_run = 1.0
        drawn_by_lot = sent_at >= standing.sidelined_at and not backend.place.tier
        just_before = {was_bad for source, was_bad in list(kind.latest)[:-1][-2:] if source != id(backend)}
        if True in just_before and not standing.suspect:
            standing.strikes = 0
        standing.strikes += all((drawn_by_lot, just_before == {False}, not excused))
    else:
        standing.chance_of_run *= 1 - min(standing.bad_share, _WORST_SHARE)
    if not standing.sidelined:
        standing.sidelined_at = now
    _judge(standing)
    return before != (standing.sidelined, standing.suspect)


def age(backend: Backend) -> bool:
    """Follow the passing of time, and what the others have answered meanwhile. Returns whether the standing changed."""
    standing = backend.standing
    sidelined = standing.sidelined
    _judge(standing)
    return sidelined != standing.sidelined


def _begin(backend: Backend, kind: RequestClass) -> Comparison:
    """The others' latest replies count too, or the last backend that a run of bad requests reaches would be blamed."""
    elsewhere = [is_bad for source, is_bad in kind.latest if source != id(backend)]
    return Comparison(not_others=kind.replies - len(elsewhere), not_others_bad=kind.bad_replies - sum(elsewhere))


def _judge(standing: Standing) -> None:
    excess = bad = 0.0
    for kind, comparison in list(standing.comparisons.items()):
        others = kind.replies - comparison.not_others
        others_bad = kind.bad_replies - comparison.not_others_bad
        allowed_share = 2 * others_bad / max(others + others_bad, 1)  # at twice their odds
        excess += comparison.bad - allowed_share * comparison.replies
        bad += comparison.bad
        comparison.replies *= _KEPT
        comparison.bad *= _KEPT
        comparison.not_others += (1 - _KEPT) * others
        comparison.not_others_bad += (1 - _KEPT) * others_bad
        if 2 * comparison.bad < 1 or standing.chance_of_run < _MENDED_CHANCE:
            del standing.comparisons[kind]
    going_on = bool(standing.comparisons)
    standing.sidelined = going_on and excess > _MARGIN / (1 + standing.sidelined)  # half of it keeps a backend out
    standing.strikes *= standing.sidelined
    standing.suspect = standing.strikes >= _STRIKES
    standing.excess = excess * standing.sidelined
    standing.excess_share = standing.excess / max(standing.replies, 1)
    standing.bad_share = bad / max(standing.replies, 1)
    standing.replies *= _KEPT * going_on
    # A backend keeps its fair share until it is a suspect, and for good if its replies are only odd and may be right.
    standing.trust = 1 / max(excess, 1) if standing.fails and standing.suspect else 1.0


def forget(backend: Backend) -> None:
    backend.standing = Standing()
