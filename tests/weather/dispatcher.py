"""The real lifecycle, driver, router, learner and decider. Only what crosses a socket or a pipe is simulated."""

import asyncio
import contextlib
import math

from paceline_dispatcher.admin.status import Reported, whole_status
from paceline_dispatcher.learning.learner import Learner
from paceline_dispatcher.lifecycle.ledger import Ledger
from paceline_dispatcher.lifecycle.request import ENDED, Break, Lifecycle, Repeat
from paceline_dispatcher.planning.driver import Driver
from paceline_dispatcher.planning.forecast import forecast
from paceline_dispatcher.planning.questions import Answer
from paceline_dispatcher.planning.sizing import Sizer
from paceline_dispatcher.routing.fleet.backend import Backend, Endpoint, Settings
from paceline_dispatcher.routing.health import silence
from paceline_dispatcher.routing.hosts import reports
from paceline_dispatcher.routing.job import Level, need_of
from paceline_dispatcher.routing.outcome import ABANDONED, UNREACHABLE
from paceline_dispatcher.settings import tomlfile
from paceline_dispatcher.settings.config import Config
from weather.clock import OUTSIDE
from weather.invariants import Watcher
from weather.network import TRIP_S, Balancer
from weather.servers import BROKEN

_POLL_S = 0.5
_STARTING_S = 1.0  # for the learner's process
_LEARNING_S = 0.003  # of a slow processor's time for each backend, which decides how often the learner is asked


class InProcess:
    """Stands for a planning process. `start` gives the function that answers."""

    pid = None

    def __init__(self, start):
        self._start = start
        self._answer = None
        self.killed = False
        self.late_s = 0.0  # with each answer

    async def ask(self, question):
        if self.killed:
            self.killed, self._answer = False, None
            raise EOFError
        await asyncio.sleep(0.01 if self._answer else _STARTING_S)
        if self.late_s:
            await (asyncio.Future() if self.late_s == math.inf else asyncio.sleep(self.late_s))
        self._answer = self._answer or self._start()
        return self._answer(question)

    async def close(self):
        pass


def _learner():
    learner = Learner()
    return lambda batch: learner.learn(batch)._replace(took_s=_LEARNING_S * len(batch.evidence))


class Exchange:
    """A host of the real lifecycle, as the relay is."""

    def __init__(self, dispatcher, request):
        self._dispatcher = dispatcher
        self._request = request
        self._leftover = None
        self._hung_up = False
        self._now = dispatcher.router.clock
        self.client = request.client
        self.level = dispatcher.level_of(request)
        self.fingerprint = hash((request.client, request.name, request.size))

    def begin(self):
        dispatcher = self._dispatcher
        kind = dispatcher.router.classes.of(self._request.name)
        self._life = Lifecycle(self, dispatcher, dispatcher.ledger, kind, need_of(kind), self._now())
        self._life.submit()

    def connect(self, lease):
        dispatcher = self._dispatcher
        self._server = dispatcher.servers[lease.backend]
        dispatcher.watcher.connected(self._request, self._server, self._hung_up)
        if self._server.stopped:
            return dispatcher.travel(dispatcher.process.run, self._unreached)
        self._life.sent(self._now())
        dispatcher.forward(self._request, self._server, self._replied)

    def let_go(self):
        if self._life.lease and not self._leftover:
            self._dispatcher.watcher.disconnected(self._request, self._server)

    def refuse(self, status, reason):
        self._request.answer(status)

    def cut(self, status):
        pass

    @property
    def _repeat(self):
        return Repeat(possible=True, harmless=True, wanted=not self._request.status_seen)

    def _unreached(self):
        if self._life.phase is not ENDED:
            self._life.unreached(UNREACHABLE, self._repeat)

    def _replied(self, status):
        if self._life.phase is ENDED:
            if self._leftover and status != BROKEN:
                self._leftover.answered(status, self._now())
            self._end_leftover(cut_off=False)
        elif status == BROKEN:
            self._life.broke("the backend closed the connection", Break.RECEIVED, self._repeat)
        else:
            self._life.replied(status, self._now())
            self._life.finish(status)
            self._request.answer(status)

    def hang_up(self):
        self._hung_up = True
        self._life.left(delivered=True, watch=self._watch)

    def _watch(self, lease):
        self._leftover = lease
        closes = self._server.closes and not self._server.frozen
        kept_s = 0 if closes else lease.sent_at + self._dispatcher.config.timeouts.reply_header - self._now()
        closing = self._dispatcher.process.run, self._end_leftover, True
        self._closing = asyncio.get_running_loop().call_later(kept_s + TRIP_S, *closing, context=OUTSIDE)

    def _end_leftover(self, cut_off):
        lease, self._leftover = self._leftover, None
        if lease:
            self._closing.cancel()
            self._dispatcher.watcher.disconnected(self._request, self._server)
            lease.release(ABANDONED, cut_off)


class Dispatcher(Driver, Balancer):
    """`plan` stands for the solver's choice, and may be changed. While it is None, the solver gives the safe plan."""

    level_of = staticmethod(lambda request: Level.NORMAL)
    kinds = staticmethod(lambda server: ())

    def __init__(self, servers, seed, plan=None, clock=None, **settings):
        Driver.__init__(self, tomlfile.validate(Config, settings), clock or asyncio.get_running_loop().time)
        Balancer.__init__(self, seed)
        self.router.rng.seed(seed)
        self.ledger = Ledger(self.router, self.live.board, self.live.counts)
        self.ledger.most_retries = self.config.limits.retries
        self.ledger.retry_budget = self.config.limits.retry_budget
        self.plan = plan
        self.predicts = False
        self.sharing = None
        self.dispatchers = [self]
        self.servers = {}
        self.watcher = Watcher(self)
        self.live.learner = InProcess(_learner)
        self.live.solver = InProcess(lambda: self._solve)
        self.live.sizer = InProcess(lambda: Sizer().answer)
        self._drained = set()
        self.jobs = [self.live.run, self._watch]
        self._reload(servers, (), self.config.slots)

    def _solve(self, question):
        system = question.system
        plan = self.plan or question.goal.first_plan(system.fleet, system.load, alone=True)
        predicted = forecast(system, plan, question.seen, question.measured) if self.predicts else ()
        return Answer(plan, False, None, *predicted)

    def reload(self, added=(), drained=(), slots=None):
        self.process.run(self._reload, added, drained, slots)

    def _reload(self, added, drained, slots):
        for server in added:
            self.servers[Backend(Endpoint("", "backend", len(self.servers)))] = server
        self._drained.update(drained)
        self.watcher.slots = slots
        self.take_settings(self.config)
        settings = {
            backend: Settings(slots=slots, draining=server in self._drained, kinds=self.kinds(server))
            for backend, server in self.servers.items()
        }
        self.live.decider.take_backends(settings)

    def _changed(self, backend):
        super()._changed(backend)
        self.watcher.changed(backend)

    def status(self):
        return whole_status([Reported(self.live, sharing=self.sharing)])

    def send(self, request):
        """Returns how to hang up."""
        self.watcher.arrived(request)
        exchange = Exchange(self, request)
        self.process.run(exchange.begin)
        return lambda: self.process.run(exchange.hang_up)

    def gather(self, backends, then):
        def answered():
            for backend in backends:
                self._report(backend)
            then()

        self.travel(self.travel, self.process.run, answered)

    def _report(self, backend):
        server = self.servers[backend]
        if not server.answers_checks:
            reports.late(self.router, backend)
        elif not server.stopped:
            self.live.decider.reported(backend, server.report(), backend.load.own, backend.load.finished, True)

    def _check(self, backend, silent_for):
        server, health, now = self.servers[backend], backend.health, self.router.clock()
        if server.answers_checks:
            silent_for.pop(backend, None)
            silence.asked(backend, True)
        elif backend.silence.overdue and now > silent_for.setdefault(backend, now) + silence.hung_after_s(backend):
            silence.asked(backend, False)
        due = backend.healthy or self.router.clock() >= health.ejected_until or self.router.waiting.stranded
        problem = "it cannot be reached" if server.stopped else None
        if due:
            self.router.checked(backend, problem, reached=not problem)

    async def _watch(self):
        silent_for = {}
        while True:
            for backend, server in self.servers.items():
                self._check(backend, silent_for)
                if server.reports:
                    self._report(backend)
            self.watcher.observe()
            await asyncio.sleep(_POLL_S)

    @contextlib.asynccontextmanager
    async def running(self):
        tasks = [self.process.run(asyncio.create_task, job()) for job in self.jobs]
        for task in tasks:
            task.add_done_callback(lambda task: task.cancelled() or task.result())
        try:
            yield self
        finally:
            for task in tasks:
                task.cancel()
