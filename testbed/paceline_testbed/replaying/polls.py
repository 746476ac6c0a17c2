"""Requests that only wait, as long polls do. As work, they would hide every limit."""

from collections import Counter, defaultdict

import numpy as np

from paceline_dispatcher.routing.fleet.recorder import Key
from paceline_testbed.replaying.stretches import Stretch
from paceline_testbed.replaying.waiting import Lingering, Timed, Waiting
from paceline_testbed.traces.logs import Log

_LOOKED_AT, _BATCH = 3000, 150  # requests


def _timed(stretch: Stretch, row: int, known: Lingering) -> Timed:
    backend, now = int(stretch.backend[row]), stretch.sent_at[row]
    rows = stretch.rows[backend]
    beside = rows[(stretch.sent_at[rows] < now) & (stretch.ended_at[rows] > now)].tolist()
    sent_before = now - known.after_s.get(backend, np.inf)
    lingering: Counter[Key] = Counter(
        stretch.names[other]
        for other in beside
        if stretch.sent_at[other] < sent_before or stretch.names[other] in known.wholly
    )
    return Timed(stretch.names[row], float(stretch.ended_at[row] - now), len(beside), lingering)


def _lingering(stretch: Stretch) -> Lingering:
    """A verdict on a class stands until there is another."""
    waiting, known = Waiting(), Lingering({}, frozenset(), {})
    rows = np.flatnonzero(stretch.served & (stretch.at >= stretch.whole[0]))[:_LOOKED_AT]
    for batch in np.array_split(rows, 1 + len(rows) // _BATCH):
        timed: defaultdict[Key, list[Timed]] = defaultdict(list)
        for row in batch.tolist():
            timed[int(stretch.backend[row])].append(_timed(stretch, row, known))
        if found := waiting.hear(timed):
            verdicts = {kind: waits for kind, waits in found.waits.items() if waits is not None}
            known = found._replace(waits={**known.waits, **verdicts})
    return known


def leave_out(log: Log, stretch: Stretch) -> bool:
    """Of the whole log, by what this stretch of it shows. Returns whether there were any."""
    found = _lingering(stretch)
    names = [str(name) for name, waits in found.waits.items() if waits]
    if stretch.blurred or not names:
        return False
    own_s = {stretch.backends[int(backend)]: after_s for backend, after_s in found.after_s.items()}
    longest_s = max(own_s.values())
    long = log.backend_s > np.array([own_s.get(name, longest_s) for name in log.backends])[log.backend]
    polls = np.zeros(len(log.at), bool)
    for name in names:
        polls |= (log.name == log.names.index(name)) & (long | (name in found.wholly))
    log.summary.skipped["that only wait, as long polls do"] = int(polls.sum())
    log.summary.notes.append(f"Long requests for {', '.join(names)} do not slow the others, and so are no work.")
    log.keep(~polls)
    return True
