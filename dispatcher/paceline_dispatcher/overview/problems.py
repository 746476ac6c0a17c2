"""What is wrong just now, in words for someone who has been paged. Each check is one function."""

from collections import Counter
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from paceline_dispatcher.overview.results import Span
from paceline_dispatcher.routing.fleet.backend import Backend, State
from paceline_dispatcher.routing.router import Router

_NOTABLE, _EMERGENCY = 0.01, 0.05  # shares of requests that fail
_FEWEST = 3  # errors or departures, for an emergency or a pattern
_MOSTLY = 0.9  # of errors, for one class or backend to be named as their source
_LEAVING = 0.2  # of requests. Some clients leave on any day
_LONG_QUEUE, _FEWEST_QUEUED = 2, 10  # times what a backend runs at once, and requests


class Problem(NamedTuple):
    key: tuple[str, Hashable]  # its kind, and what it is about
    emergency: bool
    summary: str
    detail: str  # and what to do
    over: str  # for the list of events


def named(backend: Backend) -> str:
    name, address = backend.settings.name, backend.endpoint.address
    return f"{name} ({address})" if name else address


def queued_at(backend: Backend) -> int:
    """Requests beyond what it is known to run at once."""
    return max(0, backend.load.total - backend.place.slots) if backend.limited else 0


def _where(recent: Span, several: bool) -> str:
    kinds: Counter[str] = Counter()
    backends: Counter[Backend | None] = Counter()
    for source, count in recent.sources.items():
        kinds[source.kind.name] += count
        backends[source.backend] += count
    most = _MOSTLY * recent.sources.total()
    (kind, of_kind), (backend, of_backend) = kinds.most_common(1)[0], backends.most_common(1)[0]
    what = f"They are requests for {kind}" if of_kind >= most else "They are of several paths"
    if of_backend < most:
        return f"{what}, on several backends. Look at what those share, such as their code or a database."
    if backend is None:
        return f"{what}, and no backend took them."
    return f"{what}, on {named(backend)}. Look at its log{', or drain it' * several}."


def errors(router: Router, recent: Span) -> Iterator[Problem]:
    share = recent.errors / (recent.requests or 1)
    broken_path = any(count >= _FEWEST > source.kind.timed for source, count in recent.sources.items())
    if share >= _NOTABLE or broken_path:
        amount = "All" if share == 1 else f"{min(share, 0.99):.0%} of" if share >= _NOTABLE else "Some"
        emergency = share >= _EMERGENCY and recent.errors >= _FEWEST
        where = _where(recent, len(router.backends) > 1)
        yield Problem(("errors", None), emergency, f"{amount} requests fail", where, "Requests no longer fail")


def departures(router: Router, recent: Span) -> Iterator[Problem]:
    if recent.clients_left >= max(_FEWEST, _LEAVING * recent.requests):
        summary = f"{recent.clients_left / recent.requests:.0%} of clients hang up before their reply"
        detail = "Replies take too long for those clients. Look for a queue, or a backend that holds many requests."
        yield Problem(("clients_left", None), True, summary, detail, "Clients wait for their replies again")


def outages(router: Router, recent: Span) -> Iterator[Problem]:
    wanted = [backend for backend in router.backends if not backend.settings.draining]
    if not any(backend.expected for backend in wanted):
        detail = "Start a backend, or resume one that is draining."
        yield Problem(("no_backend", None), True, "No backend is in service", detail, "A backend is in service again")
    for backend in wanted:
        if not backend.expected:
            name = named(backend)
            advice = "Check that it runs and listens there" if backend.health.state is State.DOWN else "Look at its log"
            summary = f"{name} is out of service: {backend.problem or 'its health checks fail'}"
            detail = f"{advice}. It returns by itself once it answers."
            yield Problem(("backend_down", backend), False, summary, detail, f"{name} is back in service")
        elif backend.standing.suspect:
            name = named(backend)
            detail = "Its replies are errors, or come far too soon. If it really is that quick, give it the class fast."
            yield Problem(("backend_suspect", backend), False, f"{name} may be broken", detail, f"{name} seems sound")


def queues(router: Router, recent: Span) -> Iterator[Problem]:
    if router.admission.overload.since is not None:
        waiting = len(router.waiting) + sum(map(queued_at, router.backends))
        detail = f"More requests come than the backends can serve, and {waiting} wait. Add backends, or send less."
        yield Problem(("overload", None), True, "The fleet is overloaded", detail, "The overload is over")
        return
    for backend in router.backends:
        if queued_at(backend) >= max(_FEWEST_QUEUED, _LONG_QUEUE * backend.place.slots):
            name = named(backend)
            detail = f"{queued_at(backend)} wait there. It may have slowed, or be tied to sessions or other senders."
            yield Problem(
                ("backend_queue", backend), False, f"Requests queue at {name}", detail, f"{name} has caught up"
            )


def slowdown(router: Router, recent: Span) -> Iterator[Problem]:
    if router.shortfall.found:
        detail = "Look at what they share, such as a database or another service."
        yield Problem(("slowed", None), False, "The backends have slowed together", detail, "The slowdown has settled")


CHECKS = (errors, queues, departures, outages, slowdown)  # among equally grave problems, the first is the headline


def reload_failed(error: Exception) -> Problem:
    summary = "The last reload failed, so the old configuration is in force"
    detail = f"Correct this and reload again, or the next start will fail: {error}"
    return Problem(("reload_failed", None), False, summary, detail, "The configuration is in order again")


def store_lost(reason: str) -> Problem:
    detail = f"{reason} Requests are still served, but more slowly. Check the store."
    return Problem(("store_lost", None), False, "The store is lost", detail, "The store works again")


DRAINING = Problem(
    ("draining", None), True, "This dispatcher is stopping", "It finishes its requests, and takes no new ones.", ""
)
