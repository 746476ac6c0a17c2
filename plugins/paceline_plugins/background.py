"""A client's balancer for callers that have no event loop."""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from paceline_plugins.client import Client

T = TypeVar("T")


class Background:
    """A balancer on an event loop in a thread of its own, which starts at the first call."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.pid = os.getpid()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._lock = threading.Lock()

    def _running(self) -> asyncio.AbstractEventLoop:
        with self._lock:
            if self._loop is None:
                self._loop = asyncio.new_event_loop()
                self._thread = threading.Thread(target=self._loop.run_forever, name="paceline", daemon=True)
                self._thread.start()
            return self._loop

    def tell(self, function: Callable[..., object], *arguments: object) -> None:
        with self._lock:
            if self._loop:
                self._loop.call_soon_threadsafe(function, *arguments)

    def wait_for(self, coroutine: Coroutine[Any, Any, T], unwanted: Callable[[T], object] = id) -> T:
        """If the wait is interrupted, as by Ctrl-C, any result goes to `unwanted`."""
        future = asyncio.run_coroutine_threadsafe(coroutine, self._running())

        def pass_on(_: object) -> None:
            if not (future.cancelled() or future.exception()):
                self.tell(unwanted, future.result())

        try:
            return future.result()
        except BaseException:
            future.add_done_callback(pass_on)
            raise

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        async def called() -> T:
            return function(*arguments)

        return self.wait_for(called())

    def close(self) -> None:
        self.wait_for(self.client.aclose())
        with self._lock:
            loop, self._loop = self._loop, None
        if loop:
            loop.call_soon_threadsafe(loop.stop)
            self._thread.join()
            loop.close()
