"""What is wrong just now, in words for someone who has been paged. Each check is one function."""

from collections import Counter
from collections.abc import Iterator, Sequence

from paceline_dispatcher.overview.failures import FEWEST, NOTABLE_SHARE, Failing
from paceline_dispatcher.overview.incidents import Problem
from paceline_dispatcher.overview.results import Span
from paceline_dispatcher.routing.fleet.backend import Backend, State
from paceline_dispatcher.routing.router import Router

_LEAVING = 0.2  # of requests. Some clients leave on any day
_LONG_QUEUE, _FEWEST_QUEUED = 2, 10  # times what a backend runs at once, and requests
_NAMED = 3  # paths, in a sentence


def named(backend: Backend) -> str:
    name, address = backend.settings.name, backend.endpoint.address
    return f"{name} ({address})" if name else address


def queued_at(backend: Backend) -> int:
    """Requests beyond what it is known to run at once."""
    return max(0, backend.load.total - backend.place.slots) if backend.limited else 0


def _part_of(share: float) -> str:
    """As the start of a sentence, before the word `requests`."""
    return "All" if share == 1 else f"{min(share, 0.99):.0%} of" if share >= NOTABLE_SHARE else "Under 1% of"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def _commonest(requests: Counter[str]) -> tuple[str, ...]:
    return tuple(name for name, _ in requests.most_common(_NAMED))


def _blame(failing: Sequence[Failing]) -> str:
    """A backend is named only where like requests do better at the others."""
    backends = {backend for kind in failing for backend in kind.failed_at if backend}
    if culprit := next((kind.culprit for kind in failing if kind.culprit), None):
        return f"They fail more often on {named(culprit)} than on the others. Look at its log, or drain it."
    if reason := failing[0].reason:
        return f"The reason: {reason}."
    where = "They fail on several backends." if len(backends) > 1 else "No other backend is seen to do better."
    return f"{where} Look at the code for these requests, and at what it calls, such as a database."


def errors(recent: Span) -> Iterator[Problem]:
    if not recent.failing:
        return
    paths = tuple(kind.name for kind in recent.failing)
    share = recent.errors / max(recent.requests, 1)
    if share >= NOTABLE_SHARE:
        summary = f"{_part_of(share)} requests fail"
    else:
        own_share = sum(kind.failed for kind in recent.failing) / sum(kind.requests for kind in recent.failing)
        summary = f"{_part_of(own_share)} requests for {_listed(paths)} fail"
    yield Problem(
        "errors",
        any(kind.emergency for kind in recent.failing),
        summary,
        f"They are requests for {_listed(paths)}. {_blame(recent.failing)}",
        "Requests no longer fail",
        size=share,
        measure=f"{_part_of(share)} requests failed",
        paths=paths,
        since=min(kind.first_at for kind in recent.failing),
    )


def unmatched(recent: Span, examples: tuple[str, ...]) -> Iterator[Problem]:
    if recent.declined >= max(FEWEST, NOTABLE_SHARE * recent.requests):
        share = recent.declined / recent.requests
        yield Problem(
            "unmatched",
            False,
            f"{_part_of(share)} requests match no pool",
            f"The latest were: {_listed(examples[::-1])}. To serve them, add their hosts or paths to a pool.",
            "Requests find their pools again",
            size=share,
            measure=f"{_part_of(share)} requests were unmatched",
            paths=examples,
        )


def departures(router: Router, recent: Span) -> Iterator[Problem]:
    if recent.clients_left >= max(FEWEST, _LEAVING * recent.requests):
        share = recent.clients_left / recent.requests
        yield Problem(
            "clients_left",
            True,
            f"{_part_of(share)} clients hang up before their reply",
            "Replies take too long for those clients. Look for a queue, or a backend that holds many requests.",
            "Clients wait for their replies again",
            size=share,
            measure=f"{_part_of(share)} clients hung up",
            paths=_commonest(recent.left_of),
        )


def outages(router: Router, recent: Span) -> Iterator[Problem]:
    wanted = [backend for backend in router.backends if not backend.settings.draining]
    if not any(backend.expected for backend in wanted):
        yield Problem(
            "no_backend",
            True,
            "No backend is in service",
            "Start a backend, or resume one that is draining.",
            "A backend is in service again",
            paths=_commonest(recent.errors_of),
        )
    for backend in wanted:
        name = named(backend)
        if not backend.expected:
            advice = "Check that it runs and listens there" if backend.health.state is State.DOWN else "Look at its log"
            summary = f"{name} is out of service: {backend.problem or 'its health checks fail'}"
            detail = f"{advice}. It returns by itself once it answers."
            yield Problem("backend_down", False, summary, detail, f"{name} is back in service", backend)
        elif backend.standing.suspect:
            detail = "Its replies are errors, or come far too soon. If it really is that quick, give it the class fast."
            yield Problem("backend_suspect", False, f"{name} may be broken", detail, f"{name} seems sound", backend)


def queues(router: Router, recent: Span) -> Iterator[Problem]:
    if router.admission.overload.since is not None:
        waiting = len(router.waiting) + sum(map(queued_at, router.backends))
        yield Problem(
            "overload",
            True,
            "The fleet is overloaded",
            f"More requests come than the backends can serve, and {waiting} wait. Add backends, or send less.",
            "The overload is over",
            size=waiting,
            measure=f"{waiting:,} waited",
            paths=_commonest(recent.requests_of),
        )
        return
    for backend in router.backends:
        if (waiting := queued_at(backend)) >= max(_FEWEST_QUEUED, _LONG_QUEUE * backend.place.slots):
            yield Problem(
                "backend_queue",
                False,
                f"Requests queue at {named(backend)}",
                f"{waiting} wait there. It may have slowed, or be tied to sessions or other senders.",
                f"{named(backend)} has caught up",
                backend,
                size=waiting,
                measure=f"{waiting:,} waited",
            )


def slowdown(router: Router, recent: Span) -> Iterator[Problem]:
    if router.shortfall.found:
        detail = "Look at what they share, such as a database or another service."
        yield Problem("slowed", False, "The backends have slowed together", detail, "The slowdown has settled")


CHECKS = (queues, departures, outages, slowdown)


def reload_failed(error: Exception) -> Problem:
    summary = "The last reload failed, so the old configuration is in force"
    detail = f"Correct this and reload again, or the next start will fail: {error}"
    return Problem("reload_failed", False, summary, detail, "The configuration is in order again")


def store_lost(reason: str) -> Problem:
    detail = f"{reason} Requests are still served, but more slowly. Check the store."
    return Problem("store_lost", False, "The store is lost", detail, "The store works again")


def pods_not_followed(service: str, reason: str) -> Problem:
    detail = f"Requests go to the pods that were last seen, and changes are missed. The cause: {reason}."
    return Problem("discovery", False, f"The pods of {service} cannot be followed", detail, "Pods are followed again")


DRAINING = Problem(
    "draining", True, "This dispatcher is stopping", "It finishes its requests, and takes no new ones.", ""
)
