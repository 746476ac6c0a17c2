"""The real driver, router, learner and decider. Only what crosses a socket or a pipe is simulated."""

import asyncio
import contextlib
import random

from paceline_dispatcher.admin.status import status
from paceline_dispatcher.learning.learner import Learner
from paceline_dispatcher.planning.driver import Driver
from paceline_dispatcher.planning.questions import Answer
from paceline_dispatcher.routing.backend import Backend, Endpoint, Settings
from paceline_dispatcher.routing.ejection import hung_after_s
from paceline_dispatcher.routing.job import need_of
from paceline_dispatcher.routing.outcome import ABANDONED, UNREACHABLE, of_status
from paceline_dispatcher.settings import tomlfile
from paceline_dispatcher.settings.config import Config

_TRIP_S = 0.001
_POLL_S = 0.5
_STARTING_S = 1.0  # for the learner's process


class InProcess:
    """Stands for a planning process."""

    pid = None

    def __init__(self, answer):
        self._answer = answer
        self._delay_s = _STARTING_S

    async def ask(self, question):
        await asyncio.sleep(self._delay_s)
        self._delay_s = 0.01
        return self._answer(question)

    async def close(self):
        pass


class Exchange:
    """A request in the dispatcher, as the relay would carry it."""

    saves_s = 0.0

    def __init__(self, dispatcher, request):
        self._dispatcher = dispatcher
        self._request = request
        self._lease = None
        self.client = request.client
        self.fingerprint = hash((request.client, request.name, request.size))
        self.kind = dispatcher.router.classes.of(request.name)
        self.need = need_of(self.kind)

    def granted(self, lease):
        self._server = self._dispatcher.servers[lease.backend]
        if self._server.stopped:
            return self._dispatcher.travel(self._unreached, lease)
        self._lease = lease
        self._request.sent(self._server)
        travel = self._dispatcher.travel
        travel(self._server.serve, self._request, lambda status: travel(self._replied, status))

    def _unreached(self, lease):
        lease.release(UNREACHABLE)
        self.need = self.need.after(lease.backend, again=False)
        if not self._request.status_seen:
            self._dispatcher.submit(self)

    def refused(self, reason):
        self._request.end(503)

    def _replied(self, status):
        lease = self._lease
        if lease:
            self._lease = None
            lease.answered(status, self._dispatcher.router.clock())
            lease.release(ABANDONED if self._request.status_seen else of_status(status))
        if not self._request.status_seen:
            self._request.end(status)

    def hang_up(self):
        router = self._dispatcher.router
        router.cancel(self, client_left=True)
        if lease := self._lease:
            lease.orphan()
            kept_s = 0 if self._server.closes else lease.sent_at + 1.05 * hung_after_s(lease.backend) - router.clock()
            asyncio.get_running_loop().call_later(kept_s + _TRIP_S, self._close)

    def _close(self):
        lease, self._lease = self._lease, None
        if lease:
            lease.release(ABANDONED, cut_off=True)


class Dispatcher(Driver):
    """`plan` stands for the solver. Without it, the safe plans stay."""

    def __init__(self, servers, seed, plan=None, **settings):
        super().__init__(tomlfile.validate(Config, settings), asyncio.get_running_loop().time)
        self._rng = random.Random(f"network {seed}")
        self.router.rng.seed(seed)
        self.servers = {}
        self.accused = set()  # at any time
        learner = Learner()
        self.live.learner = InProcess(lambda lesson: learner.learn(lesson)._replace(took_s=0.0))
        self.live.solver = InProcess(lambda question: plan and Answer(plan))
        self.add(*servers)

    def add(self, *servers):
        for server in servers:
            self.servers[Backend(Endpoint("", "server", len(self.servers)))] = server
        self.live.decider.take_backends(dict.fromkeys(self.servers, Settings(slots=self.config.slots)))

    def _changed(self, backend):
        super()._changed(backend)
        if backend.conduct.accused:
            self.accused.add(backend)

    def status(self):
        return status(self.live)

    def travel(self, action, *arguments):
        asyncio.get_running_loop().call_later(_TRIP_S * self._rng.uniform(0.3, 0.7), action, *arguments)

    def send(self, request):
        """Returns how to hang up."""
        exchange = Exchange(self, request)
        self.submit(exchange)
        return exchange.hang_up

    def gather(self, backends, then):
        def answered():
            for backend in backends:
                self._report(backend)
            then()

        asyncio.get_running_loop().call_later(_TRIP_S, answered)

    def _report(self, backend):
        server = self.servers[backend]
        if server.frozen:
            self.router.report_late(backend)
        else:
            self.live.decider.reported(backend, server.report(), backend.load.own, backend.load.finished, True)

    def _check(self, backend, silent_for):
        now, health = self.router.clock(), backend.health
        if not self.servers[backend].frozen:
            silent_for.pop(backend, None)
            if health.silent or health.mute:
                self.router.ejection.asked(backend, True, now)
        elif health.silent and now > silent_for.setdefault(backend, now) + hung_after_s(backend, sure=True):
            self.router.ejection.asked(backend, False, now)
        problem = "it cannot be reached" if self.servers[backend].stopped else None
        if self.router.ejection.checked(backend, problem, now, reached=not problem):
            self.router.changed(backend)

    async def _watch(self):
        silent_for = {}
        while True:
            for backend, server in self.servers.items():
                self._check(backend, silent_for)
                if server.reports:
                    self._report(backend)
            await asyncio.sleep(_POLL_S)

    @contextlib.asynccontextmanager
    async def running(self):
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(self.live.run()), group.create_task(self._watch())]
            yield self
            for task in tasks:
                task.cancel()


class LeastConnections:
    """The yardstick."""

    def __init__(self, servers, seed):
        self._counts = dict.fromkeys(servers, 0)
        self._rng = random.Random(f"network {seed}")

    travel = Dispatcher.travel

    def send(self, request):
        server = min(self._counts, key=self._counts.get)
        self._counts[server] = self._counts.pop(server) + 1
        request.sent(server)

        def replied(status):
            self._counts[server] -= 1
            if not request.status_seen:
                request.end(status)

        self.travel(server.serve, request, lambda status: self.travel(replied, status))
        return lambda: None

    @contextlib.asynccontextmanager
    async def running(self):
        yield self
