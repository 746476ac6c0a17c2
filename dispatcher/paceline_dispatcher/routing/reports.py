"""What load reports change in routing. This file must not know how they are fetched."""

from paceline_dispatcher.routing.backend import Backend
from paceline_dispatcher.routing.router import Router
from paceline_workers.report import LoadReport


def reported(router: Router, backend: Backend, report: LoadReport, own: int, finished: int, probed: bool) -> bool:
    """It was asked for when `own` of our requests were at the backend and `finished` had left.

    Returns whether it has shown something that may call for another plan.
    """
    traffic = router.traffic
    before = traffic.shared, backend.reporting.slots
    traffic.reported(backend, report, finished, probed, router.clock())
    news = before != (traffic.shared, report.slots) or probed > router.probes
    if news:
        router.arrange()
    router.estimates.reported(backend, report)
    backend.load.report(report.in_flight, own, traffic.shared and not router.holding)
    router.pump()
    return news


def late(router: Router, backend: Backend) -> None:
    """Too busy to answer counts as busy."""
    if not router.holding:
        backend.load.set_others(max(backend.load.others, backend.place.slots))


def lost(router: Router, backend: Backend, keep_slots: bool) -> None:
    """It gives no report."""
    router.traffic.unreported(backend, keep_slots)
    _forget(router, backend)


def paused(router: Router, backend: Backend, quiet_s: float) -> bool:
    """Whether to leave it unasked, because no request has come for `quiet_s`."""
    if router.clock() < router.traffic.active_at + quiet_s or backend.load.working or router.waiting:
        return False
    router.traffic.pause(backend)
    _forget(router, backend)
    return True


def _forget(router: Router, backend: Backend) -> None:
    """What reports said of the present is no longer kept up to date."""
    router.estimates.reported(backend, LoadReport())
    backend.load.report(0, 0, False)
    router.pump()
