"""Single decisions of routing, retrying and planning, each at the point where it tips. Most run in simulated time."""

import asyncio
from dataclasses import replace

import pytest
from pytest import approx

from paceline_dispatcher.planning import solver as solver_module
from paceline_dispatcher.planning.decider import Decider, Mode
from paceline_dispatcher.planning.estimator import Estimator
from paceline_dispatcher.planning.live import TICK_S, LivePlanner
from paceline_dispatcher.planning.questions import Answer, Question
from paceline_dispatcher.planning.solver import Solver
from paceline_dispatcher.routing.hosts import reports
from paceline_dispatcher.routing.job import ORDINARY
from paceline_dispatcher.routing.outcome import FAILED, SERVED, UNREACHABLE
from paceline_dispatcher.settings.policy import PolicySettings
from paceline_planner import Fleet, Goal, Group, Plan, System, finite
from paceline_workers.report import LoadReport
from support import until
from support.simulated import Ticket, World
from support.sockets import then_close

FLEET = Fleet.from_ratio(4, 16, 5).scaled(0.1)
TUNED = Plan("jsq", 2, 2, 0.123, 0.456)  # no rule of thumb gives this one


def equals(count, policy="sed"):
    return World(Fleet((Group(count, 1.0),)), Plan(policy, 0, 0))


def submit(world, need=ORDINARY):
    """A list that gets the job's lease, once it has one."""
    leases = []
    ticket = Ticket(leases.append, world.router.classes.other)
    ticket.need = need
    world.router.submit(ticket)
    return leases


def submit_to(world, backend):
    return submit(world, ORDINARY._replace(avoid=frozenset(world.backends) - {backend}, retry=True))


def end_one(world, backend, outcome):
    submit_to(world, backend)[0].release(outcome)


def restore(world, backend):
    world.advance(backend.health.ejected_until)
    assert not backend.healthy
    world.router.checked(backend, None)
    assert backend.healthy


# The queue.


def test_a_slow_backend_is_used_once_the_queue_passes_its_threshold():
    world = World(Fleet.from_times(1, 1, 1.0, 5.0), Plan("hold", patience=1))
    used = []
    for _ in range(6):
        submit(world)
        used.append((world.backends[1].load.sent, len(world.router.waiting)))
    assert used == [(0, 0), (0, 1), (0, 2), (0, 3), (0, 4), (1, 4)]


def test_a_job_that_cannot_move_is_passed():
    world = equals(2, "hold")
    busy = submit(world)[0].backend
    stuck, following = submit_to(world, busy), submit(world)
    assert (len(stuck), len(following)) == (0, 1)


def test_a_retry_goes_before_requests_that_have_waited_longer():
    world = equals(2, "hold")
    (first,), _, older = submit(world), submit(world), submit(world)
    world.advance(1)
    retry = submit_to(world, first.backend)
    first.release(SERVED)
    assert (len(retry), len(older)) == (1, 0)


@pytest.mark.parametrize("p_slow", [0, 0.3, 1])
def test_an_idle_slow_backend_is_taken_with_probability_p_slow(p_slow):
    world = World(Fleet.from_ratio(1, 1, 5), Plan("jsq", 1, 1, 1, p_slow))
    submit(world)
    for _ in range(2000):
        submit(world)[0].release(SERVED)
    assert world.backends[1].load.sent / 2000 == approx(p_slow, abs=0.03)


# Health.


@pytest.mark.parametrize(("down", "ejected"), [(3, True), (4, False)])
def test_failures_eject_only_while_a_third_of_the_fleet_is_left(down, ejected):
    world = equals(6)
    for backend in world.backends[:down]:
        end_one(world, backend, UNREACHABLE)
    for _ in range(15):
        end_one(world, world.backends[-2], SERVED)
        end_one(world, world.backends[-1], FAILED)
    assert world.backends[-1].healthy != ejected


def test_the_back_off_doubles_up_to_its_limit_and_is_forgiven():
    world, pauses_s = equals(2), []
    backend = world.backends[0]
    for healthy_s in (20, 20, 20, 20, 20, 20, 100):
        world.advance(world.now + healthy_s)
        end_one(world, backend, UNREACHABLE)
        pauses_s.append(backend.health.ejected_until - world.now)
        restore(world, backend)
    assert pauses_s == [1, 2, 4, 8, 16, 30, 1]


@pytest.mark.parametrize(("back_for_s", "share"), [(0, 0.1), (5, 0.5), (10, 1)])
def test_a_returned_backend_takes_a_growing_share(back_for_s, share):
    world = World(Fleet.from_ratio(1, 1, 5), Plan("sed", 0, 0))
    fast = world.backends[0]
    end_one(world, fast, UNREACHABLE)
    restore(world, fast)
    world.advance(world.now + back_for_s)
    for _ in range(2000):
        submit(world)[0].release(SERVED)
    assert fast.load.sent / 2000 == approx(share, abs=0.03)


@pytest.mark.parametrize(("retries", "sent"), [(0, 1), (2, 3)])
async def test_a_request_is_retried_only_so_often(rig, retries, sent):
    origins = [await rig.origin(then_close(b"")) for _ in range(5)]
    await rig.dispatcher(*origins, load_source="local", limits={"retries": retries})
    assert await rig.statuses(1) == [502]
    assert sum(len(origin.heads) for origin in origins) == sent


# Load reports.


@pytest.mark.parametrize(("ours_now", "total"), [(0, 3), (2, 5), (4, 7)])
def test_a_report_is_corrected_by_what_we_did_since_asking(ours_now, total):
    world = equals(1)
    (backend,) = world.backends
    world.router.traffic.shared = True
    for _ in range(ours_now):
        submit(world)
    reports.reported(world.router, backend, LoadReport(5), own=2, finished=0, probed=False)
    assert (backend.load.others, backend.load.total) == (3, total)


# Planning.


def planning(load, **settings):
    """A world that has run at this load for 20 s, with its decider and estimator."""
    world = World(FLEET, Plan())
    estimator = Estimator(world.router)
    decider = Decider(PolicySettings(**settings), world.router, estimator)

    def tick():
        decider.tick()
        world.at(world.now + TICK_S, tick)

    decider.review()
    world.at(TICK_S, tick)
    run(world, load)
    return world, decider, estimator


def run(world, load):
    rate_per_s = load * FLEET.capacity_per_s
    world.run(rate_per_s, round(20 * rate_per_s))


def test_the_question_has_the_measured_load_and_the_answer_stays_in_force():
    world, decider, _ = planning(0.5, policy="jsq")
    question = decider.question()
    assert (question.system.load, question.plan) == (approx(0.5, rel=0.15), None)
    decider.take(Answer(TUNED))
    run(world, 0.5)
    assert world.router.plan == TUNED


def test_a_change_of_load_outdates_the_plan():
    world, decider, _ = planning(0.3, policy="jsq")
    decider.question()
    decider.take(Answer(TUNED))
    assert not decider.outdated
    run(world, 0.6)
    assert decider.outdated


def test_overload_brings_the_safe_plan_without_asking():
    world, decider, _ = planning(0.5, policy="jsq")
    decider.take(Answer(TUNED))
    run(world, 1.5)
    assert decider.question() is None
    plan = world.router.plan
    assert (plan.p_fast, plan.p_slow) == (approx(FLEET.fast_share(), abs=0.05), 1)


def test_a_change_of_fleet_brings_the_safe_plan_at_once():
    world, decider, _ = planning(0.5, policy="jsq")
    decider.take(Answer(TUNED))
    decider.take_backends({backend: backend.settings for backend in world.backends[1:]})
    assert (decider.answer, world.router.plan.p_slow) == (None, 1)


@pytest.mark.parametrize("fleet_changes", [False, True])
async def test_an_answer_made_for_another_situation_is_dropped(fleet_changes):
    live = LivePlanner(PolicySettings(policy="jsq"))
    world, live.decider, _ = planning(0.5, policy="jsq")
    asked = []

    async def ask(question):
        asked.append(question)
        if fleet_changes:
            live.decider.take_backends({backend: backend.settings for backend in world.backends[1:]})
        return Answer(TUNED)

    live.solver.ask = ask
    task = asyncio.create_task(live.keep_planning())
    live.tick()
    await until(lambda: asked)
    task.cancel()
    await asyncio.wait([task])
    assert (world.router.plan == TUNED) != fleet_changes


@pytest.mark.parametrize(("probed", "mode"), [(True, Mode.PROBING), (False, Mode.COUNTING)])
def test_auto_stops_holding_while_others_send(probed, mode):
    world, decider, _ = planning(0.5)
    router = world.router
    assert (decider.mode, router.holding, decider.question().system.dispatchers) == (Mode.ALONE, True, 1)
    decider.reported(world.backends[0], LoadReport(10**6), 0, 0, probed)
    assert (decider.mode, router.plan.policy, router.plan.d_fast > 0) == (mode, "sed", probed)
    assert decider.question().system.dispatchers == 2


def test_a_pause_does_not_count_as_network_delay():
    _, decider, estimator = planning(0.5)
    for trip_s in [0.002] * 19 + [1.0]:
        estimator.probing.answered(trip_s)
    estimator.tick(by_label=False)
    assert decider.question().system.delay_s == approx(0.002)


KEPT = Question(System.at_load(FLEET, 0.5), Goal("jsq"), "finite")


@pytest.mark.parametrize(
    ("change", "suits"),
    [
        ({"system": System.at_load(FLEET, 0.52)}, True),
        ({"system": System.at_load(FLEET.scaled(10), 0.5)}, True),
        ({"system": System.at_load(FLEET, 0.6)}, False),
        ({"system": System.at_load(Fleet.from_ratio(4, 16, 10), 0.5)}, False),
        ({"system": System.at_load(Fleet.from_ratio(8, 32, 5), 0.5)}, False),
        ({"goal": Goal("jiq")}, False),
    ],
    ids=["near load", "slower throughout", "far load", "other speeds", "other size", "other policy"],
)
def test_a_refined_plan_is_recalled_only_for_a_like_question(monkeypatch, change, suits):
    monkeypatch.setattr(finite, "best_plan", lambda *_, **__: TUNED)
    monkeypatch.setattr(solver_module, "forecast", lambda *_: ("a prediction", None))
    solver = Solver()
    solver._refine(KEPT)
    answer = solver.answer(replace(KEPT, **change))
    assert (answer.refined, answer.plan == TUNED) == (suits, suits)
