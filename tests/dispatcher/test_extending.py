"""A filter and a term of the score, each added without touching the router."""

from paceline_dispatcher.routing.choosing import filters, scores
from weather.clients import Clients
from weather.clock import simulated
from weather.dispatcher import Dispatcher
from weather.servers import Server


def spare_the_first(need, backends):
    """It is used only while no other is healthy."""
    others = [backend for backend in backends if backend.endpoint.port != 0]
    return others if any(backend.healthy for backend in others) else backends


def the_first_is_far_away(job, backend, setting, now):
    return 0.25 * (backend.endpoint.port == 0)


@simulated
async def test_a_filter_holds_for_new_waiting_and_retried_requests(monkeypatch):
    monkeypatch.setattr(filters, "FILTERS", [*filters.FILTERS, spare_the_first])
    backup, main = servers = [Server(0.02), Server(0.1)]
    async with Dispatcher(servers, 1).running() as dispatcher:
        clients = Clients(dispatcher, 1)
        await clients.loop(20, 10)
        assert (backup.arrivals, main.arrivals) == (0, len(clients.requests))
        main.stop()
        await clients.loop(20, 2)
    assert backup.arrivals > 50
    assert clients.share_served() == 1


@simulated
async def test_a_term_turns_requests_away_unless_the_others_are_worse(request):
    scores.TERMS.append(the_first_is_far_away)
    request.addfinalizer(scores.TERMS.pop)
    far, near = servers = [Server(0.05, slots=2), Server(0.1, slots=2)]
    async with Dispatcher(servers, 1, slots=2).running() as dispatcher:
        clients = Clients(dispatcher, 1, cv2=0)
        await clients.loop(4, 5)
        assert far.arrivals > near.arrivals
        before = far.arrivals
        await clients.loop(1, 10)
    assert far.arrivals - before < 3
