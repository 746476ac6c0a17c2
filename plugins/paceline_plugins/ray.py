"""A Ray Serve request router for replicas of unequal speed. Ray marks custom routers as alpha."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ray.exceptions import RayError
from ray.serve.request_router import FIFOMixin, PendingRequest, ReplicaID, ReplicaResult, RequestRouter, RunningReplica

from paceline_dispatcher.planning.driver import Driver, NoBackend, keep_running
from paceline_dispatcher.planning.estimator import TICK_S
from paceline_dispatcher.routing.fleet.backend import Backend, Endpoint, Settings
from paceline_dispatcher.routing.hosts import reports
from paceline_dispatcher.routing.lease import Lease
from paceline_dispatcher.routing.outcome import ABANDONED, FAILED, SERVED
from paceline_dispatcher.routing.traffic.classes import RequestClass
from paceline_dispatcher.settings import tomlfile
from paceline_dispatcher.settings.config import Config
from paceline_dispatcher.settings.presets import PRESETS
from paceline_planner import InputError
from paceline_plugins.hosts import RAY, refuse_what_it_lacks
from paceline_workers.report import LoadReport


class _Replicas(Driver):
    """Replicas as backends. Their load report is Ray's count of ongoing requests."""

    def __init__(self, config: Config) -> None:
        refuse_what_it_lacks(config, RAY)
        if config.load_source in PRESETS:
            raise InputError("this load_source is not available with Ray Serve, which has its replicas' queues")
        super().__init__(config)
        self.router.admission.waiting_s = math.inf  # Ray has its own limits, and would send on a call that we refused
        self.backends: dict[ReplicaID, Backend] = {}
        self.replicas: dict[Backend, RunningReplica] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._running = False

    def update(self, replicas: list[RunningReplica]) -> None:
        before = self.backends
        self.backends = {}
        self.replicas = {}
        settings = {}
        for replica in replicas:
            name = str(replica.replica_id.unique_id)
            label = replica.replica_metadata.get("paceline_class")
            backend = before.get(replica.replica_id) or Backend(Endpoint(f"ray://{name}", name, 0))
            slots = self.config.slots and min(self.config.slots, replica.max_ongoing_requests)
            settings[backend] = Settings(label if label in ("fast", "slow") else None, slots=slots)
            if replica.replica_id not in before and self.config.load_source != "local":
                reports.offers(backend, None, probed=True)
            self.backends[replica.replica_id] = backend
            self.replicas[backend] = replica
        self.live.decider.take_backends(settings)
        if replicas and not self._running:
            self._running = True
            self._own(asyncio.create_task(self._run()))

    def _own(self, task: "asyncio.Task[None]") -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _run(self) -> None:
        """Ray gives a router no notice of its end, so planning runs for as long as there are replicas."""
        planning = asyncio.create_task(keep_running(self.live.run))
        try:
            while self.backends:
                await asyncio.sleep(TICK_S)
                for backend in self.backends.values():  # Ray does the health checks; ours only end a back-off
                    self.router.checked(backend, None)
        finally:
            self._running = False
            planning.cancel()

    def gather(self, backends: list[Backend], then: Callable[[], None]) -> None:
        async def probe_all() -> None:
            try:
                await asyncio.gather(*map(self._probe, backends))
            finally:
                then()

        self._own(asyncio.create_task(probe_all()))

    async def _probe(self, backend: Backend) -> None:
        if backend not in self.replicas:
            return
        own = backend.load.own
        finished = backend.load.finished
        limit_s = self.config.timeouts.probe
        try:
            count = await asyncio.wait_for(self.replicas[backend].get_queue_len(deadline_s=limit_s), limit_s)
        except (TimeoutError, RayError):  # late, or dead
            reports.late(self.router, backend)
        else:
            self.live.decider.reported(backend, LoadReport(count), own, finished, probed=True)


@dataclass
class _Choice:
    """For one call, from when Ray first asks until a replica accepts it."""

    request: PendingRequest
    kind: RequestClass
    lease: Lease | None = None
    finished: int = 0  # of our requests to that replica, when this one was routed
    tried: list[Backend] = field(default_factory=list)


class PacelineRouter(FIFOMixin, RequestRouter):  # type: ignore[misc]
    """`request_router_kwargs` are keys of the dispatcher's configuration, such as `policy` or `slots`.

    Calls made while a replica serves one request all have that request's id, so here a call is known by its metadata.
    """

    def initialize_state(self, **settings: Any) -> None:
        self._mistake: str | None = None
        try:
            self._fleet = _Replicas(tomlfile.validate(Config, settings))
        except InputError as error:  # Ray would only log it, and leave every call waiting
            self._mistake = f"request_router_kwargs: {error}"
            self._fleet = _Replicas(tomlfile.validate(Config, {}))
        self._unsent: dict[int, _Choice] = {}  # by the identity of the call's metadata. None of them is in our queue
        self._accepted: Counter[tuple[ReplicaID, str]] = Counter()  # calls under way, by replica and request id

    async def _choose_replica_for_request(self, *arguments: Any, **options: Any) -> Any:
        if self._mistake:
            raise InputError(self._mistake)
        return await super()._choose_replica_for_request(*arguments, **options)

    @property
    def max_num_routing_tasks(self) -> int:
        """Ray shows a router only a few calls at a time. Those in our queue do not count, so that it can order all."""
        admission = self._fleet.router.admission
        return int(min(int(super().max_num_routing_tasks) + len(admission.queue), admission.max_waiting))

    def update_replicas(self, replicas: list[RunningReplica]) -> None:
        super().update_replicas(replicas)
        self._event_loop.call_soon_threadsafe(lambda: self._fleet.update(list(self.curr_replicas.values())))

    def on_replica_actor_died(self, replica_id: ReplicaID) -> None:
        super().on_replica_actor_died(replica_id)
        self._event_loop.call_soon_threadsafe(lambda: self._fleet.update(list(self.curr_replicas.values())))

    async def choose_replicas(
        self, candidate_replicas: list[RunningReplica], pending_request: PendingRequest | None = None
    ) -> list[list[RunningReplica]]:
        if pending_request is None:
            return [candidate_replicas]
        metadata = pending_request.metadata
        choice = self._unsent.pop(id(metadata), None)
        if choice is None:
            choice = _Choice(pending_request, self._fleet.router.classes.of(metadata.call_method))
        elif choice.lease:  # Ray asks again when our choice is at max_ongoing_requests
            choice.lease.release(ABANDONED)
            choice.tried.append(choice.lease.backend)
            choice.lease = None
        pending_request.future.add_done_callback(lambda future: self._drop(choice) if future.cancelled() else None)
        self._event_loop.call_soon(self._maybe_start_routing_tasks)  # by then this call may be in our queue
        try:
            choice.lease = lease = await self._fleet.acquire(choice.tried, choice.kind)
        except NoBackend:  # all are full: leave it to Ray, which backs off and takes the first that has room
            choice.tried.clear()
            pending_request.routing_context.should_backoff = True
            return [candidate_replicas]
        finally:
            if not pending_request.future.cancelled():
                self._unsent[id(metadata)] = choice
        choice.finished = lease.backend.load.finished
        if pending_request.future.done():
            self._drop(choice)
        return [[replica] if (replica := self._fleet.replicas.get(lease.backend)) else []]

    def _get_pending_request_matching_metadata(self, request_metadata: object = None) -> PendingRequest | None:
        """`FIFOMixin` would otherwise give the replica to the oldest call, not to the one it was chosen for."""
        choice = self._unsent.get(id(request_metadata))
        return choice.request if choice and not choice.request.future.done() else None

    def on_new_queue_len_info(self, replica_id: ReplicaID, queue_len: int) -> None:
        """Every accepted request brings its replica's count, which shows whether other routers are sending."""
        super().on_new_queue_len_info(replica_id, queue_len)
        backend = self._fleet.backends.get(replica_id)
        marks = [each.finished for each in self._unsent.values() if each.lease and each.lease.backend is backend]
        if backend and marks and backend.reporting.probed:
            own = backend.load.sent - min(marks)
            self._fleet.live.decider.reported(backend, LoadReport(queue_len), own, min(marks), probed=True)

    def on_request_routed(
        self, pending_request: PendingRequest, replica_id: ReplicaID, result: ReplicaResult | None
    ) -> None:
        choice = self._unsent.pop(id(pending_request.metadata), None)
        if choice is None:
            return
        if result is None:  # the caller sends it, and we will not hear of its end
            return self._drop(choice)
        self._accepted[replica_id, pending_request.metadata.internal_request_id] += 1

        def finished(value: object) -> None:
            cancelled = "Cancelled" in type(value).__name__
            outcome = ABANDONED if cancelled else FAILED if isinstance(value, Exception) else SERVED
            if choice.lease:
                self._event_loop.call_soon_threadsafe(choice.lease.release, outcome)

        result.add_done_callback(finished)

    def on_request_completed(self, replica_id: ReplicaID, internal_request_id: str) -> None:
        """Ray does not say which call. Only one more than were accepted can be a call that never was."""
        key = replica_id, internal_request_id
        if key in self._accepted:
            self._accepted[key] -= 1
            if not self._accepted[key]:
                del self._accepted[key]
            return
        for choice in self._unsent.values():
            future = choice.request.future
            sent_there = future.done() and not future.cancelled() and future.result().replica_id == replica_id
            if sent_there and choice.request.metadata.internal_request_id == internal_request_id:
                return self._drop(choice)

    def _drop(self, choice: _Choice) -> None:
        """Forget a call that ended before its replica accepted it."""
        self._unsent.pop(id(choice.request.metadata), None)
        if choice.lease:
            self._event_loop.call_soon_threadsafe(choice.lease.release, ABANDONED)
