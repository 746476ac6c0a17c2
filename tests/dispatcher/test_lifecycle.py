"""The lifecycle with the real router, a host that only takes notes, and no sockets."""

from collections import Counter
from types import SimpleNamespace

import pytest

from paceline_dispatcher.lifecycle.ledger import Entry, Ledger
from paceline_dispatcher.lifecycle.request import ENDED, Break, Lifecycle, Repeat
from paceline_dispatcher.overview.board import Board
from paceline_dispatcher.routing.job import ORDINARY, Level
from paceline_dispatcher.routing.outcome import ABANDONED, DECLINED, FAILED, SERVED, UNREACHABLE
from paceline_dispatcher.routing.traffic.measurements import Measurements
from paceline_planner import Fleet, Plan
from support.simulated import World

pytestmark = pytest.mark.uncompiled

GET = Repeat(possible=True, harmless=True, wanted=True)
POST = GET._replace(harmless=False)


class Host:
    client = fingerprint = None
    level = Level.NORMAL
    entry = Entry(b"peer", b"GET", b"/")

    def __init__(self):
        self.backends = []
        self.told = None

    def connect(self, lease):
        self.backends.append(lease.backend)

    def let_go(self):
        pass

    def refuse(self, status, reason):
        self.told = status

    def cut(self, status):
        self.told = "cut"


class Scene(World):
    """Two backends with one slot each."""

    def __init__(self):
        super().__init__(Fleet.from_times(1, 1, 0.1, 0.11), Plan("hold"))
        self.measurements, self.counts = Measurements(), Counter()
        self.lines, self.outcomes = [], []
        self.ledger = Ledger(self.router, Board(self.router, self.measurements), self.counts)
        self.ledger.log = SimpleNamespace(write=lambda response_s, fields: self.lines.append(fields))
        self.ledger.most_retries, self.ledger.retry_budget = 1, 0.2
        released = self.router.released

        def note(lease, outcome, now):
            self.outcomes.append(outcome)
            released(lease, outcome, now)

        self.router.released = note

    def ask(self, need=ORDINARY, inquiry=None):
        host = Host()
        driver = SimpleNamespace(router=self.router, submit=self.router.submit)
        life = Lifecycle(host, driver, self.ledger, self.router.classes.other, need, self.now)
        life.inquiry = inquiry
        life.submit()
        return life, host

    def send(self, **options):
        life, host = self.ask(**options)
        life.sent(self.now)
        return life, host

    @property
    def slots_taken(self):
        return sum(backend.load.working for backend in self.backends)

    def logged(self, *names):
        return [tuple(line[name] for name in names) for line in self.lines]


@pytest.fixture
def scene():
    return Scene()


def inquiry(reading_prompt=False):
    return SimpleNamespace(
        reading_prompt=reading_prompt, widened=lambda need: need._replace(among=None), close=lambda: None
    )


@pytest.mark.parametrize(("status", "outcome"), [(200, SERVED), (404, DECLINED), (503, FAILED)])
def test_a_reply_is_recorded_once_and_timed_only_if_it_is_a_success(scene, status, outcome):
    life, host = scene.send()
    scene.advance(0.25)
    life.replied(status, scene.now)
    life.finish(status)
    life.left(delivered=True)
    life.give_up(503, "too late")
    assert (scene.outcomes, scene.slots_taken, host.told) == ([outcome], 0, None)
    assert scene.logged("status", "error") == [(status, None)]
    assert scene.measurements.recent(scene.now, 60).mean_s == (0.25 if outcome is SERVED else None)


def test_a_silent_stream_gives_up_its_slot_until_events_follow_one_another(scene):
    life, _ = scene.send()
    life.check_silence(10.0, held_up=False)
    assert scene.slots_taken == 1  # silence before a reply is work
    life.replied(200, 10.0)
    life.received(b": ping\n\n", 19.9)
    life.check_silence(20.0, held_up=False)
    assert scene.slots_taken == 0
    life.received(b"data: a\n\n", 21.0)
    assert scene.slots_taken == 0
    life.received(b"data: b\n\n", 21.1)
    assert scene.slots_taken == 1


def test_silence_before_the_first_token_is_work(scene):
    life, _ = scene.send(inquiry=inquiry(reading_prompt=True))
    life.replied(200, 0.0)
    life.check_silence(10.0, held_up=False)
    assert scene.slots_taken == 1


def test_a_slow_upload_has_no_slot_until_it_ends(scene):
    life, _ = scene.send()
    life.check_silence(0.1, held_up=True)
    assert scene.slots_taken == 1
    life.check_silence(1.0, held_up=True)
    assert scene.slots_taken == 0
    life.uploaded(2.0)
    assert scene.slots_taken == 1


def test_a_client_that_leaves_the_queue_reaches_no_backend(scene):
    asked = [scene.ask() for _ in range(8)]
    life, host = asked[-1]
    assert life in scene.router.waiting
    life.left(delivered=False)
    assert life not in scene.router.waiting
    assert (host.backends, host.told, scene.logged("status", "backend")) == ([], "cut", [(499, None)])


def test_work_that_a_client_left_behind_keeps_its_slot_while_it_is_watched(scene):
    life, _ = scene.send()
    watched = []
    life.left(delivered=True, watch=watched.append)
    assert (life.phase, scene.slots_taken, watched[0].backend.load.leftovers) == (ENDED, 1, 1)
    assert (scene.outcomes, scene.logged("status")) == ([], [(499,)])


@pytest.mark.parametrize("delivered", [True, False])
def test_work_that_cannot_be_watched_is_released_without_blame(scene, delivered):
    life, _ = scene.send()
    life.left(delivered)
    assert (scene.outcomes, scene.slots_taken) == ([ABANDONED], 0)
    assert scene.router.admission.overload.clients_left == delivered


def test_a_request_that_did_not_arrive_goes_to_another_backend(scene):
    life, host = scene.ask()
    life.unreached(UNREACHABLE, POST)
    life.sent(0.0)
    life.replied(200, 0.0)
    life.finish(200)
    assert (len(set(host.backends)), scene.outcomes) == (2, [UNREACHABLE, SERVED])
    assert (scene.counts["retries"], scene.logged("status", "retries")) == (1, [(200, 1)])


@pytest.mark.parametrize(
    ("repeat", "backends", "told"),
    [(GET, 2, None), (POST, 1, 502), (GET._replace(possible=False), 1, 502), (GET._replace(wanted=False), 1, "cut")],
)
def test_a_request_that_may_have_run_is_repeated_only_if_that_is_safe_and_wanted(scene, repeat, backends, told):
    life, host = scene.send()
    assert life.broke("it closed", Break.RECEIVED, repeat) is None
    assert (len(set(host.backends)), host.told, scene.outcomes) == (backends, told, [FAILED])


def test_the_last_failure_is_the_answer_when_no_backend_is_left(scene):
    scene.ledger.most_retries = 5
    life, host = scene.send()
    life.broke("it closed", Break.RECEIVED, GET)
    life.sent(0.0)
    life.timed_out(GET)
    assert (host.told, scene.logged("status", "retries")) == (504, [(504, 2)])


def test_a_connection_closed_under_us_is_replaced_twice_and_blames_nobody(scene):
    life, host = scene.send()
    for _ in range(2):
        assert life.broke("it closed", Break.CROSSED, GET).backend is host.backends[0]
        life.sent(0.0)
    assert life.broke("it closed", Break.CROSSED, GET) is None
    assert (host.told, scene.outcomes) == (502, [ABANDONED])


@pytest.mark.parametrize(("status", "outcome"), [(200, FAILED), (101, SERVED)])
def test_a_reply_that_has_begun_is_cut_and_never_repeated(scene, status, outcome):
    life, host = scene.send()
    life.replied(status, 0.0)
    life.broke("it closed", Break.RECEIVED, GET)
    assert (len(host.backends), host.told, scene.outcomes) == (1, "cut", [outcome])
    assert scene.logged("status", "error") == [(status, "it closed")]


def test_a_stranded_request_turns_to_its_second_choice(scene):
    nowhere = ORDINARY._replace(among=frozenset())
    (_, plain), (_, widened) = scene.ask(nowhere), scene.ask(nowhere, inquiry())
    scene.advance(60.0)
    assert (plain.told, widened.told, len(widened.backends)) == (503, None, 1)


def test_a_hosts_own_retry_counts_against_the_backend_that_was_chosen(scene):
    life, _ = scene.send()
    life.rerouted(1, None)
    life.end(200, None)
    assert (scene.outcomes, scene.counts["retries"]) == ([FAILED], 1)
    assert scene.logged("backend", "retries") == [(None, 1)]
