"""Keeps the list of one Service's pods up to date, and keeps the last one while the API server fails."""

import asyncio
import logging
import random
from collections.abc import Callable

from paceline_dispatcher.planning.driver import keep_running
from paceline_dispatcher.settings.addresses import ServiceName
from paceline_dispatcher.watching.kubernetes import api as apis
from paceline_dispatcher.watching.kubernetes.api import Api, Expired, Forbidden
from paceline_dispatcher.watching.kubernetes.nodes import Nodes
from paceline_dispatcher.watching.kubernetes.slices import Json, Pod, Slices
from paceline_planner import InputError

log = logging.getLogger("paceline")

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 1.5  # between attempts
_ROLE = (
    "It needs a Role in the namespace {} with the rules "
    "{{apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch]}} and "
    '{{apiGroups: [""], resources: [services], verbs: [get]}}'
)


class Service:
    def __init__(self, name: ServiceName, changed: Callable[[], None]) -> None:
        self.name = name
        self.error: InputError | ConnectionError | None = None
        self.listed = False  # whether there has ever been a list
        self.tried = asyncio.Event()  # whether the first attempt has succeeded or failed
        self.nodes = Nodes(changed)
        self._changed = changed
        self._slices = Slices(name, None)
        self._failures = 0  # in a row
        self._task = asyncio.create_task(keep_running(self._keep_following))

    def pods(self) -> list[Pod]:
        pods = self._slices.pods()
        self.nodes.want(pod.node for pod in pods)
        return pods

    def stop(self) -> "asyncio.Task[None]":
        self._task.cancel()
        return self._task

    async def _keep_following(self) -> None:
        while True:
            try:
                async with apis.connected() as api:
                    asking = asyncio.create_task(self.nodes.keep_asking(api))
                    try:
                        await self._follow(api)
                    finally:
                        asking.cancel()
            except Forbidden as error:
                needs = _ROLE.format(self.name.namespace)
                self._failed(InputError(f"Paceline may not follow the Service {self.name}: {error}. {needs}"))
            except Expired:
                pass
            except ConnectionError as error:
                self._failed(ConnectionError(f"the Kubernetes API server cannot be reached: {error}"))
            except InputError as error:
                self._failed(error)
            pause_s = min(_FIRST_PAUSE_S * 2 ** min(self._failures, 10), _LONGEST_PAUSE_S)
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))

    def _failed(self, error: InputError | ConnectionError) -> None:
        """One failure is no news, since a token expires or one of several API servers restarts on any day."""
        self._failures += 1
        if self._failures > 1 or not self.listed:
            ends_a_start = isinstance(error, InputError) and not self.listed  # and is then printed as the reason
            if type(error) is not type(self.error) and not ends_a_start:
                log.warning("the pods of %s cannot be followed, and the last list is kept: %s", self.name, error)
            self.error = error
            self.tried.set()
            self._changed()

    def _succeeded(self) -> None:
        if self.error:
            log.info("the pods of %s are followed again", self.name)
            self._changed()
        self.error = None
        self.listed = True
        self._failures = 0
        self.tried.set()

    async def _follow(self, api: Api) -> None:
        """Returns when the Service has to be read anew."""
        self.name = name = self.name._replace(namespace=self.name.namespace or api.namespace)
        path = f"/apis/discovery.k8s.io/v1/namespaces/{name.namespace}/endpointslices"
        selector = f"kubernetes.io/service-name={name.service}"
        version = await self._read(api, await api.get(path, labelSelector=selector))
        while True:
            async with api.watching(path, version, labelSelector=selector) as events:
                self._succeeded()
                async for kind, document in events:
                    version = document["metadata"]["resourceVersion"]
                    if kind == "BOOKMARK":
                        continue
                    self._slices.drop(document) if kind == "DELETED" else self._slices.take(document)
                    self._changed()
                    if not self._slices.has_port:  # the Service may be gone, or have other ports now
                        return
            await asyncio.sleep(_FIRST_PAUSE_S)

    async def _read(self, api: Api, listed: Json | None) -> str:
        """Returns the version of the list."""
        name = self.name
        if listed is None:
            raise InputError("the Kubernetes API server has no EndpointSlices; they came with version 1.21")
        try:
            service = await api.get(f"/api/v1/namespaces/{name.namespace}/services/{name.service}")
            is_missing = service is None
        except Forbidden:
            service, is_missing = None, False
        self._slices = slices = Slices(name, service)
        for document in listed["items"] or ():
            slices.take(document)
        self._changed()
        if is_missing:
            raise InputError(f"there is no Service {name.service} in the namespace {name.namespace}")
        slices.check()
        return str(listed["metadata"]["resourceVersion"])
