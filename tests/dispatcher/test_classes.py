"""Request classes: how they are named and bounded, what is learned of them, and who goes first."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from paceline_dispatcher.routing.job import ORDINARY, need_of
from paceline_dispatcher.routing.traffic.classes import Classes, RequestClass, name_of
from paceline_planner import Fleet, Goal, Group, Plan, Sizes, System, lanes
from paceline_planner.simulator import simulate
from support import until
from support.learning import Site
from support.simulated import Ticket, World
from support.sockets import HOLD, OK, Gate, request

MIX = ((0.85, 0.1), (0.15, 6.1))
FLEET = Fleet((Group(3, 0.06), Group(9, 0.3)))


@pytest.mark.parametrize(
    ("target", "path"),
    [
        ("/users/42/avatar?size=2", "/users/{id}/avatar"),
        ("/users/42/", "/users/{id}"),
        ("/o/3F2504E0-4F89-11D3-9A0C-0305E82C3301/items/7", "/o/{id}/items/{id}"),
        ("/blob/9fceb02d0ae598e95dc970b74767f19372d61af8.json", "/blob/{id}.json"),
        ("/img/123.png", "/img/{id}.png"),
        ("/day/2026-01-31", "/day/{id}"),
        ("/u/01ARZ3NDEKTSV4RRFFQ69G5FAV", "/u/{id}"),
        ("/v1/chat/completions", "/v1/chat/completions"),
        ("/oauth2/s3/deadbeef", "/oauth2/s3/deadbeef"),
        ("/", "/"),
    ],
)
def test_identifiers_are_folded(target, path):
    assert name_of(b"GET", target.encode()) == f"GET {path}"


def test_a_flood_of_paths_is_bounded_and_leaves_room_for_a_real_one():
    classes = Classes()
    for n in range(20_000):
        classes.of(f"GET /x{n}")
        if n > 5000 and n % 10 == 0:
            classes.of("GET /real")
        if n % 500 == 0:
            classes.update()
    assert len(classes.by_name) <= 64
    assert classes.by_name["GET /real"].requests > 1000
    assert len(name_of(b"GET", b"/" + b"x" * 60_000)) < 200


def kind_of(cost):
    return RequestClass("", cost=cost, lane_cost=lanes.COSTS[lanes.lane(cost)])


def ticket(granted, kind=None, saves_s=0.0, **need):
    job = Ticket(granted)
    job.kind = kind or job.kind
    job.need, job.saves_s = need_of(job.kind)._replace(**need), saves_s
    return job


@pytest.mark.parametrize("patience", [0, 0.5])
def test_the_simulator_orders_classes_the_same_way_request_by_request(patience):
    fleet, plan = Fleet((Group(1, 0.2, 2), Group(1, 0.7), Group(1, 1.5, 3))), Plan("hold", patience=patience)
    mix = ((0.6, 0.1), (0.3, 1.0), (0.1, 6.4))
    rng, world, kinds = np.random.default_rng(1), World(fleet, plan), [kind_of(cost) for _, cost in mix]
    arrivals_s = np.cumsum(rng.exponential(1.25 / fleet.capacity_per_s, 4000))
    classes = rng.choice(3, 4000, p=[share for share, _ in mix])
    sizes = rng.exponential(size=4000) * np.array(mix)[classes, 1]
    responses_s, simulated_s = [[] for _ in sizes], np.zeros(4000)
    for index, at in enumerate(arrivals_s):
        world.advance(at)
        world.submit(sizes[index], responses_s[index], kinds[classes[index]])
    world.finish()
    system = replace(System.at_load(fleet, 0.8), classes=mix)
    simulate(system, plan, arrivals_s=arrivals_s, sizes=sizes, classes=classes, responses_s=simulated_s)
    assert np.ravel(responses_s) == approx(simulated_s)


def test_drawn_classes_against_mg1():
    system = System(Fleet((Group(1, 1.0),)), 0.5, Sizes.of("constant"), classes=((0.75, 0.5), (0.25, 2.5)))
    result = simulate(system, Plan("random"), 2_000_000)
    assert system.unclassed.sizes.cv2 == approx(0.75)
    assert result.mean_s == approx(1 + 0.5 * 1.75, abs=2 * result.intervals_s["mean"])


@pytest.mark.slow
def test_costs_are_learned_and_pay():
    site = Site(FLEET)
    site.run(0.8 * FLEET.capacity_per_s, 6000, MIX)
    responses_s, blind_s = site.finish(), np.zeros(6000)
    system = System.at_load(FLEET, 0.8)
    plan = Goal("hold").first_plan(FLEET, 0.8)
    simulate(system, plan, arrivals_s=site.arrivals_s, sizes=site.sizes, responses_s=blind_s)
    (dispatcher,) = site.dispatchers
    costs = [dispatcher.router.classes.by_name[f"GET /{n}"].cost for n in range(2)]
    assert costs == approx([0.1, 6.1], rel=0.2)
    assert [fit.curve.service_s for fit in dispatcher.fits] == approx([0.06] * 3 + [0.3] * 9, rel=0.2)
    assert 0.5 < responses_s[2000:].mean() / blind_s[2000:].mean() < 0.92


@pytest.mark.parametrize("seed", range(1, 4))
def test_what_was_measured_before_the_costs_were_known_is_soon_left_behind(seed):
    fleet = Fleet((Group(2, 0.1, 3), Group(3, 0.25, 3)))
    site = Site(fleet, seed)
    site.run(0.8 * fleet.capacity_per_s, 2500, MIX)
    capacity_per_s = sum(backend.capacity_per_s for backend in site.dispatchers[0].servers)
    assert capacity_per_s * np.mean(site.sizes) == approx(fleet.capacity_per_s, rel=0.15)


def test_classes_that_are_alike_are_treated_alike():
    site = Site(FLEET)
    site.run(0.8 * FLEET.capacity_per_s, 3000, [(1, 1)] * 10)
    assert {need_of(kind) for kind in site.dispatchers[0].router.classes.by_name.values()} == {ORDINARY}


@pytest.mark.slow
def test_a_backend_that_gets_the_costly_ones_is_not_rated_slow():
    site = Site(Fleet((Group(2, 0.05),)), sizes=Sizes.of("lognormal", 0.1))
    site.run(10, 1000, MIX)
    for _ in range(300):  # in turn, so one backend gets every costly request and the other every cheap one
        for index, (_, cost) in enumerate(MIX):
            site.submit(cost * site.draw_size(), f"GET /{index}")
            site.clock.advance(site.clock.now + 1)
    first, second = site.dispatchers[0].fits
    assert first.curve.service_s == approx(second.curve.service_s, rel=0.1)


def test_cheap_requests_overtake_but_a_costly_one_does_not_starve():
    world, order = World(Fleet((Group(1, 1.0),)), Plan("hold")), []
    cheap, costly = kind_of(0.1), kind_of(9)

    class Named(str):
        def append(self, _):
            order.append(self)

    world.submit(1, Named("first"))
    world.submit(9, Named("costly"), costly)
    for _ in range(1000):  # they alone would keep it busy for ever
        world.submit(0.1, Named("cheap"), cheap)
        world.advance(world.now + 0.09)
    world.finish()
    assert order.index("costly") == approx(100, abs=5)


@pytest.mark.parametrize("plan", [Plan("hold"), Plan("jsq"), Plan("sed", 0, 0), Plan("random")], ids=str)
def test_a_job_goes_only_to_backends_that_it_names(plan):
    world, leases = World(FLEET, plan), []
    among = frozenset(world.backends[2:5])
    for _ in range(20):
        world.router.submit(ticket(leases.append, among=among))
    assert {lease.backend for lease in leases} == among
    world.router.submit(ticket(leases.append))
    assert len(leases) == (4 if plan.rule.holds else 21)


@pytest.mark.parametrize(("saves_s", "stays"), [(0.5, False), (1.5, True)])
def test_a_preferred_backend_is_waited_for_only_when_that_pays(saves_s, stays):
    world, leases = World(Fleet((Group(2, 1.0),)), Plan("hold")), []
    world.router.submit(ticket(leases.append))
    home = leases[0].backend
    world.router.submit(ticket(leases.append, saves_s=saves_s, prefer=home))
    assert len(leases) == (1 if stays else 2)
    world.advance(4)  # the wait was misjudged
    assert [lease.backend is home for lease in leases] == [True, False]


@pytest.mark.parametrize(("other_s", "load", "stays"), [(1, 0.1, False), (1, 0.7, True), (1.5, 0.1, True)])
def test_redoing_work_counts_for_more_on_a_busy_fleet_and_a_slower_backend(other_s, load, stays):
    fleet = Fleet((Group(1, 0.99), Group(1, other_s)))
    world, leases = World(fleet, Plan("hold")), []
    world.router.estimates.known = True
    world.router.traffic.window.add(100, round(100 * load * fleet.capacity_per_s))
    world.router.arrange()
    world.router.submit(ticket(leases.append))
    world.router.submit(ticket(leases.append, saves_s=0.5, prefer=leases[0].backend))
    assert len(leases) == (1 if stays else 2)


@pytest.mark.parametrize(("method", "path"), [(b"GET", b"/v1/models"), (b"OPTIONS", b"/hi"), (b"GET", b"/healthz")])
async def test_a_request_that_costs_nothing_is_answered_while_every_slot_is_busy(rig, method, path):
    gate = Gate()
    origin, first = await rig.through(gate, slots=1, load_source="local", timeouts={"waiting": 20})
    second = await rig.client()
    for client in (first, second):
        client.send(HOLD)
    await until(lambda: gate.held and rig.dispatchers[0].status()["waiting"])
    assert await rig.statuses(3, request(method, path)) == [200] * 3
    assert (gate.held, len(origin.heads)) == (1, 4)


async def test_a_free_class_is_learned_and_shown(rig):
    gate = Gate()

    async def script(wire):
        if b" /report" not in wire.head:
            return await gate(wire)
        await asyncio.sleep(0.3)
        wire.send(OK)

    dispatcher = await rig.dispatcher(await rig.origin(script), slots=4, load_source="local", learning=True)

    async def shown():
        await asyncio.gather(*(rig.statuses(1, request(b"GET", b"/report/%d" % n)) for n in range(3)))
        await rig.statuses(5, request(b"GET", b"/avatar/7"))
        found = {each["name"]: each for each in dispatcher.status()["request_classes"]}
        return not found["GET /avatar/{id}"]["takes_slot"] and found

    report = (await until(shown, 120))["GET /report/{id}"]
    assert (report["share"], report["takes_slot"]) == (approx(3 / 8, abs=0.02), True)
    assert report["measured_mean_s"] > 0.29
    for _ in range(5):
        (await rig.client()).send(HOLD)
    await until(lambda: gate.held == 4)
    assert await rig.statuses(1, request(b"GET", b"/avatar/8")) == [200]


def test_a_class_that_was_taken_for_free_but_works_takes_slots_again():
    classes = Classes()
    kind = classes.of("GET /healthz")
    assert kind.free
    for _ in range(3):
        classes.served_free(kind, 1.0, 0.0)
    classes.take({kind.key: 0.001}, 1.0, 30.0)
    assert not kind.free
    classes.take({kind.key: 0.001}, 1.0, 90.0)
    assert kind.free
