"""The instance type of each node that has one of a Service's pods."""

import asyncio
import logging
from collections.abc import Callable, Iterable

from paceline_dispatcher.watching.kubernetes.api import Api, Forbidden
from paceline_planner import InputError

log = logging.getLogger("paceline")

_LABEL = "node.kubernetes.io/instance-type"
_AGAIN_S, _AGAIN_IF_FORBIDDEN_S = 5.0, 300.0


class Nodes:
    def __init__(self, changed: Callable[[], None]) -> None:
        self.types: dict[str, str] = {}  # empty for a node without the label
        self._wanted: set[str] = set()
        self._due = asyncio.Event()
        self._changed = changed
        self._told = False

    def want(self, names: Iterable[str]) -> None:
        self._wanted = set(filter(None, names))
        for gone in self.types.keys() - self._wanted:
            del self.types[gone]
        if len(self.types) < len(self._wanted):
            self._due.set()

    async def keep_asking(self, api: Api) -> None:
        """Pods never wait for this, and do without it if nodes may not be read."""
        while True:
            self._due.clear()
            try:
                for name in self._wanted - self.types.keys():
                    node = await api.get(f"/api/v1/nodes/{name}", only_metadata=True) or {}
                    self.types[name] = node.get("metadata", {}).get("labels", {}).get(_LABEL, "")
                    self._changed()
            except Forbidden:
                if not self._told:
                    log.info("nodes may not be read, so a new pod starts only from what others on its node have shown")
                self._told = True
                await asyncio.sleep(_AGAIN_IF_FORBIDDEN_S)
            except (ConnectionError, InputError):  # the watch reports these
                await asyncio.sleep(_AGAIN_S)
            else:
                await self._due.wait()
