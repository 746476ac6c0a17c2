"""Gathers each backend's evidence for the learner. Only requests that were served, and look like work, are timed."""

from typing import Final

from paceline_dispatcher.routing.evidence.batches import Evidence
from paceline_dispatcher.routing.evidence.snapshot import remembered
from paceline_dispatcher.routing.fleet.backend import Backend, Tally
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import SERVED, Outcome
from paceline_workers.report import LoadReport

# A run of quick replies is held back until an ordinary reply follows. If it grows this long and the backend has not
# been sidelined for it, then all backends have turned quick, and the run is evidence after all.
_MOST_HELD_BACK: Final = 24
# At most this many of a proxy's timings of one backend are kept between two batches.
_MOST_TOLD: Final = 2000
# A backend's own counters cannot tell quick failures from quick work. They are set aside beyond this share of errors.
_MOST_ERRORS: Final = 0.1
# A new backend starts with this part of the evidence of its kind, so that its own soon shows if it is different.
_GUESS_SHARED_BY: Final = 8


def record(lease: Lease, outcome: Outcome, took_s: float) -> None:
    backend = lease.backend
    tally, quick_run = backend.tally, backend.pace.quick_run
    if outcome is not SERVED or (quick_run and not backend.place.tier):
        tally.untimed += 1
        tally.held_back.clear()
        return
    tally.served += 1
    if not lease.free:
        backend.estimate.count(1, took_s / lease.kind.cost)
    if lease.began is None:
        return
    if lease.start:
        tally.starts.append(lease.start)
    tally.held_back.append((lease.began, backend.recorder.last_change, lease.kind.key, lease.service_s))
    if not quick_run or len(tally.held_back) > _MOST_HELD_BACK:
        tally.spans += tally.held_back
        tally.held_back.clear()


def told(backend: Backend, served: int = 0, failed: int = 0) -> None:
    """Take the word of a proxy or a peer that holds the leases itself."""
    backend.estimate.count(served)
    backend.tally.served += served
    backend.tally.untimed += failed


def told_time(backend: Backend, kind: str, service_s: float) -> None:
    """A proxy has timed a request, but kept no history of the backend's count. A time of 0 is not known."""
    backend.tally.uncounted = True
    if service_s and len(backend.tally.spans) < _MOST_TOLD:
        backend.tally.spans.append((0, 0, kind, service_s))


def reported(backend: Backend, report: LoadReport) -> None:
    """Take the counters of a load report."""
    completions, busy_s = report.completions, report.busy_seconds
    counters = None if completions is None or busy_s is None else (completions, busy_s)
    finished, took_s = backend.estimate.read_counters(counters)
    backend.tally.counted += finished
    backend.tally.counted_s += took_s


def discard(backend: Backend) -> None:
    """What was timed since the last batch is not to be believed. The backend's own counters still are."""
    backend.recorder.skip()
    backend.tally.spans.clear()
    backend.tally.starts.clear()


def take(backend: Backend, shared: bool, now: float) -> Evidence:
    """The evidence since the last call. `shared` says that others send to the backend too."""
    # A backend that has just returned warms up by serving. If it were taken for slow, it would get too little to do so.
    if now < backend.health.warm_at:
        discard(backend)
    tally = backend.tally
    backend.tally = Tally(held_back=tally.held_back)
    found = Evidence(backend.estimate.key, backend.settings.label, backend.told_slots, backend.recorder.take())
    if backend.estimate.guessed and backend.estimate.like_its_kind:
        found.first_guess = remembered(backend.estimate.fit, _GUESS_SHARED_BY)
    counts_are_whole = not (tally.uncounted or (shared and backend.reporting.reports))
    if counts_are_whole:
        found.spans = [(began, ended, kind) for began, ended, kind, _ in tally.spans]
        found.starts = tally.starts
        return found
    found.timed_s = [(service_s, kind) for _, _, kind, service_s in tally.spans if service_s]
    if backend.healthy and tally.untimed <= _MOST_ERRORS * tally.served and backend.pace.quick_run <= 2:
        found.counted = tally.counted_s, tally.counted
    return found
