"""What load reports change in routing. This file must not know how they are fetched."""

import math

from paceline_dispatcher.routing.evidence import gathering
from paceline_dispatcher.routing.fleet.backend import Backend
from paceline_dispatcher.routing.router import Router
from paceline_workers.report import LoadReport


def reported(router: Router, backend: Backend, report: LoadReport, own: int, finished: int, probed: bool) -> bool:
    """Take a report that was asked for when `own` of our requests were at the backend and `finished` had left.

    Returns whether it has shown something that may call for another plan.
    """
    traffic = router.traffic
    before = traffic.shared, backend.reporting.slots, backend.reporting.probed
    offers(backend, report.slots, probed)
    _find_other_senders(router, backend, report, finished)
    news = before != (traffic.shared, report.slots, probed)
    if news:
        router.arrange()
    gathering.reported(backend, report)
    backend.load.report(report.in_flight, own, traffic.shared and not router.holding)
    router.freed(backend)
    return news


def offers(backend: Backend, slots: int | None, probed: bool) -> None:
    """The backend gives load reports. With `probed`, it is quick enough to be asked for each request."""
    reporting = backend.reporting
    reporting.reports = True
    reporting.probed = probed
    reporting.slots = slots


def _find_other_senders(router: Router, backend: Backend, report: LoadReport, finished: int) -> None:
    """The backend has seen at least the requests that had `finished` and at most all ours. The rest are foreign."""
    load, reporting, traffic = backend.load, backend.reporting, router.traffic
    if report.in_flight > load.possibly_ours(finished) + reporting.checking and not traffic.with_peers:
        traffic.mark_shared(router.clock())
    if report.arrivals is not None:
        arrivals = report.arrivals - reporting.checks
        mark = min(reporting.arrivals_mark, arrivals - finished + reporting.checking)
        foreign = int(max(0, arrivals - load.sent - mark))
        reporting.arrivals_mark = mark + foreign
        traffic.foreign(foreign)


def late(router: Router, backend: Backend) -> None:
    """A backend that is too busy to answer a probe counts as busy."""
    if not router.holding:
        backend.load.set_others(max(backend.load.others, backend.place.slots))


def lost(router: Router, backend: Backend, keep_slots: bool) -> None:
    """The backend gives no report."""
    reporting = backend.reporting
    reporting.reports = reporting.probed = False
    if not keep_slots:
        reporting.slots = None
    _forget(router, backend)


def paused(router: Router, backend: Backend, quiet_s: float) -> bool:
    """Whether to leave the backend unasked, because no request has come for `quiet_s`."""
    if router.clock() < router.traffic.active_at + quiet_s or backend.load.working or router.waiting:
        return False
    backend.reporting.arrivals_mark = math.inf  # or what arrives meanwhile would be taken for a burst
    _forget(router, backend)
    return True


def _forget(router: Router, backend: Backend) -> None:
    """What reports said of the present is no longer kept up to date."""
    gathering.reported(backend, LoadReport())
    backend.load.report(0, 0, False)
    router.freed(backend)
